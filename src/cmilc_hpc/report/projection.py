"""From harmonic coefficients to the pixels of a picture. Longitude grows to the left, as on the sky."""

import math
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sphere import frames, sht
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.healpix import Healpix

BICEP2_RA_DEC = (0.0, -57.5)
FIELD_DEG = (50.0, 20.0)
ENOUGH_COVERED = 0.6


def direction(longitude_deg: float, latitude_deg: float) -> Array:
    """Return a unit vector."""
    lon, lat = math.radians(longitude_deg), math.radians(latitude_deg)
    return np.array([math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)])


def lookup(values: Array, points: Array) -> Array:
    """Return a HEALPix map at some directions, (..., 3)."""
    return values[Healpix.of(values).pixels_at(points)]


def _to_frame(points: Array, frame: str) -> Array:
    rotation = frames.rotation("C", frame)
    return points if rotation is None else points @ rotation.T


def gnomonic(ra_deg: float, dec_deg: float, frame: str, width: int) -> Array:
    """Return the directions in `frame`, (row, column, 3), of a field with celestial north at its top."""
    half_x, half_y = (math.tan(math.radians(size / 2)) for size in FIELD_DEG)
    x = np.linspace(half_x, -half_x, width)[None, :, None]
    y = np.linspace(half_y, -half_y, round(width * half_y / half_x))[:, None, None]
    points = direction(ra_deg, dec_deg) + x * direction(ra_deg + 90, 0) + y * direction(ra_deg, dec_deg + 90)
    return _to_frame(points / np.linalg.norm(points, axis=-1, keepdims=True), frame)


def choose_field(hits: Array | None, mask: Array, frame: str) -> tuple[float, float]:
    """Return the RA and Dec of BICEP2's field or, if the footprint misses it, of the best observed one."""
    if hits is None or np.mean(lookup(hits, gnomonic(*BICEP2_RA_DEC, frame, 40)) > 0) >= ENOUGH_COVERED:
        return BICEP2_RA_DEC
    # The mask's own peak is a candidate too, for a patch so small that it falls between the others.
    peak = Healpix.of(mask).directions(np.array([mask.argmax()]))
    centres = np.vstack([Healpix(8).directions(np.arange(768)), peak @ _to_frame(np.eye(3), frame).T])
    candidates = np.degrees([np.arctan2(centres[:, 1], centres[:, 0]) % (2 * np.pi), np.arcsin(centres[:, 2])]).T
    seen = [(ra, dec) for ra, dec in candidates.round().tolist() if lookup(hits, _to_frame(direction(ra, dec), frame))]

    def score(centre: tuple[float, float]) -> float:
        points = gnomonic(*centre, frame, 25)
        return float(np.mean(lookup(hits, points) * (0.01 + lookup(mask, points))))

    return max(seen or [tuple(candidates[-1])], key=score)


@dataclass(frozen=True)
class FieldView:
    """Evaluates fields on just the rings that cross a small field, and interpolates between them."""

    grid: Grid
    corners: Array
    weights: Array
    lmax: int

    @classmethod
    def of(cls, points: Array, lmax: int) -> "FieldView":
        """Prepare for the directions of `gnomonic`. Multipoles finer than the pixels are left out."""
        lmax = min(lmax, round(180 * points.shape[1] / FIELD_DEG[0]))
        nphi = 256 * math.ceil(max(3 * lmax, 720) / 256)
        step = 2 * math.pi / nphi
        theta = np.arccos(np.clip(points[..., 2], -1, 1))
        count = int(np.ptp(theta) / step) + 2
        rings = np.linspace(theta.min(), theta.max(), count)
        y = np.minimum((theta - rings[0]) / (rings[1] - rings[0]), count - 1.000001)
        x = np.arctan2(points[..., 1], points[..., 0]) % (2 * np.pi) / step
        (dy, row), (dx, column) = np.modf(y), np.modf(x)
        corners = [(row + down) * nphi + (column + right) % nphi for down in (0, 1) for right in (0, 1)]
        weights = [down * right for down in (1 - dy, dy) for right in (1 - dx, dx)]
        grid = Grid(rings, np.ones(count), nphi)
        return cls(grid, np.array(corners, int), np.array(weights, np.float32), lmax)

    def __call__(self, alm: Array) -> Array:
        """Return the field's picture."""
        values = self.grid.synthesise(np.ascontiguousarray(sht.resize(alm, self.lmax))).ravel()
        return (values[self.corners] * self.weights).sum(axis=0)


@dataclass(frozen=True)
class SkyView:
    """Mollweide's projection, smoothed to what its pixels can show. `points` are those `inside` the ellipse."""

    inside: Array
    points: Array
    pixels: Array
    nside: int
    smoothing: Array
    fwhm_arcmin: float

    @classmethod
    def of(cls, width: int, lmax: int, beam_arcmin: float) -> "SkyView":
        """Prepare a picture `width` pixels wide, of maps that already have a beam."""
        y, x = np.meshgrid(np.linspace(1, -1, width // 2), np.linspace(1, -1, width), indexing="ij")
        inside = x**2 + y**2 < 1
        angle = np.arcsin(y[inside])
        z, longitude = (2 * angle + np.sin(2 * angle)) / np.pi, np.pi * x[inside] / np.cos(angle)
        points = np.column_stack([np.sqrt(1 - z**2) * np.cos(longitude), np.sqrt(1 - z**2) * np.sin(longitude), z])
        fwhm_arcmin = max(beam_arcmin, 30 * round(1.5 * 720 / width))
        smoothing = gaussian_beam(math.sqrt(fwhm_arcmin**2 - beam_arcmin**2), min(lmax, round(0.7 * width)), "T")
        nside = max(width // 4, 16)
        return cls(inside, points, Healpix(nside).pixels_at(points), nside, smoothing, fwhm_arcmin)

    def __call__(self, alm: Array) -> Array:
        """Return the values at `points`."""
        return Healpix(self.nside).synthesise(sht.filtered(alm, self.smoothing)[None])[0, self.pixels]
