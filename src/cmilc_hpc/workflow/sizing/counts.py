"""What each job has to do and to hold, counted from the plan. `sizes.py` turns the counts into seconds and MB."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from cmilc_hpc.checks.covariances import CHECKED_LMAX
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.ilc.solvers.base import Cleaner
from cmilc_hpc.spectra.tracers import traced_lmax
from cmilc_hpc.spectra.transfer import TRANSFER_SKIES
from cmilc_hpc.sphere.observation import RECYCLING_PASSES, iterations_for
from cmilc_hpc.workflow.edges import PlannedJob

# For one ring and one m, the FFT and the start of the recursion cost about as much as this many l.
RING_OVERHEAD = 1000
# A Gauss-Legendre grid of band limit l has about this many l² pixels, once its rings are padded for the FFT.
PIXELS_PER_L2 = 2.15
# The spectra's grid has this many rings for each l, to hold the product of a map and a mask.
MASKED_RINGS_PER_L = 1.6


@dataclass(frozen=True)
class Counts:
    """A job's operations by kind, the MB that each rank holds or that the ranks divide, and its output.

    With a list of `fields`, a job works on them in turn, holds them together, or works on the main one alone.
    """

    operations: dict[str, float]
    held_mb: dict[str, float]
    divided_mb: dict[str, float] = field(default_factory=dict)
    disk_mb: float = 0
    fields: Literal["in turn", "together", "main"] = "in turn"


def _transform(lmax: int, rings: float) -> float:
    """Return the operations of one spherical harmonic transform."""
    return lmax * rings * (lmax + RING_OVERHEAD)


class Counter:
    """The counts of the jobs of one field. Each method is named after its rule, and takes the job's key."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, analysis = dataset, dataset.analysis
        self.channels, self.methods = len(dataset.channels), len(dataset.methods)
        self.components = len(dataset.components)
        self.outputs = self.components + ("split_difference" in dataset.components)
        self.word_mb = (8 if analysis.double else 4) / 1e6
        inputs = [source.file.pixels.size for source in dataset.sources if not dataset.sky]
        self.pixels, self.modes = max(12 * dataset.mask_nside**2, dataset.pixels.size, *inputs), analysis.lmax**2
        self.map_mb, self.alm_mb = self.pixels * self.word_mb, self.modes * self.word_mb
        self.limits = [analysis.needlets.limit(scale) for scale in analysis.needlets.scales]
        self.scale_mb = [PIXELS_PER_L2 * limit**2 * self.word_mb for limit in self.limits]
        # Q and U add two needlet maps to each of the field's.
        self.copies = 3 if analysis.both else 1
        self.needlets = self.copies * sum(_transform(limit, limit) for limit in self.limits)
        self.synthesis = _transform(analysis.lmax, 4 * dataset.nside)
        passes = iterations_for(analysis.lmax, dataset.nside, analysis.iterations)
        self.analysis = (1 + 2 * (passes + (RECYCLING_PASSES if dataset.has_footprint else 0))) * self.synthesis
        masked = self.outputs + 3 * len(dataset.further_masks)
        self.spectra = masked * _transform(analysis.lmax, MASKED_RINGS_PER_L * analysis.lmax)
        self.patch = float(dataset.has_footprint)

    def foregrounds(self, _: str) -> Counts:
        frequencies = sum(len(channel.band.freq_ghz) for channel in self.dataset.channels.values())
        layers = 1 + (self.dataset.galaxy.layers if self.dataset.galaxy else 1)
        operations = {
            "pixels": frequencies * layers * self.pixels,
            "transforms": 3 * layers * self.synthesis + self.channels * self.synthesis,
            "patch": self.patch * self.channels * self.analysis,
        }
        held = {"maps": (2 + layers) * self.pixels * 8e-6, "alm": self.channels * self.alm_mb}
        return Counts(operations, held, disk_mb=self.channels * self.alm_mb)

    def simulate(self, _: str) -> Counts:
        operations = {"modes": self.outputs * self.modes, "transforms": self.patch * self.components * self.analysis}
        held = {"alm": self.components * self.alm_mb, "maps": self.patch * self.map_mb}
        return Counts(operations, held, disk_mb=self.components * self.alm_mb)

    def transform(self, _: str) -> Counts:
        reads = float(self.dataset.sky is None or self.dataset.is_suite)
        operations = {
            "pixels": reads * self.components * self.pixels,
            "transforms": self.components * (2 * reads * self.analysis + self.needlets),
        }
        held = {"alm": self.components * self.alm_mb, "maps": reads * self.map_mb}
        return Counts(operations, held, disk_mb=self.copies * self.components * sum(self.scale_mb))

    def shared(self, key: str) -> Counts:
        channel, share = self.transform(key), self.channels * len(self.dataset.shared_components) / self.components
        operations = {name: share * count for name, count in channel.operations.items()}
        return Counts(operations, channel.held_mb, disk_mb=share * self.components * self.alm_mb)

    def screen(self, _: str) -> Counts:
        alm_mb = min(self.dataset.analysis.lmax, CHECKED_LMAX) ** 2 * 8e-6  # It hardly grows with `precision`.
        return Counts({"channels": self.channels}, {"alm": self.channels * alm_mb})

    def footprint(self, _: str) -> Counts:
        count = len(self.dataset.hit_maps) + len(self.dataset.patches)
        return Counts({"pixels": count * self.pixels}, {"maps": self.map_mb}, disk_mb=2 * self.map_mb)

    def mask(self, _: str) -> Counts:
        transfer = self.patch * TRANSFER_SKIES * (self.analysis + self.spectra)
        operations = {"transforms": (1 + len(self.dataset.further_masks)) * self.synthesis, "transfer": transfer}
        operations["pixels"] = len(self.dataset.masks) * self.pixels
        return Counts(operations, {"maps": self.map_mb, "alm": self.alm_mb}, disk_mb=6 * self.alm_mb)

    def lensing_template(self, _: str) -> Counts:
        assert self.dataset.lensing_template is not None
        area = (self.dataset.lensing_template.file.nside / self.dataset.nside) ** 2
        operations = {"pixels": area * self.pixels, "transforms": 2 * area**0.5 * self.analysis}
        return Counts(operations, {"alm": self.alm_mb, "maps": area * self.map_mb}, disk_mb=self.alm_mb, fields="main")

    def trace(self, _: str) -> Counts:
        scales = self.dataset.analysis.needlets.reaching(lmax := traced_lmax(self.dataset.binning))
        transforms = 2 * self.channels * sum(_transform(lmax, self.limits[scale]) for scale in scales)
        held = {"alm": 4 * self.channels * lmax**2 * 8e-6, "maps": self.scale_mb[scales[-1]]}
        return Counts({"transforms": transforms}, held, disk_mb=10 * lmax**2 * 8e-6, fields="main")

    def solve(self, key: str) -> Counts:
        scale = int(key)
        limit, channels = self.limits[scale], len(self.dataset.scale_channels[scale])
        pixels, cleaned = PIXELS_PER_L2 * limit**2, len(self.dataset.solved) * self.outputs
        solvers = [traits_of(method) for method in self.dataset.solved.values()]
        work = sum(solver.cost for solver in solvers)
        operations = {
            "weights": work * channels,
            "products": pixels * channels * (channels + work) * (limit + RING_OVERHEAD),
            "pixels": pixels * channels * self.components,
            "transforms": work * self.outputs * _transform(limit, limit),
        }
        held = {"covariance": channels**2, "alm": self.outputs * limit**2 * self.word_mb}
        divided = {"needlets": self.scale_mb[scale] * (self.copies * 2 * channels + cleaned)}
        if any(isinstance(solver, Cleaner) for solver in solvers):  # Each rank has whole maps of a few numbers.
            held["alm"] += 30 * pixels * 8e-6
            divided["needlets"] += 10 * channels * self.scale_mb[scale]
        if self.dataset.local_pivots and scale in self.dataset.analysis.needlets.reaching(self.dataset.pivots_lmax):
            held["alm"] += channels * self.components * self.scale_mb[scale]  # Each rank has the whole corrections.
        return Counts(operations, held, divided, cleaned * limit**2 * self.word_mb)

    def recombine(self, _: str) -> Counts:
        operations = {"transforms": 2 * self.spectra + self.synthesis, "pixels": self.pixels}
        held = {"maps": self.map_mb, "alm": self.outputs * self.alm_mb}
        return Counts(operations, held, disk_mb=self.map_mb + self.components * self.alm_mb, fields="together")

    @cached_property
    def _solves(self) -> list[Counts]:
        return [self.solve(str(scale)) for scale in range(len(self.limits))]

    def ensemble(self, key: str) -> Counts:
        """These are the counts of one realisation."""
        dataset = self.dataset
        has_common_cmb = dataset.sky and not dataset.has_footprint and dataset.derives_noise
        if has_common_cmb and "noise" in dataset.components:
            # The cleaned noise follows from the known CMB, at next to no cost.
            cleaned_components = tuple(name for name in dataset.components if name != "noise")
            return Counter(replace(dataset, components=cleaned_components)).ensemble(key)
        drawing = self.simulate(key).operations["transforms"] + self.components * self.needlets
        solving = sum(scale.operations["transforms"] for scale in self._solves)
        operations = {
            "weights": sum(scale.operations["weights"] for scale in self._solves),
            "transforms": self.channels * drawing + solving + 2 * self.methods * self.spectra,
        }
        needlets = (
            self.copies * self.channels * (sum(self.scale_mb) + self.components * (max(self.scale_mb) + self.alm_mb))
        )
        cleaned = sum(scale.disk_mb for scale in self._solves) + max(
            scale.divided_mb["needlets"] for scale in self._solves
        )
        held = {"needlets": needlets + cleaned, "maps": self.map_mb}
        return Counts(operations, held, disk_mb=0.01 * self.methods, fields="together")

    def likelihood(self, _: str) -> Counts:
        fits, has_zones = float(self.dataset.realisations * self.methods), bool(self.dataset.further_masks)
        operations = {"fits": fits, "modes": fits * self.modes * has_zones}
        return Counts(
            operations, {"zones": has_zones, "alm": has_zones * self.alm_mb}, disk_mb=0.005 * fits, fields="main"
        )


Count = Callable[[Counter, str], Counts]


def counts_of(count: Count, planned: PlannedJob) -> Counts:
    """Return the counts of a job in all its fields."""
    main, *others = (Counter(dataset) for dataset in planned.plan.fields[planned.job.dataset].values())
    counts = count(main, planned.job.key)
    by_field = [counts, *(count(other, planned.job.key) for other in others if counts.fields != "main")]
    held = sum if counts.fields == "together" else max

    def joined(name: str, join: Callable[[Iterable[float]], float]) -> dict[str, float]:
        return {key: join(getattr(field, name)[key] for field in by_field) for key in getattr(counts, name)}

    disk_mb = sum(field.disk_mb for field in by_field)
    return Counts(joined("operations", sum), joined("held_mb", held), joined("divided_mb", held), disk_mb)
