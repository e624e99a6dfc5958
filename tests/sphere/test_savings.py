"""Each saving of time or memory in the transforms, against the plain computation."""

import healpy as hp
import numpy as np
import pytest

from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.resampling import Resampler, _fourier_terms


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-6), (np.float64, 1e-12)])
@pytest.mark.parametrize(("limit", "lmax"), [(0, 4), (3, 3), (9, 310), (18, 616), (56, 2045)])
def test_the_arcs_of_a_ring_give_its_fourier_series(dtype, tolerance, limit, lmax):
    rng = np.random.default_rng(0)
    grid = gauss_legendre(lmax)
    resampler = Resampler(limit, grid, dtype)
    series, _ = _fourier_terms(limit, grid.nphi)
    terms, values = (rng.normal(size=(5, size)).astype(dtype) for size in series.shape)
    pairs = (resampler.on_ring(terms, values.copy()), terms @ series), (resampler.ring_sums(values), values @ series.T)
    for by_arcs, expected in pairs:
        assert np.linalg.norm(by_arcs - expected) < tolerance * np.linalg.norm(expected)


def test_white_coefficients_are_the_generators_numbers_in_order_of_l():
    numbers = iter(np.random.default_rng(7).standard_normal((sht.alm_size(9), 2)))
    expected = np.zeros(55, complex)
    for ell in range(10):
        for m in range(ell + 1):
            real, imaginary = next(numbers)
            expected[hp.Alm.getidx(9, ell, m)] = complex(real, imaginary) * np.sqrt(0.5) if m else real
    np.testing.assert_array_equal(sht.white_alm(np.random.default_rng(7), 9), expected)
