"""Errors of gain, angle and band centre, against the sky that really has them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_galaxy import BANDS

from cmilc_hpc.likelihood.robust_fit import calibration_costs
from cmilc_hpc.sky import calibration
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.moments import Pivots, mixing_matrix

CHANNELS = [Channel("", float(np.mean(band.freq_ghz)), band, 0) for band in BANDS]


@given(st.floats(-0.2, 0.2), st.floats(-10, 10))
def test_the_known_gain_and_angle_of_a_channel_undo_drawn_ones(gain, angle_deg):
    alm = np.random.default_rng(0).normal(size=(2, 5)) + 1j
    spoilt = calibration.miscalibrated(alm, calibration.turned_by_45(alm), gain, angle_deg)
    assert replace(CHANNELS[0], map_gain=1 + gain, map_angle_deg=angle_deg).calibrate(spoilt) == pytest.approx(alm)


def test_the_slope_is_that_of_the_foregrounds_and_leaves_the_cmb():
    def sky(shift_ghz):
        bands = [delta_band(channel.freq_ghz + shift_ghz) for channel in CHANNELS]
        return bands, mixing_matrix(bands, ("dust", "sync"), Pivots()) @ [70, 3, 2]

    assert calibration.slope_matrix(sky(0)[0]) @ sky(0)[1] == pytest.approx(
        (sky(0.01)[1] - sky(-0.01)[1]) / 0.02, rel=0.01
    )


def test_each_matrix_is_the_first_order_of_its_error_in_its_own_channel():
    channels = [*CHANNELS[:2], replace(CHANNELS[2], errors=(1e-3, 0.01, 0)), *CHANNELS[3:]]
    matrices, alm = calibration.error_matrices(channels), np.random.default_rng(1).normal(size=(2, 8))
    assert list(matrices) == [(2, 0), (2, 1)]
    for matrix, errors in zip(matrices.values(), [(1e-3, 0), (0, 0.01)], strict=True):
        change = (calibration.miscalibrated(alm, calibration.turned_by_45(alm), *errors) - alm)[1]
        assert matrix[0] @ alm[1] + matrix[1] @ alm[0] == pytest.approx(change * np.eye(8)[2], rel=1e-2)


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_a_cost_is_the_rms_over_a_gaussian_error(linear, quadratic):
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    mean_square = np.average((linear * nodes + quadratic * nodes**2) ** 2, weights=weights)
    responses = np.array([[[quadratic + linear, quadratic - linear]]])
    assert calibration_costs(responses, np.ones(1)) == pytest.approx([mean_square**0.5], abs=1e-9)
