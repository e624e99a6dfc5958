"""A run, fully resolved: what the config and the input files' headers came to. Every job reads the same one."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.numbered import INCOMPLETE, Place
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.pipeline import Setup, stokes_of
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.spectra.master import Binning

MOST_TRAINING_SKIES = 8
# A fault that so many realisations in a row have is the whole suite's.
MOST_SCREENED = 3


@dataclass(frozen=True)
class Source:
    """An input, and a fingerprint that changes when its file does. A mask may be apodised.

    In a suite, it is that of a typical realisation, and `place` finds any other's.
    """

    file: MapFile
    fingerprint: str
    apodise_deg: float = 0.0
    place: Place | None = field(default=None, compare=False)

    @classmethod
    def of(cls, file: MapFile, apodise_deg: float = 0.0) -> "Source":
        """Take the fingerprint now."""
        return cls(file, "+".join(fingerprint(one.path) for one in file.files), apodise_deg)

    def origin(self, role: str = "") -> Origin:
        """Return what the pipeline needs to know of the file."""
        file = self.file
        return Origin(file.label, file.pixels, role, file.frame, file.double, file.alm_lmax, file.convention == "IAU")


@dataclass(frozen=True)
class Dataset(Setup):
    """One instrument's view of one sky. Its `channels` and `methods` are keyed by the names of their files.

    `maps` gives each channel's inputs by component: all of them for a dataset of files, and only `foregrounds`
    for a simulated one that reads those. `footprints` has the hit map of each channel that has one.

    `numbers` are the realisations'. A suite has the `fingerprints` of each one's files, which lie at the
    `places`. The `lender` is the dataset whose weights clean this one. `suite` is the folder of the simulations
    that it is fitted against. `tracers` are the maps that its methods follow.

    With a list of fields, the maps are of `stokes` parameters. The dataset is then that of the first field, and has the
    `others`, whose arrays lie in a `group` of their own in each of its files.
    """

    name: str
    folder: str
    binning: Binning
    fit_lmax: int
    fit_settings: FitSettings
    maps: dict[str, dict[str, Source]] = field(default_factory=dict)
    masks: tuple[Source, ...] = ()
    footprints: dict[str, Source] = field(default_factory=dict)
    lensing_template: Source | None = None
    sky: Sky | None = None
    galaxy: ForegroundModel | None = None
    numbers: range = range(1)
    true_r: float | None = None
    fingerprints: dict[int, str] = field(default_factory=dict)
    places: tuple[Place, ...] = ()
    lender: "Dataset | None" = None
    suite: str | None = None
    tracers: dict[str, Source] = field(default_factory=dict)
    stokes: bool = False
    others: tuple["Dataset", ...] = ()
    group: str = ""

    @property
    def views(self) -> tuple["Dataset", ...]:
        """Return the dataset of each field."""
        return (self, *self.others)

    @property
    def fields(self) -> list[str]:
        """Return the fields, in the order of `views`."""
        return [view.analysis.field for view in self.views]

    def view(self, field: str) -> "Dataset":
        """Return the dataset of one field."""
        return self.views[self.fields.index(field)]

    def channels_in(self, scale: int) -> list[str]:
        """Return the channels that any field has in a scale."""
        return [key for key in self.channels if any(key in view.scale_channels[scale] for view in self.views)]

    @property
    def has_suite(self) -> bool:
        return self.suite is not None

    @property
    def is_probed(self) -> bool:
        """A fit against a suite must know what share of the tensors its own weights cancel."""
        return super().is_probed or (self.has_suite and self.lender is None)

    def shares_splits(self, other: "Dataset") -> bool:
        """Say whether both datasets have splits."""
        return bool(self.split_weights and other.split_weights)

    def shares_estimator(self, other: "Dataset") -> bool:
        """Say whether both datasets get their r from splits in the same way, so that the two can be compared."""
        ours, theirs = ((one.masks, one.binning, one.fit_settings.lensing_template) for one in (self, other))
        return self.shares_splits(other) and ours == theirs

    @property
    def realisations(self) -> int:
        """Return how many realisations there are."""
        return len(self.numbers)

    @property
    def is_suite(self) -> bool:
        """Say whether the realisations have files of their own."""
        return bool(self.fingerprints)

    @property
    def reads_suite(self) -> bool:
        """Say whether the whole sky, and not just a simulation's noise, comes from such files."""
        return self.is_suite and self.sky is None

    @property
    def shared_components(self) -> list[str]:
        """Return the components whose files, in every channel, have no {realisation}."""
        names = next(iter(self.maps.values()))
        return [name for name in names if not any(mine[name].place for mine in self.maps.values())]

    @property
    def screened(self) -> list[int]:
        """Return the realisations of a suite on which the costly checks are tried, until one passes."""
        present = (number for number, one in self.fingerprints.items() if not one.startswith(INCOMPLETE))
        return list(itertools.islice(present, MOST_SCREENED))

    @property
    def level_rule(self) -> str:
        """Return the rule that finds the foregrounds' level, from which masks are made."""
        shared = self.is_suite and "foregrounds" in self.shared_components
        return "foregrounds" if self.sky else "shared" if shared else "screen"

    @property
    def nside(self) -> int:
        """Return the resolution of the cleaned maps."""
        return self.pixels.nside

    @property
    def hit_maps(self) -> list[Source]:
        """Return the footprints' files, each once."""
        return list(dict.fromkeys(self.footprints.values()))

    @property
    def patches(self) -> list[Origin]:
        """Return an input for each grid that covers only a part of the sky."""
        origins: Iterable[Origin] = (source.origin() for mine in self.maps.values() for source in mine.values())
        origins = itertools.chain(origins, self.lender.patches if self.lender else ())
        return list({(one.pixels, one.frame): one for one in origins if not one.pixels.is_whole}.values())

    @property
    def has_footprint(self) -> bool:
        """Say whether some channel sees only a part of the sky."""
        return bool(self.footprints or self.patches)

    @property
    def shares_hits(self) -> bool:
        """Say whether all channels have one and the same hit map."""
        return len(self.hit_maps) == 1 and len(self.footprints) == len(self.channels)

    @property
    def needs_mask(self) -> bool:
        """Say whether the weights of any method depend on the mask."""
        return self.lender is None and any(method.needs_mask for method in self.methods.values())

    @property
    def simulated_templates(self) -> dict[str, float]:
        """Return the name and the a_lens of each lensing template that is simulated."""
        levels = self.fit_settings.templates if self.fit_settings.lensing_template == "simulated" else {}
        return {name: a_lens for name, a_lens in levels.items() if a_lens < 1}

    def named(self, lines: Iterable[str]) -> list[str]:
        """Return warnings or faults under the dataset's name."""
        return [f"dataset {self.name}: {line}" for line in lines]

    def origins(self, key: str) -> dict[str, Origin]:
        """Return what the pipeline needs to know of a channel's files."""
        name = self.channels[key].name
        found = {component: one.origin(f"channel {name}, {component}") for component, one in self.maps[key].items()}
        return with_sums(found, self.split_weights)


