"""The default mask, against the same thing made with healpy from foregrounds that are known."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import sht

NSIDE, LMAX, TAPER = 64, 32, np.radians(5)
BANDS = [delta_band(freq_ghz) for freq_ghz in (30, 60, 80, 150, 340)]
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def foreground(profile, seed):
    """Return E and B of a random polarised sky under `profile`."""
    stokes = profile * np.random.default_rng(seed).normal(size=(3, len(Z)))
    return hp.map2alm(stokes, LMAX, iter=0)[1:]


# Their levels at 80 GHz: dust in a band around the equator, and synchrotron in a cap on the north pole.
SYNC, DUST = foreground(0.1 + 30 * np.exp(20 * (Z - 1)), 0), foreground(0.1 + 30 * np.exp(-((Z / 0.2) ** 2)), 1)


def level_with(cmb):
    seds = mixing_matrix(BANDS, ["sync", "dust"], Pivots())
    return masks.foreground_level(np.tensordot(seds / seds[2], [cmb, SYNC, DUST], 1), BANDS)


def test_the_default_mask_is_the_cleanest_half_of_the_sky_tapered():
    power = sum(np.sum(np.square(hp.alm2map_spin(list(alm), NSIDE, 2, LMAX)), axis=0) for alm in (SYNC, DUST))
    level = hp.smoothing(np.sqrt(power), TAPER)
    expected = np.clip(hp.smoothing(1.0 * (level < np.median(level)), TAPER), 0, 1)
    mask = masks.default_mask(level_with(0 * DUST), None, NSIDE)
    assert mask.mean() == pytest.approx(0.5, abs=0.002)
    assert np.abs(mask - expected).mean() < 0.02
    assert mask[(np.abs(Z) < 0.15) | (Z > 0.95)].max() < 0.05 < 0.95 < np.median(mask[Z < -0.6])


def test_the_default_mask_does_not_follow_the_cmb():
    cmb = 100 * np.array([sht.white_alm(np.random.default_rng(seed), LMAX) for seed in (2, 3)])
    assert_allclose(*(masks.default_mask(level_with(alm), None, NSIDE) for alm in (cmb, 0 * cmb)), atol=1e-4)


def test_all_of_a_small_footprint_is_kept_however_bright():
    hits = (X > 0.7).astype(np.float32)
    mask = masks.default_mask(level_with(0 * DUST), hits, NSIDE)
    assert not np.any(mask[hits == 0])
    assert mask[X > 0.9].min() > 0.95
