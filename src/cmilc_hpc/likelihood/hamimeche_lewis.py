"""The likelihood of r from the cross-spectrum of the cleaned splits.

It is that of Hamimeche and Lewis (2008), with an offset in place of the noise bias that a cross-spectrum lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import Fit, MaskedTheory
from cmilc_hpc.spectra.splits import CrossSpectrum
from cmilc_hpc.sphere import sht

# Noise can take x to 0 or below, where g(x) has no value. The x at which g turns into a line is a guard, not derived.
LEAST_RATIO = 0.05
SLOPE_AT_LEAST_RATIO = 9.4  # g′(x) = (1 − 1 / x) / g(x) = 9.39 there.
# Numerical guards. They keep the noise (in units of the lensing), the offset and the model above zero.
LEAST_NOISE, LARGEST_NOISE_FACTOR, POSITIVE_FLOOR = 1e-9, 2.0, 1e-3
# The posterior's grid. It reaches further above r, where the variance grows with the signal.
SIGMAS_BELOW, SIGMAS_ABOVE, R_POINTS, LENSING_SIGMAS = 8, 12, 401, np.linspace(-6, 6, 49)
MOST_REFITS = 40


class ConvergenceError(Exception):
    """No model was found that is the best fit under its own covariance."""


@dataclass(frozen=True)
class BandpowerModel:
    """What the fitted bins expect, and what their covariance needs.

    `lensing` and `tensor` are bandpowers, and `white` those of C_l = 1. `masked_spectra`, (3, l), has the same
    three as C_l under the beam and the mask. `kernel` is the coupling Ξ of the squared mask. `removed` is the
    amplitude of lensing that a template has taken out of each bin.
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
        lmax, fitted, estimator = theory.analysis.lmax, theory.fitted, theory.estimator.master
        if (squared_spectrum := theory.estimator.squared_spectrum) is None:  # It is stored only where there are splits.
            squared = estimator.masked(estimator.mask_alm, min(2 * lmax, 2 * sht.lmax_of(estimator.mask_alm)))
            squared_spectrum = sht.cross_spectrum(squared, squared)
        ell, beam = np.arange(lmax + 1), theory.analysis.output_beam()
        white = 1.0 * (ell >= 2)
        coupling = sht.coupling_kernel(sht.cross_spectrum(estimator.mask_alm, estimator.mask_alm), lmax) * (2 * ell + 1)
        # The narrow-kernel approximation holds best for spectra that have been through the mask once. Any row of the
        # coupling far from lmax adds up to the mean of the squared mask.
        masked = np.vstack([theory.spectra, white]) * beam**2 @ coupling.T / coupling[lmax // 4].sum()
        return cls(
            centres=theory.binning.centres[fitted],
            lensing=theory.bandpowers[0, fitted],
            tensor=theory.bandpowers[1, fitted],
            white=estimator.windows[fitted] @ white,
            masked_spectra=masked,
            decoupling=estimator.decoupling[fitted],
            kernel=sht.coupling_kernel(squared_spectrum, lmax),
            removed=np.zeros(np.sum(fitted)),
        )

    def covariance(self, r: float, lensing: float, noise: Array, terms: Array) -> Array:
        """Return the Gaussian covariance of the cross bandpowers, in the narrow-kernel approximation.

        Each mode gives 2 (S² + 2 S N ⟨v⟩ + (1 + 1 / d) N² ⟨v²⟩) for d differences. `terms` has those two weights.
        """
        ell = np.arange(self.masked_spectra.shape[1])
        left = np.maximum(lensing - np.interp(ell, self.centres, self.removed), 0)
        signal = left * self.masked_spectra[0] + r * self.masked_spectra[1]
        level = np.interp(ell, self.centres, noise / self.white)
        s, n = self.decoupling * signal, self.decoupling * level * self.masked_spectra[2]
        coupled_s, coupled_n = s @ self.kernel, n @ self.kernel
        mixed = coupled_s @ n.T
        return 2 * (coupled_s @ s.T + terms[0] * (mixed + mixed.T) + terms[1] * coupled_n @ n.T)

    def variance_form(self, noise: Array, noise_term: float) -> Array:
        """Return Q, (3, 3, bin), such that p · Q · p is the diagonal of `covariance` for p = (r, lensing, 1).

        The noise is uniform, its square has the weight `noise_term`, and no lensing has been removed.
        """
        level = np.interp(np.arange(self.masked_spectra.shape[1]), self.centres, noise / self.white)
        lensing, tensor, white = self.masked_spectra
        parts = self.decoupling * np.array([tensor, lensing, level * white])[:, None]
        form = 2 * np.einsum("ibl,jbl->ijb", parts @ self.kernel, parts)
        form[2, 2] *= noise_term
        return form


def _gaussianised(ratio: Array) -> Array:
    """Return Hamimeche and Lewis's g(x) = sign(x − 1) · sqrt(2 (x − ln x − 1)), continued as a line at small x."""
    x = np.maximum(ratio, LEAST_RATIO)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)) + SLOPE_AT_LEAST_RATIO * (ratio - x)


