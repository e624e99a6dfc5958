"""Pixel windows, against HEALPix's own."""

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.io.curves import read_curves
from cmilc_hpc.sphere.pixel_window import pixel_window


@pytest.mark.parametrize("nside", [64, 512])
def test_pixel_window_agrees_with_healpix(nside, shared):
    path = str(shared / f"data/pixel_windows/pixel_window_n{nside:04}.fits")
    expected = hp.read_cl(path)
    assert_array_equal(read_curves(path)[1].T, expected)
    for field, window in zip("TB", expected, strict=True):
        assert_allclose(pixel_window(nside, 4 * nside, field)[2:], window[2:], rtol=2e-4)


@pytest.mark.parametrize("nside", [1, 3, 24, 25, 8192])
def test_pixel_window_at_any_nside(nside):
    window = pixel_window(nside, 6 * nside, "T")
    assert window[0] == pytest.approx(1) and np.all(np.diff(window) <= 0)
    assert 0.3 < window[-1] < 0.5
