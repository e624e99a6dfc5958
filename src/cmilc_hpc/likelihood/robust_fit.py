"""The fit of the method `robust`, its test of the residuals, and its verdict. `spectra/robust.py` has its maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import Fit
from cmilc_hpc.likelihood.delensing import LEAST_POWER_LEFT, smooth_share
from cmilc_hpc.likelihood.diagnostics import probability_to_exceed
from cmilc_hpc.likelihood.quasi import CrossFit, CrossModel, fit_cross
from cmilc_hpc.spectra.crosses import MapPair, mode_covariance
from cmilc_hpc.spectra.robust import RobustBandpowers, RobustEstimator

# With fewer channels, nulling the dust's index doubles sigma_r, and NILC's `marginal` is the better estimate.
LEAST_CROSSED_CHANNELS = 7
# The two maps may share this part of the residual by which they differ, with either sign, in all bins alike.
SHARED_RESIDUAL = 0.05
# In a bin of ν modes their residuals also align by chance. That is a bias, since the Galaxy is the same in every
# realisation, so it counts as this many times residual / √ν. Both were tuned with the priors of the local pivots.
CHANCE_ALIGNMENT = 2.0
# The residuals are tested from this l on. Below it, the fit leaves out by itself any bin that they fill.
TESTED_LMIN = 30
# The largest `disagreement` that passes. Tuned: it was up to 6 on skies with a bias under 0.6 sigma_r, and over 11 on
# those with a bias over 2 sigma_r.
LARGEST_DISAGREEMENT = 10.0
# Conventions: the sigmas of a detection, and the least probability of the fit's χ².
DETECTION_SIGMAS, SMALLEST_PTE = 3.0, 0.001


@dataclass(frozen=True)
class RobustTheory:
    """What all realisations are fitted with.

    Attributes:
        centres: (bin), the mean multipoles.
        lensing, tensor: (bin), the D_l of the lensed CMB and of r = 1, in uK_CMB².
        modes: (bin, bin), the `mode_covariance`.
    """

    centres: Array
    lensing: Array
    tensor: Array
    modes: Array

    @classmethod
    def of(cls, estimator: RobustEstimator, transfer: Array | float = 1.0) -> "RobustTheory":
        """Return the theory through an estimator's windows, and through the `transfer`, (2, bin), of any footprint."""
        lensing, tensor = estimator.theory @ estimator.master.windows.T * transfer
        centres = (estimator.edges[:-1] + estimator.edges[1:] - 1) / 2
        return cls(centres, lensing, tensor, mode_covariance(estimator.master))


@dataclass(frozen=True)
class RobustResult:
    """The `fit` of the bandpowers `cross`, (bin), by the `model`, and the maps' `disagreement`."""

    fit: CrossFit
    cross: Array
    model: CrossModel
    disagreement: float

    @property
    def pte(self) -> float:
        """Return the chance of a larger χ² of the fit."""
        return probability_to_exceed(self.fit.chi2, self.fit.dof)

    @property
    def failures(self) -> list[str]:
        """Return the tests that fail, in words."""
        failed = {
            "the maps differ by too large a residual": self.disagreement > LARGEST_DISAGREEMENT,
            "poor fit": self.pte < SMALLEST_PTE,
        }
        return [name for name, fails in failed.items() if fails]


def verdict(fit: Fit, failures: Sequence[str]) -> Literal["limit", "detection", "untrusted"]:
    """Return what may be claimed of a fit, given the tests that it failed."""
    if failures:
        return "untrusted"
    return "detection" if fit.r >= DETECTION_SIGMAS * fit.sigma_r else "limit"


def measured_delensing(
    lensed: RobustBandpowers, delensed: RobustBandpowers, theory: RobustTheory
) -> tuple[Array, Array]:
    """Return the share of the lensing that a template is expected to remove, (bin), and its covariance."""
    if not np.any(delensed.coverage):
        return delensed.coverage, np.zeros_like(theory.modes)
    return smooth_share(
        measured=(lensed.debiased.cross - delensed.debiased.cross) / theory.lensing,
        power_left=np.maximum(delensed.debiased.total[:, 0, 1] / theory.lensing, LEAST_POWER_LEFT),
        coverage=delensed.coverage,
        ell=theory.centres,
        lensing_covariance=2 * theory.modes,
    )


def disagreement(pair: MapPair, model: CrossModel, centres: Array) -> float:
    """Return the r that the difference of two maps would fake, over the sigma_r of maps with no residual.

    It is Tᵀ Σ⁻¹ D / √(Tᵀ Σ⁻¹ T) in the bins from `TESTED_LMIN`, or in the last. D is the splits' cross-spectrum of the
    difference, which holds no CMB. Σ is made of the theory's lensing and the splits' differences, so r enters neither.
    """
    tested = centres >= min(TESTED_LMIN, centres[-1])
    scale = np.sqrt(MapPair(pair.noise, pair.noise).with_signal(model.lensing).mode_variance)
    covariance = (model.modes * np.outer(scale, scale))[np.ix_(tested, tested)]
    weights = np.linalg.solve(covariance, model.tensor[tested])
    return float(weights @ pair.disagreement[tested] / np.sqrt(weights @ model.tensor[tested]))


def fit_robust(
    measured: RobustBandpowers, theory: RobustTheory, lensing: Array | float = 1.0, uncertainty: Array | float = 0.0
) -> RobustResult:
    """Fit r to the cross-spectrum of the two maps, and test it.

    The covariance gains D_b D_c (SHARED_RESIDUAL² + CHANCE_ALIGNMENT² K_bc), for the `mode_covariance` K, and the
    power D of the maps' difference less its scatter from noise. So bins count less where the residuals are large.

    `lensing` is the amplitude of the lensing that is left, in all bins or in each. `uncertainty` is its covariance: a
    matrix (bin, bin), or one variance of an amplitude common to all bins, which is then marginalised.
    """
    as_measured = MapPair(measured.total, measured.noise)  # The maps' gains differ, and would leave CMB in D.
    noise_scatter = 2 * (measured.noise @ [1, -1] @ [1, -1]) * np.sqrt(theory.modes.diagonal())
    residual = np.maximum(as_measured.disagreement - noise_scatter, 0)
    extra = np.outer(residual, residual) * (SHARED_RESIDUAL**2 + CHANCE_ALIGNMENT**2 * theory.modes)
    extra += uncertainty * np.outer(theory.lensing, theory.lensing)
    model = CrossModel(lensing * theory.lensing, measured.tensor_response[:, 0, 1] * theory.tensor, theory.modes, extra)
    pair = measured.debiased
    return RobustResult(fit_cross(pair, model), pair.cross, model, disagreement(as_measured, model, theory.centres))
