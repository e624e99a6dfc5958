"""Filling the missing pixels of a map from their neighbours."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixelisation import Pixelisation

HOLES_PER_PASS = 512
# The Gaussian process that predicts a missing pixel: its correlation length in pixels, and its share of white noise.
KRIGING_LENGTH = 1.5
KRIGING_NOISE = 1e-3


def fill_holes(maps: Array, pixels: Pixelisation, holes: Array, usable: Array, depth: int) -> bool:
    """Fill the pixels `holes` from their `usable` neighbours, in place and from the rim inwards.

    Returns False if some hole is more than `depth` pixels deep.
    """
    usable = usable.copy()
    for _ in range(depth):
        neighbours = pixels.neighbours(holes)
        known = (neighbours >= 0) & usable[neighbours]
        rim = known.any(axis=1)
        values = np.where(known[rim], maps[:, neighbours[rim]], 0)
        maps[:, holes[rim]] = values.sum(axis=-1) / known[rim].sum(axis=-1)
        usable[holes[rim]] = True
        holes = holes[~rim]
        if not len(holes):
            return True
    return False


def _surroundings(centres: Array, pixels: Pixelisation, count: int) -> Array:
    """Return the pixels within `count` steps of each centre, as (centre, pixel). The centre pads a short row."""
    found = centres[:, None]
    for step in range(1, count + 1):
        around = pixels.neighbours(found).reshape(len(centres), -1)
        around = np.sort(np.where(around < 0, centres[:, None], around), axis=1)
        around = np.where(np.diff(around, axis=1, prepend=-1) == 0, centres[:, None], around)
        order = np.argsort(around == centres[:, None], axis=1, kind="stable")
        found = np.take_along_axis(around, order[:, : (2 * step + 1) ** 2 - 1], axis=1)
    return found


def refine_holes(maps: Array, pixels: Pixelisation, holes: Array, usable: Array) -> None:
    """Improve the filled `holes` that lie among `usable` pixels, in place, by kriging from the nearest 48.

    The neighbours' mean misses the sky's curvature. In one bright channel that error is far above the noise and
    has no foreground's spectrum, so it would pull the weights of the whole sky.
    """
    sharpness = (KRIGING_LENGTH * pixels.resolution) ** -2
    for start in range(0, len(holes), HOLES_PER_PASS):
        centres = holes[start : start + HOLES_PER_PASS]
        near = _surroundings(centres, pixels, 3)
        surrounded = usable[near].mean(axis=1) > 0.75
        centres, near = centres[surrounded], near[surrounded]
        known, points = usable[near], pixels.directions(np.column_stack([centres, near]))
        kernel = np.exp(sharpness * (points @ points.swapaxes(1, 2) - 1))
        between = kernel[:, 1:, 1:] * known[:, None] * known[..., None] + KRIGING_NOISE * np.eye(near.shape[1])
        weights = np.linalg.solve(between, kernel[:, 1:, :1] * known[..., None])[..., 0]
        maps[:, centres] += np.sum(weights * np.where(known, maps[:, near] - maps[:, centres, None], 0), axis=-1)


def shells(shell: Array, pixels: Pixelisation, count: int) -> Iterator[Array]:
    """Yield the pixels `shell`, then their neighbours, then those pixels' further neighbours, `count` sets in all."""
    seen = np.zeros(pixels.size, bool)
    for _ in range(count):
        seen[shell] = True
        yield shell
        around = pixels.neighbours(shell)
        around = np.sort(around[(around >= 0) & ~seen[around]])
        shell = around[np.diff(around, prepend=-1) > 0]  # On millions of pixels, np.unique takes 50 times as long.
