"""The method `robust`, from a small sky's channels to its verdict."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_galaxy import BANDS, ELL, LMAX, draw, galaxy, parameters

from cmilc_hpc.common import CmilcError
from cmilc_hpc.likelihood.base import Fit, Test
from cmilc_hpc.likelihood.robust_fit import RobustTheory, few_modes_variance, fit_robust, measured_delensing
from cmilc_hpc.results.verdict import result_cells
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.spectra.crosses import MapPair, mode_covariance
from cmilc_hpc.spectra.robust import RobustEstimator, binned_estimator, dimmed_mask, moment_count, robust_binning
from cmilc_hpc.spectra.templates import NO_TEMPLATE
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

LENSING, TENSOR = THEORY = np.array(Theory().spectra("BB", LMAX))
HEIGHT = np.abs(Healpix(32).directions(np.arange(12 * 32**2))[:, 2])
MASK = np.clip(3 * HEIGHT - 0.6, 0, 1) ** 2
NOISE = 2e-6


@cache
def estimator_of(channels=8, fwhm_arcmin=0):
    binning, beam = robust_binning(2, LMAX), gaussian_beam(fwhm_arcmin, LMAX, "B")
    master = binned_estimator(MASK, binning)
    theory = RobustTheory(binning.centres, *THEORY @ master.windows.T, mode_covariance(master))
    return RobustEstimator(BANDS[-channels:], master, THEORY, beam, 2, Pivots()), theory


@cache
def halves_of(seed, scatter=0.3):
    """Return the splits' mean and half-difference, with no CMB."""
    halves = draw(np.random.default_rng(seed), NOISE, 2, len(BANDS), 2)
    halves[0] += 0.1 * galaxy(parameters(scatter))
    return halves


def with_cmb(halves, b_modes):
    return halves + np.multiply.outer([[[0, 1]], [[0, 0]]], b_modes)


def measure(halves, templates=None, **kwargs):
    estimator = estimator_of(halves.shape[1], **kwargs)[0]
    return estimator.measure(estimator.prepare(halves), templates or {})


@given(st.integers(2, 60), st.integers(3, 130))
def test_the_bins_hold_every_multipole_once(lmin, span):
    edges = robust_binning(lmin, lmin + span).bounds
    assert (edges[0], edges[-1]) == (lmin, lmin + span + 1) and np.all(np.diff(edges) >= 3)


def test_the_mask_dims_bright_sky_whatever_the_unit_of_its_level():
    dimmed = dimmed_mask(MASK, 2 - HEIGHT)
    np.testing.assert_allclose(dimmed_mask(MASK, 1e3 * (2 - HEIGHT)), dimmed, atol=1e-5)
    assert dimmed[HEIGHT > 0.9].min() > dimmed[(HEIGHT > 0.55) & (HEIGHT < 0.65)].max()
    np.testing.assert_array_equal(dimmed_mask(MASK, 0 * HEIGHT), MASK)


