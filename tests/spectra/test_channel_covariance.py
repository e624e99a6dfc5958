"""The model of the channels' spectra, and its covariance against Gaussian splits."""

import numpy as np
import pytest
from channel_files import LENSING, Sky
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.spectra.channel_covariance import fiducial_spectra, gaussian_covariance


@pytest.mark.parametrize("splits", [2, 4])
def test_it_is_the_covariance_of_crossed_splits(splits):
    rng, modes, noise = np.random.default_rng(splits), 20, np.array([1.0, 2, 0.5])
    mixing = rng.normal(size=(3, 2))
    maps = mixing @ rng.normal(size=(20000, 2, modes))
    maps = maps + (splits * noise[:, None]) ** 0.5 * rng.normal(size=(splits, 20000, 3, modes))
    crosses = [maps[one] @ maps[other].mT / modes for one in range(splits) for other in range(splits) if one != other]
    measured = np.cov(np.mean(crosses, axis=0)[:, *np.triu_indices(3)].T)
    ours = gaussian_covariance((mixing @ mixing.T)[None], noise[None], np.eye(1) / modes, splits - 1, np.ones(2))
    assert np.abs((measured - ours) / np.sqrt(np.outer(ours.diagonal(), ours.diagonal()))).max() < 0.04


@given(st.integers(0, 1000))
def test_it_is_positive_whatever_the_bins_hold(seed):
    rng = np.random.default_rng(seed)
    signal, coupling = rng.normal(size=(3, 4, 4)) * 10 ** rng.uniform(-2, 2, (3, 1, 1)), rng.normal(size=(3, 6))
    noise = 10 ** rng.uniform(-1, 1, (3, 4))
    covariance = gaussian_covariance(signal + signal.mT, noise, coupling @ coupling.T, 1, np.array([1.1, 1.5]))
    np.testing.assert_allclose(covariance, covariance.T, atol=1e-9)
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_the_model_keeps_the_foregrounds_and_not_the_noises_scatter():
    bright, empty = Sky(dust=100, sync=100), Sky(dust=0, sync=0)
    model = fiducial_spectra(bright.signal, bright.noise, LENSING, bright.modes)
    np.testing.assert_allclose(model, bright.signal, rtol=1e-6)
    scatter = np.random.default_rng(0).normal(size=empty.signal.shape) / (2 * empty.modes[:, None, None]) ** 0.5
    noisy = empty.signal + (scatter + scatter.mT) * np.sqrt(empty.noise[:, None] * empty.noise[..., None])
    np.testing.assert_array_equal(fiducial_spectra(noisy, empty.noise, LENSING, empty.modes), empty.signal)
