"""A run, fully resolved: what the config and the input files' headers came to. Every job reads the same one."""

from dataclasses import dataclass
from pathlib import Path

from cmilc_hpc.io.map_header import MapFile
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.pipeline import Setup
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.settings import Sky
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere.healpix import Healpix


@dataclass(frozen=True)
class Source:
    """An input file, and a fingerprint that changes when it does."""

    file: MapFile
    fingerprint: str

    def origin(self, role: str = "") -> Origin:
        """Return what the pipeline needs to know of the file."""
        file = self.file
        return Origin(file.path, Healpix(file.nside), role, file.frame, file.double, file.alm_lmax)


@dataclass(frozen=True)
class Dataset(Setup):
    """One instrument's view of one sky. Its `channels` and `methods` are keyed by the names of their files.

    `maps` gives each channel's inputs by component: all of them for a dataset of files, and only `foregrounds`
    for a simulated one that reads those.
    """

    name: str
    folder: str
    binning: Binning
    fit_lmax: int
    fit_settings: FitSettings
    maps: dict[str, dict[str, Source]]
    mask: Source | None
    footprint: Source | None
    sky: Sky | None
    galaxy: ForegroundModel | None
    realisations: int

    @property
    def nside(self) -> int:
        """Return the resolution of the cleaned maps."""
        return self.pixels.nside

    def origins(self, key: str) -> dict[str, Origin]:
        """Return what the pipeline needs to know of a channel's files."""
        name = self.channels[key].name
        return {component: one.origin(f"channel {name}, {component}") for component, one in self.maps[key].items()}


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
