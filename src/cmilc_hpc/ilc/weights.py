"""The constrained minimum-variance weights."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.covariance import SINGULAR

TOLERANCE = 1e-7


class ConstraintError(Exception):
    """One method's constraints cannot be met. Other methods are not affected."""


def factorise(covariance: Array) -> Array:
    """Return the Cholesky factor of each pixel's covariance."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise CmilcError(f"{SINGULAR} A smaller needlets.ilc_bias may also help.") from None


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Return C⁻¹ · right, with C = factor · factorᵀ. Shapes: (pixel, n, n) and (pixel or 1, n, column)."""
    size = factor.shape[-1]
    x = np.broadcast_to(right, (len(factor), size, right.shape[-1])).copy()
    for i in range(size):
        x[:, i] = (x[:, i] - (factor[:, i, None, :i] @ x[:, :i])[:, 0]) / factor[:, i, i, None]
    for i in reversed(range(size)):
        x[:, i] = (x[:, i] - (factor[:, None, i + 1 :, i] @ x[:, i + 1 :])[:, 0]) / factor[:, i, i, None]
    return x


def constrained_weights(
    factor: Array,
    whitener: Array,
    mixing: Array,
    *,
    fractions: Sequence[float] = (),
    pulls: Array | None = None,
) -> Array:
    """Return the minimum-variance weights that keep column 0 of `mixing` and null the others.

    w = C⁻¹ A (Aᵀ C⁻¹ A)⁻¹ e, where the covariance of the whitened channels, whitener · d, is factor · factorᵀ.

    The last len(fractions) columns are nulled only in part: each loses that fraction of the response that the
    weights would have without them. `pulls` is C⁻¹ c for the whitened correlations c of some probes with the
    data. Each adds a column: the change of the weights when that probe is added to the CMB.

    Shapes: factor (pixel, channel, channel), mixing (channel, constraint) → (pixel, channel, 1 + probe).
    """
    if not np.all(np.isfinite(mixing)) or not np.all(np.any(mixing, axis=0)):
        raise ConstraintError("a moment's spectrum is zero or infinite in these channels; check the pivots")
    mixing = mixing / np.abs(mixing).max(axis=0)
    white = whitener @ mixing
    basis, triangle = np.linalg.qr(white)
    if np.any(np.abs(np.diag(triangle)) < 1e-12 * np.linalg.norm(white, axis=0)):
        raise ConstraintError("these channels cannot tell the constrained spectra apart; null fewer moments")
    directions = cholesky_solve(factor, basis[None])
    gram = basis.T @ directions

    def least_change(shift: Array) -> Array:
        """Return the weights of least variance whose responses to the first columns are `shift`."""
        n = shift.shape[-2]
        orthonormal = np.linalg.solve(triangle[:n, :n].T, np.eye(n)) @ shift
        return directions[..., :n] @ np.linalg.solve(gram[:, :n, :n], orthonormal)

    nulled = mixing.shape[1] - len(fractions)
    weights = np.zeros((*factor.shape[:2], 1))
    if pulls is not None:
        weights = np.concatenate([weights, -pulls], axis=-1)
    target = np.zeros((nulled, weights.shape[-1]))
    target[0, 0] = 1
    for _ in range(2):  # The second pass removes the rounding error of the first.
        weights += least_change(target - white[:, :nulled].T @ weights)
    if fractions:
        removed = np.concatenate([np.zeros(nulled), fractions])
        weights -= least_change(removed[:, None] * (white.T @ weights))
    weights = whitener.T @ weights
    _check(weights[..., 0], mixing[:, :nulled])
    return weights


def _check(weights: Array, mixing: Array) -> None:
    """Check |wᵀA − e|: for the CMB against 1, and for a moment against the terms that have to cancel."""
    error = weights @ mixing
    error[:, 0] -= 1
    error[:, 1:] /= np.maximum(np.abs(weights) @ np.abs(mixing[:, 1:]), 1e-6)
    if not np.all(np.abs(error) < TOLERANCE):
        worst = np.abs(error).max()
        raise ConstraintError(f"the weights miss their constraints by {worst:.1e}; null fewer moments")
