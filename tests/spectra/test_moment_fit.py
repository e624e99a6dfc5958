"""The fit of the moments' spectra, on Gaussian skies."""

from dataclasses import replace

import numpy as np
import pytest
from channel_files import CENTRES, LENSING, TENSOR, Sky
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc.likelihood.quasi import fit_gaussian
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.spectra.moment_fit import ROUGHNESSES, USUAL_SYNC, fit_moments


def fit(sky, spectra):
    return fit_moments(spectra, sky.bands, Pivots())


@settings(max_examples=20)
@given(st.floats(0, 0.1), st.floats(1, 300), st.floats(0, 30))
def test_foregrounds_of_the_pivots_spectra_leave_the_cmb_alone(r, dust, sync):
    sky = Sky(r, dust, sync)
    cmb = fit(sky, sky.mean()).cmb
    assert np.all(np.abs(cmb.cross - LENSING - r * TENSOR) < 0.01 * cmb.covariance.diagonal() ** 0.5)


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_more_cmb_passes_whole_and_changes_no_choice(seed):
    sky, more = Sky(spread=0.2), np.random.default_rng(seed).uniform(0, 0.01, len(CENTRES))
    spectra = sky.draw(seed)
    before, after = fit(sky, spectra), fit(sky, replace(spectra, signal=spectra.signal + more[:, None]))
    np.testing.assert_allclose(after.cmb.cross - before.cmb.cross, more, atol=1e-6)
    assert (after.chi2, after.roughness) == pytest.approx((before.chi2, before.roughness), rel=1e-4)


def test_decorrelated_foregrounds_bias_the_ilc_and_not_this_fit():
    sky, pulls = Sky(r=0.01, spread=0.25), []
    for spectra in map(sky.draw, range(100)):
        nilc = spectra.weights(np.ones((6, 1)))
        fits = map(fit_gaussian, (fit(sky, spectra).cmb, spectra.cross(nilc, nilc)))
        pulls.append([(fitted.r - sky.r) / fitted.sigma_r for fitted in fits])
    robust, plain = np.transpose(pulls)
    assert abs(robust.mean()) < 0.4 and 0.8 < robust.std() < 1.2
    assert plain.mean() > 2


def test_the_priors_widen_on_a_sky_whose_index_jumps_from_bin_to_bin():
    sky, jumps = Sky(), 0.6 * (-1) ** np.arange(len(CENTRES))
    pattern = sky.dust * np.outer(sky.sed("dust"), sky.sed("dust_beta"))
    easy, hard = (fit(sky, sky.spectra(sky.signal + k * jumps[:, None, None] * (pattern + pattern.T))) for k in (0, 1))
    assert (easy.roughness, hard.roughness) == (ROUGHNESSES[0], ROUGHNESSES[-1])
    assert fit_gaussian(hard.cmb).sigma_r > fit_gaussian(easy.cmb).sigma_r


def test_synchrotron_that_no_channel_measures_is_foretold():
    clean, usual = (Sky(sync=sync, f_sky=0.001, freq_ghz=(145, 225, 280)) for sync in (0, USUAL_SYNC))
    before, after = (fit(clean, clean.spectra(sky.signal)) for sky in (clean, usual))
    np.testing.assert_allclose(after.cmb.cross - before.cmb.cross, before.unseen_sync, rtol=0.02)
    assert fit(Sky(), Sky().mean()).unseen_sync is None
