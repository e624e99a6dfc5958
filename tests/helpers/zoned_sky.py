"""A Galactic mask, its broad bands and the zones of a known foreground, for the pieces of `marginal`."""

from functools import cache

import numpy as np

from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.master import Binning, build_master, mask_harmonics
from cmilc_hpc.spectra.zones import Zones
from cmilc_hpc.sphere.healpix import Healpix

LMAX = 84
PIXELS = Healpix(64)
BINNING = Binning(2, LMAX, 16)
ELL = np.arange(LMAX + 1)
WHITE = np.where(ELL >= 2, 1.0, 0.0)
SIN_LATITUDE = np.abs(PIXELS.directions(np.arange(PIXELS.size))[:, 2])


def draw(spectrum, count, label):
    return np.array([gaussian_alm(spectrum, label, index) for index in range(count)])


@cache
def galactic_master():
    mask = np.sin(np.pi / 2 * np.clip(5 * SIN_LATITUDE - 1.5, 0, 1)) ** 2
    return build_master(mask_harmonics(mask, LMAX), np.ones(LMAX + 1), BINNING)


@cache
def broad_bands():
    return BroadBands(BINNING, np.ones(LMAX + 1), galactic_master())


@cache
def dust_zones():
    """Return the zones of one tracer, whose power rises some thirty times from the pole to the mask's edge."""
    dust_map = PIXELS.synthesise(gaussian_alm(WHITE, "dust")[None]) * np.exp(-3 * SIN_LATITUDE)
    dust = PIXELS.analyse(dust_map, LMAX)
    return Zones(broad_bands(), broad_bands().apply_mask(np.array([dust, 0 * dust])))
