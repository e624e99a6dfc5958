"""Gauss-Legendre grids, which carry the needlet maps. Their quadrature is exact, and their rings are equally long."""

from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.sht import ALL_THREADS, alm_size, lmax_of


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
        count = len(self.theta)
        maps = ducc0.sht.synthesis(
            alm=alm.reshape(-1, 1, alm.shape[-1]),
            lmax=lmax_of(alm),
            theta=np.ascontiguousarray(self.theta),
            nphi=np.full(count, self.nphi, np.uint64),
            phi0=np.zeros(count),
            ringstart=np.arange(count, dtype=np.uint64) * np.uint64(self.nphi),
            spin=0,
            nthreads=ALL_THREADS,
        )
        return maps.reshape(*alm.shape[:-1], count, self.nphi)

    def analyse(self, maps: Array, lmax: int) -> Array:
        """Integrate against conj(Y_lm) over these rings: (..., ring, longitude) → (..., coefficient).

        The rings must resolve `lmax`. As they are alike, one FFT does them all sooner than ducc0's whole transform.
        """
        alm = np.empty((*maps.shape[:-2], 1, alm_size(lmax)), np.result_type(maps, np.complex64))
        area = self.area.astype(maps.dtype)[:, None]
        for field in np.ndindex(maps.shape[:-2]):
            terms = ducc0.fft.r2c(maps[field], axes=[1], nthreads=ALL_THREADS)
            terms.view(maps.dtype)[:] *= area
            ducc0.sht.leg2alm(
                leg=terms[None, :, : lmax + 1], alm=alm[field], lmax=lmax, theta=self.theta, nthreads=ALL_THREADS
            )
        return alm[..., 0, :]


@lru_cache(maxsize=64)
def gauss_legendre(lmax: int) -> Grid:
    """Return a grid that integrates the product of two fields of band limit `lmax` exactly."""
    nphi = ducc0.fft.good_size(2 * lmax + 1, True)
    return Grid(ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, nphi), nphi)
