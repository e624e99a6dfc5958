"""A small sky of dust and synchrotron, as E and B in each channel, for tests of local pivots and of `robust`."""

import numpy as np

from cmilc_hpc.sky.bands import top_hat_band
from cmilc_hpc.sky.moments import dust_rj, sync_rj
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import StokesGrid, gauss_legendre

LMAX = 40
GRID = gauss_legendre(LMAX)
BANDS = [top_hat_band(freq_ghz, 0.25) for freq_ghz in (30, 45, 70, 100, 140, 200, 280, 400)]
ELL = np.arange(LMAX + 1)
NO_BEAM = np.ones(LMAX + 1)


def draw(rng, spectrum, *shape):
    """Return Gaussian fields of this C_l from l = 2, as (*shape, coefficient)."""
    white = np.array([sht.white_alm(rng, LMAX) for _ in range(int(np.prod(shape)))])
    return sht.filtered(white, np.sqrt(spectrum * (ELL >= 2))).reshape(*shape, -1)


def parameters(scatter):
    """Return the dust's index and temperature and the synchrotron's index, (3, ring, longitude), which vary slowly."""
    fields = GRID.synthesise(draw(np.random.default_rng(1), 1.0 * (ELL <= 3), 3))
    return np.reshape([1.55, 19.0, -3.1], (3, 1, 1)) + scatter * np.reshape([0.05, 1.0, 0.08], (3, 1, 1)) * fields


def galaxy(values, bands=BANDS):
    """Return the emission of these `parameters`, integrated over each band node by node: (channel, 2, coefficient)."""
    amplitudes = draw(np.random.default_rng(2), 30.0 * (ELL <= LMAX - 10) / (1.0 + ELL) ** 2.4, 2, 2)
    dust, sync = map(GRID.stokes, amplitudes)
    beta_dust, temp_k, beta_sync = np.repeat(values, 2, axis=1)
    maps = [
        sum(
            weight * (dust * dust_rj(freq_ghz, beta_dust, temp_k) + 3 * sync * sync_rj(freq_ghz, beta_sync))
            for freq_ghz, weight in zip(band.freq_ghz, band.rj_weights(), strict=True)
        )
        for band in bands
    ]
    return np.stack([StokesGrid.of(GRID, field).analyse(np.array(maps), LMAX) for field in "EB"], axis=1)
