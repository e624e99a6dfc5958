"""The model `synthetic`, which needs no download.

It is a toy. Its numbers are conventions that define it, and are not fits to the real sky.
"""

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

# The smooth random fields have C_l ∝ (l + offset)^slope, from l = 1 to their band limit.
SMOOTH_LMAX = 96
SMOOTH_ELL_OFFSET = 3.0
SMOOTH_SLOPE = -2.8
# The multipole at which a foreground's BB power is given.
REFERENCE_ELL = 80
# The plane is brighter by this share towards the Galactic centre, and fainter by as much away from it.
CENTRE_EXCESS = 0.5
# The plane's peak is rounded off within this distance of it, in the sine of the latitude.
PLANE_CORE = 0.03
# The rms, in the logarithm, of the patches that modulate the amplitude.
PATCH_RMS = 0.4
# T is modulated by exp(t / (RIPPLE_DAMPING · intensity)), where t is Gaussian and has TT_OVER_BB times the BB power.
TT_OVER_BB = 30
RIPPLE_DAMPING = 3


@dataclass(frozen=True)
class Morphology:
    """A foreground's pattern at its reference frequency. The amplitudes are those far from the Galactic plane.

    `d_80_bb` is D_l of BB at l = 80, in uK_RJ², and `slope` is the index of C_l. `intensity` is T, in uK_RJ. The plane
    adds `plane_contrast` times the amplitude, and fades over `plane_thickness` in the sine of the latitude.
    """

    d_80_bb: float
    ee_over_bb: float
    slope: float
    intensity: float
    plane_contrast: float
    plane_thickness: float


DUST = Morphology(
    d_80_bb=22 * float(cmb_rj(np.array(DUST_REFERENCE_GHZ))) ** 2,  # 22 uK_CMB²
    ee_over_bb=2.0,
    slope=-2.5,
    intensity=40.0,
    plane_contrast=18.0,
    plane_thickness=0.13,
)
SYNC = Morphology(d_80_bb=0.6, ee_over_bb=4.0, slope=-3.0, intensity=100.0, plane_contrast=10.0, plane_thickness=0.15)


@dataclass(frozen=True)
class GalaxyMaps:
    """Draws the HEALPix maps of one Galaxy's amplitudes and spectral parameters."""

    settings: Galaxy
    pixels: Healpix
    lmax: int
    polarised: bool

    def smooth_field(self, *labels: int | str) -> Array:
        """Return a Gaussian map of unit variance, with most of its power on large scales. The `labels` seed it."""
        ell = np.arange(SMOOTH_LMAX + 1)
        spectrum = (ell > 0) * (ell + SMOOTH_ELL_OFFSET) ** SMOOTH_SLOPE
        alm = gaussian_alm(spectrum, "galaxy", self.settings.galaxy_seed, *labels)
        alm /= math.sqrt((2 * ell + 1) @ sht.cross_spectrum(alm, alm) / (4 * math.pi))
        return self.pixels.synthesise(alm[None])[0]

    def parameter(self, name: str, layer: int = 0) -> Array:
        """Return the map of a spectral parameter. A temperature stays above a third of its mean, and so positive."""
        mean, scatter = getattr(self.settings, name)
        values = mean + scatter * self.smooth_field(name, layer)
        return np.maximum(values, mean / 3) if name == "temp_dust_k" else values

    def amplitude(self, name: str, shape: Morphology, layer: int = 0) -> Array:
        """Return Q and U, (2, pixel), or T, (1, pixel), in uK_RJ at the foreground's reference frequency.

        Q and U are Gaussian fields times a patchy profile that peaks in the inner Galactic plane. T is a log-normal
        field times the square of that profile.
        """
        x, _, z = self.pixels.directions(np.arange(self.pixels.size)).T
        height = np.hypot(z, PLANE_CORE)
        plane = shape.plane_contrast * (1 + CENTRE_EXCESS * x) * np.exp(-height / shape.plane_thickness)
        profile = (1 + plane) * np.exp(PATCH_RMS * self.smooth_field(name, layer, "patches"))
        ell = np.arange(self.lmax + 1)
        reference_bb = 2 * math.pi * shape.d_80_bb / (REFERENCE_ELL * (REFERENCE_ELL + 1))
        bb = (ell >= 2) * reference_bb * ((ell + 1) / (REFERENCE_ELL + 1)) ** shape.slope
        labels = ("galaxy", self.settings.galaxy_seed, name, layer)
        if self.polarised:
            alm = [gaussian_alm(shape.ee_over_bb * bb, *labels, "E"), gaussian_alm(bb, *labels, "B")]
            return profile * self.pixels.synthesise(np.array(alm))
        ripples = self.pixels.synthesise(gaussian_alm(TT_OVER_BB * bb, *labels, "T")[None])
        return profile**2 * shape.intensity * np.exp(ripples / (RIPPLE_DAMPING * shape.intensity))


class Synthetic(ForegroundModel):
    """Modified-black-body dust and power-law synchrotron, whose indices and temperature vary over the sky."""

    keys: ClassVar[tuple[str, ...]] = ("galaxy_seed", "beta_dust", "temp_dust_k", "beta_sync")

    def check(self) -> list[str]:
        if self.settings.temp_dust_k[0] <= 0:
            raise CmilcError("sky.temp_dust_k needs a mean above 0.")
        return []

    def sync_index(self, maps: GalaxyMaps) -> Array | float:
        """Return the synchrotron's index in each pixel, or one for all."""
        return maps.parameter("beta_sync")

    def emission(self, lmax: int, polarised: bool) -> Emission:
        maps = GalaxyMaps(self.settings, Healpix(self.nside), lmax, polarised)
        # The layers' polarisations add in power, and their intensities in amplitude.
        share = self.layers ** (-0.5 if polarised else -1)
        layers = []
        for layer in range(self.layers):
            beta = maps.parameter("beta_dust", layer)
            temp = maps.parameter("temp_dust_k", layer)
            amplitude = share * maps.amplitude("dust", DUST, layer) / dust_rj(DUST_REFERENCE_GHZ, beta, temp)
            layers.append((amplitude, beta, temp))
        sync = maps.amplitude("sync", SYNC)
        beta_sync = self.sync_index(maps)

        def emission(freq_ghz: float) -> Array:
            total = sync * sync_rj(freq_ghz, beta_sync)
            for amplitude, beta, temp in layers:
                total += amplitude * dust_rj(freq_ghz, beta, temp)
            return total

        return emission
