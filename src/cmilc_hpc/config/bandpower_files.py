"""A dataset of `bandpowers`, as the plan holds it, and the reading of one of its skies."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.io.channel_sacc import SaccFile
from cmilc_hpc.io.numbered import fill_number
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.spectra.channels import ChannelSpectra


@dataclass(frozen=True)
class BandpowerFiles:
    """The patterns of the SACC files, and the `names` of the tracers and the range of bin centres that are used."""

    signal: str
    noise: str | None
    covariance: str | None
    names: tuple[str, ...]
    lmin: int
    lmax: int

    def paths(self, number: int) -> list[str]:
        """Return a realisation's files."""
        return [fill_number(pattern, number) for pattern in (self.signal, self.noise, self.covariance) if pattern]

    def reader(self, theory: Callable[[int], Theory]) -> Callable[[int], tuple[ChannelSpectra, list[Band]]]:
        """Return what reads a realisation, given the theory up to an l. A file that they all share is opened once."""
        opened = lru_cache(maxsize=4)(SaccFile)
        pairs = list(combinations_with_replacement(self.names, 2))

        def read(number: int) -> tuple[ChannelSpectra, list[Band]]:
            signal = opened(fill_number(self.signal, number))
            bands, every = list(map(signal.band, self.names)), signal.centres(self.names[0])
            if len(centres := every[(self.lmin <= every) & (every <= self.lmax)]) < 2:
                raise CmilcError(
                    f"{signal.path}: of its bins at l = {every[0]:g} to {every[-1]:g}, fewer than two lie between "
                    f"spectra.lmin = {self.lmin} and spectra.lmax = {self.lmax}. Widen that range."
                )
            chosen, noise = signal.select(pairs, centres), None
            errors = opened(fill_number(self.covariance, number)) if self.covariance else signal
            covariance = errors.covariance(errors.select(pairs, centres, chosen.scale))
            if self.noise:
                of_noise, own = opened(fill_number(self.noise, number)), [one == other for one, other in pairs]
                noise = of_noise.select([(name, name) for name in self.names], centres, chosen.scale[:, own]).values
                if not np.all(noise > 0):
                    name = self.names[np.argwhere(noise <= 0)[0, 1]]
                    raise CmilcError(f"{of_noise.path}: the noise of {name} is not positive. Name the noise's file.")
            lmax = chosen.windows.shape[-1] - 1
            expected = np.moveaxis(chosen.windows @ np.transpose(theory(lmax).spectra("BB", lmax)), -1, 0)
            return ChannelSpectra(centres, chosen.values, covariance, expected, noise), bands

        return read


@dataclass(frozen=True)
class BandpowerDataset:
    """The channels' spectra of one sky, or of a suite. `methods` are by key, and hold any `robust`.

    A method has constraints for each of the `peaks`. The `channels` and `centres` are those of the first sky. The
    `fingerprint` changes when any file does.
    """

    name: str
    folder: str
    files: BandpowerFiles
    fingerprint: str
    channels: dict[str, Channel]
    centres: tuple[float, ...]
    methods: dict[str, Method]
    peaks: tuple[int, ...]
    theory: Theory
    fit_settings: FitSettings
    numbers: range
    true_r: float | None

    @property
    def realisations(self) -> int:
        """Return how many realisations there are."""
        return len(self.numbers)

    @property
    def has_result(self) -> bool:
        """Say whether the method `robust` is run."""
        return any(method.is_robust for method in self.methods.values())

    @property
    def paths(self) -> list[str]:
        """Return the files of all realisations."""
        return [path for number in self.numbers for path in self.files.paths(number)]

    def named(self, lines: Iterable[str]) -> list[str]:
        """Return warnings or faults under the dataset's name."""
        return [f"dataset {self.name}: {line}" for line in lines]

    def describe(self) -> str:
        """Return what is read, in a sentence."""
        channels = ", ".join(f"{channel.name} ({channel.freq_ghz:.0f} GHz)" for channel in self.channels.values())
        skies = f", in {self.realisations} realisations" if self.realisations > 1 else ""
        bins = f"{len(self.centres)} bins at l = {self.centres[0]:.0f} to {self.centres[-1]:.0f}"
        return f"BB bandpowers from {self.files.signal}{skies}: {bins}, of the channels {channels}."
