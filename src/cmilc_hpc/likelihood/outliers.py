"""Finding the realisations of a suite that cannot be draws from the same distribution as the rest."""

import numpy as np

from cmilc_hpc.common import Array

# A convention: a Gaussian exceeds this once in a thousand million draws.
OUTLIER_SIGMAS = 6
# A Gaussian's standard deviation over its median absolute deviation.
SIGMA_PER_MAD = 1.4826


def _pulls(values: Array, least_sigma: Array | float) -> Array:
    """Return the distances from the median along axis 0, in units of a scatter that outliers cannot inflate."""
    offsets = values - np.median(values, axis=0)
    return offsets / np.maximum(SIGMA_PER_MAD * np.median(np.abs(offsets), axis=0), least_sigma)


def outliers(powers: Array, sigma: Array, level: Array) -> Array:
    """Say which realisations lie far from the others in one bin, or in all bins together.

    `sigma` is the error of a Gaussian sky whose power is `level`. It is the floor of the scatter, which a few
    realisations measure poorly. A bandpower of few modes has a long tail, but its cube root is nearly Gaussian
    (Wilson and Hilferty 1931), so each bin's limit is ((1 + n ε / 3)³ − 1) / ε sigmas, for
    n = OUTLIER_SIGMAS and ε = sigma / level.

    Shapes: powers (realisation, bin), sigma and level (bin) → (realisation).
    """
    relative_sigma = sigma / level
    limits = ((1 + OUTLIER_SIGMAS * relative_sigma / 3) ** 3 - 1) / relative_sigma
    over_limit = _pulls(powers, sigma) / limits
    joint_pulls = _pulls(over_limit.sum(axis=1) / np.sqrt(len(limits)), 1 / OUTLIER_SIGMAS)
    return np.any(np.abs(over_limit) > 1, axis=1) | (np.abs(joint_pulls) > OUTLIER_SIGMAS)
