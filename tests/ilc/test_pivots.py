"""Local pivots, against skies whose spectra are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_galaxy import BANDS, GRID, LMAX, NO_BEAM, draw, galaxy, parameters

from cmilc_hpc.common import CmilcError
from cmilc_hpc.ilc.pivots import BandSpectra, fit_local_pivots, pixel_noise
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix

TRUTH = parameters(scatter=1)
SKY = galaxy(TRUTH)
NOISE = np.full(len(BANDS), 1e-6)


def fitted(alm, beam=NO_BEAM, coverage=None):
    return fit_local_pivots(alm, BANDS, NOISE, beam, Pivots(), coverage)


def beyond_the_pivots(alm):
    """Return the norm of what the CMB, and dust and synchrotron at the pivots, cannot describe."""
    basis = np.linalg.qr(mixing_matrix(BANDS, ("dust", "sync"), Pivots()), mode="complete")[0]
    return np.linalg.norm(np.tensordot(basis[:, 3:].T, alm, 1))


@given(st.floats(1.3, 1.7), st.floats(16, 24), st.floats(-3.3, -2.7))
def test_spectra_near_the_pivots_are_the_integrals_over_the_bands(beta_dust, temp_k, beta_sync):
    exact = mixing_matrix(BANDS, ("dust", "sync"), Pivots(beta_sync, beta_dust, temp_k))[:, 1:]
    scaled = BandSpectra(BANDS, Pivots()).at(np.array([[beta_dust], [temp_k], [beta_sync]]))
    np.testing.assert_allclose(scaled[:2, :, 0].T, exact, rtol=1e-3)


def test_the_slopes_are_the_finite_differences():
    spectra, pivots = BandSpectra(BANDS, Pivots()), np.array([[1.5], [20.0], [-3.0]])
    differences = (spectra.at(pivots + 1e-6 * np.eye(3)) - spectra.at(pivots)) / 1e-6
    np.testing.assert_allclose(differences[[0, 0, 1], :, [0, 1, 2]], spectra.at(pivots)[2:, :, 0], rtol=3e-3)


@pytest.mark.parametrize("fwhm_arcmin", [0, 120])
def test_the_parameters_are_found_and_the_emission_is_moved(fwhm_arcmin):
    beam = gaussian_beam(fwhm_arcmin, LMAX, "B")
    sky = sht.filtered(SKY, beam)
    fit = fitted(sky, beam)
    errors = np.median(np.abs(fit.parameters - TRUTH), axis=(1, 2))
    assert np.all(errors < 0.15 * TRUTH.std(axis=(1, 2)))
    assert beyond_the_pivots(sky + fit.correction(sky)) < 0.15 * beyond_the_pivots(sky)


@given(st.integers(0, 100), st.floats(0.1, 100))
@settings(max_examples=5)
def test_the_cmb_changes_nothing(seed, amplitude):
    cmb = amplitude * draw(np.random.default_rng(seed), NO_BEAM, 2)
    expected = fitted(SKY).correction(SKY)
    np.testing.assert_allclose(fitted(SKY + cmb).correction(SKY + cmb), expected, atol=1e-6 * np.abs(expected).max())


def test_the_corrections_of_the_components_add_up():
    noise = draw(np.random.default_rng(0), 1e-4, len(BANDS), 2)
    fit = fitted(SKY + noise)
    np.testing.assert_allclose(fit.correction(SKY) + fit.correction(noise), fit.correction(SKY + noise), atol=1e-10)
    np.testing.assert_array_equal(fit.correction(SKY, "B")[:, 0], fit.correction(SKY)[:, 1])


def test_sky_outside_the_coverage_sets_no_parameter():
    pixels = Healpix(16)
    coverage = 1.0 * (pixels.directions(np.arange(pixels.size))[:, 2] > 0.3)
    south = np.clip(-3 * np.cos(GRID.theta), 0, 1)[:, None]
    sky = galaxy(parameters(scatter=0) + np.reshape([0.3, 0, 0], (3, 1, 1)) * south)
    outside = healpix.on_grid(coverage, GRID) == 0
    assert np.median(fitted(sky).parameters[0][outside]) > 1.7
    assert np.median(fitted(sky, coverage=coverage).parameters[0][outside]) == pytest.approx(1.55, abs=0.03)


def test_the_pixels_noise_is_the_variance_of_a_map():
    beam = gaussian_beam(300, LMAX, "B")  # Wider than the fit's, which then smooths no further.
    noise = draw(np.random.default_rng(3), beam**2, 1, 2)
    variance = np.mean(Healpix(32).synthesise(noise[0]) ** 2)
    assert pixel_noise(noise, beam)[0] == pytest.approx(variance, rel=0.01)


@pytest.mark.parametrize(("count", "noise", "words"), [(3, 1.0, "need 4 channels"), (8, 0.0, "do not differ")])
def test_it_stops_without_enough_channels_or_noise(count, noise, words):
    with pytest.raises(CmilcError, match=words):
        fit_local_pivots(SKY[:count], BANDS[:count], np.full(count, noise), NO_BEAM, Pivots())
