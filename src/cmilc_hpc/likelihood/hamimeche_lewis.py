"""The likelihood of r from the cross-spectrum of the cleaned splits.

It is that of Hamimeche and Lewis (2008), with an offset in place of the noise bias that a cross-spectrum lacks.
Bandpowers are D_l in uK_CMB². Numbers in brackets are equations of docs/method.md, which derives them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import Fit, MaskedTheory
from cmilc_hpc.spectra.splits import CrossSpectrum
from cmilc_hpc.sphere import sht

# Noise can take x to 0 or below, where g(x) has no value. The x at which g turns into a line is a guard, not derived.
LEAST_RATIO = 0.05
SLOPE_AT_LEAST_RATIO = 9.4  # g′(x) = (1 − 1 / x) / g(x) = 9.39 there.
# Numerical guards, which keep x finite. The noise is at least the first times the lensing. The second is the floor of
# the offset as a share of the signal, and of the model as a share of the offset.
LEAST_NOISE, POSITIVE_FLOOR = 1e-9, 1e-3
# A guard on (16), which is of first order: it may change the measured noise by this factor at most.
LARGEST_NOISE_FACTOR = 2.0
# The posterior's grid, in sigmas from the best fit. It reaches further above r, where the variance grows with r.
SIGMAS_BELOW, SIGMAS_ABOVE, R_POINTS = 8, 12, 401
LENSING_SIGMAS = np.linspace(-6, 6, 49)
# The fiducial model has settled when it moves by about this many sigmas. A fit fails if that takes more refits.
REFIT_TOLERANCE, MOST_REFITS = 1e-5, 40


class ConvergenceError(Exception):
    """No model was found that is the best fit under its own covariance."""


@dataclass(frozen=True)
class BandpowerModel:
    """The theory in the fitted bins, and what their covariance needs.

    Attributes:
        centres: (bin), the mean multipoles.
        lensing: (bin), the bandpowers of the lensed CMB.
        tensor: (bin), those of tensors of r = 1.
        white: (bin), those of C_l = 1.
        masked_spectra: (3, l), the same three as C_l, seen through the beam and the mask.
        decoupling: (bin, l), which turns a masked spectrum into bandpowers.
        kernel: (l, l), the coupling Ξ of the squared mask.
        removed: (bin), the amplitude of lensing that a template is expected to remove.
    """

    centres: Array
    lensing: Array
    tensor: Array
    white: Array
    masked_spectra: Array
    decoupling: Array
    kernel: Array
    removed: Array

    @classmethod
    def of(cls, theory: MaskedTheory) -> "BandpowerModel":
        """Return the model of one mask's fitted bins."""
        lmax, fitted, master = theory.analysis.lmax, theory.fitted, theory.estimator.master
        if (squared_spectrum := theory.estimator.squared_spectrum) is None:  # It is stored only where there are splits.
            squared_mask = master.masked(master.mask_alm, min(2 * lmax, 2 * sht.lmax_of(master.mask_alm)))
            squared_spectrum = sht.cross_spectrum(squared_mask, squared_mask)
        ell = np.arange(lmax + 1)
        white = np.where(ell >= 2, 1.0, 0.0)
        coupling = sht.coupling_kernel(sht.cross_spectrum(master.mask_alm, master.mask_alm), lmax) * (2 * ell + 1)
        mean_squared_mask = coupling[lmax // 4].sum()  # Any row far from lmax adds up to this.
        # The narrow-kernel approximation holds best for spectra that have been through the mask once.
        beamed = np.vstack([theory.spectra, white]) * theory.analysis.output_beam() ** 2
        return cls(
            centres=theory.binning.centres[fitted],
            lensing=theory.bandpowers[0, fitted],
            tensor=theory.bandpowers[1, fitted],
            white=master.windows[fitted] @ white,
            masked_spectra=beamed @ coupling.T / mean_squared_mask,
            decoupling=master.decoupling[fitted],
            kernel=sht.coupling_kernel(squared_spectrum, lmax),
            removed=np.zeros(np.sum(fitted)),
        )

    def _masked_noise(self, noise: Array) -> Array:
        """Return the C_l of noise with these bandpowers, seen through the mask: (bin) → (l)."""
        masked_white = self.masked_spectra[2]
        return np.interp(np.arange(len(masked_white)), self.centres, noise / self.white) * masked_white

    def covariance(self, r: float, lensing: float, noise: Array, noise_terms: Array) -> Array:
        """Return the Gaussian covariance of the cross bandpowers, (bin, bin), in the narrow-kernel approximation (15).

            Σ_bc = 2 Σ_lL D_bl D_cL Ξ_lL [S_l S_L + t₁ (S_l N_L + N_l S_L) + t₂ N_l N_L]

        S is the CMB of this `r` and amplitude of `lensing`, N has the bandpowers `noise`, and t is `noise_terms`.
        """
        masked_lensing, masked_tensor, _ = self.masked_spectra
        removed = np.interp(np.arange(len(masked_lensing)), self.centres, self.removed)
        signal = self.decoupling * (np.maximum(lensing - removed, 0) * masked_lensing + r * masked_tensor)
        noise = self.decoupling * self._masked_noise(noise)
        coupled_signal = signal @ self.kernel
        mixed = coupled_signal @ noise.T
        pure_noise = noise @ self.kernel @ noise.T
        return 2 * (coupled_signal @ signal.T + noise_terms[0] * (mixed + mixed.T) + noise_terms[1] * pure_noise)

    def variance_form(self, noise: Array, noise_term: float) -> Array:
        """Return Q, (3, 3, bin), such that p · Q · p is the diagonal of `covariance` for p = (r, lensing, 1).

        The noise is uniform, its square has the weight `noise_term`, and no lensing has been removed.
        """
        masked_lensing, masked_tensor, _ = self.masked_spectra
        terms = self.decoupling * np.array([masked_tensor, masked_lensing, self._masked_noise(noise)])[:, None]
        form = 2 * np.einsum("ibl,jbl->ijb", terms @ self.kernel, terms)
        form[2, 2] *= noise_term
        return form


def _gaussianised(ratio: Array) -> Array:
    """Return Hamimeche and Lewis's g(x) = sign(x − 1) · sqrt(2 (x − ln x − 1)), continued as a line at small x."""
    x = np.maximum(ratio, LEAST_RATIO)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)) + SLOPE_AT_LEAST_RATIO * (ratio - x)


