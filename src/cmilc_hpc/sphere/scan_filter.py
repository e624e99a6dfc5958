"""A linear filter of HEALPix maps, such as a map-maker's, and the B modes of what has passed through it."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

# These bring a leak of seven times the lensing power below 1% of that power.
PASSES = 16


class ObservationMatrix(Hashable, Protocol):
    """The matrix R that takes the sky's pixels to a map's. Its `path` and `fingerprint` tell it from any other."""

    @property
    def path(self) -> str:
        """The name of its file."""

    @property
    def fingerprint(self) -> str:
        """What changes when that does."""

    @property
    def pixels(self) -> Healpix:
        """The pixels of both."""

    def block(self, rows: int) -> Any:
        """Return the sparse matrix, in RING order, of T if `rows` is 1, or of Q and then U if it is 2."""


def filtered(maps: Array, matrix: ObservationMatrix) -> Array:
    """Return R · maps: (1 or 2, pixel) → (1 or 2, pixel)."""
    return (matrix.block(len(maps)) @ maps.ravel()).reshape(maps.shape).astype(maps.dtype)


def purified(maps: Array, matrix: ObservationMatrix, inside: Array, lmax: int, iterations: int) -> Array:
    """Return E and B of filtered Q and U, without the B modes that the filter and the cut have made of E.

    Each pass sends the E modes found so far through the filter, and adds what that takes from them to the maps:

        a = analysis[ inside · (maps − R S e) ] + e,    for the synthesis S of the E modes e alone.

    This is the recycling of `observation.harmonics`, with R in the place of the cut alone. It is linear, and takes off
    the leak of this very sky, and so its variance too. The B modes that could be such a leak are lost with it. Each
    pass carries on a part of the step before it, as in Nesterov's method, which halves their number.

    Shapes: maps (2, pixel), inside (pixel) → (2, coefficient), in the maps' unit.
    """
    pixels = matrix.pixels
    e_modes, rest = np.zeros((2, sht.alm_size(lmax)), np.result_type(maps, np.complex64)), maps * inside
    previous = e_modes[0].copy()
    for done in range(PASSES):
        improved = e_modes[0] + pixels.analyse(rest, lmax)[0]
        e_modes[0] = improved + (improved - previous) * (done / (done + 3) if done + 1 < PASSES else 0)
        previous, rest = improved, inside * (maps - filtered(pixels.synthesise(e_modes), matrix))
    return e_modes + pixels.analyse(rest, lmax, iterations=iterations)
