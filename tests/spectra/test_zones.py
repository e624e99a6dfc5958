"""The power in each zone and broad band, on Gaussian skies."""

import numpy as np
import pytest
from zoned_sky import LMAX, PIXELS, SIN_LATITUDE, broad_bands, draw, dust_zones

from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sphere import sht


def test_an_isotropic_field_is_alike_in_all_zones_and_scatters_as_predicted():
    bands, zones = broad_bands(), dust_zones()
    count = 300
    lensing, tensor = theory("BB", LMAX)
    spectrum = lensing + 0.01 * tensor
    powers = zones.powers(bands.apply_mask(draw(spectrum, count, "cmb"))) / (bands.windows @ spectrum)[:, None]
    sigma = zones.covariance.diagonal().reshape(zones.levels.shape) ** 0.5
    assert np.abs((powers.mean(axis=0) - 1) / sigma).max() < 4 / np.sqrt(count)
    # The prediction is for a white field, which the tensors are far from in the first band.
    assert (powers.std(axis=0) / sigma)[1:] == pytest.approx(1, abs=0.13)
    assert (powers.std(axis=0) / sigma)[0] == pytest.approx(1.2, abs=0.2)
    assert np.all(np.diff(zones.levels) > 0)


def test_what_the_mask_hides_stays_out_of_the_finer_bands():
    bands, zones = broad_bands(), dust_zones()
    hidden = np.random.default_rng(0).normal(size=PIXELS.size) * (SIN_LATITUDE < 0.2)
    alm = PIXELS.analyse(hidden[None], 2 * LMAX)[0]
    power = zones.powers(bands.apply_mask(alm))[1] / (bands.windows[1] @ sht.cross_spectrum(alm, alm)[: LMAX + 1])
    assert power.max() < 0.01
