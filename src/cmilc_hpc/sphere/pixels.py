"""Operations on the pixels of RING-ordered HEALPix maps."""

import math
from collections.abc import Iterator

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sphere import sht

PIXELS_PER_PASS = 1 << 20
HOLES_PER_PASS = 512
# The Gaussian process that predicts a missing pixel: its correlation length in pixels, and its share of white noise.
KRIGING_LENGTH = 1.5
KRIGING_NOISE = 1e-3


def pixel_size(nside: int) -> float:
    """Return the square root of a pixel's area, in radians."""
    return math.sqrt(math.pi / 3) / nside


def resample(values: Array, nside: int, rotation: Array | None = None) -> Array:
    """Return the mean of a scalar map over each pixel of `nside`, turned by `rotation`. Suits masks and hits."""
    source = sht.nside_of(values)
    if source == nside and rotation is None:
        return values
    aligned = rotation is None and max(source, nside) % min(source, nside) == 0
    factor = math.ceil(source / nside) * (1 if aligned else 2)
    count = 12 * (nside * factor) ** 2
    result = np.zeros(12 * nside**2, values.dtype)
    for start in range(0, count, PIXELS_PER_PASS):
        points = sht.healpix(nside * factor).pix2vec(np.arange(start, min(start + PIXELS_PER_PASS, count)))
        found = values[sht.healpix(source).vec2pix(points if rotation is None else points @ rotation)]
        np.add.at(result, sht.healpix(nside).vec2pix(points), found)
    return result / factor**2


def on_grid(values: Array, grid: sht.Grid) -> Array:
    """Return the value of the pixel under each point of a grid, as (ring, longitude)."""
    phi = 2 * np.pi * np.arange(grid.nphi) / grid.nphi
    base = sht.healpix(sht.nside_of(values))
    rings = [values[base.ang2pix(np.column_stack([np.full(grid.nphi, theta), phi]))] for theta in grid.theta]
    return np.array(rings)


def smoothed(values: Array, fwhm_deg: float, nside: int) -> Array:
    """Return a scalar map under a Gaussian beam, evaluated at `nside`."""
    sigma = math.radians(fwhm_deg) / math.sqrt(8 * math.log(2))
    ell = np.arange(min(math.ceil(5.5 / sigma), 3 * sht.nside_of(values) - 1) + 1)
    alm = sht.from_healpix(values[None].astype(np.float32), len(ell) - 1, iterations=1)
    return sht.to_healpix(sht.filtered(alm, np.exp(-ell * (ell + 1) * sigma**2 / 2)), nside)[0]


def fill_holes(maps: Array, holes: Array, usable: Array, depth: int) -> bool:
    """Fill the pixels `holes` from their `usable` neighbours, in place and from the rim inwards.

    Returns False if some hole is more than `depth` pixels deep.
    """
    usable = usable.copy()
    for _ in range(depth):
        neighbours = sht.healpix(sht.nside_of(maps)).neighbors(holes)
        known = (neighbours >= 0) & usable[neighbours]
        rim = known.any(axis=1)
        values = np.where(known[rim], maps[:, neighbours[rim]], 0)
        maps[:, holes[rim]] = values.sum(axis=-1) / known[rim].sum(axis=-1)
        usable[holes[rim]] = True
        holes = holes[~rim]
        if not len(holes):
            return True
    return False


def _surroundings(centres: Array, nside: int, count: int) -> Array:
    """Return the pixels within `count` steps of each centre, as (centre, pixel). The centre pads a short row."""
    found = centres[:, None]
    for step in range(1, count + 1):
        around = sht.healpix(nside).neighbors(found).reshape(len(centres), -1)
        around = np.sort(np.where(around < 0, centres[:, None], around), axis=1)
        around = np.where(np.diff(around, axis=1, prepend=-1) == 0, centres[:, None], around)
        order = np.argsort(around == centres[:, None], axis=1, kind="stable")
        found = np.take_along_axis(around, order[:, : (2 * step + 1) ** 2 - 1], axis=1)
    return found


def refine_holes(maps: Array, holes: Array, usable: Array) -> None:
    """Improve the filled `holes` that lie among `usable` pixels, in place, by kriging from the nearest 48.

    The neighbours' mean misses the sky's curvature. In one bright channel that error is far above the noise and
    has no foreground's spectrum, so it would pull the weights of the whole sky.
    """
    nside = sht.nside_of(maps)
    sharpness = (KRIGING_LENGTH * pixel_size(nside)) ** -2
    for start in range(0, len(holes), HOLES_PER_PASS):
        centres = holes[start : start + HOLES_PER_PASS]
        near = _surroundings(centres, nside, 3)
        surrounded = usable[near].mean(axis=1) > 0.75
        centres, near = centres[surrounded], near[surrounded]
        known, points = usable[near], sht.healpix(nside).pix2vec(np.column_stack([centres, near]))
        kernel = np.exp(sharpness * (points @ points.swapaxes(1, 2) - 1))
        between = kernel[:, 1:, 1:] * known[:, None] * known[..., None] + KRIGING_NOISE * np.eye(near.shape[1])
        weights = np.linalg.solve(between, kernel[:, 1:, :1] * known[..., None])[..., 0]
        maps[:, centres] += np.sum(weights * np.where(known, maps[:, near] - maps[:, centres, None], 0), axis=-1)


def shells(pixels: Array, nside: int, count: int) -> Iterator[Array]:
    """Yield `pixels`, then their neighbours, then those pixels' further neighbours, `count` sets in all."""
    seen = np.zeros(12 * nside**2, bool)
    for _ in range(count):
        seen[pixels] = True
        yield pixels
        around = np.unique(sht.healpix(nside).neighbors(pixels))
        pixels = around[(around >= 0) & ~seen[around]]


def remove_dipole(temperature: Array, inside: Array | None) -> None:
    """Subtract, in place, the monopole and dipole that best fit a (1, pixel) map where it is observed."""
    nside = sht.nside_of(temperature)
    pixels = np.arange(temperature.shape[1]) if inside is None else np.flatnonzero(inside)
    pixels = pixels[:: 1 + 2 * (len(pixels) // 400_000)]
    design = np.column_stack([np.ones(len(pixels)), sht.healpix(nside).pix2vec(pixels)])
    mean, x, y, z = np.linalg.lstsq(design, temperature[0, pixels].astype(float), rcond=None)[0]
    alm = math.sqrt(4 * math.pi) * np.array([[mean, z / math.sqrt(3), complex(-x, y) / math.sqrt(6)]])
    temperature -= sht.to_healpix(alm, nside)
