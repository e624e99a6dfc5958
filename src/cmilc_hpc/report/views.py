"""Which part of the sky a picture shows, and how finely. The projections are healpy's, so row 0 is at the bottom."""

import math
from dataclasses import dataclass
from functools import cached_property

import ducc0
import healpy
import numpy as np
from healpy.projector import GnomonicProj, MollweideProj

from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

# The centre of BICEP2's field, and the width and height of the picture about it, in degrees.
BICEP2_RA_DEC = (0.0, -57.5)
FIELD_DEG = (50.0, 20.0)
# A convention: a footprint that holds less of that picture would leave it largely grey, so another field is chosen.
ENOUGH_COVERED = 0.6
# A footprint that reaches further from its centre is drawn on the whole sky, where it is no speck. A convention.
LARGEST_PATCH_DEG = 75.0
# The share of a patch's size that is left free around it.
PATCH_MARGIN = 0.06


def lookup(values: Array, directions: Array) -> Array:
    """Return a HEALPix map's pixel in each direction."""
    return values[Healpix.of(values).pixels_at(directions)]


def field_directions(ra_dec: tuple[float, float], frame: str, width: int) -> Array:
    """Return the directions in `frame`, (row, column, 3), of a field with celestial north up."""
    half_x, half_y = np.tan(np.radians(FIELD_DEG) / 2)
    height, pixel_arcmin = round(width * half_y / half_x), 60 * math.degrees(2 * half_x / width)
    projector = GnomonicProj(rot=ra_dec, xsize=width, ysize=height, reso=pixel_arcmin)
    return np.stack(healpy.Rotator(coord=["C", frame])(*projector.xy2vec(projector.ij2xy())), axis=-1)


def choose_field(hits: Array | None, mask: Array, frame: str) -> tuple[float, float]:
    """Return the RA and Dec of BICEP2's field or, if the footprint misses it, of the best observed one."""
    if hits is None or np.mean(lookup(hits, field_directions(BICEP2_RA_DEC, frame, 40)) > 0) >= ENOUGH_COVERED:
        return BICEP2_RA_DEC
    to_frame = healpy.Rotator(coord=["C", frame]).mat
    coarse = Healpix(8).directions(np.arange(Healpix(8).size))
    # The mask's own peak is a candidate too, for a patch so small that it falls between the others.
    peak = Healpix.of(mask).directions(np.array([mask.argmax()])) @ to_frame
    ra, dec = np.round(healpy.vec2ang(np.vstack([coarse[lookup(hits, coarse @ to_frame.T) > 0], peak]), lonlat=True))

    def score(centre: tuple[float, float]) -> float:
        directions = field_directions(centre, frame, 25)
        return float(np.mean(lookup(hits, directions) * (0.01 + lookup(mask, directions))))

    return max(zip(ra.tolist(), dec.tolist(), strict=True), key=score)


@dataclass(frozen=True)
class Patch:
    """A rectangle around a footprint, in Lambert's equal-area projection, with the frame's north up and east left.

    A direction n lies at (x, y) = (−n · east, n · north) √(2 / (1 + n · centre)), which is in radians near the centre.

    Attributes:
        axes: (3, 3), the directions of the centre, and of east and north there.
        corners: (2, 2), the least x and y, and the greatest.
    """

    axes: Array
    corners: Array

    @classmethod
    def of(cls, hits: Array | None) -> "Patch | None":
        """Return that of a hit map, unless it needs a picture of the whole sky."""
        if hits is None or np.mean(hits > 0) > 0.5:
            return None
        pixels = Healpix.of(hits)
        observed = pixels.directions(np.flatnonzero(hits > 0))
        centre = observed.mean(axis=0)
        if np.min(observed @ centre) <= math.cos(math.radians(LARGEST_PATCH_DEG)) * np.linalg.norm(centre):
            return None
        centre /= np.linalg.norm(centre)
        longitude = math.atan2(centre[1], centre[0])
        east = np.array([-math.sin(longitude), math.cos(longitude), 0])
        axes = np.array([centre, east, np.cross(centre, east)])
        towards, eastwards, northwards = axes @ observed.T
        places = np.array([-eastwards, northwards]) * np.sqrt(2 / (1 + towards))
        margin = pixels.resolution + PATCH_MARGIN * np.ptp(places, axis=1).min()
        return cls(axes, np.array([places.min(axis=1) - margin, places.max(axis=1) + margin]))

    @property
    def sides(self) -> Array:
        """Return the width and the height."""
        return self.corners[1] - self.corners[0]

    def directions(self, step: float) -> Array:
        """Return those of pixels of one size, (row, column, 3)."""
        x, y = np.meshgrid(*(np.arange(low + step / 2, high, step) for low, high in self.corners.T))
        squared_radius = x**2 + y**2
        across = np.sqrt(1 - squared_radius / 4)
        return np.stack([1 - squared_radius / 2, -x * across, y * across], axis=-1) @ self.axes

    def describe(self) -> str:
        """Return its size and place, for a caption."""
        (longitude,), (latitude,) = healpy.vec2ang(self.axes[0], lonlat=True)
        width, height = np.degrees(self.sides)
        return f"{width:.0f}° × {height:.0f}° about ({longitude:.0f}°, {latitude:z.0f}°)".replace("-", "−")


