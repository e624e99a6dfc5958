"""The model `synthetic`, which needs no download."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.bands import cmb_rj
from cmilc_hpc.sky.foregrounds.base import Emission, ForegroundModel, Galaxy
from cmilc_hpc.sky.moments import DUST_REFERENCE_GHZ, dust_rj, sync_rj
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

PARAMETER_LMAX = 96


@dataclass(frozen=True)
class Morphology:
    """A foreground's pattern at its reference frequency, in uK_RJ, far from the plane."""

    d_80_bb: float
    ee_over_bb: float
    slope: float
    intensity: float
    plane_contrast: float
    plane_thickness: float


DUST = Morphology(22 * float(cmb_rj(np.array(DUST_REFERENCE_GHZ))) ** 2, 2.0, -2.5, 40.0, 18.0, 0.13)
SYNC = Morphology(0.6, 4.0, -3.0, 100.0, 10.0, 0.15)


class Painter:
    """Draws the maps of one Galaxy."""

    def __init__(self, galaxy: Galaxy, nside: int, lmax: int, polarised: bool) -> None:
        self.settings, self.nside, self.lmax, self.polarised = galaxy, nside, lmax, polarised

    def smooth_field(self, *labels: int | str) -> Array:
        """Return a field of unit variance, with most of its power on large scales."""
        ell = np.arange(PARAMETER_LMAX + 1)
        spectrum = (ell > 0) * (ell + 3.0) ** -2.8
        alm = gaussian_alm(spectrum, "galaxy", self.settings.galaxy_seed, *labels)
        alm /= math.sqrt((2 * ell + 1) @ sht.cross_spectrum(alm, alm) / (4 * math.pi))
        return Healpix(self.nside).synthesise(alm[None])[0]

    def parameter(self, name: str, layer: int = 0) -> Array:
        """Return the map of a spectral parameter. It is held above a third of its mean, so T stays positive."""
        mean, scatter = getattr(self.settings, name)
        values = mean + scatter * self.smooth_field(name, layer)
        return np.maximum(values, mean / 3) if name == "temp_dust_k" else values

    def amplitude(self, name: str, shape: Morphology, layer: int = 0) -> Array:
        """Return T, or Q and U: Gaussian fields under a patchy profile that peaks in the inner Galactic plane."""
        x, _, z = Healpix(self.nside).directions(np.arange(12 * self.nside**2)).T
        plane = shape.plane_contrast * (1 + 0.5 * x) * np.exp(-np.hypot(z, 0.03) / shape.plane_thickness)
        profile = (1 + plane) * np.exp(0.4 * self.smooth_field(name, layer, "patches"))
        ell = np.arange(self.lmax + 1)
        bb = (ell >= 2) * 2 * math.pi * shape.d_80_bb / (80 * 81) * ((ell + 1) / 81) ** shape.slope
        labels = ("galaxy", self.settings.galaxy_seed, name, layer)
        if self.polarised:
            alm = [gaussian_alm(shape.ee_over_bb * bb, *labels, "E"), gaussian_alm(bb, *labels, "B")]
            return profile * Healpix(self.nside).synthesise(np.array(alm))
        ripples = Healpix(self.nside).synthesise(gaussian_alm(30 * bb, *labels, "T")[None])
        return profile**2 * shape.intensity * np.exp(ripples / (3 * shape.intensity))


class Synthetic(ForegroundModel):
    """Modified-black-body dust and power-law synchrotron, whose indices and temperature vary over the sky."""

    keys: ClassVar[tuple[str, ...]] = ("galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync")

    def check(self) -> list[str]:
        if self.settings.temp_dust_k[0] <= 0:
            raise CmilcError("sky.temp_dust_k needs a mean above 0.")
        return []

    def sync_index(self, painter: Painter) -> Array | float:
        """Return the synchrotron's index."""
        return painter.parameter("beta_sync")

    def emission(self, lmax: int, polarised: bool) -> Emission:
        painter, layers = Painter(self.settings, self.nside, lmax, polarised), []
        for layer in range(self.layers):
            beta, temp = (painter.parameter(name, layer) for name in ("beta_dust", "temp_dust_k"))
            share = self.layers ** (-0.5 if polarised else -1)
            amplitude = share * painter.amplitude("dust", DUST, layer) / dust_rj(DUST_REFERENCE_GHZ, beta, temp)
            layers.append((amplitude, beta, temp))
        sync, beta_sync = painter.amplitude("sync", SYNC), self.sync_index(painter)

        def emission(freq_ghz: float) -> Array:
            total = sync * sync_rj(freq_ghz, beta_sync)
            for amplitude, beta, temp in layers:
                total += amplitude * dust_rj(freq_ghz, beta, temp)
            return total

        return emission
