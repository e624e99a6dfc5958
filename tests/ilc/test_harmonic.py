"""The ILC with one set of weights for each l."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from small_galaxy import BANDS, NO_BEAM, draw, galaxy, parameters

from cmilc_hpc.ilc.harmonic import harmonic_weights, spectra_matrix
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import sht

SKY = galaxy(parameters(scatter=1))[:, 1]


def test_the_matrix_has_every_cross_spectrum():
    fields = draw(np.random.default_rng(0), NO_BEAM, 5)
    np.testing.assert_allclose(spectra_matrix(fields[:2], fields), sht.cross_spectra(fields[:2], fields), atol=1e-14)


@given(st.integers(0, 100), st.floats(1e-6, 1), st.sampled_from([(), ("dust",), ("dust", "sync", "dust_beta")]))
@settings(max_examples=15)
def test_the_weights_meet_their_constraints_and_a_probe_of_any_size_changes_them_as_predicted(seed, power, moments):
    rng, mixing = np.random.default_rng(seed), mixing_matrix(BANDS, moments, Pivots())
    data, probe = SKY + draw(rng, 1e-4, len(BANDS)), draw(rng, power, 1)

    def weights(alm):
        return harmonic_weights(spectra_matrix(alm, alm), spectra_matrix(alm, probe), mixing, lmin=2)

    np.testing.assert_allclose(weights(data)[..., 0] @ mixing - np.eye(1, 1 + len(moments)), 0, atol=1e-8)
    np.testing.assert_allclose(weights(data + probe)[..., 0], weights(data).sum(axis=-1), atol=1e-5)
