"""Tapering the edges of a binary HEALPix mask."""

import math

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.healpix import PIXELS_PER_PASS, Healpix

# The distance to the edge is found at this nside first, to tell which finer pixels are near it. It affects
# only the speed.
COARSE_NSIDE = 128


def _batches(pixels: Array) -> list[Array]:
    return np.array_split(pixels, 1 + len(pixels) // PIXELS_PER_PASS)


def rim_of(region: Array) -> Array:
    """Return the pixels of a region, a boolean HEALPix map, that have a neighbour outside it."""
    pixels = Healpix.of(region)
    rim = []
    for batch in _batches(np.flatnonzero(region)):
        neighbours = pixels.neighbours(batch)
        rim.append(batch[np.any(~region[neighbours] & (neighbours >= 0), axis=1)])
    return np.concatenate(rim)


def taper(inside: Array, width_deg: float) -> Array:
    """Return the boolean HEALPix map `inside`, tapered by the C2 window of Grain et al. (2009), as NaMaster has it.

    The window is (1 − cos πx) / 2. x is the chord to the nearest masked pixel over that of `width_deg`, and at most 1.
    """
    from scipy.spatial import KDTree  # Planning imports this module, and need not pay for scipy.

    pixels = Healpix.of(inside)
    mask = inside.astype(np.float32)
    rim = rim_of(~inside)
    if not len(rim):
        return mask
    tree = KDTree(pixels.directions(rim))
    chord = 2 * math.sin(math.radians(width_deg) / 2)
    coarse = Healpix(min(pixels.nside, COARSE_NSIDE))
    reach = chord + 2 * coarse.resolution
    near_rim = np.isfinite(tree.query(coarse.directions(np.arange(coarse.size)), distance_upper_bound=reach)[0])
    for batch in _batches(np.flatnonzero(inside)):
        directions = pixels.directions(batch)
        tapered = near_rim[coarse.pixels_at(directions)]
        distances = tree.query(directions[tapered], distance_upper_bound=chord)[0]
        mask[batch[tapered]] = np.sin(np.pi / 2 * np.minimum(distances / chord, 1)) ** 2
    return mask
