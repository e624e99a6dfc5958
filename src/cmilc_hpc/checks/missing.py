"""The pixels that a map lacks: finding them, and filling them if they are few."""

import math

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sphere.holes import fill_holes, refine_holes
from cmilc_hpc.sphere.pixelisation import Pixelisation

# Filling is meant for sources and stray pixels. Holes on more of the sky, or deeper ones, are a cut.
MOST_HOLES, DEEPEST_HOLE_DEG = 0.02, 1.5
# Coarse pixels are about as wide as that, so holes of this many pixels' depth are filled at any nside.
LEAST_DEPTH_PIXELS = 3
# For speed: a pass over a map takes this many values at a time, which stay in the processor's cache.
CACHED_VALUES = 1 << 18
# Zero is an ordinary value of a rounded temperature map, unless it is this common.
MOST_TRUE_ZEROS = 1e-3


def _has_nan_or_zero(maps: Array) -> bool:
    """Look for both in one pass."""
    flat = maps.reshape(-1)
    return not all(np.abs(flat[start:][:CACHED_VALUES]).min() > 0 for start in range(0, len(flat), CACHED_VALUES))


def missing_pixels(maps: Array, *, noisy: bool) -> Array | None:
    """Return which pixels are missing, or None if plainly none is. In a `noisy` map, exact zeros are missing too."""
    if not (_has_nan_or_zero(maps) if noisy else math.isnan(maps.min())):
        return None
    missing = np.asarray(np.isnan(maps).any(axis=0))
    zero = ~np.any(maps, axis=0)
    if noisy and (len(maps) == 2 or zero.mean() > MOST_TRUE_ZEROS):
        return missing | zero
    return missing


def _cure_for_holes(pixels: Pixelisation, inside: Array | None, ordering: str) -> str:
    if ordering:
        return f"Its pixels seem to be in {ordering} ordering: set the dataset's `overrule: {{ordering: {ordering}}}`."
    if inside is None:
        return (
            "For a survey of part of the sky, give the dataset a `footprint`; otherwise inpaint the map first. "
            "If it was multiplied by a mask, give it as it was before."
        )
    cure = "Check that the `footprint` belongs to these maps and is in their frame, or shrink it."
    return cure if pixels.is_whole else f"{cure} A patch with unobserved pixels needs its hit map as that."


def fill_missing(
    maps: Array, pixels: Pixelisation, missing: Array, inside: Array | None, path: str, ordering: str = ""
) -> Array:
    """Fill a few missing pixels of `maps` from their neighbours, in place, and return their indices.

    `inside` marks the footprint. `ordering` is another in which the map is smoother, for the message.
    """
    holes = np.flatnonzero(missing if inside is None else missing & inside)
    if inside is not None and not inside.any():
        raise CmilcError(f"{path}: no whole pixel of this map lies inside the footprint. Give a wider `footprint`.")
    share = len(holes) / (len(missing) if inside is None else np.count_nonzero(inside))
    if share == 1:
        raise CmilcError(f"{path}: all pixels are NaN, UNSEEN or zero. Give a map that holds data.")
    depth = max(LEAST_DEPTH_PIXELS, math.ceil(math.radians(DEEPEST_HOLE_DEG) / pixels.resolution))
    usable = ~missing if inside is None else ~missing & inside
    if len(holes) and (share > MOST_HOLES or not fill_holes(maps, pixels, holes, usable, depth)):
        cure = _cure_for_holes(pixels, inside, ordering)
        raise CmilcError(
            f"{path}: {len(holes):,} pixels ({share:.1%}{'' if inside is None else ' of the footprint'}) are NaN, "
            f"UNSEEN or zero, or hold a placeholder. Such holes are too large to fill. {cure}"
        )
    refine_holes(maps, pixels, holes, usable)
    return holes
