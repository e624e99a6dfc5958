"""Splits of the data, with independent noise, as their weighted mean and its differences from them."""

from collections.abc import Container, Mapping, Sequence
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


def own_weights(held: Container[str], weights: Sequence[float], names: Sequence[str] = SPLITS) -> dict[str, float]:
    """Return by name the weight of each split that a channel has, among the components that are `held`.

    The dataset's `weights` are for the channels that have all its splits. Any other weights its own equally, which
    leaves no noise bias whatever their depths.
    """
    own = [name for name in names[: len(weights)] if name in held]
    if len(own) == len(weights):
        return dict(zip(own, weights, strict=True))
    return {name: 1 / len(own) for name in own}


def missing_splits(held: Container[str], count: int) -> tuple[int, ...]:
    """Return the indices of those of `count` splits that a channel lacks. One that reads none lacks none."""
    missing = tuple(index for index in range(count) if SPLITS[index] not in held and NOISE_SPLITS[index] not in held)
    return missing if len(missing) < count else ()


def spread_differences(own: int, count: int) -> Array:
    """Return A, (count, own), which makes the dataset's `count` differences from a channel's `own`, which are fewer.

    Its rows have unit length, and AᵀA = count / own. So each difference still has the noise of the mean, and their mean
    power is exactly that of the channel's own. The first is the channel's first. The differences j and k are
    independent in this channel where (A Aᵀ)_jk = 0.

    A repeats the channel's differences, and mixes the last round by a harmonic frame if `own` does not divide `count`.
    """
    rounds, rest = divmod(count, own)
    if not rest:
        return np.tile(np.eye(own), (rounds, 1))
    angles = 2 * np.pi * np.outer(np.arange(own + rest), 1 + np.arange(own // 2)) / (own + rest)
    frame = np.hstack([2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles), np.ones((own + rest, own % 2))]) / own**0.5
    triangle = np.linalg.qr(frame.T).R
    return np.vstack([*[np.eye(own)] * (rounds - 1), triangle.T * np.sign(triangle[0, 0])])


def mean_and_differences(
    held: Mapping[str, Array], weights: Sequence[float], names: Sequence[str] = SPLITS
) -> tuple[Array, dict[str, Array]]:
    """Return the mean of a channel's splits, and by name each of the differences of a dataset with these `weights`."""
    own = own_weights(held, weights, names)
    splits, basis = [held[name] for name in own], split_basis(list(own.values()))
    rows = spread_differences(len(own) - 1, len(weights) - 1) @ basis[1:]
    return combine(basis[0], splits), dict(zip(DIFFERENCES, (combine(row, splits) for row in rows), strict=False))