@pytest.mark.parametrize(("channels", "noise", "expected"), [(8, 1e-6, 5), (8, 1e3, 3), (5, 1e-12, 4), (2, 1.0, 1)])
def test_moments_are_nulled_as_far_as_the_channels_and_their_noise_allow(channels, noise, expected):
    assert (
        moment_count(BANDS[:: len(BANDS) // channels][:channels], np.full(channels, noise), 1.0, Pivots()) == expected
    )


@pytest.mark.parametrize(("scatter", "expected"), [(0, (3, 3)), (3, (3, 5))])
def test_the_bump_nulls_every_moment_only_if_the_spectra_vary_whatever_the_cmb(scatter, expected):
    rng = np.random.default_rng(3)
    halves = draw(rng, 100 * NOISE, 2, len(BANDS), 2)
    halves[0] += galaxy(parameters(scatter))
    for r in (0, 10):
        assert estimator_of()[0].prepare(with_cmb(halves, draw(rng, r * TENSOR, 1)[0])).moments == expected


@pytest.mark.parametrize(("mixing", "uncorrected"), [(np.eye(2), 1.15), ([[1, 0], [0.9, 0.4]], 1.5)])
def test_pulls_scatter_by_about_one_though_their_variance_is_measured_on_few_modes(mixing, uncorrected):
    modes, count = 12, 40_000
    maps = mixing @ np.random.default_rng(4).standard_normal((2, count, 2, modes))
    pair = MapPair(*(maps @ maps.mT / modes))
    variance = pair.given(np.zeros(count)).mode_variance / modes
    assert np.std(pair.cross / np.sqrt(variance)) > uncorrected
    assert 0.85 < np.std(pair.cross / np.sqrt(variance + few_modes_variance(pair, 1 / modes))) < 1.25


@pytest.mark.parametrize("true_r", [0, 0.02])
def test_r_is_unbiased_and_its_error_is_its_scatter(true_r):
    rng, (estimator, theory), fits = np.random.default_rng(5), estimator_of(), []
    for seed in range(15):
        channels = estimator.prepare(halves_of(seed))
        for cmb in estimator.masked(draw(rng, LENSING + true_r * TENSOR, 4)):
            masked = channels.masked + np.multiply.outer([[1], [0]], cmb)
            fits.append(fit_robust(estimator.measure(replace(channels, masked=masked), {})[NO_TEMPLATE], theory))
    r, sigma = np.array([(result.fit.r, result.fit.sigma_r) for result in fits]).T
    assert abs(r.mean() - true_r) < 0.45 * np.median(sigma)
    assert 0.65 < np.std((r - true_r) / sigma) < 1.3
    assert np.mean([not result.residual_test.passed for result in fits]) < 0.05


def test_the_gain_restores_the_cmb_that_the_weights_cancel():
    rng, estimator, first_bins = np.random.default_rng(6), estimator_of()[0], []
    channels = estimator.prepare(halves_of(0))
    for cmb in estimator.masked(draw(rng, 1e3 * LENSING, 80)):
        masked = channels.masked + np.multiply.outer([[1], [0]], cmb)
        measured = estimator.measure(replace(channels, masked=masked), {})[NO_TEMPLATE]
        uncorrected = (measured.total - measured.noise)[0, 0, 1]
        first_bins.append([estimator.master.decoupled(cmb, cmb)[0], uncorrected, measured.debiased.cross[0]])
    truth, uncorrected, corrected = np.mean(first_bins, axis=0)
    assert uncorrected < 0.85 * truth and corrected == pytest.approx(truth, rel=0.07)


def test_the_channels_beam_is_taken_out():
    halves = with_cmb(halves_of(0), draw(np.random.default_rng(0), LENSING, 1)[0])
    smoothed = measure(sht.filtered(halves, gaussian_beam(100, LMAX, "B")), fwhm_arcmin=100)[NO_TEMPLATE]
    np.testing.assert_allclose(smoothed.total, measure(halves)[NO_TEMPLATE].total, rtol=0.01)


def test_a_template_of_any_unit_and_sign_delenses_where_it_holds_anything():
    (known, unknown), theory = draw(np.random.default_rng(7), 30 * LENSING, 2), estimator_of()[1]
    theory = replace(theory, lensing=60 * theory.lensing)
    templates = {"plain": known, "scaled": -1e3 * known, "cut": sht.filtered(known, ELL >= 15), "empty": 0 * known}
    measured = measure(with_cmb(halves_of(0), known + unknown), templates)
    np.testing.assert_allclose(measured["scaled"].total, measured["plain"].total, rtol=1e-5)
    plain, cut, empty = (
        measured_delensing(measured[NO_TEMPLATE], measured[name], theory)[0] for name in ("plain", "cut", "empty")
    )
    assert plain == pytest.approx(0.5, abs=0.12) and not np.any(empty)
    assert cut[0] == 0 and cut[-1] == pytest.approx(0.5, abs=0.12)


def test_the_test_of_the_residuals_sees_a_foreground_and_not_the_tensors():
    rng, theory = np.random.default_rng(8), estimator_of()[1]
    lensing, tensors = draw(rng, LENSING, 1)[0], draw(rng, TENSOR, 1)[0]

    def result(halves, r):
        return fit_robust(measure(with_cmb(halves, lensing + r**0.5 * tensors))[NO_TEMPLATE], theory)

    plain, with_tensors = result(halves_of(0), 0), result(halves_of(0), 0.05)
    assert with_tensors.disagreement == pytest.approx(plain.disagreement, abs=0.7)
    assert [result_cells(each.fit, "", [each.residual_test])["verdict"] for each in (plain, with_tensors)] == [
        "limit",
        "detection",
    ]

    spoilt = halves_of(0).copy()  # Each channel gets emission of its own, which the splits share.
    spoilt[0] += draw(rng, 30 * NOISE, len(BANDS), 2)
    assert not result(spoilt, 0).residual_test.passed


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_it_does_what_it_can_with_few_channels(channels):
    result = fit_robust(measure(halves_of(0)[:, -channels:])[NO_TEMPLATE], estimator_of(channels)[1])
    assert np.all(np.isfinite([result.fit.r, result.fit.sigma_r, result.fit.upper_95, result.disagreement]))


def test_it_stops_if_the_splits_are_equal():
    with pytest.raises(CmilcError, match="do not differ"):
        measure(halves_of(0) * np.reshape([1, 0], (2, 1, 1, 1)))


@pytest.mark.parametrize(
    ("r", "passed", "verdict"),
    [(2.99, True, "limit"), (3, True, "detection"), (3, None, "detection"), (5, False, "untrusted")],
)
def test_only_a_failed_test_overrules_a_detection(r, passed, verdict):
    cells = result_cells(Fit(r=r, sigma_r=1, upper_95=7), "", [Test("the moon", "full", passed)])
    assert (cells["verdict"], "the moon" in cells["note"]) == (verdict, passed is False)
    assert ("not run" in cells["tested"]) == (passed is None)
