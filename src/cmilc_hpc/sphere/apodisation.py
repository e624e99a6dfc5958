"""Tapering the edges of a binary HEALPix mask."""

import math

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.healpix import PIXELS_PER_PASS, Healpix

# The distance to the edge is found at this nside first, to tell which finer pixels are near it.
COARSE_NSIDE = 128


def _passes(pixels: Array) -> list[Array]:
    return np.array_split(pixels, 1 + len(pixels) // PIXELS_PER_PASS)


def rim_of(region: Array) -> Array:
    """Return the pixels of a region that have a neighbour outside it."""
    pixels, found = Healpix.of(region), []
    for some in _passes(np.flatnonzero(region)):
        near = pixels.neighbours(some)
        found.append(some[np.any(~region[near] & (near >= 0), axis=1)])
    return np.concatenate(found)


def taper(inside: Array, width_deg: float) -> Array:
    """Return (1 − cos πx) / 2, with x the chord to the nearest masked pixel over that of `width_deg`, and at most 1.

    This is the C2 window of Grain et al. (2009), as NaMaster has it.
    """
    from scipy.spatial import KDTree  # Planning imports this module, and need not pay for scipy.

    pixels, result = Healpix.of(inside), inside.astype(np.float32)
    rim = rim_of(~inside)
    if not len(rim):
        return result
    tree, chord = KDTree(pixels.directions(rim)), 2 * math.sin(math.radians(width_deg) / 2)
    coarse = Healpix(min(pixels.nside, COARSE_NSIDE))
    reach = chord + 2 * coarse.resolution
    close = np.isfinite(tree.query(coarse.directions(np.arange(coarse.size)), distance_upper_bound=reach)[0])
    for some in _passes(np.flatnonzero(inside)):
        directions = pixels.directions(some)
        chosen = close[coarse.pixels_at(directions)]
        distances = tree.query(directions[chosen], distance_upper_bound=chord)[0]
        result[some[chosen]] = np.sin(np.pi / 2 * np.minimum(distances / chord, 1)) ** 2
    return result
