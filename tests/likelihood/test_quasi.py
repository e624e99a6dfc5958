"""The likelihood of a cross-spectrum, against its two exact limits and against simulated bins of few modes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, truncnorm

from cmilc_hpc.likelihood.quasi import CrossModel, fit_cross, fit_gaussian
from cmilc_hpc.spectra.channels import CmbBandpowers
from cmilc_hpc.spectra.crosses import MapPair


def model_of(lensing, tensor, modes):
    return CrossModel(np.array(lensing), np.array(tensor), np.diag(1 / np.array(modes)), np.zeros((len(modes),) * 2))


@given(st.floats(1.1, 30), st.integers(3, 40))
@settings(max_examples=20)
def test_maps_that_hold_only_cmb_have_the_likelihood_of_a_chi_squared_variable(power, modes):
    fit = fit_cross(MapPair(np.full((1, 2, 2), power), np.zeros((1, 2, 2))), model_of([1.0], [1.0], [modes]))
    ratio = power / (1 + fit.r_grid)
    exact = -modes / 2 * (ratio - np.log(ratio) - 1)
    assert fit.r == pytest.approx(power - 1)
    np.testing.assert_allclose(
        fit.log_likelihood[fit.trials >= 0][exact > -4.5], exact[exact > -4.5], rtol=0.04, atol=0.01
    )


@given(st.floats(-4, 4))
@settings(max_examples=20)
def test_many_noisy_modes_have_the_gaussian_likelihood(sigmas):
    noise = np.array([[[1e3, 0], [0, 1e3]]])
    pair = MapPair(noise, noise).with_signal(np.array([1 + sigmas]))
    fit = fit_cross(pair, model_of([1.0], [1.0], [2e6]))
    assert (fit.r, fit.sigma_r) == pytest.approx((sigmas, 1), abs=0.01)
    assert fit.upper_95 == pytest.approx(sigmas + norm.isf(0.05 * norm.cdf(sigmas)), abs=0.02)


def test_a_free_amplitude_of_lensing_is_measured_and_leaves_r_alone():
    lensing, noise = np.array([1.0, 1.0, 1.0]), np.tile(np.eye(2), (3, 1, 1))
    pair = MapPair(noise, noise).with_signal(1.2 * lensing)
    model = CrossModel(lensing, np.array([3.0, 1.0, 0.1]), np.eye(3) / 1e4, np.zeros((3, 3)))
    fit = fit_cross(pair, model, marginalise=True)
    assert (fit.r, fit.lensing, fit.dof) == pytest.approx((0, 1.2, 1), abs=1e-5)
    assert fit.sigma_r > 1.3 * fit_cross(pair, model).sigma_r


@pytest.mark.parametrize(("true_r", "residuals"), [(0, (10, 1)), (3, (10, 1)), (3, (0, 0))])
def test_the_limit_covers_and_r_is_unbiased_in_bins_of_few_modes(true_r, residuals):
    rng, modes, tensor = np.random.default_rng(true_r), [7, 15, 30], np.array([3.0, 1.0, 0.3])
    model, noise, fits = model_of([1.0] * 3, tensor, modes), np.array([[0.5, 0.5], [0.5, 2.0]]), []

    def measured(covariance, count):
        values = rng.multivariate_normal([0, 0], covariance, count)
        return values.T @ values / count

    for _ in range(200):
        skies = [1 + true_r * each + np.diag(residuals) + noise for each in tensor]
        pair = MapPair(np.array(list(map(measured, skies, modes))), np.array([measured(noise, n) for n in modes]))
        fits.append(fit_cross(pair, model))
    r, sigma, limit = np.array([(fit.r, fit.sigma_r, fit.upper_95) for fit in fits]).T
    assert abs(r.mean() - true_r) < 0.25 * r.std()
    assert r.std() == pytest.approx(np.sqrt(np.mean(sigma**2)), rel=0.25)
    assert np.mean(limit >= true_r) > 0.93 and np.mean(r - true_r > 2 * sigma) < 0.04


@given(st.integers(0, 1000), st.floats(-30, 30), st.booleans())
def test_a_given_covariance_gives_least_squares_and_a_truncated_gaussian(seed, r, marginalise):
    rng = np.random.default_rng(seed)
    (lensing, tensor), root = rng.uniform(0.5, 2, (2, 6)), np.eye(6) + 0.1 * rng.normal(size=(6, 6))
    cross = 0.7 * lensing + r * tensor + root @ rng.normal(size=6)
    measured = CmbBandpowers(np.arange(6), cross, root @ root.T, lensing, tensor)
    fit = fit_gaussian(measured, lensing=0.7, marginalise=marginalise)
    design = np.linalg.solve(root, np.array([tensor, lensing][: 1 + marginalise]).T)
    amplitudes, (chi2,), *_ = np.linalg.lstsq(design, np.linalg.solve(root, cross - 0.7 * lensing))
    sigma_r = np.linalg.norm(np.linalg.pinv(design)[0])
    assert (fit.r, fit.sigma_r, fit.chi2) == pytest.approx((amplitudes[0], sigma_r, chi2))
    assert fit.upper_95 == pytest.approx(truncnorm.ppf(0.95, -fit.r / sigma_r, np.inf, fit.r, sigma_r), rel=0.01)
