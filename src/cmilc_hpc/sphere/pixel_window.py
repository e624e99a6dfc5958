"""The HEALPix pixel window, computed from the pixels' shapes so that nothing is downloaded."""

from functools import lru_cache

import numpy as np

from cmilc_hpc.common import Array

# The hypergeometric series is cut after this many terms, by which it has converged at the highest l, 4 · nside.
_TERMS = 28
# The mean over pixels is taken on a Fibonacci lattice in each base pixel, so these are successive Fibonacci numbers.
_LATTICE_STEP = 377
_PIXELS_PER_FACE = 610
# The mean within a pixel is a Gauss-Legendre quadrature with this many nodes along each side.
_NODES_PER_SIDE = 5


def pixel_window(nside: int, lmax: int, field: str) -> Array:
    """Return w_l for l = 0 ... lmax. Past 4 · nside, where a map holds nothing, it keeps its last value.

    w_l² is the mean of d^l_ss(γ) over pairs of points in one pixel, γ apart, with spin s = 2 for E and B:
    d^l_ss = (1 − u)^s · ₂F₁(s − l, l + s + 1; 1; u), with u = sin²(γ / 2).
    Below l = s the window is 1, so that it can be divided out.
    """
    spin = 0 if field == "T" else 2
    ell = np.clip(np.arange(lmax + 1.0), spin, 4 * nside)
    coefficient = np.ones(lmax + 1)
    power = np.zeros(lmax + 1)
    for k, moment in enumerate(_separation_moments(nside, spin)):
        power += coefficient * moment
        coefficient *= (spin - ell + k) * (ell + spin + 1 + k) / ((k + 1) * nside) ** 2
    power[:spin] = 1
    return np.sqrt(power)


@lru_cache(maxsize=16)
def _separation_moments(nside: int, spin: int) -> tuple[float, ...]:
    """Return the means of (1 − u)^spin · (nside² u)^k over pairs of points in one pixel."""
    if nside**2 <= _PIXELS_PER_FACE:
        column, row = np.divmod(np.arange(nside**2), nside)
    else:
        index = np.arange(_PIXELS_PER_FACE)
        lattice = np.array([index, index * _LATTICE_STEP % _PIXELS_PER_FACE]) + 0.5
        column, row = np.floor(lattice * nside / _PIXELS_PER_FACE)
    nodes, weight = np.polynomial.legendre.leggauss(_NODES_PER_SIDE)
    across, along = (grid.ravel() for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    weight = np.outer(weight, weight).ravel() / 4
    first, second = np.triu_indices(len(weight), 1)
    x, y = (column[:, None] + across) / nside, (row[:, None] + along) / nside

    moments = np.zeros(_TERMS)
    moments[0] = weight @ weight  # each point paired with itself
    for polar, share in ((True, 8 / 12), (False, 4 / 12)):  # Of the 12 base pixels, 8 touch a pole.
        u = sum((axis[:, first] - axis[:, second]) ** 2 for axis in _directions(x, y, polar)) / 4
        term = share * 2 * weight[first] * weight[second] * (1 - u) ** spin / len(x)
        scaled = u * nside**2
        for k in range(_TERMS):
            moments[k] += term.sum()
            term *= scaled
    return tuple(moments)


def _directions(x: Array, y: Array, polar: bool) -> Array:
    """Return unit vectors (3, ...) of the points (x, y) in [0, 1]² of a polar or an equatorial base pixel."""
    from_pole = (2 if polar else 3) - x - y
    in_cap = from_pole < 1
    z = np.where(in_cap, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    phi = np.pi / 4 * (x - y) / np.minimum(from_pole, 1)
    sin_theta = np.sqrt((1 - z) * (1 + z))
    return np.array([sin_theta * np.cos(phi), sin_theta * np.sin(phi), z])
