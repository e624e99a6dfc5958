"""The cross-spectrum of two cleaned maps, between independent splits. Bandpowers are D_l in uK_CMB².

Both maps hold the CMB, and a residual foreground enters only as far as both hold it.
"""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.spectra.splits import CrossSpectrum, cross_bandpowers
from cmilc_hpc.sphere import sht

# A noise power that is measured on fewer modes scatters by over 14%, and so would the errors that are made from it.
LEAST_NOISE_MODES = 100
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class MapPair:
    """The bandpowers of two maps, with themselves and with each other.

    Attributes:
        total: M, (bin, 2, 2), in the splits' mean, corrected for the ILC bias.
        noise: N, (bin, 2, 2), the mean of those in the splits' differences.
        differences: d, the number of those that are independent.
    """

    total: Array
    noise: Array
    differences: float = 1

    @property
    def cross(self) -> Array:
        """Return C = M₁₂ − N₁₂, (bin): the mean cross-spectrum of one map in one split with the other in another."""
        return self.total[:, 0, 1] - self.noise[:, 0, 1]

    @property
    def disagreement(self) -> Array:
        """Return the splits' cross-spectrum of the first map less the second, (bin), which holds no CMB."""
        return (self.total - self.noise) @ [1, -1] @ [1, -1]

    @property
    def mode_variance(self) -> Array:
        """Return v = M₁₁ M₂₂ + M₁₂² + (N₁₁ N₂₂ + N₁₂²) / d, (bin). With ν Gaussian modes, C has the variance v / ν."""
        total, noise = (power[:, 0, 0] * power[:, 1, 1] + power[:, 0, 1] ** 2 for power in (self.total, self.noise))
        return total + noise / self.differences

    def unevenness(self, inhomogeneity: Array, signal: Array) -> Array:
        """Return the factor, (bin, bin), by which noise that is uneven over the sky raises the covariance.

        The terms of the `mode_variance` that are of first and of second order in the noise go with the two numbers of
        `inhomogeneity`, as in docs/method.md (15). The rest of each map is taken as the `signal`.
        """
        noise = np.abs(self.noise)
        first_order = signal * noise.sum(axis=(1, 2))
        second_order = (noise[:, 0, 0] * noise[:, 1, 1] + noise[:, 0, 1] ** 2) * (1 + 1 / self.differences)
        terms = np.array([2 * signal**2, first_order, second_order])
        factor = np.sqrt(np.array([1, *inhomogeneity]) @ terms / terms.sum(axis=0))
        return np.outer(factor, factor)

    def with_signal(self, change: Array | float) -> "MapPair":
        """Return the pair with more CMB in both maps, by `change`, (bin)."""
        return MapPair(self.total + np.reshape(change, (-1, 1, 1)), self.noise, self.differences)

    def pooled(self, pooling: Array) -> "MapPair":
        """Return the pair with the same signal, and with the noise that `noise_pooling` makes of all bins'."""
        noise = np.tensordot(pooling, self.noise, 1)
        return MapPair(self.total - self.noise + noise, noise, self.differences)

    def given(self, signal: Array) -> "MapPair":
        """Return the bandpowers to expect if the true cross-spectrum is `signal`, (bin).

        The measured M and N scatter together with C, so a variance made from them would favour some of its
        fluctuations. This takes their regression on C out. With δ = (signal − C) / v and J = `SWAP`,

            M → M + δ M J M,   N → N − δ N J N / d.

        Each map then has at least the signal and its own noise.
        """
        step = ((signal - self.cross) / self.mode_variance)[:, None, None]
        total = self.total + step * (self.total @ SWAP @ self.total)
        noise = self.noise - step * (self.noise @ SWAP @ self.noise) / self.differences
        own = np.arange(2)
        noise[:, own, own] = np.maximum(noise[:, own, own], 0)
        total[:, own, own] = np.maximum(total[:, own, own], signal[:, None] + noise[:, own, own])
        return MapPair(total, noise, self.differences)


def pair_of(spectra: Spectra, mask: str, cross: CrossSpectrum) -> MapPair:
    """Return the two maps of a cross, or another method's map with itself, in the bins of its `cross` bandpowers.

    Those may have been delensed. A template takes as much off each map's own power.
    """
    bins = slice(len(cross.cross))
    removed = cross_bandpowers(spectra, mask, bins).cross - cross.cross
    first, second = (cross_bandpowers(side, mask, bins) for side in spectra.sides or [spectra] * 2)
    signal = np.array([[first.cross - removed, cross.cross], [cross.cross, second.cross - removed]]).T
    noise = np.array([[first.noise, cross.noise], [cross.noise, second.noise]]).T
    return MapPair(signal + noise, noise, cross.differences)


def noise_pooling(modes: Array, white: Array) -> Array:
    """Return the matrix, (bin, bin), that averages each bin's noise with its neighbours' until it has enough modes.

    The noise is taken as white over those. `modes` is the `mode_covariance`, and `white` the bandpowers of C_l = 1.
    """
    counts, bins = 1 / modes.diagonal(), np.arange(len(white))
    weights = np.zeros_like(modes)
    for row, distance in zip(weights, np.abs(bins[:, None] - bins), strict=True):
        for reach in bins:
            ring = counts * (distance == reach)
            row += ring * np.clip((LEAST_NOISE_MODES - row.sum()) / max(ring.sum(), 1), 0, 1)
    return weights / weights.sum(axis=1, keepdims=True) * np.outer(white, 1 / white)


def mode_covariance(master: Master, beam: Array | float = 1.0) -> Array:
    """Return K, (bin, bin), such that bandpowers of `mode_variance` v have the covariance K_bc √(v_b v_c).

    K_bc = Σ_lL D_bl B_l² Ξ_lL B_L² D_cL / (W_b W_c), for the decoupling D, the `beam` B, the coupling Ξ of the squared
    mask, and the bandpowers W of C_l = 1. It is exact for a white field with no beam. On the whole sky, and with modes
    weighted alike, it is 1 / (number of modes).
    """
    squared_mask = master.masked(master.mask_alm, 2 * sht.lmax_of(master.mask_alm))
    kernel = sht.coupling_kernel(sht.cross_spectrum(squared_mask, squared_mask), master.lmax)
    normalised = master.decoupling * beam**2 / master.windows.sum(axis=1, keepdims=True)
    return normalised @ kernel @ normalised.T
