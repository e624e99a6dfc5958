"""The mean and the differences of any number of splits."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc.sky.splits import SPLITS, mean_and_differences, split_basis, spread_differences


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


def test_a_channels_fewer_differences_are_spread_evenly_over_the_datasets():
    for own, count in itertools.combinations_with_replacement(range(1, 16), 2):
        spread = spread_differences(own, count)
        assert spread[0] == pytest.approx(np.eye(own)[0])
        assert np.sum(spread**2, axis=1) == pytest.approx(np.ones(count))
        assert spread.T @ spread == pytest.approx(count / own * np.eye(own))


@pytest.mark.parametrize("own", [(0, 1), (1, 3), (0, 1, 2)])
def test_a_channel_with_fewer_splits_gives_the_mean_of_its_own_cross_pairs(own):
    splits = {SPLITS[index]: (1 + index) * np.random.default_rng(index).normal(size=50) for index in own}
    mean, differences = mean_and_differences(splits, [0.1, 0.2, 0.3, 0.4])
    pairs = [first @ second for first, second in itertools.combinations(splits.values(), 2)]
    assert len(differences) == 3
    assert mean @ mean - np.mean([values @ values for values in differences.values()]) == pytest.approx(np.mean(pairs))
