"""The mean and the differences of any number of splits."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc.sky.splits import split_basis


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.05, 1), min_size=2, max_size=16))
def test_the_differences_hold_no_sky_and_independent_noise_of_the_means_power(weights):
    weights = np.array(weights) / sum(weights)
    basis = split_basis(weights)
    assert basis[0] == pytest.approx(weights)
    assert basis.sum(axis=1) == pytest.approx(np.eye(len(weights))[0], abs=1e-12)
    assert basis / weights @ basis.T == pytest.approx(np.eye(len(weights)), abs=1e-10)


@pytest.mark.parametrize("count", [2, 3, 8])
def test_equal_weights_give_the_mean_of_every_cross_pair(count):
    splits = np.random.default_rng(count).normal(size=(count, 50)) * np.arange(1, count + 1)[:, None]
    mean, *differences = split_basis([1 / count] * count) @ splits
    pairs = [first @ second for first, second in itertools.combinations(splits, 2)]
    assert mean @ mean - np.mean([difference @ difference for difference in differences]) == pytest.approx(
        np.mean(pairs)
    )
