"""The fit of the residual to the zones' powers, on numbers of known content."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoned_sky import dust_zones

from cmilc_hpc.likelihood.anisotropy import fit_zones
from cmilc_hpc.spectra.templates import Subtracted


@given(
    amplitude=st.floats(-1, 30), isotropic=st.lists(st.floats(1, 10), min_size=3, max_size=3), noise=st.floats(0, 10)
)
def test_exact_zones_return_the_residual_whatever_the_cmb(amplitude, isotropic, noise):
    zones = dust_zones()
    isotropic = np.array(isotropic)[:, None] + 3
    noise = noise * zones.levels**0.5
    powers = np.array([isotropic + amplitude * zones.levels + noise, noise, 0 * noise])
    fit = fit_zones(Subtracted(None, powers, zones.areas, zones.levels, zones.covariance), np.ones(3), np.ones(3))
    assert fit.amplitude == pytest.approx(amplitude, abs=1e-3)
    assert fit.excess == pytest.approx(amplitude, abs=1e-3)
    assert fit.chi2 < 1e-3


@pytest.mark.parametrize(("removed", "even"), [([7, 7, 7, 7, 7], True), ([9, 9, 7, 3, 0], False)])
def test_uneven_delensing_does_not_pass_for_foregrounds(removed, even):
    zones = dust_zones()
    removed = np.tile(removed, (3, 1)) * 1.0
    measured = Subtracted(
        None, np.array([10 - removed, 0 * removed, removed]), zones.areas, zones.levels, zones.covariance
    )
    fit = fit_zones(measured, np.ones(3), np.full(3, 10))
    assert (fit.delensed, fit.amplitude) == (even, pytest.approx(0, abs=1e-6))


def test_tracers_that_are_even_over_the_mask_leave_the_residual_unconstrained():
    zones = dust_zones()
    ones = np.ones(zones.levels.shape)
    measured = Subtracted(None, np.array([11 * ones, ones, 0 * ones]), zones.areas, ones, zones.covariance)
    fit = fit_zones(measured, np.ones(3), np.full(3, 10))
    assert fit.sigma > 10 * fit.powers.max()
    assert fit.amplitude == pytest.approx(0, abs=1e-3)
