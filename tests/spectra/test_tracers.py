"""The tracers, on channels of known content."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from zoned_sky import WHITE, draw, galactic_master

from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra.tracers import find_tracers


@given(seed=st.integers(0, 10**6), foregrounds=st.integers(0, 3))
def test_the_tracers_count_the_foregrounds_and_hold_no_cmb(seed, foregrounds):
    rng = np.random.default_rng(seed)
    depths = 10 ** rng.uniform(-1, 1, (6, 1))
    # Spectra that are orthogonal to each other and to the CMB's, in units of the noise, so that all are bright.
    spectra = depths * np.linalg.qr(np.hstack([1 / depths, rng.normal(size=(6, foregrounds))]))[0][:, 1:]
    channels = draw(WHITE, 12, seed).reshape(2, 6, -1) * depths
    channels[0] += 10 * spectra @ draw(WHITE, 3, "foregrounds")[:foregrounds]
    tracers = find_tracers(channels, galactic_master(), 2)
    assert tracers.brightness == pytest.approx([100] * foregrounds, rel=0.3)
    channels[0] += 100 * gaussian_alm(WHITE, "cmb")
    np.testing.assert_allclose(np.abs(find_tracers(channels, galactic_master(), 2).alm), np.abs(tracers.alm), atol=1e-6)
