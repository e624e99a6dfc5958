"""Spherical harmonic transforms and HEALPix geometry, through ducc0.

Coefficients are in healpy's order (m by m). Maps are RING-ordered, shaped (1, pixel) for a scalar and
(2, pixel) for Q and U. Single-precision input gives single-precision output. The transforms use as many
threads as `OMP_NUM_THREADS` allows.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from cmilc_hpc.common.types import Array

ALL_THREADS = 0


def alm_size(lmax: int) -> int:
    """Return the number of coefficients up to `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(alm: Array) -> int:
    """Return the band limit of coefficients."""
    return (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2


def nside_of(maps: Array) -> int:
    """Return the nside of HEALPix maps."""
    return math.isqrt(maps.shape[-1] // 12)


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


def white_alm(rng: np.random.Generator, lmax: int) -> Array:
    """Draw a Gaussian field with C_l = 1. The draws go l by l, so a higher `lmax` keeps the large scales."""
    ell = ell_of(lmax).astype(np.int64)
    m = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    alm = rng.standard_normal(2 * alm_size(lmax)).view(complex)[ell * (ell + 1) // 2 + m]
    alm[: lmax + 1] = alm[: lmax + 1].real
    alm[lmax + 1 :] *= math.sqrt(0.5)
    return alm


@dataclass(frozen=True)
class Grid:
    """Rings of equal length at Gauss-Legendre colatitudes. `area` is that of one pixel of each ring, in sr."""

    theta: Array
    area: Array
    nphi: int

    def part(self, rings: Array | slice) -> "Grid":
        """Return the grid of some of the rings."""
        return Grid(self.theta[rings], self.area[rings], self.nphi)

    def synthesise(self, alm: Array) -> Array:
        """Evaluate scalar fields: (..., coefficient) → (..., ring, longitude)."""
        batch = alm.reshape(-1, 1, alm.shape[-1])
        maps = ducc0.sht.synthesis(alm=batch, lmax=lmax_of(alm), **self._geometry())
        return maps.reshape(*alm.shape[:-1], len(self.theta), self.nphi)

    def analyse(self, maps: Array, lmax: int) -> Array:
        """Integrate against conj(Y_lm) over these rings: (..., ring, longitude) → (..., coefficient)."""
        batch = maps.reshape(-1, 1, len(self.theta) * self.nphi)
        alm = ducc0.sht.adjoint_synthesis(map=batch, lmax=lmax, ringfactor=self.area, **self._geometry())
        return alm.reshape(*maps.shape[:-2], alm_size(lmax))

    def _geometry(self) -> dict[str, Any]:
        count = len(self.theta)
        return {
            "theta": np.ascontiguousarray(self.theta),
            "nphi": np.full(count, self.nphi, np.uint64),
            "phi0": np.zeros(count),
            "ringstart": np.arange(count, dtype=np.uint64) * np.uint64(self.nphi),
            "spin": 0,
            "nthreads": ALL_THREADS,
        }


@lru_cache(maxsize=64)
def gauss_legendre(lmax: int) -> Grid:
    """Return a grid that integrates the product of two fields of band limit `lmax` exactly."""
    nphi = ducc0.fft.good_size(2 * lmax + 1, True)
    return Grid(ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, nphi), nphi)


@lru_cache(maxsize=8)
def healpix(nside: int) -> Any:
    """Return ducc0's RING pixelisation, for `pix2vec`, `vec2pix`, `neighbors` and the like."""
    return ducc0.healpix.Healpix_Base(nside, "RING")


def _healpix_geometry(nside: int, rows: int) -> dict[str, Any]:
    return {**healpix(nside).sht_info(), "spin": 2 * (rows - 1), "nthreads": ALL_THREADS}


def to_healpix(alm: Array, nside: int) -> Array:
    """Evaluate (1, coefficient) as a scalar map, or (2, coefficient), E and B, as Q and U."""
    return ducc0.sht.synthesis(alm=alm, lmax=lmax_of(alm), **_healpix_geometry(nside, len(alm)))


def from_healpix(maps: Array, lmax: int, *, iterations: int = 0) -> Array:
    """Return the coefficients of a scalar map, or E and B of Q and U, refined by Jacobi iterations."""
    nside = nside_of(maps)
    alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=lmax, **_healpix_geometry(nside, len(maps)))
    alm *= 4 * math.pi / maps.shape[-1]
    for _ in range(iterations):
        alm += from_healpix(maps - to_healpix(alm, nside), lmax)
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
