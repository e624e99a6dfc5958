"""A run, fully resolved: what the config and the input files' headers came to. Every job reads the same one."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cmilc_hpc.config.bandpower_files import BandpowerDataset
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.numbered import INCOMPLETE, Place
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.pipeline.maps import stokes_of
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.spectra.bandpowers import group_of

# Each training sky of `tune` takes a rank, and holds its needlet maps in memory.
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
        return cls(file, "+".join(fingerprint(part.path) for part in file.files), apodise_deg)

    def origin(self, role: str = "") -> Origin:
        """Return what the pipeline needs to know of the file."""
        file = self.file
        return Origin(file.label, file.pixels, role, file.frame, file.double, file.alm_lmax, file.convention == "IAU")


@dataclass(frozen=True)
class Dataset(Setup):
    """One field of one instrument's maps of a sky. Its `channels` and `methods` are keyed by the names of their files.

    `maps` gives each channel's inputs by component: all of them for a dataset of files, and only `foregrounds`
    for a simulated one that reads those. `footprints` has the hit map of each channel that has one.

    `numbers` are the realisations'. A suite has the `fingerprints` of each one's files, which lie at the `places`.
    `true_r` and `true_lensing` are what the sky was made with, where that is known. `weights_from` is the dataset whose
    weights clean this one, and `suite` the folder of the simulations that it is fitted against. `tracers` are the maps
    that its methods follow. If the config lists its fields, the cleaned maps are of `stokes` parameters.
    """

    name: str
    folder: str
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
    true_lensing: float | None = None
    fingerprints: dict[int, str] = field(default_factory=dict)
    places: tuple[Place, ...] = ()
    weights_from: "Dataset | None" = None
    suite: str | None = None
    tracers: dict[str, Source] = field(default_factory=dict)
    stokes: bool = False
    channel_spectra: bool = False

    @property
    def group(self) -> str:
        """Return the group that holds this field's arrays in each of the dataset's files."""
        return group_of(self.analysis.field, self.fields[0])

    @property
    def is_simulated(self) -> bool:
        return self.sky is not None

    @property
    def has_suite(self) -> bool:
        return self.suite is not None

    @property
    def is_probed(self) -> bool:
        """A fit against a suite must know what share of the tensors its own weights cancel."""
        return super().is_probed or (self.has_suite and self.weights_from is None)

    def shares_splits(self, other: "Dataset") -> bool:
        """Say whether both datasets have splits."""
        return bool(self.split_weights and other.split_weights)

    def shares_estimator(self, other: "Dataset") -> bool:
        """Say whether both datasets get their r from splits in the same way, so that the two can be compared."""
        ours, theirs = (
            (each.masks, each.fsky, each.binning, each.fit_settings.lensing_template) for each in (self, other)
        )
        return self.shares_splits(other) and ours == theirs

    @property
    def simulated_lensing(self) -> float:
        """Return the amplitude of the lensing in a suite's skies. Files that state none have what their fits assume."""
        return self.fit_settings.lensing if self.true_lensing is None else self.true_lensing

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
        inputs = [item for sources in self.maps.values() for item in sources.items()]
        numbered = {name for name, source in inputs if source.place}
        return [name for name in dict(inputs) if name not in numbered]

    @property
    def screened(self) -> list[int]:
        """Return the realisations of a suite on which the costly checks are tried, until one passes."""
        present = (number for number, files in self.fingerprints.items() if not files.startswith(INCOMPLETE))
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
    def sources(self) -> list[Source]:
        """Return the inputs of all channels."""
        return [source for sources in self.maps.values() for source in sources.values()]

    @property
    def hit_maps(self) -> list[Source]:
        """Return the footprints' files, each once."""
        return list(dict.fromkeys(self.footprints.values()))

    @property
    def patches(self) -> list[Origin]:
        """Return an input for each grid that covers only a part of the sky."""
        origins: Iterable[Origin] = (source.origin() for source in self.sources)
        origins = itertools.chain(origins, self.weights_from.patches if self.weights_from else ())
        return list(
            {(origin.pixels, origin.frame): origin for origin in origins if not origin.pixels.is_whole}.values()
        )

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
        return self.weights_from is None and any(method.needs_mask for method in self.methods.values())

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
        origins = {part: source.origin(f"channel {name}, {part}") for part, source in self.maps[key].items()}
        for part in origins.keys() - ({"foregrounds"} if self.sky else set()):  # A simulation filters those itself.
            origins[part] = replace(origins[part], matrix=self.channels[key].matrix)
        return with_sums(origins, self.split_weights)


