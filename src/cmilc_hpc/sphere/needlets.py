"""The needlet frame: cosine windows (the paper's Sect. 3.3), and the grid that carries each scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid, gauss_legendre

# A numerical guard: a beam under this fraction of the output beam is not divided out, as that would amplify rounding.
FAINTEST_BEAM = 1e-5
# A Gaussian of this many radians passes nothing but the mean over the sky.
WHOLE_SKY_SIGMA = 100.0
# A scale's grid is made for a band limit higher than its own by one in this many multipoles, and by this many more.
# The quadrature of w · d is then exact for weights whose band limit is twice that margin. The sizes are conventions.
MULTIPOLES_PER_MARGIN = 48
LEAST_MARGIN = 4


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
        """Return h(l) from l = 0 to the scale's limit."""
        triangle = np.interp(np.arange(self.limit(scale) + 1), self.peaks, np.eye(len(self.peaks))[scale])
        return np.sin(np.pi / 2 * triangle) * (np.arange(len(triangle)) >= self.lmin)

    def modes(self, scale: int, spectrum: Array | None = None) -> float:
        """Return the number of modes, Σ (2l + 1) h², or 4π times the variance of a `spectrum`, Σ (2l + 1) h² C_l."""
        power = self.window(scale) ** 2
        return float((2 * np.arange(len(power)) + 1) @ (power if spectrum is None else power * spectrum[: len(power)]))

    def grid(self, scale: int) -> Grid:
        """Return the scale's grid. Its margin holds the modes that multiplying by the weights adds."""
        limit = self.limit(scale)
        return gauss_legendre(limit + limit // MULTIPOLES_PER_MARGIN + LEAST_MARGIN)

    def coefficients(self, alm: Array, scale: int) -> Array:
        """Return the needlet maps of one scale, Σ h(l) a_lm Y_lm: (..., coefficient) → (..., ring, longitude)."""
        return self.grid(scale).synthesise(sht.filtered(alm, self.window(scale)))

    def stokes(self, alm: Array, scale: int) -> Array:
        """Return the needlet maps of Q and U from E and B: (2, coefficient) → (2 · ring, longitude), Q's ring first."""
        return self.grid(scale).stokes(sht.filtered(alm, self.window(scale)))

    def reaching(self, lmax: int) -> range:
        """Return the scales that hold any multipole up to `lmax`."""
        return range(1 + sum(peak < lmax for peak in self.peaks[:-1]))

    def harmonics(self, maps: Callable[[int], Array], lmax: int) -> Array:
        """Undo `coefficients` up to `lmax`: a_lm = Σ_j h_j(l) a_lm^j. `maps` gives the needlet map of each scale j."""
        total = np.zeros(sht.alm_size(lmax), complex)
        for scale in self.reaching(lmax):
            window = self.window(scale)[: lmax + 1]
            total += sht.resize(sht.filtered(self.grid(scale).analyse(maps(scale), len(window) - 1), window), lmax)
        return total

    def kernel_sigma(self, scale: int, channels: int, ilc_bias: float) -> float:
        """Return the width σ, in radians, of the Gaussian over which the covariance is averaged.

        σ² = 2 (channels − 1) / (ilc_bias · modes), so that the weights cancel about the fraction `ilc_bias` of the
        signal (docs/method.md, "Conventions"). An `ilc_bias` of 0 stands for the whole sky.
        """
        if not ilc_bias:
            return WHOLE_SKY_SIGMA
        return math.sqrt(2 * max(channels - 1, 1) / (ilc_bias * self.modes(scale)))

    def is_resolved(self, scale: int, beam_ratio: Array) -> bool:
        """Say whether a channel can be used in a scale: its `beam_ratio` must pass all of the scale's l from 2 on."""
        window = self.window(scale)
        needed = (window > 0) & (np.arange(len(window)) >= 2)
        return bool(np.all(beam_ratio[: len(window)][needed] != 0))


def beam_ratio(beam: Array, output_beam: Array) -> Array:
    """Return output_beam(l) / beam(l), the filter that takes a channel to the output beam. All are from l = 0.

    It is 0 for the monopole and dipole, and wherever the beam is too faint to be divided out.
    """
    usable = (beam > 0) & (beam >= FAINTEST_BEAM * output_beam) & (np.arange(len(beam)) >= 2)
    return np.divide(output_beam, beam, out=np.zeros(len(beam)), where=usable)