@dataclass(frozen=True)
class View:
    """The direction of each pixel of a picture, (row, column, 3), and the window in l of what the pixels can show."""

    directions: Array
    window: Array
    fwhm_arcmin: float

    @classmethod
    def of_field(cls, ra_dec: tuple[float, float], frame: str, width: int, lmax: int, beam_arcmin: float) -> "View":
        """Return a gnomonic view, without the multipoles that are finer than its pixels."""
        lmax = min(lmax, round(180 * width / FIELD_DEG[0]))
        return cls(field_directions(ra_dec, frame, width), np.ones(lmax + 1), beam_arcmin)

    @classmethod
    def of_sky(cls, width: int, lmax: int, beam_arcmin: float, patch: Patch | None = None) -> "View":
        """Return Mollweide's view, smoothed to 1.5 pixels in steps of 30′. Off the ellipse, directions are NaN.

        That of a `patch` fits into the same space, and lacks only the multipoles that are finer than its pixels.
        """
        if patch:
            step = max(patch.sides / [width, width / 2])
            return cls(patch.directions(step), np.ones(min(lmax, round(math.pi / step)) + 1), beam_arcmin)
        projector, fwhm_arcmin = MollweideProj(xsize=width), max(beam_arcmin, 30 * round(1.5 * 720 / width))
        window = gaussian_beam(math.sqrt(fwhm_arcmin**2 - beam_arcmin**2), min(lmax, round(0.7 * width)), "T")
        return cls(np.stack(projector.xy2vec(np.array(projector.ij2xy()), direct=True), axis=-1), window, fwhm_arcmin)

    @cached_property
    def _on_sky(self) -> Array:
        return np.isfinite(self.directions[..., 0])

    @cached_property
    def _angles(self) -> Array:
        return np.column_stack(healpy.vec2ang(self.directions[self._on_sky]))

    def _framed(self, values: Array, hits: Array | None) -> Array:
        """Return a picture of each row of `values`, which are those of the pixels on the sky."""
        if hits is not None:
            values = np.where(lookup(hits, self.directions[self._on_sky]) > 0, values, np.nan)
        pictures = np.full((len(values), *self._on_sky.shape), np.nan, np.float32)
        for picture, row in zip(pictures, values, strict=True):
            picture[self._on_sky] = row
        return pictures

    def pictures(self, alm: Array, hits: Array | None = None) -> Array:
        """Return (1, coefficient) as a scalar's picture, or (2, coefficient), E and B, as those of Q and U."""
        alm, spin = np.array([sht.filtered(field, self.window) for field in alm]), 2 * (len(alm) - 1)
        values = ducc0.sht.synthesis_general(alm=alm, spin=spin, lmax=sht.lmax_of(alm), loc=self._angles, epsilon=1e-4)
        return self._framed(values, hits)

    def picture(self, alm: Array, hits: Array | None = None) -> Array:
        """Return a field at the pixels' centres, with NaN off the sky and where there are no `hits`."""
        return self.pictures(alm[None], hits)[0]

    def nearest(self, values: Array, hits: Array | None = None) -> Array:
        """Return the picture of a HEALPix map, from its nearest pixels and so with no smoothing."""
        return self._framed(lookup(values, self.directions[self._on_sky])[None], hits)[0]
