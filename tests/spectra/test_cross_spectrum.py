"""The debiased cross-spectrum, against many small ILCs that are solved by hand."""

import numpy as np
import pytest
from compare_with_namaster import Survey, differences

from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.splits import cross_bandpowers, debiased_cross, tensor_response

TRIALS, CHANNELS, MODES = 3000, 9, 200
ETA = (CHANNELS - 1) / MODES


def ilc_weights(data):
    weights = np.linalg.solve(data @ data.swapaxes(1, 2), np.ones((len(data), data.shape[1], 1)))
    return (weights / weights.sum(axis=1, keepdims=True)).swapaxes(1, 2)


@pytest.mark.parametrize("noise_level", [1.0, 4.0])
def test_the_debiased_cross_spectrum_is_the_signals(noise_level):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(TRIALS, 1, MODES))
    noise, difference = noise_level * rng.normal(size=(2, TRIALS, CHANNELS, MODES))
    weights = ilc_weights(signal + noise)
    first, second = weights @ (signal + noise + difference), weights @ (signal + noise - difference)
    mean, half_difference = (np.mean((first + sign * second) ** 2 / 4) for sign in (1, -1))
    assert np.mean(first * second) < 0.93 * np.mean(signal**2)
    assert debiased_cross(mean, half_difference, ETA) == pytest.approx(np.mean(signal**2), rel=0.015)


def test_a_faint_signal_keeps_the_fraction_that_the_tensor_response_says():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(TRIALS, 1, MODES)) + rng.normal(size=(TRIALS, CHANNELS, MODES))
    faint = 1e-3 * rng.normal(size=(TRIALS, 1, MODES))
    up, down = (ilc_weights(data + sign * faint) @ (data + sign * faint) for sign in (1, -1))
    amplitude = np.mean((up - down) / 2 * faint) / np.mean(faint**2)
    assert tensor_response(np.array(0.0), np.array(ETA)) == pytest.approx(amplitude**2, abs=0.005)


def test_a_wild_ilc_bias_leaves_the_bandpowers_finite():
    biases = np.array([[-3.0, 0.0, 0.5, 1.0], [0.9, 0.0, 0.1, -1.0]])
    stored = {"mean": np.full(4, 3.0), "difference": np.ones(4), "ilc_share": biases, "unevenness": np.ones(2)}
    spectrum = cross_bandpowers(Spectra({f"splits/full/{name}": values for name, values in stored.items()}))
    assert spectrum.cross.tolist() == [0, 2, 8, 8]
    assert np.all(np.abs(spectrum.tensor_response - 1) <= 0.5)


def test_the_covariance_is_that_of_gaussian_skies():
    """The small version of validation/compare_with_namaster.py."""
    survey = Survey.of(49)
    skies = np.cov([survey.bandpowers(number) for number in range(1000)], rowvar=False)
    assert differences(survey.covariance(), skies) == pytest.approx((0, 0), abs=0.08)
