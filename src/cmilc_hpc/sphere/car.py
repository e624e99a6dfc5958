"""The plate carrée of the ground surveys: equal steps in longitude and latitude, on all of the sky or on a patch."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.healpix import PIXELS_PER_PASS, Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation, spin_of
from cmilc_hpc.sphere.sht import ALL_THREADS, lmax_of

# Headers hold rounded numbers. Positions that differ by less than this share of a pixel are the same.
TOLERANCE = 0.01
# A convention that bounds the cost: however fine the map, a mask's nside is at most this, or the band limit if higher.
FINE_MASK_NSIDE = 512
# The relative accuracy asked of ducc0's transforms at arbitrary points, in single and in double precision.
_ACCURACY = {"f": 3e-6, "d": 1e-10}


def _unit_vectors(latitude: Array, longitude: Array) -> Array:
    latitude, longitude = np.broadcast_arrays(latitude, longitude)
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _whole_number(value: float) -> int | None:
    return round(value) if abs(value - round(value)) < TOLERANCE else None


@dataclass(frozen=True)
class Car(Pixelisation):
    """The pixels of an image, row by row. Either step may be negative: Q and U refer to the sky's own axes.

    As in FITS, `reference` is the (row, column), counted from 1, at latitude 0 and `longitude_deg`. `step_deg` is in
    latitude and longitude.
    """

    shape: tuple[int, int]
    reference: tuple[float, float]
    step_deg: tuple[float, float]
    longitude_deg: float

    def _latitude(self, row: Array) -> Array:
        return np.radians(np.clip((row + 1 - self.reference[0]) * self.step_deg[0], -90, 90))

    def _longitude(self, column: Array) -> Array:
        return np.radians(self.longitude_deg + (column + 1 - self.reference[1]) * self.step_deg[1])

    @property
    def latitudes_deg(self) -> tuple[float, float]:
        """Return the latitudes of the lowest and the highest row."""
        first, last = ((row - self.reference[0]) * self.step_deg[0] for row in (1, self.shape[0]))
        return min(first, last), max(first, last)

    @property
    def ring_length(self) -> int | None:
        """Return how many pixels make a whole ring, if a whole number does."""
        return _whole_number(360 / abs(self.step_deg[1]))

    @property
    def _wraps(self) -> bool:
        return self.shape[1] >= (self.ring_length or math.inf)

    @property
    def is_whole(self) -> bool:
        south, north = self.latitudes_deg
        return self._wraps and max(90 + south, 90 - north) < (1 + TOLERANCE) * abs(self.step_deg[0])

    @property
    def resolution(self) -> float:
        return math.radians(max(map(abs, self.step_deg)))

    @property
    def nside(self) -> int:  # type: ignore[override]
        return 2 ** max(0, round(math.log2(math.sqrt(math.pi / 3) / self.resolution)))

    def mask_nside(self, lmax: int) -> int:
        """Return twice the map's nside, if that is affordable. The finer pixels follow a survey's edge closely."""
        return min(2 * self.nside, max(FINE_MASK_NSIDE, 1 << (lmax - 1).bit_length()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def limit(self) -> int:
        return math.floor(math.pi / self.resolution + TOLERANCE) - 1

    def parameters(self) -> dict[str, Any]:
        return {"car": asdict(self)}

    def describe(self) -> str:
        steps = " x ".join(dict.fromkeys(f"{60 * abs(step):.4g}" for step in self.step_deg))
        description = f"CAR, {self.shape[0]} x {self.shape[1]} pixels of {steps} arcmin"
        return description if self.is_whole else f"{description} (a patch)"

    @cached_property
    def _weights(self) -> Array:
        """Return the quadrature weight of a pixel of each row, in sr.

        Rows at a whole number of steps from the poles get Clenshaw-Curtis's weights, and rows halfway between those
        get Fejér's. Any others get their pixels' area.
        """
        step, width = np.radians(np.abs(self.step_deg))
        theta = np.pi / 2 - self._latitude(np.arange(self.shape[0]))
        meridian_steps = _whole_number(np.pi / step)
        half_steps_from_pole = _whole_number(2 * theta[0] / step)
        if meridian_steps is None or half_steps_from_pole is None:
            return width * (np.cos(np.maximum(theta - step / 2, 0)) - np.cos(np.minimum(theta + step / 2, np.pi)))
        if half_steps_from_pole % 2:
            weights = ducc0.sht.get_gridweights("F1", meridian_steps)[np.rint(theta / step - 0.5).astype(int)]
        else:
            weights = ducc0.sht.get_gridweights("CC", meridian_steps + 1)[np.rint(theta / step).astype(int)]
        return weights * width / (2 * np.pi)

    def rings(self) -> tuple[dict[str, Array], Array]:
        """Return whole rings, even for a patch. They run east from the map's western edge."""
        rows = np.arange(self.shape[0], dtype=np.uint64)
        ring_length = np.uint64(self.ring_length or 0)
        west = self._longitude(np.array([0, self.shape[1] - 1])).min()
        geometry = {
            "theta": np.pi / 2 - self._latitude(rows),
            "nphi": np.full(len(rows), ring_length),
            "phi0": np.full(len(rows), west),
            "ringstart": rows * ring_length,
        }
        return geometry, self._weights

    def _eastwards(self, maps: Array) -> Array:
        """Return a view of maps as (map, row, column), with the columns running east."""
        return maps.reshape(len(maps), *self.shape)[..., :: 1 if self.step_deg[1] > 0 else -1]

    def _off_rings(self, real: np.dtype) -> dict[str, Any]:
        """Return the settings of ducc0's slower transforms, for pixels that make no whole rings."""
        row, column = np.divmod(np.arange(self.size), self.shape[1])
        theta_phi = np.column_stack([np.pi / 2 - self._latitude(row), self._longitude(column) % (2 * np.pi)])
        return {"loc": theta_phi, "epsilon": _ACCURACY[real.char], "nthreads": ALL_THREADS}

    def synthesise(self, alm: Array) -> Array:
        if self.ring_length is None:
            settings = self._off_rings(alm.real.dtype)
            return ducc0.sht.synthesis_general(alm=alm, lmax=lmax_of(alm), spin=spin_of(alm), **settings)
        rings = super().synthesise(alm).reshape(len(alm), self.shape[0], -1)
        maps = np.empty((len(alm), self.size), rings.dtype)
        self._eastwards(maps)[:] = rings.take(np.arange(self.shape[1]), axis=-1, mode="wrap")
        return maps

    def integrate(self, maps: Array, lmax: int) -> Array:
        if self.ring_length is None:
            weighted = maps * np.repeat(self._weights, self.shape[1]).astype(maps.dtype)
            settings = self._off_rings(maps.dtype)
            return ducc0.sht.adjoint_synthesis_general(map=weighted, lmax=lmax, spin=spin_of(maps), **settings)
        rings = np.zeros((len(maps), self.shape[0], self.ring_length), maps.dtype)
        rings[..., : self.shape[1]] = self._eastwards(maps)[..., : self.ring_length]
        return super().integrate(rings.reshape(len(maps), -1), lmax)

    def directions(self, pixels: Array) -> Array:
        row, column = np.divmod(pixels, self.shape[1])
        return _unit_vectors(self._latitude(row), self._longitude(column))

    def pixels_at(self, directions: Array) -> Array:
        x, y, z = np.moveaxis(directions, -1, 0)
        row = np.rint(np.degrees(np.arctan2(z, np.hypot(x, y))) / self.step_deg[0] + self.reference[0] - 1).astype(int)
        steps = (np.degrees(np.arctan2(y, x)) - self.longitude_deg) / self.step_deg[1] + self.reference[1] - 0.5
        column = np.floor(steps % (self.ring_length or 360 / abs(self.step_deg[1]))).astype(int)
        return self._numbered(np.clip(row, 0, self.shape[0] - 1) if self.is_whole else row, column)

    def _numbered(self, row: Array, column: Array) -> Array:
        """Return the index of the pixel at each row and column, or −1 beyond the image."""
        column = column % (self.ring_length or 1) if self._wraps else column
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1)

    def neighbours(self, pixels: Array) -> Array:
        row, column = np.divmod(pixels[..., None], self.shape[1])
        return self._numbered(row + [-1, -1, -1, 0, 0, 1, 1, 1], column + [-1, 0, 1, -1, 1, -1, 0, 1])

    def inside(self, observed: Array, rotation: Array | None = None) -> Array:
        """A pixel is inside if its centre is. To ask for all of it would cut a rim off the survey."""
        healpix = Healpix.of(observed)
        batches = []
        for start in range(0, self.size, PIXELS_PER_PASS):
            directions = self.directions(np.arange(start, min(start + PIXELS_PER_PASS, self.size)))
            batches.append(observed[healpix.pixels_at(directions if rotation is None else directions @ rotation)])
        return np.concatenate(batches)

    def window(self, lmax: int, field: str) -> Array:
        """Return exp(−l (l + 1) σ² / 2), a Gaussian approximation. `remove_window` is exact.

        σ² = (Δθ² + Δφ² · 2/3) / 24 is a pixel's variance, averaged over its two axes. 2/3 is the sky's mean of sin²θ.
        """
        variance = (math.radians(self.step_deg[0]) ** 2 + math.radians(self.step_deg[1]) ** 2 * 2 / 3) / 24
        return np.exp(-np.arange(lmax + 1.0) * np.arange(1, lmax + 2) * variance / 2)

    def window_left(self, lmax: int, field: str) -> Array:
        return np.ones(lmax + 1)

    def remove_window(self, maps: Array) -> None:
        """Divide by sinc(k / 2) along each axis of the image, as pixell does. An edge is mirrored, not wrapped."""
        from scipy import fft

        images = maps.reshape(len(maps), *self.shape)
        for axis, length in zip((1, 2), self.shape, strict=True):
            lines = np.moveaxis(images, axis, -1)
            if axis == 2 and length == self.ring_length:
                lines[:] = fft.irfft(fft.rfft(lines) / np.sinc(fft.rfftfreq(length)).astype(maps.dtype), length)
            else:
                lines[:] = fft.idct(fft.dct(lines) / np.sinc(np.arange(length) / (2 * length)).astype(maps.dtype))

    def remove_dipole(self, temperature: Array, inside: Array | None) -> None:
        """Fit 1, x, y and z by weighted least squares. Each is a function of the row times one of the column."""
        latitude, longitude = self._latitude(np.arange(self.shape[0])), self._longitude(np.arange(self.shape[1]))
        by_row = np.array([np.ones_like(latitude), np.cos(latitude), np.cos(latitude), np.sin(latitude)])
        by_column = np.array([np.ones_like(longitude), np.cos(longitude), np.sin(longitude), np.ones_like(longitude)])
        image = temperature.reshape(self.shape)
        used = np.ones(self.shape) if inside is None else inside.reshape(self.shape)
        products = (used @ (by_column[:, None] * by_column).reshape(16, -1).T).reshape(-1, 4, 4)
        gram = np.einsum("r,ir,jr,rij->ij", self._weights, by_row, by_row, products)
        overlap = np.einsum("r,ir,ri->i", self._weights, by_row, np.where(used, image, 0) @ by_column.T)
        image -= (by_row.T * np.linalg.lstsq(gram, overlap)[0]) @ by_column
