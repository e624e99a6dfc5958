"""The interface of a model of the Galaxy, and its settings."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere import frames, sht
from cmilc_hpc.sphere.healpix import Healpix

Emission = Callable[[float], Array]
"""From a frequency in GHz to a Galactic HEALPix map of T, or of Q and U, in uK_RJ."""


@dataclass(frozen=True)
class Galaxy:
    """The foregrounds' settings, named as in the config's `sky`.

    Each spectral parameter is (mean, scatter over the sky). By default they vary as widely as in PySM's d1s1. `origin`
    is what `ForegroundModel.origin` returns.
    """

    model: str = "synthetic"
    galaxy_seed: int = 0
    beta_dust: tuple[float, float] = (1.54, 0.04)
    temp_dust_k: tuple[float, float] = (21.0, 2.0)
    beta_sync: tuple[float, float] = (-3.0, 0.06)
    layers: int = 6
    presets: tuple[str, ...] = ("d1", "s1")
    origin: str = ""


@dataclass(frozen=True)
class ForegroundModel:
    """A model with its settings, at the resolution `nside`. Most models need only `keys` and `emission`.

    `keys` are the keys of the config's `sky` that it reads. One that `downloads` does so in `fetch`, which the rule
    `templates` calls on the machine that starts the run, as compute nodes may be offline.
    """

    settings: Galaxy
    nside: int
    keys: ClassVar[tuple[str, ...]] = ()
    downloads: ClassVar[bool] = False

    def emission(self, lmax: int, polarised: bool) -> Emission:
        """Return the sky as a function of frequency: Q and U, (2, pixel), if `polarised`, and else T, (1, pixel)."""
        raise NotImplementedError

    def harmonics(self, analysis: Analysis, bands: Iterable[Band], given: Iterable[Array]) -> Iterator[Array]:
        """Yield the emission integrated over each band: T, or E and B, as (1 or 2, coefficient).

        They are in uK_CMB, in the dataset's frame and with no beam. `given` yields the same from the user's files.
        """
        emission = self.emission(analysis.lmax, analysis.field != "T")
        rotation = frames.rotation("G", analysis.frame)
        for band in bands:
            nodes = zip(band.freq_ghz, band.rj_weights(), strict=True)
            maps = sum(weight * emission(freq_ghz) for freq_ghz, weight in nodes)
            alm = Healpix(self.nside).analyse(np.asarray(maps, analysis.real), analysis.lmax)
            yield alm if rotation is None else sht.rotate(alm, rotation)

    def check(self) -> list[str]:
        """Raise CmilcError if the settings do not suit the model, and return any warnings about them."""
        return []

    def check_installed(self) -> None:
        """Raise CmilcError if a package that the model needs is absent."""

    def fetch(self) -> None:
        """Download whatever the model reads, with little memory."""

    def origin(self) -> str:
        """Return whatever else the sky depends on, such as the version of a package. It enters the stamps."""
        return ""

    @property
    def used_keys(self) -> tuple[str, ...]:
        """Return those of the `keys` on which the sky of these settings depends. They enter the stamps."""
        return self.keys

    @property
    def template_mb(self) -> float:
        """Return the memory that the model needs for its templates, whatever the sky's resolution."""
        return 0

    @property
    def label(self) -> str:
        """Return its name in the report."""
        return self.settings.model

    @property
    def layers(self) -> int:
        """Return how many layers of dust are added up, which sets the cost."""
        return 1
