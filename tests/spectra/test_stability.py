"""The masks of the variations, and the error of a difference against simulations."""

import numpy as np
import pytest
from small_galaxy import LMAX, draw

from cmilc_hpc.spectra.robust import binned_estimator, robust_binning
from cmilc_hpc.spectra.stability import MaskPair, halves_of
from cmilc_hpc.sphere.healpix import Healpix

X, Y, Z = Healpix(32).directions(np.arange(12 * 32**2)).T
CAPS = np.clip(3 * np.abs(Z) - 0.6, 0, 1) ** 2


@pytest.mark.parametrize(
    "mask, name, side", [(CAPS, "northern half", Z), (np.clip(3 * X - 1, 0, 1) * np.exp(-20 * Z**2), "eastern half", Y)]
)
def test_the_halves_add_up_to_the_mask_and_lie_where_their_names_say(mask, name, side):
    halves = halves_of(mask)
    assert sum(halves.values()) == pytest.approx(mask, abs=1e-6)
    assert np.sum(halves[name] ** 2) == pytest.approx(np.sum((mask - halves[name]) ** 2), rel=0.15)
    assert np.average(side, weights=halves[name]) > 0.2


def test_the_variance_of_a_shift_is_that_of_simulations():
    rng, count = np.random.default_rng(4), 300
    masters = [binned_estimator(mask, robust_binning(2, LMAX)) for mask in (CAPS, CAPS * (1 + Z) / 2)]
    cmb, noise = draw(rng, 1.0, count, 1, 1) * [[[1]], [[0]]], draw(rng, 0.5, count, 2, 3)
    maps = [
        master.masked(cmb + noise[:, :, rows], LMAX) for master, rows in zip(masters, ([0, 1], [0, 2]), strict=True)
    ]
    first, second = (
        np.array([master.decoupled(*mean) - master.decoupled(*difference) for mean, difference in own])
        for master, own in zip(masters, maps, strict=True)
    )

    def covariance(ours, theirs):
        pair = MaskPair(masters[ours], masters[theirs])
        return np.mean([pair.covariance(*both) for both in zip(maps[ours][:30], maps[theirs], strict=False)], axis=0)

    expected = (covariance(0, 0) + covariance(1, 1) - 2 * covariance(1, 0)).diagonal()
    assert np.var(second - first, axis=0)[-4:] == pytest.approx(expected[-4:], rel=0.25)
    assert np.all(expected[-4:] < 0.6 * (covariance(0, 0) + covariance(1, 1)).diagonal()[-4:])