@dataclass(frozen=True)
class ChiSquared:
    """−2 ln L of (r, lensing), with the covariance and the offset of one fiducial model.

    The bandpowers `cross` are expected to be (r, lensing) · `templates` − `removed`. `fiducial` is that model's, plus
    the offset.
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
        """Return it for the fiducial (r, lensing), with an `extra` covariance.

        The cross-spectrum C of a signal S has a variance ∝ V = (S + N)² + M, with M = N² / d for d differences, and
        their measured noise a covariance with C ∝ −M. Adding M / V of C − S to that noise decorrelates it, so that
        weighting by it adds no bias. The likelihood's own variance goes as (S + offset)², whose slope in the log is
        V's if offset = N + M / (S + N).
        """
        templates = np.array([model.tensor * spectrum.tensor_response, model.lensing])
        removed = model.removed * model.lensing
        signal = np.maximum(parameters @ templates - removed, 0)
        noise = np.maximum(spectrum.noise, LEAST_NOISE * np.abs(model.lensing))
        correction = noise**2 / (noise**2 + spectrum.differences * (signal + noise) ** 2) * (spectrum.cross - signal)
        noise = np.clip(noise + correction, noise / LARGEST_NOISE_FACTOR, noise * LARGEST_NOISE_FACTOR)
        covariance = model.covariance(parameters[0], parameters[1], noise, spectrum.noise_terms)
        # An extra error does not shrink with the signal, so it counts as noise: the variance goes as (S + offset)².
        total = signal + noise + noise**2 / (spectrum.differences * (signal + noise)) + POSITIVE_FLOOR * signal
        total = total * (covariance + extra).diagonal() / covariance.diagonal()
        return cls(spectrum.cross, templates, removed, total - signal, total, covariance + extra)

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.covariance)).T

    def deviations(self, parameters: Array) -> Array:
        """Return the data less the model, made Gaussian: (..., 2) → (..., bin)."""
        expected = np.maximum(parameters @ self.templates - self.removed + self.offset, POSITIVE_FLOOR * self.offset)
        return _gaussianised((self.cross + self.offset) / expected) * self.fiducial

    def residuals(self, parameters: Array) -> Array:
        """Return the normalised residuals, whose squares add up to χ²: (..., 2) → (..., bin)."""
        return self.deviations(parameters) @ self._whitener

    def sigma(self, free: int) -> Array:
        """Return the Fisher errors of the first `free` parameters."""
        slopes = self.templates[:free] @ self._whitener
        sigma = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
        if not np.all(np.isfinite(sigma)):
            raise ConvergenceError("the errors are not finite")
        return sigma

    def minimum(self, start: Array, free: int) -> Array:
        """Return the best (r, lensing). MINPACK's differences are relative, so it works in sigmas and starts at 1."""
        from scipy.optimize import root  # Planning imports this module, and need not pay for scipy.

        steps = self.sigma(free)[:, None] * np.eye(free, 2)
        origin = start - steps.sum(axis=0)
        found = root(lambda x: self.residuals(origin + x @ steps), np.ones(free), method="lm", tol=1e-12)
        if not found.success:
            raise ConvergenceError(found.message)
        return origin + found.x @ steps


@dataclass(frozen=True)
class DataFit(Fit):
    """A fit, its goodness, the function that it minimised, and its posterior for r ≥ 0 over lensing `amplitudes`."""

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
    return fit_about(about, lensing=lensing, marginalise=marginalise)


def fit_about(about: Callable[[Array], ChiSquared], *, lensing: float, marginalise: bool) -> DataFit:
    """Fit r, which may come out negative. The fiducial model is the fit itself, with 0 for a negative amplitude.

    `about` gives χ² for a fiducial (r, lensing). The lensing amplitude is fixed at `lensing`, or marginalised with a
    flat prior. Raises ConvergenceError.
    """
    from scipy.optimize import fixed_point

    free, start = 2 if marginalise else 1, np.array([0.0, lensing])
    unit = about(start).sigma(free)

    def fitted(x: Array) -> tuple[ChiSquared, Array]:
        """x = 1 + fiducial / sigma, on which a relative tolerance holds at r = 0 too."""
        fiducial = np.append(np.maximum(x - 1, 0) * unit, start[free:])
        function = about(fiducial)
        return function, function.minimum(fiducial, free)

    def refit(x: Array) -> Array:
        return 1 + np.maximum(fitted(x)[1][:free], 0) / unit

    try:
        final, best = fitted(fixed_point(refit, 1 + start[:free] / unit, xtol=1e-5, maxiter=MOST_REFITS))
    except RuntimeError as error:
        raise ConvergenceError(str(error)) from None
    sigma = final.sigma(free)
    r, sigma_r = float(best[0]), float(sigma[0])
    r_grid = np.linspace(max(r - SIGMAS_BELOW * sigma_r, 0), max(r, 0) + SIGMAS_ABOVE * sigma_r, R_POINTS)
    amplitudes = best[1] + (sigma[1] * LENSING_SIGMAS if marginalise else np.zeros(1))
    chi2 = np.sum(final.residuals(np.stack(np.meshgrid(r_grid, amplitudes), axis=-1)) ** 2, axis=-1)
    posterior = np.exp((chi2.min() - chi2) / 2).sum(axis=0)
    cumulative = np.concatenate([[0], np.cumsum((posterior[1:] + posterior[:-1]) / 2 * np.diff(r_grid))])
    return DataFit(
        r=r,
        sigma_r=sigma_r,
        upper_95=float(np.interp(0.95 * cumulative[-1], cumulative, r_grid)),
        lensing=float(best[1]),
        chi2=float(np.sum(final.residuals(best) ** 2)),
        dof=len(final.covariance) - free,
        function=final,
        r_grid=r_grid,
        amplitudes=amplitudes,
        posterior=posterior / cumulative[-1],
    )
