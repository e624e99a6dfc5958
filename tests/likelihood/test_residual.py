"""The paper's fit of r, against least squares and numerical integration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.likelihood.residual import fit_residual, gaussian_upper_95


@given(r=st.floats(0, 0.1), seed=st.integers(0, 100))
def test_the_fit_returns_r_and_the_error_of_least_squares(r, seed):
    tensor, noise, lensing = np.random.default_rng(seed).lognormal(size=(3, 10)) * [[1], [0.01], [0.02]]
    modes = 8.0 * (2 * np.arange(10, 170, 16) + 1)
    fit = fit_residual(foregrounds=r * tensor, noise=noise, lensing=lensing, tensor=tensor, modes=modes)
    errors = (r * tensor + noise + lensing) * np.sqrt(2 / modes)
    assert fit.r == pytest.approx(r)
    assert fit.sigma_r == pytest.approx(np.linalg.norm(np.linalg.pinv((tensor / errors)[:, None])))


@given(significance=st.floats(-60, 30), sigma=st.floats(1e-5, 10))
def test_the_upper_limit_agrees_with_numerical_integration(significance, sigma):
    top = max(significance, 0) + 10 / max(1, -significance / 2)
    x = (np.arange(50_000) + 0.5) * top / 50_000
    log_density = -((x - significance) ** 2) / 2
    cumulative = np.cumsum(np.exp(log_density - log_density.max()))
    expected = sigma * np.interp(0.95, cumulative / cumulative[-1], x)
    assert gaussian_upper_95(significance * sigma, sigma) == pytest.approx(expected, rel=3e-3)
