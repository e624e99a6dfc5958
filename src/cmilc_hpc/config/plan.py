"""A run, fully resolved: what the config and the input files' headers came to. Every job reads the same one."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.io.map_header import MapFile
from cmilc_hpc.sky.channels import Channel, gaussian_beam
from cmilc_hpc.sky.settings import Galaxy, Sky
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere.needlets import Needlets, beam_ratio
from cmilc_hpc.sphere.pixel_window import pixel_window

SPLITS = ("split_1", "split_2")


@dataclass(frozen=True)
class Source:
    """An input file, and a fingerprint that changes when it does."""

    file: MapFile
    fingerprint: str

    @property
    def limit(self) -> int:
        """Return the highest l that the file can hold."""
        return 3 * self.file.nside - 1 if self.file.alm_lmax is None else self.file.alm_lmax


@dataclass(frozen=True)
class Analysis:
    """How any channel of a dataset is brought to needlets. `iterations` is None to suit each map."""

    field: str
    needlets: Needlets
    fwhm_arcmin: float
    frame: str | None
    double: bool
    iterations: int | None
    pixel_window: bool

    @property
    def lmax(self) -> int:
        """Return the band limit."""
        return self.needlets.lmax

    @property
    def real(self) -> type:
        """Return the type of maps."""
        return np.float64 if self.double else np.float32

    @property
    def complex(self) -> type:
        """Return the type of harmonic coefficients."""
        return np.complex128 if self.double else np.complex64

    def output_beam(self) -> Array:
        """Return the beam of the cleaned maps."""
        return gaussian_beam(self.fwhm_arcmin, self.lmax, self.field)

    def beam(self, channel: Channel, nside: int, lmax: int) -> Array:
        """Return all that smooths a channel's map."""
        beam = channel.beam(lmax, self.field)
        return beam * pixel_window(nside, lmax, self.field) if self.pixel_window else beam

    def beam_ratio(self, channel: Channel, nside: int, limit: int) -> Array:
        """Return the filter to the output beam, for a map that holds nothing above `limit`."""
        held = min(limit, self.lmax)
        return beam_ratio(np.pad(self.beam(channel, nside, held), (0, self.lmax - held)), self.output_beam())


@dataclass(frozen=True)
class Dataset:
    """One instrument's view of one sky.

    `channels` and `methods` are keyed by the names of their files, with the channels in order of frequency.
    `maps` gives each channel's inputs by component: all of them for a dataset of files, and only `foregrounds`
    for a simulated one that reads those. `served` lists the channels of each scale.
    """

    name: str
    folder: str
    nside: int
    analysis: Analysis
    channels: dict[str, Channel]
    scale_channels: tuple[tuple[str, ...], ...]
    methods: dict[str, Method]
    binning: Binning
    fit_lmax: int
    maps: dict[str, dict[str, Source]]
    mask: Source | None
    footprint: Source | None
    check_levels: bool
    sky: Sky | None
    galaxy: Galaxy | None
    realisations: int

    @property
    def components(self) -> tuple[str, ...]:
        """Return what is cleaned, `total` first. Two splits are held as their mean and half their difference."""
        if self.sky is not None:
            return ("total", "foregrounds", "noise", *(["split_difference"] if self.sky.splits else []))
        given = next(iter(self.maps.values()))
        splits = ["split_mean", "split_difference"] if SPLITS[0] in given else []
        return (*(name for name in given if name not in SPLITS), *splits)

    @property
    def likelihoods(self) -> tuple[str, ...]:
        """Return the likelihoods that the components allow."""
        needs = {"residual": {"foregrounds", "noise"}, "data": {"split_difference"}}
        possible = tuple(name for name, needed in needs.items() if needed <= set(self.components))
        return possible if self.analysis.field == "B" else ()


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
    data_lensing: float | None
    marginalise_lensing: bool
    outputs: Outputs
    parallelism: Parallelism
    notes: tuple[str, ...]
