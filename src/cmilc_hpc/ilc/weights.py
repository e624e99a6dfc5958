"""The constrained minimum-variance weights, with the equation numbers of Remazeilles, Rotti & Chluba (2021)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc.covariance import SINGULAR

TOLERANCE = 1e-7


class ConstraintError(Exception):
    """One method's constraints cannot be met. Other methods are not affected."""


@contextmanager
def failing_together(comm: Communicator) -> Iterator[None]:
    """Raise ConstraintError on every rank if a solve fails on any, or their collective calls would part ways."""
    error = ""
    try:
        yield
    except (ConstraintError, np.linalg.LinAlgError) as failure:
        error = str(failure)
    if error := max(comm.collect(error)):
        raise ConstraintError(error)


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


def constrained_weights(factor: Array, mixing: Array, response: Array) -> Array:
    """Return the weights of least variance that meet Aᵀ w = e, for each column e of `response`.

    w = C⁻¹ A (Aᵀ C⁻¹ A)⁻¹ e, with C = factor · factorᵀ (Eqs. 18 and 31, and Eq. 12 if A is the CMB alone).

    Shapes: factor (pixel, channel, channel), mixing (channel, constraint), response (constraint, column)
    → (pixel, channel, column).
    """
    c_inv_a = cholesky_solve(factor, mixing[None])
    return c_inv_a @ np.linalg.solve(mixing.T @ c_inv_a, response[None])


def _unit_responses(factor: Array, mixing: Array) -> Array:
    """Return W, whose column k passes spectrum k alone. With A = QR, Aᵀ W = 1 is the far milder Qᵀ W = R⁻ᵀ."""
    q, r = np.linalg.qr(mixing)
    if np.any(np.abs(np.diag(r)) < 1e-12 * np.linalg.norm(mixing, axis=0)):
        raise ConstraintError("these channels cannot tell the constrained spectra apart; null fewer moments")
    return constrained_weights(factor, q, np.linalg.inv(r.T))


def channel_weights(
    factor: Array, whitener: Array, mixing: Array, *, fractions: Sequence[float] = (), c_inv_probes: Array | None = None
) -> Array:
    """Return the weights that keep column 0 of `mixing` and null the others, and their derivative by each probe.

    They are solved for the whitened channels, whitener · d, whose covariance is C = factor · factorᵀ. The last
    len(fractions) columns lose only that fraction of the response that the weights would have without them.

    A probe u in the CMB adds a cᵀ + c aᵀ to C, with c = ⟨u d⟩. Then δw = −(1 − W Aᵀ) C⁻¹ c: it is −C⁻¹ c, less
    the weights with the same responses. `c_inv_probes` is C⁻¹ c, as (pixel, channel, probe).

    Shapes: factor (pixel, channel, channel), mixing (channel, constraint) → (pixel, channel, 1 + probe).
    """
    if not np.all(np.isfinite(mixing)) or not np.all(np.any(mixing, axis=0)):
        raise ConstraintError("a moment's spectrum is zero or infinite in these channels; check the pivots")
    sizes = np.abs(mixing).max(axis=0)
    mixing = mixing / sizes
    white, nulled = whitener @ mixing, mixing.shape[1] - len(fractions)
    unit_responses = _unit_responses(factor, white[:, :nulled])
    weights = np.zeros((*factor.shape[:2], 1))
    if c_inv_probes is not None:
        weights = np.concatenate([weights, -c_inv_probes], axis=-1)
    target = np.zeros((nulled, weights.shape[-1]))
    target[0, 0] = 1
    for _ in range(2):  # Iterative refinement: the second pass removes the rounding error of the first.
        weights += unit_responses @ (target - white[:, :nulled].T @ weights)
    if fractions:
        removed = np.concatenate([np.zeros(nulled), fractions])
        weights -= _unit_responses(factor, white) @ (removed[:, None] * (white.T @ weights))
    weights = whitener.T @ weights
    _check(weights[..., 0], mixing[:, :nulled])
    return weights / sizes[0]


def _check(weights: Array, mixing: Array) -> None:
    """Check wᵀA = eᵀ (Eq. 16): for what is kept against 1, and for a moment against the terms that have to cancel."""
    error = weights @ mixing
    error[:, 0] -= 1
    error[:, 1:] /= np.maximum(np.abs(weights) @ np.abs(mixing[:, 1:]), 1e-6)
    if not np.all(np.abs(error) < TOLERANCE):
        worst = np.abs(error).max()
        raise ConstraintError(f"the weights miss their constraints by {worst:.1e}; null fewer moments")