@dataclass(frozen=True)
class Variation:
    """What a dataset was made from: the config's dataset `grid`, with these `values` of the keys of its `vary`."""

    grid: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Invocation:
    """What a run's record says of it: the `config` spelt out, the `command`, and the `files` that planning read."""

    config: dict[str, Any] = field(default_factory=dict)
    command: tuple[str, ...] = ()
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outputs:
    """Which optional files are written and kept."""

    keep_needlets: bool
    residual_maps: bool
    ensemble_maps: int
    pdf_figures: bool = False


@dataclass(frozen=True)
class Parallelism:
    """How work is divided. None leaves the choice to the model of the jobs' sizes."""

    solve_ranks: int | None
    ranks_per_node: int | None
    ensemble_from: int
    batch: int


@dataclass(frozen=True)
class Plan:
    """Everything that a run does. `notes` are the assumptions and warnings that the user should see.

    `fields` has each dataset by its folder and then by field, with the main field first. A job does its work for each.
    Those that come from a `vary` have their `variations`, by name. The datasets of `bandpowers` have no maps or fields.
    """

    outdir: Path
    fields: dict[str, dict[str, Dataset]]
    a_lens: tuple[float, ...]
    outputs: Outputs
    parallelism: Parallelism
    notes: tuple[str, ...]
    variations: dict[str, Variation] = field(default_factory=dict)
    blind: bool = False
    invocation: Invocation = field(default_factory=Invocation, compare=False)
    bandpowers: dict[str, BandpowerDataset] = field(default_factory=dict)

    @cached_property
    def datasets(self) -> dict[str, Dataset]:
        """Return each dataset's main field, by its folder. What does not depend on the field is read from that."""
        return {folder: next(iter(by_field.values())) for folder, by_field in self.fields.items()}

    @cached_property
    def every(self) -> dict[str, Dataset | BandpowerDataset]:
        """Return the datasets of maps and those of bandpowers, by folder."""
        return {**self.datasets, **self.bandpowers}

    @cached_property
    def grids(self) -> dict[str, list[Dataset | BandpowerDataset]]:
        """Return the variations of each of the config's datasets that has a `vary`."""
        grids: dict[str, list[Dataset | BandpowerDataset]] = {}
        for dataset in self.every.values():
            if variation := self.variations.get(dataset.name):
                grids.setdefault(variation.grid, []).append(dataset)
        return grids

    def grid_of(self, dataset: Dataset | BandpowerDataset) -> list[Dataset | BandpowerDataset]:
        """Return all the variations that a dataset is one of, or itself alone."""
        variation = self.variations.get(dataset.name)
        return self.grids[variation.grid] if variation else [dataset]

    def is_first_variation(self, dataset: Dataset | BandpowerDataset) -> bool:
        """Say whether a dataset is the first of its variations, or has none."""
        return dataset is self.grid_of(dataset)[0]

    @property
    def has_result(self) -> bool:
        """Say whether `robust` is run on any dataset."""
        return any(dataset.has_result for dataset in self.every.values())

    def channels_in(self, folder: str, scale: int) -> list[str]:
        """Return the channels that any of a dataset's fields has in a scale."""
        used = {key for dataset in self.fields[folder].values() for key in dataset.scale_channels[scale]}
        return [key for key in self.datasets[folder].channels if key in used]

    def is_ensemble(self, dataset: Dataset) -> bool:
        """Say whether a dataset runs through the `ensemble` rule. The skies of all its variations count."""
        skies = dataset.realisations * len(self.grid_of(dataset))
        many = skies >= self.parallelism.ensemble_from and not dataset.keeps_weights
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
