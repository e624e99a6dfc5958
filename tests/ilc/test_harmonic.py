"""The ILC with one set of weights for each l."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_galaxy import BANDS, NO_BEAM, draw, galaxy, parameters

from cmilc_hpc.ilc.harmonic import cautious_weights, harmonic_weights, local_mean, spectra_matrix
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import sht

SKY = galaxy(parameters(scatter=1))[:, 1]


def test_the_matrix_has_every_cross_spectrum():
    fields = draw(np.random.default_rng(0), NO_BEAM, 5)
    np.testing.assert_allclose(spectra_matrix(fields[:2], fields), sht.cross_spectra(fields[:2], fields), atol=1e-14)


@pytest.mark.parametrize("cautious", [False, True])
@given(st.integers(0, 100), st.floats(1e-6, 1), st.sampled_from([(), ("dust",), ("dust", "sync", "dust_beta")]))
@settings(max_examples=15)
def test_the_weights_meet_their_constraints_and_a_probe_of_any_size_changes_them_as_predicted(
    cautious, seed, power, moments
):
    rng, mixing = np.random.default_rng(seed), mixing_matrix(BANDS, moments, Pivots())
    data, probe = SKY + draw(rng, 1e-4, len(BANDS)), draw(rng, power, 1)
    noise = draw(rng, 1e-4, len(BANDS))

    def weights(alm):
        total, probes = (local_mean(spectra_matrix(alm, other), lmin=2) for other in (alm, probe))
        if cautious:
            return cautious_weights(total, local_mean(spectra_matrix(noise, noise), lmin=2), probes, mixing)
        return harmonic_weights(total, probes, mixing)

    np.testing.assert_allclose(weights(data)[..., 0] @ mixing - np.eye(1, 1 + len(moments)), 0, atol=1e-8)
    np.testing.assert_allclose(weights(data + probe)[..., 0], weights(data).sum(axis=-1), atol=1e-5)


@given(st.floats(1.0, 1e3))
def test_cautious_weights_leave_none_of_a_foreground_of_which_the_least_variance_leaves_some(power):
    # The foreground's part across the CMB has a norm of 1, so its mode has λ = 1 + power.
    spectrum, cmb = np.array([0.0, 2**0.5]), np.ones((2, 1))
    noise = np.tile(np.eye(2), (30, 1, 1))
    total, probes = noise + 5 + power * np.outer(spectrum, spectrum), noise[..., :1]
    left = harmonic_weights(total, probes, cmb)[..., 0] @ spectrum
    np.testing.assert_allclose(left, spectrum.mean() / (1 + power))
    np.testing.assert_allclose(cautious_weights(total, noise, probes, cmb)[..., 0] @ spectrum, 0, atol=1e-9)
