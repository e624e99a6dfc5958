"""The likelihood of r from the cross-spectrum of two cleaned splits.

It is that of Hamimeche and Lewis (2008), with an offset in place of the noise bias that a cross-spectrum lacks.
"""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.likelihood.residual import Fit

LARGEST_ILC_SHARE = 0.5


@dataclass(frozen=True)
class CrossSpectrum:
    """Cross-split bandpowers, and the bandpowers of the noise in the splits' mean.

    `tensor_response` is the share of the tensors' power that is left in `cross`.
    `unevenness` is (⟨m⁴v⟩, ⟨m⁴v²⟩) / ⟨m⁴⟩ for the mask m and the noise's relative variance v: 1 for even noise.
    """

    cross: Array
    tensor_response: Array
    noise: Array
    unevenness: Array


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

    def covariance(self, r: float, lensing: float, noise: Array, unevenness: Array) -> Array:
        """Return the Gaussian covariance of the cross bandpowers, in the narrow-kernel approximation."""
        signal = lensing * self.masked_spectra[0] + r * self.masked_spectra[1]
        level = np.interp(np.arange(len(signal)), self.centres, noise / self.white)
        s, n = self.decoupling * signal, self.decoupling * level * self.masked_spectra[2]
        coupled_s, coupled_n = s @ self.kernel, n @ self.kernel
        mixed = coupled_s @ n.T
        return 2 * (coupled_s @ s.T + unevenness[0] * (mixed + mixed.T) + 2 * unevenness[1] * coupled_n @ n.T)


@dataclass(frozen=True)
class DataFit(Fit):
    """A fit with its posterior for r ≥ 0, the bandpowers' covariance, and the goodness of fit."""

    lensing: float
    chi2: float
    dof: int
    covariance: Array
    r_grid: Array
    posterior: Array


def debiased_cross(mean: Array, difference: Array, ilc_share: Array) -> Array:
    """Return the splits' cross bandpowers without the ILC bias.

    The cross-spectrum is that of the splits' mean less that of half their difference. The weights were fitted to
    the mean, and so shrink its power by 1 − η. They raise the power of the difference, which they never saw, as
    they would raise the mean's by 1 + η if they were independent of it.
    """
    share = np.clip(ilc_share, -LARGEST_ILC_SHARE, LARGEST_ILC_SHARE)
    return mean * (1 + share) / (1 - share) - difference


def tensor_response(white_share: Array, tensor_share: Array) -> Array:
    """Return the share of the tensors' power in `debiased_cross`, which restores that of a white signal."""
    return np.clip(1 - 2 * (tensor_share - white_share) / np.maximum(1 - 2 * white_share, 0.5), 0.5, 1.5)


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
        covariance = model.covariance(fiducial[0], fiducial[1], noise, spectrum.unevenness)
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
