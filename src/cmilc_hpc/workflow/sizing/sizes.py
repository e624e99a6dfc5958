"""The time, memory and disk that each kind of job is expected to take. Each stage names its model among these.

Time and memory are linear in a job's counts. `benchmarks/fit_sizes.py` fits the coefficients to measured jobs.
"""

import json
import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

from cmilc_hpc.config.plan import MOST_SCREENED
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.sizing.counts import Count, Counter, counts_of

# The search costs about as much as this many realisations of each training sky.
TUNING_REALISATIONS = 100
# An allowance, since PySM's presets differ: its libraries, its templates as so many maps in double precision, and time.
PYSM_MB, PYSM_MAPS, PYSM_SECONDS = 600, 20, 60
PYSM_SECONDS_PER_GB = 30  # Likewise, for each GB that its largest template takes while it is read.
# Measured, for each channel and l²: one fit of local pivots, and each component that is held. Then Python itself.
FIT_SECONDS, FIT_MB, COMPONENT_MB, START_MB = 1.2e-6, 600e-6, 100e-6, 110
# The fit of the most points that are ever taken off, from the sizes of its matrices.
SOURCES_MB = 400
# Measured for SHA-256, by the bytes of Q and U in files that also hold I.
SUMMED_BYTES_PER_SECOND = 1e9


@dataclass(frozen=True)
class Size:
    """A job's work on one core, the memory that each rank needs, the memory that ranks divide, and its output.

    A job of several `parts` gives each to one rank, and its seconds are those of one part. Otherwise the ranks share
    the work. `allowed_seconds` are those of its time that are a generous allowance, and no estimate.
    """

    seconds: float
    own_mb: float
    divided_mb: float = 0
    disk_mb: float = 0
    start_seconds: float = 0
    parts: int = 0
    allowed_seconds: float = 0

    def memory_mb(self, ranks: int) -> float:
        """Return the peak memory of one rank."""
        return self.own_mb + self.divided_mb / ranks

    def wall_seconds(self, ranks: int) -> float:
        """Return the expected time of the job, with no credit for threads."""
        if self.parts:
            return math.ceil(self.parts / ranks) * (self.start_seconds + self.seconds)
        return self.start_seconds + self.seconds / ranks


