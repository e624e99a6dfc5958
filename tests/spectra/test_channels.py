"""The ILC on the channels' spectra, against closed forms and Gaussian skies."""

from dataclasses import replace

import numpy as np
import pytest
from channel_files import LENSING, Sky
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.channels import IlcWeights

MOMENTS = st.lists(st.sampled_from(["dust", "sync", "dust_beta", "sync_beta"]), unique=True, max_size=3)


def weights_of(spectra, moments=()):
    return spectra.weights(mixing_matrix(Sky().bands, list(moments), Pivots()))


def uncorrected(weights):
    return replace(weights, response=0 * weights.response)


@given(MOMENTS, st.integers(0, 1000))
def test_each_bin_meets_its_constraints(moments, seed):
    mixing = mixing_matrix(Sky().bands, moments, Pivots())
    responses = weights_of(Sky().draw(seed), moments).values @ (mixing / np.abs(mixing).max(axis=0))
    np.testing.assert_allclose(responses - np.eye(len(mixing.T))[0], 0, atol=1e-7)


@given(st.integers(0, 1000))
def test_a_cross_has_the_mean_and_the_variance_of_two_gaussian_maps(seed):
    sky, rng = Sky(), np.random.default_rng(seed)
    first, second = rng.normal(size=(2, *sky.noise.shape))
    cross = sky.mean().cross(*(IlcWeights(values, np.zeros(sky.total.shape)) for values in (first, second)))

    def power(one, other, matrix=sky.total):
        return np.einsum("bi,bij,bj->b", one, matrix, other)

    variance = (power(first, first) * power(second, second) + power(first, second) ** 2) / sky.modes
    np.testing.assert_allclose(cross.cross, power(first, second, sky.signal), rtol=1e-8)
    np.testing.assert_allclose(cross.covariance, np.diag(variance), rtol=1e-7)
    np.testing.assert_allclose(cross.lensing, LENSING * first.sum(axis=1) * second.sum(axis=1), rtol=1e-8)


@pytest.mark.parametrize("moments", [(), ("dust", "sync")])
def test_the_correction_takes_off_the_ilc_bias(moments):
    """That bias is what the weights make of the spectra, less what they make of the spectra's mean."""
    sky, shifts = Sky(f_sky=0.02), []
    mean = sky.mean()
    for spectra in map(sky.draw, range(200)):
        own = [weights_of(spectra, nulled) for nulled in ((), moments)]
        reference = mean.cross(*map(uncorrected, own))
        crosses = np.array([spectra.cross(*map(uncorrected, own)).cross, spectra.cross(*own).cross])
        shifts.append((crosses - reference.cross) / reference.covariance.diagonal() ** 0.5)
    before, after = np.mean(shifts, axis=(0, 2))
    assert before < -0.15
    assert abs(after) < 0.25 * abs(before)


def test_spectra_far_below_zero_still_give_weights():
    spectra = Sky(dust=0, sync=0).mean()
    rows, columns = np.triu_indices(6)
    negative = replace(spectra, signal=-2 * spectra.noise[:, rows] * (rows == columns))
    inverse_noise = 1 / spectra.noise
    np.testing.assert_allclose(weights_of(negative).values, inverse_noise / inverse_noise.sum(axis=1, keepdims=True))
