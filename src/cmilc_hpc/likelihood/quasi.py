"""A likelihood of r from the cross-spectrum of two maps, which holds in bins of few modes.

It is the quasi-likelihood of Wedderburn (1974), whose slope is that of a Gaussian with the covariance of each r:

    d ln L / dr = Tᵀ Σ(r)⁻¹ (C − S(r)),

for the bandpowers C, their model S, and those of tensors T. The slope is linear in C, so it is zero on average at the
true r, however skewed C is. Where the CMB dominates both maps, Σ ∝ S², and L is the exact likelihood of a χ² variable.
Where their own residuals and noise dominate, it is the Gaussian. A negative C needs no offset.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import Fit
from cmilc_hpc.spectra.channels import CmbBandpowers
from cmilc_hpc.spectra.crosses import MapPair

# The grid of r is even in arcsinh((r − best) / sigma_r), so that it resolves the peak and reaches into the tail, which
# few modes make long.
GRID_SIGMAS = np.sinh(np.linspace(-6, 6, 241))
# The fit has settled when a refit moves r by this many sigmas. Each moves it half way, which damps any oscillation.
REFIT_TOLERANCE, MOST_REFITS = 1e-4, 100
# A free amplitude of lensing has a Gaussian prior of this width, which is flat for any data. It settles in a few fits.
FREE_LENSING_SIGMA, LENSING_REFITS = 30.0, 3


@dataclass(frozen=True)
class CrossModel:
    """What the bandpowers of a `MapPair` are fitted with. All are D_l in uK_CMB².

    Attributes:
        lensing: (bin), those of the lensed CMB.
        tensor: (bin), their response to r = 1.
        modes: (bin, bin), the `mode_covariance`.
        extra: (bin, bin), the covariance of any error of the model.
        removed: (bin), the amplitude of lensing that a template is expected to remove.
        pooling: (bin, bin), any `noise_pooling`.
    """

    lensing: Array
    tensor: Array
    modes: Array
    extra: Array
    removed: Array | float = 0.0
    pooling: Array | None = None

    def lensing_left(self, amplitude: float) -> Array:
        """Return the bandpowers of lensing of this amplitude, after delensing."""
        return (amplitude - self.removed) * self.lensing

    def covariance(self, expected: MapPair) -> Array:
        """Return Σ, (bin, bin), of the cross-spectrum of maps that have these bandpowers."""
        scale = np.sqrt((expected if self.pooling is None else expected.pooled(self.pooling)).mode_variance)
        return self.modes * np.outer(scale, scale) + self.extra


@dataclass(frozen=True)
class CrossFit(Fit):
    """A fit, with its goodness and its whole likelihood.

    Attributes:
        lensing: Its amplitude.
        covariance: (bin, bin), that of the bandpowers at the best fit.
        to_r: (bin), the change of r for a unit change of each bandpower.
        trials, log_likelihood: Values of r, negative ones too, and ln L with a peak of 0. A sampler interpolates them.
        r_grid, posterior: The density of r, with a flat prior on r ≥ 0.
    """

    lensing: float
    chi2: float
    dof: int
    covariance: Array
    to_r: Array
    trials: Array
    log_likelihood: Array
    r_grid: Array
    posterior: Array


def _integral(values: Array, grid: Array) -> Array:
    """Return the trapezoid rule's integral from the grid's start to each of its points."""
    return np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(grid)))


def _posterior(trials: Array, log_likelihood: Array) -> dict[str, Any]:
    """Return the parts of a `CrossFit` that follow from ln L on a grid of r."""
    r_grid, log_posterior = trials[trials >= 0], log_likelihood[trials >= 0]
    posterior = np.exp(log_posterior - log_posterior.max())
    cumulative = _integral(posterior, r_grid)
    return {
        "upper_95": float(np.interp(0.95 * cumulative[-1], cumulative, r_grid)),
        "trials": trials,
        "log_likelihood": log_likelihood - log_likelihood.max(),
        "r_grid": r_grid,
        "posterior": posterior / cumulative[-1],
    }


def fit_cross(pair: MapPair, model: CrossModel, *, lensing: float = 1.0, marginalise: bool = False) -> CrossFit:
    """Fit r, which may come out negative. Below r = 0 the covariance is that of r = 0.

    sigma_r is (Tᵀ Σ⁻¹ T)^(−1/2) at the best fit. The amplitude of `lensing` is fixed, or is marginalised by adding its
    prior to Σ.
    """
    if not marginalise:
        return _fit_r(pair, model, lensing)
    prior = FREE_LENSING_SIGMA**2 * np.outer(model.lensing, model.lensing)
    for _ in range(LENSING_REFITS):
        fit = _fit_r(pair, replace(model, extra=model.extra + prior), max(lensing, 0))
        deviations = pair.cross - model.lensing_left(fit.lensing) - fit.r * model.tensor
        lensing = fit.lensing + FREE_LENSING_SIGMA**2 * float(
            model.lensing @ np.linalg.solve(fit.covariance, deviations)
        )
    return replace(fit, lensing=lensing, dof=fit.dof - 1, covariance=fit.covariance - prior)


def _fit_r(pair: MapPair, model: CrossModel, lensing: float) -> CrossFit:
    excess, fiducial = pair.cross - model.lensing_left(lensing), 0.0
    for _ in range(MOST_REFITS):
        expected = pair.given(np.maximum(model.lensing_left(lensing), 0) + fiducial * model.tensor)
        covariance = model.covariance(expected)
        weights = np.linalg.solve(covariance, model.tensor)
        sigma_r = float(weights @ model.tensor) ** -0.5
        r = float(weights @ excess) * sigma_r**2
        if abs(max(r, 0) - fiducial) < REFIT_TOLERANCE * sigma_r:
            break
        fiducial = (fiducial + max(r, 0)) / 2

    def slope(trial: float) -> float:
        at_trial = model.covariance(expected.with_signal((max(trial, 0) - fiducial) * model.tensor))
        return float(np.linalg.solve(at_trial, model.tensor) @ (excess - trial * model.tensor))

    trials = np.union1d(max(r, 0) + sigma_r * GRID_SIGMAS, [0.0])
    log_likelihood = _integral(np.array([slope(trial) for trial in trials]), trials)
    deviations = excess - r * model.tensor
    at_zero = model.covariance(expected.with_signal(-fiducial * model.tensor))
    return CrossFit(
        r=r,
        sigma_r=sigma_r,
        sigma_r_at_zero=float(np.linalg.solve(at_zero, model.tensor) @ model.tensor) ** -0.5,
        lensing=lensing,
        chi2=float(deviations @ np.linalg.solve(covariance, deviations)),
        dof=len(excess) - 1,
        covariance=covariance,
        to_r=weights * sigma_r**2,
        **_posterior(trials, log_likelihood),
    )


def fit_gaussian(measured: CmbBandpowers, *, lensing: float = 1.0, marginalise: bool = False) -> CrossFit:
    """Fit r to bandpowers whose covariance is given, and is the same at every r. Then L is a Gaussian in r."""
    templates = np.array([measured.tensor, measured.lensing][: 1 + marginalise])
    weights = np.linalg.solve(measured.covariance, templates.T).T
    errors, excess = np.linalg.inv(weights @ templates.T), measured.cross - lensing * measured.lensing
    amplitudes = errors @ weights @ excess
    r, sigma_r, deviations = float(amplitudes[0]), float(np.sqrt(errors[0, 0])), excess - amplitudes @ templates
    # Far below r = 0, the posterior falls off on the scale sigma_r² / |r|.
    trials = np.union1d(max(r, 0) + sigma_r * GRID_SIGMAS / max(-r / sigma_r, 1), [0.0])
    return CrossFit(
        r=r,
        sigma_r=sigma_r,
        sigma_r_at_zero=sigma_r,
        lensing=lensing + float(amplitudes[1:].sum()),
        chi2=float(deviations @ np.linalg.solve(measured.covariance, deviations)),
        dof=len(excess) - len(templates),
        covariance=measured.covariance,
        to_r=errors[0] @ weights,
        **_posterior(trials, -0.5 * ((trials - r) / sigma_r) ** 2),
    )
