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

    def _geometry(self) -> dict[str, Array]:
        count = len(self.theta)
        return {
            "theta": np.ascontiguousarray(self.theta),
            "nphi": np.full(count, self.nphi, np.uint64),
            "phi0": np.zeros(count),
            "ringstart": np.arange(count, dtype=np.uint64) * np.uint64(self.nphi),
        }

    def nearest(self, values: Array, directions: Array) -> Array:
        """Return a map's value, (ring, longitude), at the nearest ring and longitude to each unit vector."""
        x, y, z = directions.T
        rings = np.searchsorted((self.theta[1:] + self.theta[:-1]) / 2, np.arccos(z))
        return values[rings, np.rint(np.arctan2(y, x) * self.nphi / (2 * np.pi)).astype(int) % self.nphi]

    def synthesise(self, alm: Array) -> Array:
        """Evaluate scalar fields: (..., coefficient) → (..., ring, longitude)."""
        batch = alm.reshape(-1, 1, alm.shape[-1])
        maps = ducc0.sht.synthesis(alm=batch, lmax=lmax_of(alm), spin=0, nthreads=ALL_THREADS, **self._geometry())
        return maps.reshape(*alm.shape[:-1], len(self.theta), self.nphi)

    def stokes(self, alm: Array) -> Array:
        """Evaluate E and B as Q and U, on alternate rings: (2, coefficient) → (2 · ring, longitude)."""
        maps = ducc0.sht.synthesis(alm=alm, lmax=lmax_of(alm), spin=2, nthreads=ALL_THREADS, **self._geometry())
        return maps.reshape(2, -1, self.nphi).swapaxes(0, 1).reshape(-1, self.nphi)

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


@dataclass(frozen=True)
class StokesGrid(Grid):
    """Each ring twice: for Q, and then for U. Its transforms are those of one `field`, E or B, of such maps."""

    field: str

    @classmethod
    def of(cls, grid: Grid, field: str) -> "StokesGrid":
        """Double the rings of a grid."""
        return cls(np.repeat(grid.theta, 2), np.repeat(grid.area, 2), grid.nphi, field)

    def synthesise(self, alm: Array) -> Array:
        """Return Q and U of one field: (coefficient) → (ring, longitude)."""
        return self.part(slice(None, None, 2)).stokes(np.array([alm * (row == self.field) for row in "EB"]))

    def analyse(self, maps: Array, lmax: int) -> Array:
        single = self.part(slice(None, None, 2))
        batch = maps.reshape(-1, len(single.theta), 2, self.nphi).swapaxes(1, 2) * single.area[:, None]
        batch = batch.astype(maps.dtype).reshape(len(batch), 2, -1)
        alm = ducc0.sht.adjoint_synthesis(map=batch, lmax=lmax, spin=2, nthreads=ALL_THREADS, **single._geometry())
        return alm[:, "EB".index(self.field)].reshape(*maps.shape[:-2], -1)


@lru_cache(maxsize=64)
def gauss_legendre(lmax: int) -> Grid:
    """Return a grid that integrates the product of two fields of band limit `lmax` exactly."""
    nphi = ducc0.fft.good_size(2 * lmax + 1, True)
    return Grid(ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, nphi), nphi)
