"""Signs of residual foregrounds that need no knowledge of the true sky."""

import math

from cmilc_hpc.likelihood.base import Fit

# Conventions: by chance, a clean sky fails the first 0.5% of the time, and a Gaussian shift the second 0.3%.
SMALLEST_PTE = 0.005
LARGEST_SHIFT = 3.0
# Empirical, not derived. With it, at most 2% of the skies of docs/validation.md#data get a warning.
LEAST_SHIFT_VARIANCE = 0.15


def probability_to_exceed(chi2: float, dof: int) -> float:
    """Return the chance of a larger χ²."""
    from scipy.special import chdtrc  # Planning imports this module, and need not pay for scipy.

    return float(chdtrc(dof, chi2)) if dof else 1.0


def shift(first: Fit, second: Fit) -> float:
    """Return first.r − second.r, in units of the scatter that noise alone would give it.

    If one fit is the best use of data that the other uses less well, that variance is the difference of theirs.
    Neither is quite the best, and two fits of equal variance still differ, so a fraction of the larger one is added:
    the scatter is sqrt(|σ₁² − σ₂²| + LEAST_SHIFT_VARIANCE · max σ²).
    """
    variances = first.sigma_r**2, second.sigma_r**2
    return (first.r - second.r) / math.sqrt(abs(variances[0] - variances[1]) + LEAST_SHIFT_VARIANCE * max(variances))


def warnings(pte: float, mask_shift: float, method_shift: float) -> list[str]:
    """Return the names of the tests that a fit fails."""
    failed = {
        "poor fit": pte < SMALLEST_PTE,
        "r changes with the mask": abs(mask_shift) > LARGEST_SHIFT,
        "r changes with the method": abs(method_shift) > LARGEST_SHIFT,
    }
    return [name for name, fails in failed.items() if fails]
