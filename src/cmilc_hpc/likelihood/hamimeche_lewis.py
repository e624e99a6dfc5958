"""The likelihood of r from the cross-spectrum of two cleaned splits.

It is that of Hamimeche and Lewis (2008), with an offset in place of the noise bias that a cross-spectrum lacks.
"""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.likelihood.base import Fit
from cmilc_hpc.likelihood.theory import MaskedTheory
from cmilc_hpc.spectra.cross import CrossSpectrum
from cmilc_hpc.sphere import sht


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
        # The narrow-kernel approximation holds best for spectra that have been through the mask once.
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
        """Return the Gaussian covariance of the cross bandpowers, in the narrow-kernel approximation."""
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
    """Return sign(x − 1) · sqrt(2 (x − ln x − 1)), continued as a line for the x near 0 that noise can give."""
    x = np.maximum(ratio, 0.05)
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)) + 9.4 * (ratio - x)


def fit_data(spectrum: CrossSpectrum, model: BandpowerModel, *, lensing: float, marginalise: bool) -> DataFit:
    """Fit r, which may come out negative. The covariance is that of the fitted r, or of 0 if that is larger.

    The lensing amplitude is fixed at `lensing`, or marginalised with a flat prior.
    """
    templates = np.array([model.tensor * spectrum.tensor_response, model.lensing])
    free = slice(0, 2 if marginalise else 1)
    measured_noise = np.maximum(spectrum.noise, 1e-9 * np.abs(model.lensing))
    best = np.array([0.0, lensing])

    def residuals(parameters: Array) -> Array:
        expected = np.maximum(parameters @ templates + offset, 1e-3 * offset)
        return _gaussianised((spectrum.cross + offset) / expected) * (signal + offset) @ whitener.T

    for _ in range(40):
        fiducial = np.maximum(best, 0)
        signal = np.maximum(fiducial @ templates, 0)
        # This estimate of the noise is uncorrelated with the cross-spectrum, so weighting by it adds no bias.
        share = measured_noise**2 / (measured_noise**2 + (signal + measured_noise) ** 2)
        noise = measured_noise + np.clip(share * (spectrum.cross - signal), -measured_noise / 2, measured_noise)
        # With this offset, (signal + offset)² follows the cross-spectrum's variance as the signal changes.
        offset = noise + noise**2 / (signal + noise) + 1e-3 * signal
        covariance = model.covariance(fiducial[0], fiducial[1], noise, spectrum.inhomogeneity)
        whitener = np.linalg.solve(np.linalg.cholesky(covariance), np.eye(len(covariance)))
        slopes = templates[free] @ whitener.T
        errors = np.linalg.inv(slopes @ slopes.T)
        nudges = 1e-3 * np.sqrt(np.diag(errors))[:, None] * np.eye(2)[free]
        rise = np.sum(residuals(best + nudges) ** 2 - residuals(best - nudges) ** 2, axis=-1)
        step = -errors @ (rise / (4 * nudges.sum(axis=1)))
        # Where the model nears its floor, the likelihood is steeper than the covariance at r = 0 says.
        while np.sum(residuals(best + step @ np.eye(2)[free]) ** 2) > np.sum(residuals(best) ** 2) + 1e-9:
            step /= 2
        best[free] += step
        if np.all(np.abs(step) < 1e-5 * np.sqrt(np.diag(errors))):
            break
    r, sigma_r = float(best[0]), float(np.sqrt(errors[0, 0]))
    r_grid = np.linspace(max(r - 8 * sigma_r, 0), max(r, 0) + 12 * sigma_r, 401)
    amplitudes = best[1] + (np.sqrt(errors[1, 1]) * np.linspace(-6, 6, 49) if marginalise else np.zeros(1))
    chi2 = np.sum(residuals(np.stack(np.meshgrid(r_grid, amplitudes), axis=-1)) ** 2, axis=-1)
    posterior = np.exp((chi2.min() - chi2) / 2).sum(axis=0)
    cumulative = np.concatenate([[0], np.cumsum((posterior[1:] + posterior[:-1]) / 2 * np.diff(r_grid))])
    return DataFit(
        r=r,
        sigma_r=sigma_r,
        upper_95=float(np.interp(0.95 * cumulative[-1], cumulative, r_grid)),
        lensing=float(best[1]),
        chi2=float(np.sum(residuals(best) ** 2)),
        dof=len(covariance) - len(errors),
        covariance=covariance,
        r_grid=r_grid,
        posterior=posterior / cumulative[-1],
    )
