"""Splits of the data, with independent noise, as their weighted mean and its differences from them."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from cmilc_hpc.common import Array

MOST_SPLITS = 16  # A convention, which lets the components' names be listed.
SPLITS = tuple(f"split_{number}" for number in range(1, MOST_SPLITS + 1))
NOISE_SPLITS = tuple(f"noise_{name}" for name in SPLITS)
DIFFERENCES = ("split_difference", *(f"split_difference_{number}" for number in range(2, MOST_SPLITS)))


def combine(weights: Sequence[float], splits: Sequence[Array]) -> Array:
    """Return Σ weight · split, in the splits' own precision."""
    return reduce(np.add, (float(weight) * split for weight, split in zip(weights, splits, strict=True)))


def split_basis(weights: Sequence[float]) -> Array:
    """Return the (K, K) matrix from K splits s to their mean, Σ w s, and to K − 1 differences that hold no sky.

    If the `weights` w, which add up to 1, go as the inverse variances, then all K have independent noise of the mean's
    power: the rows are orthonormal in units of each split's noise. For equal weights, the mean's power less the
    differences' mean power is the mean of every pair's cross-spectrum, whatever the splits' depths.

    The first difference is between the odd and the even splits, so that it holds the noise of all of them.
    """
    root_weights = np.sqrt(np.array(weights, float))
    vectors = np.column_stack(
        [root_weights, root_weights * (-1) ** np.arange(len(root_weights)), np.eye(len(root_weights))[:, 2:]]
    )
    orthonormal, triangle = np.linalg.qr(vectors)
    # Rounded, so that two equal splits give (a ± b) / 2 to the last bit.
    return np.round((orthonormal * np.sign(triangle.diagonal())).T * root_weights, 14)
