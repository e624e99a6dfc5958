"""Gauss-Legendre grids, which carry the needlet maps. Their quadrature is exact, and their rings are equally long."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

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
