"""Filling the missing pixels of a map from their neighbours."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixelisation import Pixelisation

# Holes are kriged in batches of this many, to bound the memory.
HOLES_PER_PASS = 512
# The Gaussian process that predicts a missing pixel: its correlation length in pixels, and its share of white noise.
# Both are conventions, not fitted to the map.
KRIGING_LENGTH = 1.5
KRIGING_NOISE = 1e-3
# A convention: a hole is kriged from the 48 pixels within this many steps, if more than this share of them is usable.
KRIGING_STEPS = 3
KRIGING_USABLE_SHARE = 0.75


def fill_holes(maps: Array, pixels: Pixelisation, holes: Array, usable: Array, depth: int) -> bool:
    """Fill the pixels `holes` with the mean of their `usable` neighbours, in place and from the rim inwards.

    Returns False if some hole is more than `depth` pixels deep.
    Shapes: maps (map, pixel), holes (hole) of indices, usable (pixel) of booleans.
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


def _surroundings(centres: Array, pixels: Pixelisation, steps: int) -> Array:
    """Return the pixels within some `steps` of each centre, as (centre, pixel). The centre pads a short row."""
    centres = reached = centres[:, None]
    for step in range(1, steps + 1):
        around = pixels.neighbours(reached).reshape(len(centres), -1)
        # Absent and repeated pixels become the centre, which is then moved to the end of the row.
        around = np.sort(np.where(around < 0, centres, around), axis=1)
        around = np.where(np.diff(around, axis=1, prepend=-1) == 0, centres, around)
        order = np.argsort(around == centres, axis=1, kind="stable")
        reached = np.take_along_axis(around, order[:, : (2 * step + 1) ** 2 - 1], axis=1)
    return reached


def refine_holes(maps: Array, pixels: Pixelisation, holes: Array, usable: Array) -> None:
    """Improve the `holes` that `fill_holes` filled and that lie among `usable` pixels, in place, by kriging.

    A hole's value m becomes m + kᵀ (K + KRIGING_NOISE)⁻¹ (d − m), where d holds the usable pixels nearby. K is their
    correlation with each other, and k with the hole: exp((cos γ − 1) / L²) at the angle γ, for the length L.

    The neighbours' mean misses the sky's curvature. In one bright channel that error is far above the noise and
    has no foreground's spectrum, so it would pull the weights of the whole sky.
    """
    inverse_length_squared = (KRIGING_LENGTH * pixels.resolution) ** -2
    for start in range(0, len(holes), HOLES_PER_PASS):
        centres = holes[start : start + HOLES_PER_PASS]
        near = _surroundings(centres, pixels, KRIGING_STEPS)
        surrounded = usable[near].mean(axis=1) > KRIGING_USABLE_SHARE
        centres, near = centres[surrounded], near[surrounded]
        known = usable[near]
        points = pixels.directions(np.column_stack([centres, near]))
        kernel = np.exp(inverse_length_squared * (points @ points.swapaxes(1, 2) - 1))
        covariance = kernel[:, 1:, 1:] * known[:, None] * known[..., None] + KRIGING_NOISE * np.eye(near.shape[1])
        weights = np.linalg.solve(covariance, kernel[:, 1:, :1] * known[..., None])[..., 0]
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
