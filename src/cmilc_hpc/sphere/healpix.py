"""HEALPix, in RING order. Besides the users' maps, it carries every mask and hit map."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.pixel_window import pixel_window
from cmilc_hpc.sphere.pixelisation import Pixelisation

# Work on each pixel's direction or neighbours is done in batches of this many, to bound the memory.
PIXELS_PER_PASS = 1 << 20
# A convention that bounds the cost: a map on other pixels is sampled at 16 points in each pixel up to this nside, and
# at 4 above it.
FINELY_SAMPLED_NSIDE = 256
# A numerical guard: a pixel of which more than this share is observed counts as wholly observed.
WHOLLY_OBSERVED = 0.999
# Smoothing stops at l = this / σ, where the Gaussian has fallen to 3e-7, near the rounding of single precision.
SMOOTHING_ELL_SIGMA = 5.5


@lru_cache(maxsize=8)
def _base(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "RING")


@dataclass(frozen=True)
class Healpix(Pixelisation):
    """The 12 · nside² pixels of equal area of Górski et al. (2005)."""

    nside: int

    @classmethod
    def of(cls, maps: Array) -> "Healpix":
        """Return the pixels of full-sky maps."""
        return cls(nside_of(maps))

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    @property
    def limit(self) -> int:
        return 3 * self.nside - 1

    def parameters(self) -> dict[str, Any]:
        return {"nside": self.nside}

    def describe(self) -> str:
        return f"nside {self.nside}"

    def rings(self) -> tuple[dict[str, Array], Array]:
        return _base(self.nside).sht_info(), np.full(4 * self.nside - 1, 4 * math.pi / self.size)

    def directions(self, pixels: Array) -> Array:
        return _base(self.nside).pix2vec(pixels)

    def pixels_at(self, directions: Array) -> Array:
        return _base(self.nside).vec2pix(directions)

    def neighbours(self, pixels: Array) -> Array:
        return _base(self.nside).neighbors(pixels)

    def inside(self, observed: Array, rotation: Array | None = None) -> Array:
        """A pixel is inside if all of it is."""
        return resample(observed.astype(np.float32), self, rotation) > WHOLLY_OBSERVED

    def misorderings(self, pixels: Array) -> dict[str, Array]:
        if self.nside & (self.nside - 1):  # NESTED order needs a power of two.
            return {}
        return {"NESTED": _base(self.nside).ring2nest(pixels), "RING": _base(self.nside).nest2ring(pixels)}

    def window(self, lmax: int, field: str) -> Array:
        return pixel_window(self.nside, lmax, field)

    def remove_dipole(self, temperature: Array, inside: Array | None) -> None:
        import healpy  # It takes a second to import, which planning and the jobs of E and B need not pay.

        observed = temperature[0].astype(float)
        if inside is not None:
            observed[~inside] = healpy.UNSEEN
        monopole, (x, y, z) = healpy.fit_dipole(observed)
        # a_00, a_10 and a_11.
        alm = math.sqrt(4 * math.pi) * np.array([[monopole, z / math.sqrt(3), complex(-x, y) / math.sqrt(6)]])
        temperature -= self.synthesise(alm)


def nside_of(maps: Array) -> int:
    """Return the nside of full-sky maps."""
    return math.isqrt(maps.shape[-1] // 12)


def resample(
    values: Array, target: Healpix, rotation: Array | None = None, *, source: Pixelisation | None = None
) -> Array:
    """Return the mean of a scalar map over each pixel of `target`, turned by `rotation`. Suits masks and hits.

    The map is HEALPix unless `source` says otherwise, and zero beyond a patch. Unlike healpy's `ud_grade`, this takes
    any nside.
    """
    source = source or Healpix.of(values)
    if source == target and rotation is None:
        return values
    if isinstance(source, Healpix):
        coarsest, finest = sorted((source.nside, target.nside))
        nested = rotation is None and finest % coarsest == 0
        if nested and source.nside == finest and finest.bit_count() == 1:  # Each pixel's parts are in a row.
            parts = np.arange(source.size // target.size)
            firsts = len(parts) * _base(coarsest).ring2nest(np.arange(target.size))[:, None]
            batches = np.array_split(firsts, min(math.ceil(source.size / PIXELS_PER_PASS), target.size))
            return np.concatenate([values[_base(finest).nest2ring(first + parts)].mean(axis=1) for first in batches])
        points_per_side = math.ceil(source.nside / target.nside) * (1 if nested else 2)
    else:
        points_per_side = 4 if target.nside <= FINELY_SAMPLED_NSIDE else 2
    points = Healpix(target.nside * points_per_side)
    sums, counts = np.zeros((2, target.size), values.dtype)
    for start in range(0, points.size, PIXELS_PER_PASS):
        directions = points.directions(np.arange(start, min(start + PIXELS_PER_PASS, points.size)))
        in_source = source.pixels_at(directions if rotation is None else directions @ rotation)
        in_target = target.pixels_at(directions)
        np.add.at(sums, in_target, values[in_source] if source.is_whole else values[in_source] * (in_source >= 0))
        np.add.at(counts, in_target, counts.dtype.type(1))
    return sums / counts


def on_grid(values: Array, grid: Grid | Healpix) -> Array:
    """Return the value of the pixel under each point of a grid, as (ring, longitude), or at each pixel's centre."""
    if isinstance(grid, Healpix):
        return values[Healpix.of(values).pixels_at(grid.directions(np.arange(grid.size)))]
    phi = 2 * np.pi * np.arange(grid.nphi) / grid.nphi
    base = _base(nside_of(values))
    return np.array([values[base.ang2pix(np.column_stack([np.full(grid.nphi, theta), phi]))] for theta in grid.theta])


def smoothed(values: Array, fwhm_deg: float, nside: int) -> Array:
    """Return a scalar map under the Gaussian beam exp(−l (l + 1) σ² / 2), at `nside` and in single precision."""
    pixels = Healpix.of(values)
    sigma = math.radians(fwhm_deg) / math.sqrt(8 * math.log(2))
    lmax = min(math.ceil(SMOOTHING_ELL_SIGMA / sigma), pixels.limit)
    ell = np.arange(lmax + 1)
    alm = pixels.analyse(values[None].astype(np.float32), lmax, iterations=1)
    return Healpix(nside).synthesise(sht.filtered(alm, np.exp(-ell * (ell + 1) * sigma**2 / 2)))[0]
