"""Null tests, on fields whose correlation is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_galaxy import ELL, GRID, LMAX, NO_BEAM, draw

from cmilc_hpc.spectra import nulls
from cmilc_hpc.spectra.robust import binned_estimator, robust_binning
from cmilc_hpc.sphere.healpix import Healpix

HEIGHT = Healpix(32).directions(np.arange(12 * 32**2))[:, 2]
BINNING = robust_binning(2, LMAX)
ESTIMATOR = nulls.NullEstimator(binned_estimator(np.clip(2 * HEIGHT + 1, 0, 1), BINNING), BINNING.centres, 2, NO_BEAM)
RED = 1 + (20 / np.maximum(ELL, 2)) ** 2


def measure(fields, allowed=0.0):
    pairs = {str(index): pair for index, pair in enumerate(ESTIMATOR.masked(fields))}
    return ESTIMATOR.measure(pairs, dict.fromkeys(pairs, allowed))


@given(st.integers(2, 16))
def test_the_two_differences_hold_no_sky_and_share_no_split(count):
    pairs = dict(nulls.disjoint_differences(count))
    assert len(pairs) == (0 if count < 4 else 3 if count == 4 else 6)
    for first, second in pairs.values():
        assert first.sum() == pytest.approx(0) == second.sum() and not np.any(first * second)
        assert np.all((first != 0) | (second != 0))


@pytest.mark.parametrize("unevenness", [0, 4])
def test_the_probabilities_are_uniform_for_red_and_uneven_noise(unevenness):
    maps = GRID.synthesise(draw(np.random.default_rng(1), RED, 300, 2))
    tests = measure(GRID.analyse(maps * np.exp(unevenness * np.cos(GRID.theta))[:, None], LMAX))
    assert stats.kstest(stats.chi2.sf(tests.chi2, len(tests.ell)), "uniform").pvalue > 0.01
    assert tests.overall > 0.01


def test_a_shared_signal_fails_its_test_and_the_set_unless_it_is_allowed():
    fields = draw(np.random.default_rng(2), RED, 10, 2)
    fields[3, 1] += 0.3 * fields[3, 0]
    tests = measure(fields)
    assert np.argmax(tests.chi2) == 3 and tests.overall < 1e-4 and np.all(tests.sigmas[3] > 0)
    assert measure(fields, allowed=0.3).overall > 0.01


def test_the_set_counts_independent_tests_each_and_copies_once():
    chi2, single = np.array([12.0] + [1.0] * 9), stats.chi2.sf(12, 4)
    assert nulls.smallest_of(chi2, np.eye(10), 4) == pytest.approx(1 - (1 - single) ** 10, rel=0.1)
    assert nulls.smallest_of(chi2, np.ones((10, 10)), 4) == pytest.approx(single, rel=0.3)


def test_a_correlation_of_few_modes_is_turned_into_gaussian_sigmas():
    first, second = np.random.default_rng(3).normal(size=(2, 6, 5000))
    correlation = np.sum(first * second, axis=0) / np.linalg.norm(first, axis=0) / np.linalg.norm(second, axis=0)
    assert stats.kstest(nulls.gaussian_sigmas(correlation, np.array(6.0)), "norm").pvalue > 0.01