@dataclass(frozen=True)
class ChiSquared:
    """−2 ln L = Xᵀ Σ⁻¹ X of (r, lensing), with X = (S⁰ + O) · g((C + O) / (S + O)), about one fiducial model S⁰ (17).

    Attributes:
        cross: C, (bin), the measured bandpowers.
        templates: (2, bin), those of tensors and of lensing. The model is S = (r, lensing) · templates − removed.
        removed: (bin), the lensing power that a template is expected to remove.
        offset: O, (bin).
        fiducial: S⁰ + O, (bin).
        covariance: Σ, (bin, bin).
    """

    cross: Array
    templates: Array
    removed: Array
    offset: Array
    fiducial: Array
    covariance: Array

    @classmethod
    def about(
        cls, parameters: Array, spectrum: CrossSpectrum, model: BandpowerModel, extra: Array | float
    ) -> "ChiSquared":
        """Return it for the fiducial `parameters` (r, lensing), with an `extra` covariance.

        With d differences, the variance of C goes as V = (S + N)² + N² / d (14). The measured noise correlates with C,
        so weighting by it would bias r, and N + (C − S) N² / (d V) takes its place (16). The offset
        O = N + N² / [d (S + N)] makes (S + O)² grow with S at the same relative rate as V (18).
        """
        templates = np.array([model.tensor * spectrum.tensor_response, model.lensing])
        removed = model.removed * model.lensing
        signal = np.maximum(parameters @ templates - removed, 0)
        noise = np.maximum(spectrum.noise, LEAST_NOISE * np.abs(model.lensing))
        correction = noise**2 / (noise**2 + spectrum.differences * (signal + noise) ** 2) * (spectrum.cross - signal)
        noise = np.clip(noise + correction, noise / LARGEST_NOISE_FACTOR, noise * LARGEST_NOISE_FACTOR)
        gaussian_covariance = model.covariance(parameters[0], parameters[1], noise, spectrum.noise_terms)
        covariance = gaussian_covariance + extra
        offset = noise + noise**2 / (spectrum.differences * (signal + noise)) + POSITIVE_FLOOR * signal
        # An extra error does not shrink with the signal, so it counts as noise, and S + O grows with the variance.
        fiducial = (signal + offset) * covariance.diagonal() / gaussian_covariance.diagonal()
        return cls(spectrum.cross, templates, removed, fiducial - signal, fiducial, covariance)

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.covariance)).T

    def deviations(self, parameters: Array) -> Array:
        """Return X, the data less the model, made Gaussian: (..., 2) → (..., bin)."""
        expected = np.maximum(parameters @ self.templates - self.removed + self.offset, POSITIVE_FLOOR * self.offset)
        return _gaussianised((self.cross + self.offset) / expected) * self.fiducial

    def residuals(self, parameters: Array) -> Array:
        """Return the normalised residuals, whose squares add up to χ²: (..., 2) → (..., bin)."""
        return self.deviations(parameters) @ self._whitener

    def chi2(self, parameters: Array) -> Array:
        """Return −2 ln L: (..., 2) → (...)."""
        return np.sum(self.residuals(parameters) ** 2, axis=-1)

    def sigma(self, free: int) -> Array:
        """Return the Fisher errors of the first `free` parameters, from (templates Σ⁻¹ templatesᵀ)⁻¹."""
        slopes = self.templates[:free] @ self._whitener
        sigma = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
        if not np.all(np.isfinite(sigma)):
            raise ConvergenceError("the errors are not finite")
        return sigma

    def minimum(self, start: Array, free: int) -> Array:
        """Return the best (r, lensing), by Levenberg-Marquardt in the first `free` of them."""
        from scipy.optimize import root  # Planning imports this module, and need not pay for scipy.

        # MINPACK's finite differences are relative, so its variables are in sigmas, and start at 1.
        steps = self.sigma(free)[:, None] * np.eye(free, 2)
        origin = start - steps.sum(axis=0)
        solution = root(lambda x: self.residuals(origin + x @ steps), np.ones(free), method="lm", tol=1e-12)
        if not solution.success:
            raise ConvergenceError(solution.message)
        return origin + solution.x @ steps


