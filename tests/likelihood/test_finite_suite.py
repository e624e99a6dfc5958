"""The fit against a finite suite, and its outliers, against Monte Carlo and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

from cmilc_hpc.likelihood.base import Suite
from cmilc_hpc.likelihood.finite_suite import covariance_factor, goodness, least_size
from cmilc_hpc.likelihood.outliers import outliers
from cmilc_hpc.likelihood.simulated import Measured, SuiteModel
from cmilc_hpc.spectra.bandpowers import Spectra

SEEDS = st.integers(0, 2**32 - 1)
BINS = 6
MODES, TEMPLATES, NOISE = 40 * np.arange(1, BINS + 1), np.array([100 / np.arange(1, BINS + 1), np.ones(BINS)]), 0.5


@settings(max_examples=8)
@given(seed=SEEDS, bins=st.integers(3, 10), spare=st.integers(20, 40), free=st.integers(1, 2))
def test_the_factors_make_the_errors_and_the_goodness_of_fit_hold(seed, bins, spare, free):
    rng, count, trials = np.random.default_rng(seed), bins + spare, 6000
    suites, slopes = rng.normal(size=(trials, count, bins)), rng.normal(size=(bins, free))
    offsets = suites - suites.mean(axis=1, keepdims=True)
    weight = np.linalg.inv(offsets.transpose(0, 2, 1) @ offsets / (count - 1) * (1 + 1 / count))
    data = (rng.normal(size=(trials, bins)) - suites.mean(axis=1))[..., None]
    errors = np.linalg.inv(slopes.T @ weight @ slopes)
    best = errors @ slopes.T @ weight @ data
    claimed = covariance_factor(count, bins, free) * errors[:, 0, 0].mean()
    assert np.mean(best[:, 0] ** 2) / claimed == pytest.approx(1, abs=0.08)
    left = data - slopes @ best
    least = (left.transpose(0, 2, 1) @ weight @ left).ravel()
    chi2, pte = np.array([goodness(value, count, bins - free) for value in least]).T
    assert chi2.mean() == pytest.approx(bins - free, rel=0.08)
    assert kstest(pte, "uniform").pvalue > 1e-4


@given(bins=st.integers(1, 500))
def test_the_factor_is_finite_for_the_least_suite_less_one_and_tends_to_1(bins):
    assert 1 <= covariance_factor(least_size(bins) - 1, bins, 1) < np.inf
    assert covariance_factor(10**7, bins, 1) == pytest.approx(1, abs=1e-3)


def skies(rng, count, r):
    """Draw the bandpowers of whole Gaussian skies."""
    return (np.array([r, 1]) @ TEMPLATES + NOISE) * rng.chisquare(MODES, (count, BINS)) / MODES


def suite_of(rng, count, r=0.0):
    parts = np.vstack([TEMPLATES, np.full(BINS, NOISE)])
    form = 2 * parts[:, None] * parts / MODES
    return SuiteModel(skies(rng, count, r), np.array([r, 1]), TEMPLATES, np.zeros(BINS), 1, form, shares_weights=True)


def fit(suite, powers, **options):
    return suite.fit(powers, np.ones(BINS), **{"lensing": 1.0, "marginalise": False} | options)


@pytest.mark.parametrize(("r", "suite_r"), [(0, 0), (0.1, 0), (0.02, 0.1)])
def test_the_pulls_hold_far_from_the_suites_r(r, suite_r):
    rng = np.random.default_rng(1)
    fits = [fit(suite_of(rng, 40, suite_r), sky) for sky in skies(rng, 400, r)]
    fitted_r, sigma = np.array([[result.r, result.sigma_r] for result in fits]).T
    assert abs(fitted_r.mean() - r) < 0.17 * sigma.mean()
    assert np.std((fitted_r - r) / sigma) == pytest.approx(1, abs=0.12)


@settings(max_examples=20)
@given(seed=SEEDS, r=st.floats(0, 0.5), suite_r=st.floats(0, 0.1), marginalise=st.booleans())
def test_the_suites_mean_plus_tensors_gives_their_r(seed, r, suite_r, marginalise):
    suite = suite_of(np.random.default_rng(seed), 30, suite_r)
    result = fit(suite, suite.powers.mean(axis=0) + (r - suite_r) * TEMPLATES[0], marginalise=marginalise)
    assert (result.r, result.lensing, result.chi2) == pytest.approx((r, 1, 0), abs=1e-5)


@given(eta=st.floats(0, 0.1))
def test_an_observation_is_brought_to_the_ilc_bias_of_its_suite(eta):
    observed = Spectra({"bandpowers/total": np.array([1 - eta]), "splits/full/ilc_share": np.full((2, 1), eta)})
    with_weights_from = Suite(list, 0, true_r=0, lensing=1, borrows=True, crossed=False)
    assert Measured.of(observed, slice(1), with_weights_from).powers == pytest.approx([1 + eta])
    alike = Measured.of(observed, slice(1), replace(with_weights_from, borrows=False))
    assert [*alike.powers, *alike.response] == pytest.approx([1 - eta] * 2)


@given(seed=SEEDS, count=st.integers(12, 300), fewest=st.integers(3, 60), spoilt=st.integers(0, 3))
def test_spoilt_realisations_are_outliers_and_no_others_are(seed, count, fewest, spoilt):
    modes = fewest * np.arange(1, BINS + 1) ** 2
    powers = np.random.default_rng(seed).chisquare(modes, (count, BINS)) / modes
    powers[:spoilt] *= 4
    assert np.flatnonzero(outliers(powers, (2 / modes) ** 0.5, np.ones(BINS))).tolist() == list(range(spoilt))


def test_a_shift_that_no_one_bin_shows_is_an_outlier():
    powers = np.random.default_rng(0).normal(1, 0.01, (50, 30))
    powers[7] = 1.02
    assert np.flatnonzero(outliers(powers, np.full(30, 0.01), np.ones(30))).tolist() == [7]
