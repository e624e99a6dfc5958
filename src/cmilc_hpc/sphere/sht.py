"""Harmonic coefficients, in healpy's order (m by m), and what is done to them without pixels.

ducc0 is the one engine of all transforms. Single-precision input gives single-precision output, and the transforms
use as many threads as `OMP_NUM_THREADS` allows.
"""

import math
from functools import lru_cache

import ducc0
import numpy as np

from cmilc_hpc.common import Array

ALL_THREADS = 0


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
    """Return a copy of `alm`, cut or padded with zeros to `lmax`."""
    old = lmax_of(alm)
    if lmax == old:
        return alm.copy()
    shared = min(lmax, old) + 1
    result = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    for length, source, target in zip(range(shared, 0, -1), _starts(old, shared), _starts(lmax, shared), strict=True):
        result[..., target : target + length] = alm[..., source : source + length]
    return result


def filtered(alm: Array, response: Array) -> Array:
    """Return response(l) · alm, up to the band limit of `response`."""
    result, response = resize(alm, len(response) - 1), response.astype(alm.real.dtype)
    result *= np.concatenate([response[m:] for m in range(len(response))])
    return result


def cross_spectrum(first: Array, second: Array) -> Array:
    """Return C_l = Σ_m Re(first · conj(second)) / (2l + 1)."""
    lmax = lmax_of(first)
    product = 2.0 * (first.real * second.real + first.imag * second.imag)
    product[: lmax + 1] /= 2
    return np.bincount(ell_of(lmax), product) / (2 * np.arange(lmax + 1) + 1)


def cross_spectra(first: Array, second: Array) -> Array:
    """Return C_l of every pair of two sets of fields, as (l, first, second)."""
    return np.array([[cross_spectrum(one, other) for other in second] for one in first]).transpose(2, 0, 1)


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
    """Return the field whose value at `matrix` · x is that of `alm` at x."""
    psi = math.atan2(matrix[2, 1], -matrix[2, 0])
    phi = math.atan2(matrix[1, 2], matrix[0, 2])
    return ducc0.sht.rotate_alm(alm, lmax_of(alm), psi, math.acos(matrix[2, 2]), phi, ALL_THREADS)


def coupling_kernel(spectrum: Array, lmax: int) -> Array:
    """Return Ξ(l, l') = Σ_L (2L + 1) / 4π · spectrum_L · (l l' L; 0 0 0)², for l and l' up to `lmax`."""
    padded = np.zeros((1, 2 * lmax + 1))
    padded[0, : len(spectrum)] = spectrum[: 2 * lmax + 1]
    kernel = np.empty((1, lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect(padded, (0,), kernel, ALL_THREADS)
    return kernel[0]