@dataclass(frozen=True)
class DataFit(Fit):
    """A fit, its goodness, and the `function` that it minimised.

    `posterior` is the density on `r_grid`, with a flat prior on r ≥ 0, summed over these `amplitudes` of lensing.
    """

    lensing: float
    chi2: float
    dof: int
    function: ChiSquared
    r_grid: Array
    posterior: Array
    amplitudes: Array

    @property
    def covariance(self) -> Array:
        """Return the bandpowers' covariance."""
        return self.function.covariance


def fit_data(
    spectrum: CrossSpectrum, model: BandpowerModel, *, lensing: float, marginalise: bool, extra: Array | float = 0.0
) -> DataFit:
    """Fit r with the Gaussian covariance of the cross-spectrum, to which `extra` adds."""
    about = partial(ChiSquared.about, spectrum=spectrum, model=model, extra=extra)
    fit = fit_about(about, lensing=lensing, marginalise=marginalise)
    return with_sigma_at_zero(fit, spectrum, model, lensing, extra)


def with_sigma_at_zero(
    fit: DataFit, spectrum: CrossSpectrum, model: BandpowerModel, lensing: float, extra: Array | float
) -> DataFit:
    """Return a fit with its error at r = 0. The tensors leave the data too, whose excess corrects the noise (16)."""
    without_tensors = replace(spectrum, cross=spectrum.cross - fit.r * fit.function.templates[0])
    at_zero = ChiSquared.about(np.array([0.0, lensing]), without_tensors, model, extra)
    return replace(fit, sigma_r_at_zero=float(at_zero.sigma(free=len(spectrum.cross) - fit.dof)[0]))


def fit_about(about: Callable[[Array], ChiSquared], *, lensing: float, marginalise: bool) -> DataFit:
    """Fit r, which may come out negative. The fiducial model is the fit itself, with 0 for a negative amplitude.

    `about` gives χ² for a fiducial (r, lensing). The lensing amplitude is fixed at `lensing`, or marginalised with a
    flat prior. Raises ConvergenceError.
    """
    from scipy.optimize import fixed_point

    free = 2 if marginalise else 1
    start = np.array([0.0, lensing])
    start_sigma = about(start).sigma(free)

    # The iteration is in x = 1 + fiducial / sigma, on which a relative tolerance holds at r = 0 too.
    def fit_at(x: Array) -> tuple[ChiSquared, Array]:
        fiducial = np.append(np.maximum(x - 1, 0) * start_sigma, start[free:])
        function = about(fiducial)
        return function, function.minimum(fiducial, free)

    def refit(x: Array) -> Array:
        _, best = fit_at(x)
        return 1 + np.maximum(best[:free], 0) / start_sigma

    try:
        settled = fixed_point(refit, 1 + start[:free] / start_sigma, xtol=REFIT_TOLERANCE, maxiter=MOST_REFITS)
        function, best = fit_at(settled)
    except RuntimeError as error:
        raise ConvergenceError(str(error)) from None
    sigma = function.sigma(free)
    r, sigma_r = float(best[0]), float(sigma[0])
    r_grid = np.linspace(max(r - SIGMAS_BELOW * sigma_r, 0), max(r, 0) + SIGMAS_ABOVE * sigma_r, R_POINTS)
    amplitudes = best[1] + (sigma[1] * LENSING_SIGMAS if marginalise else np.zeros(1))
    chi2 = function.chi2(np.stack(np.meshgrid(r_grid, amplitudes), axis=-1))
    posterior = np.exp((chi2.min() - chi2) / 2).sum(axis=0)
    cumulative = np.concatenate([[0], np.cumsum((posterior[1:] + posterior[:-1]) / 2 * np.diff(r_grid))])
    return DataFit(
        r=r,
        sigma_r=sigma_r,
        sigma_r_at_zero=float(start_sigma[0]),
        upper_95=float(np.interp(0.95 * cumulative[-1], cumulative, r_grid)),
        lensing=float(best[1]),
        chi2=float(function.chi2(best)),
        dof=len(function.covariance) - free,
        function=function,
        r_grid=r_grid,
        amplitudes=amplitudes,
        posterior=posterior / cumulative[-1],
    )
