"""The cross-spectrum of two maps, against simulated modes and against the needlet ILC itself."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_galaxy import BANDS, ELL, LMAX, NO_BEAM, draw

from cmilc_hpc.common import Communicator
from cmilc_hpc.ilc.cleaning import clean_scale
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.sky.splits import split_basis
from cmilc_hpc.spectra.crosses import MapPair, mode_covariance, noise_pooling
from cmilc_hpc.spectra.master import Binning, build_master, mask_harmonics
from cmilc_hpc.spectra.splits import SplitEstimator, debiased_cross
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

SKY, NOISE = np.array([[4.0, 1.0], [1.0, 1.5]]), np.array([[1.0, 1.2], [1.2, 3.0]])


def simulated(splits, modes, trials):
    """Return the modes of two maps, (split, trial, mode, map), and the pair that they give, one trial to a bin."""
    rng = np.random.default_rng(splits)
    sky = rng.multivariate_normal([0, 0], SKY, (trials, modes))
    maps = sky + rng.multivariate_normal([0, 0], splits * NOISE, (splits, trials, modes))
    combined = np.tensordot(split_basis([1 / splits] * splits), maps, 1)
    powers = combined.mT @ combined / modes
    return maps, MapPair(powers[0], powers[1:].mean(axis=0), splits - 1)


@pytest.mark.parametrize("splits", [2, 3, 8])
def test_the_cross_is_the_mean_over_pairs_of_splits_and_has_the_predicted_variance(splits):
    maps, pair = simulated(splits, modes=10, trials=20000)
    by_pairs = [np.mean(first[..., 0] * second[..., 1], axis=-1) for first, second in permutations(maps, 2)]
    np.testing.assert_allclose(pair.cross, np.mean(by_pairs, axis=0), atol=1e-10)
    expected = MapPair((SKY + NOISE)[None], NOISE[None], splits - 1)
    assert pair.cross.var() == pytest.approx(expected.mode_variance[0] / 10, rel=0.04)


def test_weights_from_the_expected_bandpowers_bias_the_cross_far_less_than_those_from_the_measured():
    _, pair = simulated(2, modes=20, trials=40000)
    measured, expected = (
        np.average(pair.cross, weights=1 / each.mode_variance) - 1 for each in (pair, pair.given(np.ones(40000)))
    )
    assert abs(measured) > 0.3 and abs(expected) < abs(measured) / 3


@given(st.floats(0, 100))
def test_the_cmb_is_in_the_cross_and_not_in_the_disagreement(signal):
    pair = MapPair((SKY + NOISE)[None], NOISE[None]).with_signal(np.array([signal]))
    assert pair.cross == pytest.approx(1 + signal) and pair.disagreement == pytest.approx(3.5)
    assert pair.given(np.array([2.0])).cross == pytest.approx(2)


@given(st.lists(st.floats(1, 300), min_size=1, max_size=8))
def test_pooling_keeps_white_noise_and_leaves_a_bin_of_many_modes_alone(counts):
    white = np.arange(1.0, len(counts) + 1) ** 2
    pooling = noise_pooling(np.diag(1 / np.array(counts)), white)
    np.testing.assert_allclose(pooling @ white, white)
    assert all(pooling[index, index] == pytest.approx(1) for index, count in enumerate(counts) if count >= 100)
    assert pooling[0, 0] < 1 or counts[0] > 99.9 or len(counts) == 1


def test_the_covariance_of_the_modes_is_that_of_masked_white_fields():
    pixels, rng = Healpix(32), np.random.default_rng(0)
    mask = np.clip(2 * np.abs(pixels.directions(np.arange(pixels.size))[:, 2]) - 0.6, 0, 1) ** 2
    master = build_master(mask_harmonics(mask, LMAX), NO_BEAM, Binning(8, LMAX, 5))
    masked = master.masked(draw(rng, NO_BEAM, 1500, 2), LMAX)
    crosses = np.array([master.decoupled(*fields) for fields in masked]) / master.windows.sum(axis=1)
    expected = mode_covariance(master)[:4, :4]
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(np.cov(crosses.T)[:4, :4] / scale, expected / scale, atol=0.1)


def test_the_cross_of_two_needlet_ilcs_has_no_ilc_bias_left():
    needlets, rng = Needlets((0,), LMAX), np.random.default_rng(1)
    scale, domain = Scale(needlets, 0, tuple(BANDS)), Domain(ilc_bias=0.05)
    methods = {"free": Constraints(domain=domain), "nulled": Constraints(("dust", "sync", "dust_beta"), domain=domain)}
    master = build_master(mask_harmonics(np.ones(12 * 32**2), LMAX), NO_BEAM, Binning(2, LMAX, LMAX - 1))
    estimator, ratios = SplitEstimator(master, NO_BEAM, 1.0 * (ELL >= 2)), []
    for _ in range(6):
        cmb, (noise, difference) = draw(rng, NO_BEAM, 1), draw(rng, 1e-3, 2, len(BANDS))
        maps = {"total": needlets.coefficients(cmb + noise, 0), "difference": needlets.coefficients(difference, 0)}
        solved = clean_scale(
            scale, methods, list(maps), lambda name, rings, maps=maps: maps[name][:, rings], Communicator(), probed=True
        )
        cleaned = [result for _, result in solved]
        total, noise = (
            np.array([[master.decoupled(a.alm[name], b.alm[name]) for a in cleaned] for b in cleaned]).T
            for name in maps
        )
        ilc_bias = np.array([estimator.ilc_bias([result.responses])[0] for result in cleaned])
        crosses = (debiased_cross(total[:, 0, 1], noise[:, 0, 1], eta) for eta in (0, ilc_bias.mean(axis=0)))
        ratios.append([cross[0] / master.bandpowers(cmb[0])[0] for cross in crosses])
    as_measured, corrected = np.mean(ratios, axis=0)
    assert as_measured < 0.96 and corrected == pytest.approx(1, abs=0.012)
