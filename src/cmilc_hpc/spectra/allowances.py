"""B modes that the channels are known to hold besides the sky's, and what a method's weights leave of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.needlets import Needlets

# The name of the allowance for the point sources that are too faint to find.
FAINT_SOURCES = "faint_sources"


@dataclass(frozen=True)
class Allowance:
    """A contaminant whose mean is taken off the bandpowers, and whose uncertainty is added to their covariance.

    Attributes:
        amplitudes: (term, l, channel), such that its C_l between two channels is `level` · Σ a aᵀ, in uK_CMB² with no
            beam. A flat spectrum needs only one l.
        levels: (3): that level, its error in all bins alike, and its error in each bin on its own.
    """

    amplitudes: Array
    levels: Array

    def bandpowers(self, windows: Array, weights: Array) -> Array:
        """Return D_b = Σ_l window_bl Σ (w_b · a_l)(v_b · a_l), at a level of 1, between maps of the weights w and v.

        Shapes: windows (bin, l), weights (bin, 2, channel) → (bin).
        """
        first, second = np.einsum("bmc,klc->mkbl", weights, self.amplitudes[:, : windows.shape[1]])
        return np.sum(windows * first * second, axis=(0, 2))


@dataclass(frozen=True)
class Allowed:
    """The `bandpowers`, (bin), of each allowance in one map, and the `covariance`, (bin, bin), of their sum."""

    bandpowers: Mapping[str, Array] = field(default_factory=dict)
    covariance: Array | float = 0.0

    @classmethod
    def of(
        cls, allowances: Mapping[str, Allowance], windows: Array, weights: Array, own_levels: Mapping[str, Array]
    ) -> "Allowed":
        """Return them for the arguments of `Allowance.bandpowers`. A realisation may have its `own_levels`."""
        bandpowers, covariance = {}, np.zeros((len(windows), len(windows)))
        for name, allowance in allowances.items():
            power = allowance.bandpowers(windows, weights)
            level, common_error, bin_error = own_levels.get(name, allowance.levels)
            bandpowers[name] = level * power
            covariance += np.outer(power, power) * common_error**2 + np.diag(power * bin_error) ** 2
        return cls(bandpowers, covariance)

    @property
    def total(self) -> Array | float:
        """Return the sum of the bandpowers."""
        return sum(self.bandpowers.values(), 0.0)


NOTHING_ALLOWED = Allowed()


def needlet_weights(mean_weights: Array, needlets: Needlets, ell: Array) -> Array:
    """Return Σ_j h_j(l)² w_j, for each scale's weights w_j: (map, scale, channel) → (l, map, channel)."""
    windows = (needlets.window(scale) for scale in needlets.scales)
    shares = np.array([np.interp(ell, np.arange(len(window)), window**2, right=0) for window in windows])
    return np.einsum("jl,mjc->lmc", shares, mean_weights)
