"""The likelihood of r from the cross-spectrum of two cleaned splits.

It is that of Hamimeche and Lewis (2008), with an offset in place of the noise bias that a cross-spectrum lacks.
"""

from dataclasses import dataclass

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
    three as C_l under the beam and the mask. `kernel` is the coupling Ξ of the squared mask.
    """

    centres: Array
    lensing: Array
    tensor: Array
    white: Array
    masked_spectra: Array
    decoupling: Array
    kernel: Array

    @classmethod
    def of(cls, theory: MaskedTheory) -> "BandpowerModel":
        """Return the model of one mask's fitted bins."""
        lmax, fitted, estimator = theory.analysis.lmax, theory.fitted, theory.estimator.master
        assert theory.estimator.squared_spectrum is not None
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
            kernel=sht.coupling_kernel(theory.estimator.squared_spectrum, lmax),
        )

    def covariance(self, r: float, lensing: float, noise: Array, inhomogeneity: Array) -> Array:
        """Return the Gaussian covariance of the cross bandpowers, in the narrow-kernel approximation.

        Each mode gives 2 (S² + 2 S N ⟨v⟩ + 2 N² ⟨v²⟩), where `inhomogeneity` has the two means.
        """
        signal = lensing * self.masked_spectra[0] + r * self.masked_spectra[1]
        level = np.interp(np.arange(len(signal)), self.centres, noise / self.white)
        s, n = self.decoupling * signal, self.decoupling * level * self.masked_spectra[2]
        coupled_s, coupled_n = s @ self.kernel, n @ self.kernel
        mixed = coupled_s @ n.T
        return 2 * (coupled_s @ s.T + inhomogeneity[0] * (mixed + mixed.T) + 2 * inhomogeneity[1] * coupled_n @ n.T)


@dataclass(frozen=True)
class DataFit(Fit):
    """A fit with its posterior for r ≥ 0, the bandpowers' covariance, and the goodness of fit."""

    lensing: float
    chi2: float
    dof: int
    covariance: Array
    r_grid: Array
    posterior: Array


def _gaussianised(ratio: Array) -> Array:
    """Return Hamimeche and Lewis's g(x) = sign(x − 1) · sqrt(2 (x − ln x − 1)), continued as a line at small x."""
    x = np.maximum(ratio, LEAST_RATIO)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)) + SLOPE_AT_LEAST_RATIO * (ratio - x)


class _ChiSquared:
    """−2 ln L of (r, lensing), with the covariance and the offset of one fiducial model. The first `free` are fitted.

    The cross-spectrum C of a signal S has a variance ∝ V = (S + N)² + N², and the splits' measured noise a
    covariance with C ∝ −N². Adding N² / V of C − S to that noise decorrelates it, so that weighting by it adds no bias.
    The likelihood's own variance goes as (S + offset)², whose slope in the log is V's if offset = N + N² / (S + N).
    """

    def __init__(self, spectrum: CrossSpectrum, model: BandpowerModel, fiducial: Array, free: int) -> None:
        self._cross, self._fiducial = spectrum.cross, fiducial
        self._templates = np.array([model.tensor * spectrum.tensor_response, model.lensing])
        signal = np.maximum(fiducial @ self._templates, 0)
        noise = np.maximum(spectrum.noise, LEAST_NOISE * np.abs(model.lensing))
        correction = noise**2 / (noise**2 + (signal + noise) ** 2) * (spectrum.cross - signal)
        noise = np.clip(noise + correction, noise / LARGEST_NOISE_FACTOR, noise * LARGEST_NOISE_FACTOR)
        self._offset = noise + noise**2 / (signal + noise) + POSITIVE_FLOOR * signal
        self.covariance = model.covariance(fiducial[0], fiducial[1], noise, spectrum.inhomogeneity)
        whitener = np.linalg.inv(np.linalg.cholesky(self.covariance))
        self._to_residuals, slopes = (whitener * (signal + self._offset)).T, self._templates[:free] @ whitener.T
        self.sigma = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
        if not np.all(np.isfinite(self.sigma)):
            raise ConvergenceError("the errors are not finite")

    def residuals(self, parameters: Array) -> Array:
        """Return the normalised residuals, whose squares add up to χ²: (..., 2) → (..., bin)."""
        expected = np.maximum(parameters @ self._templates + self._offset, POSITIVE_FLOOR * self._offset)
        return _gaussianised((self._cross + self._offset) / expected) @ self._to_residuals

    def minimum(self) -> Array:
        """Return the best (r, lensing). MINPACK's differences are relative, so it works in sigmas and starts at 1."""
        from scipy.optimize import root  # Planning imports this module, and need not pay for scipy.

        steps = self.sigma[:, None] * np.eye(len(self.sigma), 2)
        origin = self._fiducial - steps.sum(axis=0)
        found = root(lambda x: self.residuals(origin + x @ steps), np.ones(len(steps)), method="lm", tol=1e-12)
        if not found.success:
            raise ConvergenceError(found.message)
        return origin + found.x @ steps


def fit_data(spectrum: CrossSpectrum, model: BandpowerModel, *, lensing: float, marginalise: bool) -> DataFit:
    """Fit r, which may come out negative. The fiducial model is the fit itself, with 0 for a negative amplitude.

    The lensing amplitude is fixed at `lensing`, or marginalised with a flat prior. Raises ConvergenceError.
    """
    from scipy.optimize import fixed_point

    free, start = 2 if marginalise else 1, np.array([0.0, lensing])
    unit = _ChiSquared(spectrum, model, start, free).sigma

    def about(x: Array) -> _ChiSquared:  # x = 1 + fiducial / sigma, on which a relative tolerance holds at r = 0 too.
        return _ChiSquared(spectrum, model, np.append(np.maximum(x - 1, 0) * unit, start[free:]), free)

    def refit(x: Array) -> Array:
        return 1 + np.maximum(about(x).minimum()[:free], 0) / unit

    try:
        final = about(fixed_point(refit, 1 + start[:free] / unit, xtol=1e-5, maxiter=MOST_REFITS))
    except RuntimeError as error:
        raise ConvergenceError(str(error)) from None
    best, sigma = final.minimum(), final.sigma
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
        covariance=final.covariance,
        r_grid=r_grid,
        posterior=posterior / cumulative[-1],
    )
