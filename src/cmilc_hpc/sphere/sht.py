"""Harmonic coefficients, in healpy's order (m by m), and what is done to them without pixels.

ducc0 is the one engine of all transforms. Single-precision input gives single-precision output, and the transforms
use as many threads as `OMP_NUM_THREADS` allows.
"""

import math
from functools import lru_cache

import ducc0
import numpy as np

from cmilc_hpc.common import Array

ALL_THREADS = 0  # ducc0's value of `nthreads` for as many as it may use.


def alm_size(lmax: int) -> int:
    """Return the number of coefficients up to `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Array) -> int:
    """Return the band limit of coefficients."""
    return (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2


@lru_cache(maxsize=32)
def ell_of(lmax: int) -> Array:
    """Return the l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


def _starts(lmax: int, count: int) -> list[int]:
    """Return where each of the first `count` orders m begins."""
    return [m * (2 * lmax + 3 - m) // 2 for m in range(count)]


def resize(alm: Array, lmax: int) -> Array:
    """Return a copy of `alm`, (..., coefficient), cut or padded with zeros to `lmax`."""
    old_lmax = lmax_of(alm)
    if lmax == old_lmax:
        return alm.copy()
    orders = min(lmax, old_lmax) + 1
    resized = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    lengths = range(orders, 0, -1)
    for length, source, target in zip(lengths, _starts(old_lmax, orders), _starts(lmax, orders), strict=True):
        resized[..., target : target + length] = alm[..., source : source + length]
    return resized


def filtered(alm: Array, response: Array) -> Array:
    """Return response(l) · alm, (..., coefficient), up to the band limit of `response`, which starts at l = 0."""
    response = response.astype(alm.real.dtype)
    product = resize(alm, len(response) - 1)
    product *= np.concatenate([response[m:] for m in range(len(response))])
    return product


def cross_spectrum(first: Array, second: Array) -> Array:
    """Return C_l = Σ_m Re(first · conj(second)) / (2l + 1), over m = −l ... l: two of (coefficient) → (l)."""
    lmax = lmax_of(first)
    product = 2.0 * (first.real * second.real + first.imag * second.imag)
    product[: lmax + 1] /= 2  # Each m > 0 stands for −m too, but m = 0 counts once.
    return np.bincount(ell_of(lmax), product) / (2 * np.arange(lmax + 1) + 1)


def cross_spectra(first: Array, second: Array) -> Array:
    """Return C_l of every pair from two sets of fields: two of (field, coefficient) → (l, first, second)."""
    return np.array([[cross_spectrum(row, column) for column in second] for row in first]).transpose(2, 0, 1)


@lru_cache(maxsize=4)
def _places_by_ell(lmax: int) -> Array:
    """Return the place that each coefficient would have if they went l by l."""
    ell = ell_of(lmax).astype(np.int64)
    return ell * (ell + 1) // 2 + np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))


def white_alm(rng: np.random.Generator, lmax: int) -> Array:
    """Draw a Gaussian field with C_l = 1. The draws go l by l, so a higher `lmax` keeps the large scales."""
    alm = rng.standard_normal(2 * alm_size(lmax)).view(complex).take(_places_by_ell(lmax))
    alm[: lmax + 1] = alm[: lmax + 1].real
    alm[lmax + 1 :] *= math.sqrt(0.5)
    return alm


def rotate(alm: Array, matrix: Array) -> Array:
    """Return the coefficients of the field whose value at `matrix` · x is that of `alm` at x.

    ducc0 takes the rotation as its Euler angles about z, y and z.
    """
    psi = math.atan2(matrix[2, 1], -matrix[2, 0])
    phi = math.atan2(matrix[1, 2], matrix[0, 2])
    return ducc0.sht.rotate_alm(alm, lmax_of(alm), psi, math.acos(matrix[2, 2]), phi, ALL_THREADS)


def coupling_kernel(spectrum: Array, lmax: int) -> Array:
    """Return Ξ(l, l') = Σ_L (2L + 1) / 4π · spectrum_L · (l l' L; 0 0 0)², for l and l' up to `lmax`.

    For a mask's `spectrum`, (2l' + 1) Ξ is MASTER's coupling matrix of a scalar field.
    """
    padded = np.zeros((1, 2 * lmax + 1))
    padded[0, : len(spectrum)] = spectrum[: 2 * lmax + 1]
    kernel = np.empty((1, lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect(padded, (0,), kernel, ALL_THREADS)
    return kernel[0]
