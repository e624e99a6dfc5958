"""The needlet frame: cosine windows (the paper's Sect. 3.3), and the grid that carries each scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid, gauss_legendre

FAINTEST_BEAM = 1e-5
# A Gaussian of this many radians passes nothing but the mean over the sky.
WHOLE_SKY_SIGMA = 100.0


@dataclass(frozen=True)
class Needlets:
    """Windows h_j(l) = sin(π/2 · t_j(l)), with t_j the triangle that is 1 at peak j and 0 at its neighbours.

    The first is 1 below its peak and the last from its peak to `lmax`, so that Σ_j h_j² = 1. All are 0 below `lmin`,
    where filtered maps hold nothing.
    """

    peaks: tuple[int, ...]
    lmax: int
    lmin: int = 0

    @property
    def scales(self) -> range:
        """Return the scales' indices."""
        return range(len(self.peaks))

    def parameters(self) -> dict[str, Any]:
        """Return what tells the windows from cosines of the same peaks. The stamps of stored results depend on it."""
        return {}

    def limit(self, scale: int) -> int:
        """Return the highest l of a scale."""
        return (*self.peaks, self.lmax)[scale + 1]

    def window(self, scale: int) -> Array:
        """Return h(l) up to the scale's limit."""
        triangle = np.interp(np.arange(self.limit(scale) + 1), self.peaks, np.eye(len(self.peaks))[scale])
        return np.sin(np.pi / 2 * triangle) * (np.arange(len(triangle)) >= self.lmin)

    def modes(self, scale: int, spectrum: Array | None = None) -> float:
        """Return Σ (2l + 1) h², or Σ (2l + 1) h² C_l for a `spectrum`."""
        power = self.window(scale) ** 2
        return float((2 * np.arange(len(power)) + 1) @ (power if spectrum is None else power * spectrum[: len(power)]))

    def grid(self, scale: int) -> Grid:
        """Return the scale's grid. Its margin holds the modes that multiplying by the weights adds."""
        limit = self.limit(scale)
        return gauss_legendre(limit + limit // 48 + 4)

    def coefficients(self, alm: Array, scale: int) -> Array:
        """Return the needlet maps of one scale: (..., coefficient) → (..., ring, longitude)."""
        return self.grid(scale).synthesise(sht.filtered(alm, self.window(scale)))

    def stokes(self, alm: Array, scale: int) -> Array:
        """Return the needlet maps of Q and U, on alternate rings, from E and B."""
        return self.grid(scale).stokes(sht.filtered(alm, self.window(scale)))

    def reaching(self, lmax: int) -> range:
        """Return the scales that hold any multipole up to `lmax`."""
        return range(1 + sum(peak < lmax for peak in self.peaks[:-1]))

    def harmonics(self, maps: Callable[[int], Array], lmax: int) -> Array:
        """Undo `coefficients` up to `lmax`. `maps` gives those of each scale."""
        total = np.zeros(sht.alm_size(lmax), complex)
        for scale in self.reaching(lmax):
            window = self.window(scale)[: lmax + 1]
            total += sht.resize(sht.filtered(self.grid(scale).analyse(maps(scale), len(window) - 1), window), lmax)
        return total

    def kernel_sigma(self, scale: int, channels: int, ilc_bias: float) -> float:
        """Return the width, in radians, of the Gaussian over which the covariance is averaged."""
        if not ilc_bias:
            return WHOLE_SKY_SIGMA
        return math.sqrt(2 * max(channels - 1, 1) / (ilc_bias * self.modes(scale)))

    def is_resolved(self, scale: int, beam_ratio: Array) -> bool:
        """Say whether a channel with this `beam_ratio` is one of the channels of a scale."""
        window = self.window(scale)
        needed = (window > 0) & (np.arange(len(window)) >= 2)
        return bool(np.all(beam_ratio[: len(window)][needed] != 0))


def beam_ratio(beam: Array, output_beam: Array) -> Array:
    """Return the filter that takes a channel from `beam` to `output_beam`.

    It is 0 for the monopole and dipole, and wherever the beam is too faint to be divided out.
    """
    usable = (beam > 0) & (beam >= FAINTEST_BEAM * output_beam) & (np.arange(len(beam)) >= 2)
    return np.divide(output_beam, beam, out=np.zeros(len(beam)), where=usable)
