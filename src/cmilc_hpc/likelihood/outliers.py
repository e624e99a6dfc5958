"""Finding the realisations of a suite that cannot be draws from the same distribution as the rest."""

import numpy as np

from cmilc_hpc.common import Array

# A Gaussian passes this once in a thousand million draws.
OUTLIER_SIGMAS = 6
SIGMA_PER_MAD = 1.4826


def _pulls(values: Array, least_sigma: Array | float) -> Array:
    """Return the distances from the median along axis 0, in units of a scatter that outliers cannot inflate."""
    offsets = values - np.median(values, axis=0)
    return offsets / np.maximum(SIGMA_PER_MAD * np.median(np.abs(offsets), axis=0), least_sigma)


def outliers(powers: Array, sigma: Array, level: Array) -> Array:
    """Say which realisations lie far from the others in one bin, or in all bins together.

    `sigma` is the error of a Gaussian sky whose power is `level`. It is the floor of the scatter, which a few
    realisations measure poorly. A bandpower of few modes has a long tail, but its cube root is nearly Gaussian
    (Wilson and Hilferty 1931), and that sets each bin's limit.

    Shapes: powers (realisation, bin), sigma and level (bin) → (realisation).
    """
    pulls, relative = _pulls(powers, sigma), sigma / level
    limits = ((1 + OUTLIER_SIGMAS * relative / 3) ** 3 - 1) / relative
    in_limits = pulls / limits
    together = _pulls(in_limits.sum(axis=1) / np.sqrt(len(limits)), 1 / OUTLIER_SIGMAS)
    return np.any(np.abs(in_limits) > 1, axis=1) | (np.abs(together) > OUTLIER_SIGMAS)
