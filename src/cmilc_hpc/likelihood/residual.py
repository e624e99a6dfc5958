"""The paper's likelihood: the bias on r that the residual foregrounds cause."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cmilc_hpc.common.types import Array


@dataclass(frozen=True)
class Fit:
    """A measurement of r. `upper_95` is the 95% point of the posterior, with a flat prior on r ≥ 0."""

    r: float
    sigma_r: float
    upper_95: float

    @property
    def delta_r(self) -> float:
        """Return sqrt(r² + sigma_r²)."""
        return math.hypot(self.r, self.sigma_r)


def gaussian_upper_95(r: float, sigma_r: float) -> float:
    """Return the 95% point of a Gaussian that is cut off below 0."""
    above_zero = math.erfc(-r / sigma_r / math.sqrt(2)) / 2
    if above_zero < 1e-300:  # So far below 0 that the tail is exponential.
        return math.log(20) * sigma_r**2 / -r
    return r - sigma_r * NormalDist().inv_cdf(0.05 * above_zero)


def fit_residual(*, foregrounds: Array, noise: Array, lensing: Array, tensor: Array, modes: Array) -> Fit:
    """Fit r · tensor to the foregrounds' bandpowers.

    M = 2 (lensing + foregrounds + noise)² / modes, 1 / σ² = Σ tensor² / M, r = σ² Σ foregrounds · tensor / M.
    `lensing` is what delensing leaves, and `modes` is (2l + 1) · f_sky · Δl.
    """
    weight = modes / (2 * (lensing + foregrounds + noise) ** 2)
    variance = 1 / float(np.sum(weight * tensor**2))
    r, sigma_r = variance * float(np.sum(weight * tensor * foregrounds)), math.sqrt(variance)
    return Fit(r, sigma_r, gaussian_upper_95(r, sigma_r))