@cache
def coefficients() -> dict[str, dict[str, dict[str, float]]]:
    """Return the fitted table: by rule, then `seconds` or `megabytes`, then the name of a count."""
    return json.loads((files("cmilc_hpc") / "data/job_sizes.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Fitted:
    """The size that follows from a `count`. A small rule takes the coefficients of one that is `like` it."""

    count: Count
    like: str = ""

    def __call__(self, planned: PlannedJob) -> Size:
        counts, table = counts_of(self.count, planned), coefficients()[self.like or self.count.__name__]

        def total(quantity: str, terms: dict[str, float]) -> float:
            return sum(table[quantity][name] * count for name, count in terms.items())

        launch_seconds = table["seconds"].get("launch", 0)  # That of MPI, which a small job does without.
        return Size(
            total("seconds", counts.operations),
            total("megabytes", {"start": 1, **counts.held_mb}),
            total("megabytes", counts.divided_mb),
            counts.disk_mb,
            table["seconds"]["start"] + launch_seconds,
            allowed_seconds=launch_seconds,
        )


def small(_: PlannedJob) -> Size:
    """Return the size of a job that does little more than start."""
    return Size(1, 300)


def of_templates(_: PlannedJob) -> Size:
    """Return the allowance for downloading PySM's templates."""
    return Size(PYSM_SECONDS, PYSM_MB, allowed_seconds=PYSM_SECONDS)


def of_foregrounds(planned: PlannedJob) -> Size:
    """Return the size of simulating the Galaxy."""
    size, galaxy = Fitted(Counter.foregrounds)(planned), planned.dataset.galaxy
    if not (galaxy and galaxy.downloads):
        return size
    pysm_mb = PYSM_MB + PYSM_MAPS * 8e-6 * planned.dataset.pixels.size + galaxy.template_mb
    seconds = PYSM_SECONDS + PYSM_SECONDS_PER_GB * galaxy.template_mb / 1000
    return replace(size, seconds=size.seconds + seconds, own_mb=size.own_mb + pysm_mb, allowed_seconds=seconds)


def _with_reading(size: Size, planned: PlannedJob, realisations: int) -> Size:
    """A job of a suite also reads every channel of some realisations, one at a time."""
    if not planned.dataset.is_suite:
        return size
    channel, reads = Fitted(Counter.transform)(planned), realisations * len(planned.dataset.channels)
    return replace(size, seconds=size.seconds + reads * channel.seconds, own_mb=size.own_mb + channel.own_mb)


def of_checksums(planned: PlannedJob) -> Size:
    """Return the size of reading every map once. Its time counts as start-up, which gives it the least priority."""
    seconds = sum(8 * source.file.pixels.size for source in planned.dataset.sources) / SUMMED_BYTES_PER_SECOND
    return Size(0, START_MB, start_seconds=seconds)


def of_screen(planned: PlannedJob) -> Size:
    """Return the size of the checks. In a suite they may have to try several realisations."""
    return _with_reading(Fitted(Counter.screen)(planned), planned, MOST_SCREENED)


def of_without_sources(planned: PlannedJob) -> Size:
    """Return the size of transforming each channel again. The time is an allowance, as a sky may have no sources."""
    channel = Fitted(Counter.transform)(planned)
    seconds = len(planned.dataset.channels) * channel.seconds
    return replace(channel, seconds=seconds, allowed_seconds=seconds, own_mb=channel.own_mb + SOURCES_MB, disk_mb=0)


def _of_pivot_fits(planned: PlannedJob, fits: int) -> Size:
    """Return the size of some fits of local pivots. They see only the large scales, whatever the maps' resolution."""
    dataset = planned.dataset
    values = len(dataset.channels) * dataset.pivots_lmax**2
    held_mb = values * (FIT_MB + COMPONENT_MB * len(dataset.components))
    return Size(FIT_SECONDS * values * fits, START_MB + held_mb, disk_mb=values * len(dataset.components) * 16e-6)


def of_local_pivots(planned: PlannedJob) -> Size:
    """Return the size of the fits of every split."""
    return _of_pivot_fits(planned, max(len(planned.dataset.split_weights), 1) * len(planned.dataset.local_pivots))


def of_robust(planned: PlannedJob) -> Size:
    """Return the size of `robust`, which has two fits. The rest of its work is about as long as a third.

    The variations have four more, and with the errors of calibration take about as long as the numbers here.
    """
    dataset = planned.dataset
    fits = 3 + 12 * dataset.stability + 4 * dataset.has_errors * (1 + len(dataset.simulated_templates))
    return replace(_of_pivot_fits(planned, fits), disk_mb=1)


def of_realisation(planned: PlannedJob) -> Size:
    """Return the size of one whole realisation in memory."""
    size, dataset = _with_reading(Fitted(Counter.ensemble)(planned), planned, 1), planned.dataset
    if not (dataset.robust or dataset.local_pivots):
        return size
    fits = [of_local_pivots(planned), *([of_robust(planned)] if dataset.robust else [])]
    seconds = size.seconds + sum(fit.seconds for fit in fits)
    return replace(size, seconds=seconds, own_mb=size.own_mb + fits[0].own_mb - START_MB)


def of_ensemble(planned: PlannedJob) -> Size:
    """Return the size of a batch, whose parts are its realisations."""
    size, dataset, batch = of_realisation(planned), planned.dataset, planned.batch
    maps = len(dataset.methods) * sum(planned.plan.keeps_maps(dataset, number) for number in batch)
    of_map = Fitted(Counter.recombine)(planned)
    seconds = size.seconds + maps * of_map.seconds / len(batch)
    return replace(size, seconds=seconds, parts=len(batch), disk_mb=len(batch) * size.disk_mb + maps * of_map.disk_mb)


def of_report(planned: PlannedJob) -> Size:
    """Return the size of the report, whose time is allowed twice over. A blind one has few figures."""
    plan = planned.plan
    methods = sum(len(dataset.methods) for dataset in plan.datasets.values() if plan.is_first_variation(dataset))
    seconds = (5 + (0 if plan.blind else 2 * methods)) * (1 if plan.outputs.pdf_figures else 0.4)
    return Size(seconds, 1100, disk_mb=methods, allowed_seconds=seconds / 2)


def of_tune(planned: PlannedJob) -> Size:
    """Return the size of the search, whose parts are the training skies. A rank holds all of its own at once."""
    skies = [of_realisation(replace(planned, job=Job("tune", folder))) for folder, _ in planned.plan.training_skies()]
    seconds = TUNING_REALISATIONS * max((sky.wall_seconds(1) for sky in skies), default=0)
    memory_mb = [sky.own_mb for sky in skies]
    return Size(seconds, max(memory_mb, default=0), sum(memory_mb), parts=max(len(skies), 1))
