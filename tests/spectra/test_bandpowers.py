"""MASTER bandpowers on masked Gaussian skies."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cmilc_hpc.spectra import master
from cmilc_hpc.sphere import sht

LMAX, NSIDE = 33, 32
ELL = np.arange(LMAX + 1)
BEAM = hp.gauss_beam(np.radians(4), LMAX)
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK = np.sin(np.pi / 2 * np.clip(3 * np.abs(Z + 0.2 * X) - 1, 0, 1)) ** 2


@pytest.fixture(scope="module")
def estimator():
    return master.build_master(master.mask_harmonics(MASK, LMAX), BEAM, master.Binning(2, LMAX, 8))


def test_the_masked_field_agrees_with_healpy(estimator):
    alm = sht.white_alm(np.random.default_rng(0), LMAX)
    assert_allclose(estimator.masked(alm, LMAX), hp.map2alm(MASK * hp.alm2map(alm, NSIDE), LMAX), atol=0.01)


@pytest.mark.parametrize("shape", ["steps", "steep"])
def test_bandpowers_are_unbiased(shape, estimator):
    steps = np.array([1.0, 3.0, 0.5, 2.0])
    d_ell = np.r_[0, 0, np.repeat(steps, 8) if shape == "steps" else 30.0 / ELL[2:] ** 1.5]
    c_ell = 2 * np.pi * d_ell / np.maximum(ELL * (ELL + 1), 1)
    rng = np.random.default_rng(1)
    powers = np.array(
        [estimator.bandpowers(hp.almxfl(sht.white_alm(rng, LMAX), BEAM * c_ell**0.5)) for _ in range(500)]
    )
    expected = steps if shape == "steps" else estimator.windows @ c_ell
    error = powers.std(axis=0) / len(powers) ** 0.5
    assert np.all(np.abs(powers.mean(axis=0) - expected) < 3.5 * error)
    assert np.all(error < 0.03 * expected)


def test_bins_are_whole():
    assert master.Binning(2, 40, 16).centres.tolist() == [9.5, 25.5]


@given(st.sets(st.integers(2, 40), min_size=1), st.integers(1, 20), st.integers(40, 90))
def test_bins_start_at_the_edges_and_leave_no_gap(edges, delta_ell, lmax):
    edges = tuple(sorted(edges))
    binning = master.Binning(edges[0], lmax, delta_ell, edges)
    members = binning.members()
    assert members.argmax(axis=1).tolist()[: len(edges) - 1] == list(edges[:-1])
    assert set(members.sum(axis=1)[len(edges) - 1 :]) <= {delta_ell}
    assert np.flatnonzero(members.sum(axis=0) == 1).tolist() == list(range(edges[0], binning.bounds[-1]))
    assert 0 <= lmax + 1 - binning.bounds[-1] < delta_ell
    assert_allclose(members @ np.arange(lmax + 1) / binning.widths, binning.centres)


def test_bins_of_unequal_width_recover_a_stepped_spectrum():
    binning = master.Binning(2, LMAX, 10, (2, 5, 14))
    steps = np.array([5.0, 1.0, 3.0, 0.5])
    c_ell = 2 * np.pi * (steps @ binning.members()) / np.maximum(ELL * (ELL + 1), 1)
    assert_allclose(master.build_master(master.mask_harmonics(MASK, LMAX), BEAM, binning).windows @ c_ell, steps)


def test_the_sky_fraction_of_a_binary_mask_is_its_area():
    assert master.sky_fraction(3.0 * (Z > 0.5)) == pytest.approx(np.mean(Z > 0.5))
