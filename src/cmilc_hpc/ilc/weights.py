"""The constrained minimum-variance weights, with the equation numbers of Remazeilles, Rotti & Chluba (2021)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc.covariance import SINGULAR

# A numerical guard: a method fails if its weights miss a constraint by this, about the rounding of single precision.
TOLERANCE = 1e-7
# A numerical guard: a spectrum is a combination of the others if they leave less than this share of its norm.
LEAST_INDEPENDENT_SHARE = 1e-12
# A numerical guard: the terms that cancel in a moment's constraint are taken to be no smaller than this.
LEAST_CANCELLING_TERMS = 1e-6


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
    """Return each pixel's lower triangular L, with C = L Lᵀ. Both are (pixel, channel, channel)."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise CmilcError(f"{SINGULAR} A smaller needlets.ilc_bias may also help.") from None


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Return C⁻¹ · right, with C = factor · factorᵀ, by forward and back substitution in all pixels at once.

    Shapes: factor (pixel, n, n), right (pixel or 1, n, column) → (pixel, n, column).
    """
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
    """Return W = C⁻¹ A (Aᵀ C⁻¹ A)⁻¹, (pixel, channel, constraint), whose column k passes spectrum k and nulls the rest.

    With A = QR, the constraints Aᵀ W = 1 become Qᵀ W = R⁻ᵀ, which is far better conditioned.
    """
    q, r = np.linalg.qr(mixing)
    if np.any(np.abs(np.diag(r)) < LEAST_INDEPENDENT_SHARE * np.linalg.norm(mixing, axis=0)):
        raise ConstraintError("these channels cannot tell the constrained spectra apart; null fewer moments")
    return constrained_weights(factor, q, np.linalg.inv(r.T))


def channel_weights(
    factor: Array, whitener: Array, mixing: Array, *, fractions: Sequence[float] = (), c_inv_probes: Array | None = None
) -> Array:
    """Return the weights that keep column 0 of `mixing` and null the others, and their derivative by each probe.

    They are solved for the whitened channels, whitener · d, whose covariance is C = factor · factorᵀ. The last
    len(fractions) columns lose only that fraction of the response that the weights would have without them.

    The weights are those of Eq. 31. A probe u in the CMB adds a cᵀ + c aᵀ to C, with c = ⟨u d⟩. They then change by
    δw = −(1 − W Aᵀ) C⁻¹ c, which is (10) of docs/method.md: −C⁻¹ c, less the weights with the same responses.
    `c_inv_probes` is C⁻¹ c, as (pixel, channel, probe).

    Shapes: factor (pixel, channel, channel), mixing (channel, constraint) → (pixel, channel, 1 + probe).
    """
    if not np.all(np.isfinite(mixing)) or not np.all(np.any(mixing, axis=0)):
        raise ConstraintError("a moment's spectrum is zero or infinite in these channels; check the pivots")
    column_peaks = np.abs(mixing).max(axis=0)
    mixing = mixing / column_peaks
    whitened_mixing = whitener @ mixing
    exact_count = mixing.shape[1] - len(fractions)
    exact_mixing = whitened_mixing[:, :exact_count]
    unit_responses = _unit_responses(factor, exact_mixing)
    # Start w at 0 and each δw at −C⁻¹ c. Then add what brings their responses to the target: e for w, and 0 for δw.
    weights = np.zeros((*factor.shape[:2], 1))
    if c_inv_probes is not None:
        weights = np.concatenate([weights, -c_inv_probes], axis=-1)
    target = np.zeros((exact_count, weights.shape[-1]))
    target[0, 0] = 1
    for _ in range(2):  # Iterative refinement: the second pass removes the rounding error of the first.
        weights += unit_responses @ (target - exact_mixing.T @ weights)
    if fractions:
        removed = np.concatenate([np.zeros(exact_count), fractions])
        weights -= _unit_responses(factor, whitened_mixing) @ (removed[:, None] * (whitened_mixing.T @ weights))
    weights = whitener.T @ weights
    _check_constraints(weights[..., 0], mixing[:, :exact_count])
    return weights / column_peaks[0]


def _check_constraints(weights: Array, mixing: Array) -> None:
    """Raise ConstraintError unless wᵀA = eᵀ (Eq. 16). A moment's error is relative to the terms that must cancel."""
    error = weights @ mixing
    error[:, 0] -= 1
    error[:, 1:] /= np.maximum(np.abs(weights) @ np.abs(mixing[:, 1:]), LEAST_CANCELLING_TERMS)
    if not np.all(np.abs(error) < TOLERANCE):
        worst = np.abs(error).max()
        raise ConstraintError(f"the weights miss their constraints by {worst:.1e}; null fewer moments")
