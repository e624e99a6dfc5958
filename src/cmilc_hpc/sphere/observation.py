"""From a channel's pixels to the harmonics of the field, on all of the sky or on part of it."""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixelisation import Pixelisation

# A convention: how often the sky outside a footprint is filled with the E modes found so far.
RECYCLING_PASSES = 3
# A convention: an analysis gets this many Jacobi iterations, healpy's default, if lmax is above this multiple of nside.
DEFAULT_ITERATIONS = 3
ITERATED_LMAX_PER_NSIDE = 1.25


def rows_of(field: str) -> str:
    """Return the fields that one transform gives along with `field`."""
    return "T" if field == "T" else "EB"


def pick(alm: Array, field: str) -> Array:
    """Return `field` from coefficients of it alone, or of E and B."""
    return alm[-1 if field == "B" else 0]


def iterations_for(lmax: int, nside: int, chosen: int | None = None) -> int:
    """Return the Jacobi iterations of an analysis, unless they are `chosen`. Far from the pixel scale it needs none."""
    if chosen is not None:
        return chosen
    return 0 if lmax <= ITERATED_LMAX_PER_NSIDE * nside else DEFAULT_ITERATIONS


def inside_footprint(hits: Array, pixels: Pixelisation, rotation: Array | None = None) -> Array:
    """Return which pixels lie inside the footprint of a HEALPix hit map."""
    return pixels.inside(hits > 0, rotation)


def harmonics(
    maps: Array, pixels: Pixelisation, field: str, lmax: int, *, iterations: int, inside: Array | None = None
) -> Array:
    """Return the coefficients of T, or of E and B. `maps` is overwritten.

    Only the pixels `inside` a footprint are used. The cut turns E into B, so for `field` B the sky outside is
    filled with the Q and U of the E modes found so far, and analysed again. One such pass is the recycling method
    of Liu et al. (2019). It is linear and the same for every channel, so the spectra that the ILC nulls keep
    their shapes.

    Shapes: maps (1 or 2, pixel), inside (pixel) → (1 or 2, coefficient), in the maps' unit.
    """
    if field == "T":
        pixels.remove_dipole(maps, inside)
    if inside is None:
        return pixels.analyse(maps, lmax, iterations=iterations)
    outside = ~inside
    maps[:, outside] = 0
    if field == "B" and not pixels.is_whole:
        # A patch has no pixels to fill. But the filled sky equals the E modes, plus the maps less those inside.
        alm = pixels.analyse(maps, lmax)
        for _ in range(RECYCLING_PASSES):
            alm[1] = 0
            alm += pixels.analyse((maps - pixels.synthesise(alm)) * inside, lmax)
        return alm
    if field == "B":
        for _ in range(RECYCLING_PASSES):
            alm = pixels.analyse(maps, lmax)
            alm[1] = 0
            np.copyto(maps, pixels.synthesise(alm), where=outside)
    return pixels.analyse(maps, lmax, iterations=iterations)