@dataclass(frozen=True)
class Outputs:
    """Which optional files are written and kept."""

    keep_needlets: bool
    residual_maps: bool
    ensemble_maps: int


@dataclass(frozen=True)
class Parallelism:
    """How work is divided. None leaves the choice to the model of the jobs' sizes."""

    solve_ranks: int | None
    ranks_per_node: int | None
    ensemble_from: int
    batch: int


@dataclass(frozen=True)
class Plan:
    """Everything that a run does. `notes` are the assumptions and warnings that the user should see."""

    outdir: Path
    datasets: dict[str, Dataset]
    a_lens: tuple[float, ...]
    outputs: Outputs
    parallelism: Parallelism
    notes: tuple[str, ...]

    def is_ensemble(self, dataset: Dataset) -> bool:
        """Say whether a dataset runs through the `ensemble` rule."""
        many = dataset.realisations >= self.parallelism.ensemble_from and not dataset.keeps_weights
        return dataset.is_suite or (dataset.sky is not None and many)

    def suite_of(self, dataset: Dataset) -> Dataset | None:
        """Return the simulations that a dataset is fitted against."""
        return self.datasets[dataset.suite] if dataset.suite else None

    def keeps_maps(self, dataset: Dataset, realisation: int) -> bool:
        """Say whether a realisation's cleaned maps are written."""
        return not self.is_ensemble(dataset) or realisation in dataset.numbers[: self.outputs.ensemble_maps]

    def map_components(self, dataset: Dataset) -> tuple[str, ...]:
        """Return the components in the columns of each cleaned map."""
        return dataset.components if self.outputs.residual_maps else ("total",)

    def map_columns(self, dataset: Dataset) -> list[str]:
        """Return the names of those columns."""
        others = [name.upper() for name in self.map_components(dataset)[1:]]
        if not dataset.stokes:
            return [dataset.analysis.field, *others]
        return [f"{letter}_{name}" for name in ("STOKES", *others) for letter in stokes_of(dataset.fields)]

    def batches(self, dataset: Dataset) -> list[range]:
        """Return the realisations of each `ensemble` job."""
        realisations, size = dataset.numbers, self.parallelism.batch
        return (
            [realisations[start : start + size] for start in range(0, len(realisations), size)]
            if self.is_ensemble(dataset)
            else []
        )

    def training_skies(self) -> list[tuple[str, int]]:
        """Return the datasets and realisations that `tune` searches on. The rest are held out to judge it.

        It takes the first two thirds of a dataset's realisations, or of the datasets of files of one instrument.
        """
        peers: dict[object, list[tuple[str, int]]] = {}
        for folder, dataset in self.datasets.items():
            kind = folder if dataset.sky or dataset.is_suite else tuple(dataset.channels.values())
            peers.setdefault(kind, []).extend((folder, n) for n in dataset.numbers)
        return [
            sky for skies in peers.values() for sky in skies[: min(max(2 * len(skies) // 3, 1), MOST_TRAINING_SKIES)]
        ]
