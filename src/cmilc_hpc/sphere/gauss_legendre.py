"""Gauss-Legendre grids, which carry the needlet maps. Their quadrature is exact, and their rings are equally long."""

from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.sht import ALL_THREADS, alm_size, lmax_of


@dataclass(frozen=True)
class Grid:
    """Rings of `nphi` pixels at the Gauss-Legendre colatitudes `theta`, in radians.

    `area` is the quadrature weight of one pixel of each ring, in sr.
    """

    theta: Array
    area: Array
    nphi: int

    def part(self, rings: Array | slice) -> "Grid":
        """Return the grid of some of the rings."""
        return Grid(self.theta[rings], self.area[rings], self.nphi)

    def _geometry(self) -> dict[str, Array]:
        ring_count = len(self.theta)
        return {
            "theta": np.ascontiguousarray(self.theta),
            "nphi": np.full(ring_count, self.nphi, np.uint64),
            "phi0": np.zeros(ring_count),
            "ringstart": np.arange(ring_count, dtype=np.uint64) * np.uint64(self.nphi),
        }

    def nearest(self, values: Array, directions: Array) -> Array:
        """Return a map's value at the nearest ring and longitude to each direction.

        Shapes: values (ring, longitude), directions (point, 3) → (point).
        """
        x, y, z = directions.T
        rings = np.searchsorted((self.theta[1:] + self.theta[:-1]) / 2, np.arccos(z))
        return values[rings, np.rint(np.arctan2(y, x) * self.nphi / (2 * np.pi)).astype(int) % self.nphi]

    def synthesise(self, alm: Array) -> Array:
        """Evaluate scalar fields: (..., coefficient) → (..., ring, longitude).

        If the rings resolve them, one FFT of all the rings is quicker than ducc0's transform.
        """
        lmax, batch = lmax_of(alm), alm.reshape(-1, 1, alm.shape[-1])
        if 2 * lmax >= self.nphi:
            maps = ducc0.sht.synthesis(alm=batch, lmax=lmax, spin=0, nthreads=ALL_THREADS, **self._geometry())
        else:
            maps = np.empty((len(batch), 1, len(self.theta), self.nphi), alm.real.dtype)
            fourier = np.zeros((1, len(self.theta), self.nphi // 2 + 1), alm.dtype)
            for field, out in zip(batch, maps, strict=True):
                orders = fourier[..., : lmax + 1]
                ducc0.sht.alm2leg(alm=field, leg=orders, lmax=lmax, theta=self.theta, nthreads=ALL_THREADS)
                ducc0.fft.c2r(fourier, axes=[2], lastsize=self.nphi, forward=False, out=out, nthreads=ALL_THREADS)
        return maps.reshape(*alm.shape[:-1], len(self.theta), self.nphi)

    def stokes(self, alm: Array) -> Array:
        """Evaluate E and B as Q and U, on alternate rings: (2, coefficient) → (2 · ring, longitude)."""
        maps = ducc0.sht.synthesis(alm=alm, lmax=lmax_of(alm), spin=2, nthreads=ALL_THREADS, **self._geometry())
        return maps.reshape(2, -1, self.nphi).swapaxes(0, 1).reshape(-1, self.nphi)

    def analyse(self, maps: Array, lmax: int) -> Array:
        """Return a_lm = Σ area · map · conj(Y_lm), over these rings: (..., ring, longitude) → (..., coefficient).

        The rings must resolve `lmax`. As they are equally long, one FFT of them all is quicker than ducc0's transform.
        """
        alm = np.empty((*maps.shape[:-2], 1, alm_size(lmax)), np.result_type(maps, np.complex64))
        area = self.area.astype(maps.dtype)[:, None]
        for index in np.ndindex(maps.shape[:-2]):
            fourier = ducc0.fft.r2c(maps[index], axes=[1], nthreads=ALL_THREADS)
            fourier.view(maps.dtype)[:] *= area
            ducc0.sht.leg2alm(
                leg=fourier[None, :, : lmax + 1], alm=alm[index], lmax=lmax, theta=self.theta, nthreads=ALL_THREADS
            )
        return alm[..., 0, :]


@dataclass(frozen=True)
class StokesGrid(Grid):
    """A grid with each ring twice: for Q, and then for U. Its transforms link such maps to one `field`, E or B."""

    field: str

    @classmethod
    def of(cls, grid: Grid, field: str) -> "StokesGrid":
        """Double the rings of a grid."""
        return cls(np.repeat(grid.theta, 2), np.repeat(grid.area, 2), grid.nphi, field)

    def synthesise(self, alm: Array) -> Array:
        """Return Q and U of one field: (coefficient) → (ring, longitude)."""
        e_and_b = np.array([alm * (field == self.field) for field in "EB"])
        return self.part(slice(None, None, 2)).stokes(e_and_b)

    def analyse(self, maps: Array, lmax: int) -> Array:
        """Return the one field of Q and U: (..., ring, longitude) → (..., coefficient)."""
        grid = self.part(slice(None, None, 2))
        batch = maps.reshape(-1, len(grid.theta), 2, self.nphi).swapaxes(1, 2) * grid.area[:, None]
        batch = batch.astype(maps.dtype).reshape(len(batch), 2, -1)
        alm = ducc0.sht.adjoint_synthesis(map=batch, lmax=lmax, spin=2, nthreads=ALL_THREADS, **grid._geometry())
        return alm[:, "EB".index(self.field)].reshape(*maps.shape[:-2], -1)


@lru_cache(maxsize=64)
def gauss_legendre(lmax: int) -> Grid:
    """Return a grid that integrates the product of two fields of band limit `lmax` exactly."""
    nphi = ducc0.fft.good_size(2 * lmax + 1, True)
    return Grid(ducc0.misc.GL_thetas(lmax + 1), ducc0.misc.GL_weights(lmax + 1, nphi), nphi)
