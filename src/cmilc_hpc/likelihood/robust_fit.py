"""The fit of the method `robust`, and its test of the residuals. `spectra/robust.py` has its maps."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, Test
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.likelihood.delensing import LEAST_POWER_LEFT, smooth_share
from cmilc_hpc.likelihood.diagnostics import probability_to_exceed
from cmilc_hpc.likelihood.quasi import CrossFit, CrossModel, fit_cross
from cmilc_hpc.spectra.allowances import NOTHING_ALLOWED, Allowed
from cmilc_hpc.spectra.crosses import MapPair, mode_covariance
from cmilc_hpc.spectra.robust import RobustBandpowers

# With fewer channels, nulling the dust's index doubles sigma_r, and NILC's `marginal` is the better estimate.
LEAST_CROSSED_CHANNELS = 7
# So it is with more, if they are so shallow that nulling it raises the lensing plus noise by over this factor. That is
# 2.1 for LiteBIRD, and 4.3 to 4.7 for the Simons Observatory, with or without the channels of Planck or CCAT.
LARGEST_INDEX_COST = 3.0
# NILC with the covariance of the masked sky. It stands for NILC where the channels may be of several surveys.
DEEP_NILC = "NILC_deep"
# The two maps may share this part of the residual by which they differ, with either sign, in all bins alike.
# Tuned with the priors of the local pivots.
SHARED_RESIDUAL = 0.05
# The residuals are tested from this l on. Below it, the fit leaves out by itself any bin that they fill.
TESTED_LMIN = 30
# The largest `disagreement` that passes. Tuned: ordinary skies reach 6 on average, and skies whose spectra vary several
# times as widely pass 10 before their bias reaches 2 sigma_r.
LARGEST_DISAGREEMENT = 10.0
# A convention: the least probability of the fit's χ².
SMALLEST_PTE = 0.001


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
    def of(cls, theory: MaskedTheory) -> "RobustTheory":
        """Return the fitted bins of the theory, through the windows and any footprint. No l below the first is used."""
        master, fitted = theory.estimator.master, theory.fitted
        kept = theory.spectra[:, : master.lmax + 1] * (np.arange(master.lmax + 1) >= theory.binning.lmin)
        lensing, tensor = (kept @ master.windows.T * theory.estimator.transfer)[:, fitted]
        return cls(theory.binning.centres[fitted], lensing, tensor, mode_covariance(master)[np.ix_(fitted, fitted)])


@dataclass(frozen=True)
class RobustResult:
    """The `fit` of the bandpowers `cross`, (bin), by the `model`, and the maps' `disagreement`.

    `shared_residual` is the part of sigma_r that allows for a residual which both maps hold in all bins alike.
    """

    fit: CrossFit
    cross: Array
    model: CrossModel
    disagreement: float
    shared_residual: float = 0.0

    @property
    def residual_test(self) -> Test:
        """Return the test of the residuals, which cannot see r."""
        size = f"{self.disagreement:z.1f}, of {LARGEST_DISAGREEMENT:g} allowed"
        return Test("the residuals, by the difference of two maps", size, self.disagreement <= LARGEST_DISAGREEMENT)


def goodness_test(chi2: float, dof: int) -> Test:
    """Return the test of a fit's χ²."""
    if not dof:
        return Test("the goodness of fit", "too few bins", None)
    pte = probability_to_exceed(chi2, dof)
    return Test("the goodness of fit", f"p = {pte:.2g}", pte >= SMALLEST_PTE)


def calibration_costs(responses: Array, to_r: Array) -> Array:
    """Return the rms change of r, (error), for Gaussian errors. `responses`, (bin, error, sign), are those to ±1 sigma.

    r changes by a x + b x² for an error of x sigmas, whose mean square is a² + 3 b².
    """
    up, down = np.tensordot(to_r, responses, 1).T
    return np.hypot(up - down, 3**0.5 * (up + down)) / 2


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


def disagreement(pair: MapPair, model: CrossModel, centres: Array, lensing_left: Array) -> float:
    """Return the r that the difference of two maps would fake, over the sigma_r of maps with no residual.

    It is Tᵀ Σ⁻¹ D / √(Tᵀ Σ⁻¹ T) in the bins from `TESTED_LMIN`, or in the last. D is the splits' cross-spectrum of the
    difference, which holds no CMB. Σ is made of the theory's lensing and the splits' differences, so r enters neither.
    """
    tested = centres >= min(TESTED_LMIN, centres[-1])
    scale = np.sqrt(MapPair(pair.noise, pair.noise).with_signal(lensing_left).mode_variance)
    covariance = (model.modes * np.outer(scale, scale))[np.ix_(tested, tested)]
    weights = np.linalg.solve(covariance, model.tensor[tested])
    return float(weights @ pair.disagreement[tested] / np.sqrt(weights @ model.tensor[tested]))


def few_modes_variance(pair: MapPair, modes: Array) -> Array:
    """Return what a bandpower's variance lacks, (bin), if it is made of powers measured on ν = 1 / `modes` modes.

    The inverse of such a power is too high by 2 / ν on average. So the terms that are products of two such powers, with
    no CMB, are raised by 4 / ν of themselves: that of what each map alone holds, and those of the noise.
    """
    (first, shared), (_, second) = pair.total.transpose(1, 2, 0)
    of_noise = MapPair(pair.noise, pair.noise).mode_variance
    return 4 * modes**2 * (np.abs((first - shared) * (second - shared)) + of_noise)


def fit_robust(
    measured: RobustBandpowers,
    theory: RobustTheory,
    *,
    lensing: float = 1.0,
    marginalise: bool = False,
    removed: Array | float = 0.0,
    uncertainty: Array | float = 0.0,
    allowed: Allowed = NOTHING_ALLOWED,
    r_variance: float = 0.0,
) -> RobustResult:
    """Fit r to the cross-spectrum of the two maps, and test it.

    The covariance gains D_b D_c (SHARED_RESIDUAL² + K_bc), for the `mode_covariance` K, and the power D of the maps'
    difference less its scatter from noise. The second term is for residuals that align by chance. So bins count less
    where the residuals are large. It also gains the `few_modes_variance`.

    The amplitude of `lensing` is fixed or marginalised. A template has `removed` some of it, (bin), and `uncertainty`,
    (bin, bin), is the covariance of that. What is `allowed` for is taken off. An `r_variance` adds to sigma_r².
    """
    as_measured = MapPair(measured.total, measured.noise)  # The maps' gains differ, and would leave CMB in D.
    noise_scatter = 2 * (measured.noise @ [1, -1] @ [1, -1]) * np.sqrt(theory.modes.diagonal())
    residual = np.maximum(as_measured.disagreement - noise_scatter, 0)
    extra = np.outer(residual, residual) * (SHARED_RESIDUAL**2 + theory.modes)
    extra += np.diag(few_modes_variance(as_measured, theory.modes.diagonal()))
    extra += uncertainty * np.outer(theory.lensing, theory.lensing) + allowed.covariance
    tensor, pair = measured.tensor_response[:, 0, 1] * theory.tensor, measured.debiased.with_signal(-allowed.total)
    model = CrossModel(theory.lensing, tensor, theory.modes, extra + r_variance * np.outer(tensor, tensor), removed)
    fit = fit_cross(pair, model, lensing=lensing, marginalise=marginalise)
    size = disagreement(as_measured, model, theory.centres, np.maximum(model.lensing_left(lensing), 0))
    return RobustResult(fit, pair.cross, model, size, SHARED_RESIDUAL * float(fit.to_r @ residual))
