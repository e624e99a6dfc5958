"""Exact interpolation of many smooth maps from a coarse grid to a fine one, and its adjoint.

On a ring, a field of band limit L is a Fourier series in longitude. Along a meridian, each term of even m is a
polynomial in cos θ, and each of odd m is sin θ times one. Both steps are then matrix products, for all the maps
at once. In between, the maps are held as `modes`: (coarse ring, map, Fourier term).

Over a short arc of a ring, all the terms are combinations of far fewer shapes, to rounding. The products along the
fine rings, which are most of the work, are with those shapes.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.gauss_legendre import Grid, gauss_legendre

# The rounding of mφ leaves errors of this order in cos mφ, which no shape needs to follow.
TERMS_ROUNDING = 1e-14


def _fourier_terms(limit: int, nphi: int) -> tuple[Array, Array]:
    """Return cos mφ and sin mφ up to m = `limit`, as (term, longitude) with the even m first, and each term's m."""
    orders = np.arange(limit + 1)
    m = np.concatenate([orders, orders[1:]])
    phase = np.where(np.arange(len(m)) > limit, np.pi / 2, 0.0)  # It turns the second set of cosines into sines.
    terms = np.cos(np.outer(m, 2 * np.pi * np.arange(nphi) / nphi) - phase[:, None])
    even_first = np.argsort(m % 2, kind="stable")
    return terms[even_first], m[even_first]


@lru_cache(maxsize=32)
def _arcs(limit: int, nphi: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Factorise the Fourier terms into amplitudes (term, arc · shape) and shapes (shape, pixel of an arc)."""
    # Shorter arcs need fewer shapes each, but more amplitudes in all. About one for each m is quickest.
    arc_count = max(n for n in range(1, limit + 2) if nphi % n == 0)
    arcs = _fourier_terms(limit, nphi)[0].reshape(-1, nphi // arc_count)
    _, singular, shapes = np.linalg.svd(arcs, full_matrices=False)
    shapes = shapes[singular > max(float(np.finfo(dtype).eps), TERMS_ROUNDING) * singular[0]]
    return (arcs @ shapes.T).reshape(2 * limit + 1, -1).astype(dtype), shapes.astype(dtype)


class Resampler:
    """The link between the grid of band limit `limit`, which is `coarse`, and some rings of a `fine` one.

    From coarse to fine, call `modes`, `ring_terms` and `on_ring`. The way back is `ring_sums`, `gather` and
    `coefficients`.
    """

    def __init__(self, limit: int, fine: Grid, dtype: np.dtype | type = np.float64) -> None:
        self.coarse = gauss_legendre(limit)
        terms, m = _fourier_terms(limit, self.coarse.nphi)
        self._to_modes = (terms * np.where(m == 0, 1, 2)[:, None] / self.coarse.nphi).T
        self._to_arcs, self._shapes = _arcs(limit, fine.nphi, np.dtype(dtype))
        # Along a meridian: project on the Legendre polynomials at the coarse rings, and evaluate those at the fine.
        legendre = legvander(np.cos(self.coarse.theta), limit)
        projection = (np.arange(limit + 1) + 0.5)[:, None] * legendre.T * self.coarse.area
        even = legvander(np.cos(fine.theta), limit) @ projection * self.coarse.nphi / (2 * np.pi)
        odd = np.sin(fine.theta)[:, None] * even / np.sin(self.coarse.theta)
        even_count = np.count_nonzero(m % 2 == 0)
        self._parities = [(slice(0, even_count), even.astype(dtype)), (slice(even_count, None), odd.astype(dtype))]
        self._fine_area = fine.area

    def modes(self, maps: Array) -> Array:
        """Return the Fourier terms of coarse maps: (map, coarse ring, longitude) → (coarse ring, map, term)."""
        modes = (maps @ self._to_modes).transpose(1, 0, 2)
        return modes.astype(self._shapes.dtype, order="C")

    def ring_terms(self, modes: Array, rings: slice) -> Array:
        """Interpolate `modes` to some fine rings: (coarse ring, map, term) → (ring, map, term)."""
        parts = [np.tensordot(interpolation[rings], modes[..., terms], 1) for terms, interpolation in self._parities]
        return np.concatenate(parts, axis=-1)

    def on_ring(self, terms: Array, out: Array) -> Array:
        """Evaluate one ring's terms at its pixels: (map, term) → (map, longitude), in `out`."""
        shape_count, arc_length = self._shapes.shape
        amplitudes = (terms @ self._to_arcs).reshape(-1, shape_count)
        np.matmul(amplitudes, self._shapes, out=out.reshape(-1, arc_length, copy=False))
        return out

    def ring_sums(self, values: Array) -> Array:
        """Return the adjoint of `on_ring`: (map, longitude) → (map, term)."""
        arcs = values.reshape(-1, self._shapes.shape[1]) @ self._shapes.T
        return arcs.reshape(len(values), -1) @ self._to_arcs.T

    def gather(self, sums: Array, rings: slice) -> Array:
        """Integrate the `ring_sums` of some fine rings: (ring, map, term) → (coarse ring, map, term).

        The results of different rings add up.
        """
        weighted = sums * self._fine_area[rings, None, None]
        parts = [
            np.tensordot(interpolation[rings].T, weighted[..., terms], 1) for terms, interpolation in self._parities
        ]
        return np.concatenate(parts, axis=-1)

    def coefficients(self, gathered: Array) -> Array:
        """Return the gathered maps' harmonics up to `limit`: (coarse ring, map, term) → (map, coefficient)."""
        maps = gathered.transpose(1, 0, 2) @ self._to_modes.T / self.coarse.area[:, None]
        return self.coarse.analyse(maps, len(self.coarse.theta) - 1)
