"""The likelihood of Remazeilles, Rotti & Chluba (2021): the bias on r that the residual foregrounds cause."""

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R, Fit, Likelihood, MaskedTheory, Result
from cmilc_hpc.spectra.bandpowers import Spectra, Spectrum

NEGATIVE_NOISE = "a noise bandpower is negative, so sigma_r may be too small; use wider bins or a smoother mask"
NO_VARIANCE = "with no foregrounds, no noise and a_lens 0, there is no variance to fit with; raise a_lens"


def gaussian_upper_95(r: float, sigma_r: float) -> float:
    """Return the 95% point of a Gaussian that is cut off below 0: r − σ Φ⁻¹(0.05 Φ(r / σ))."""
    above_zero = math.erfc(-r / sigma_r / math.sqrt(2)) / 2
    if above_zero < 1e-300:  # Φ underflows. So far below 0, the tail is exponential.
        return math.log(20) * sigma_r**2 / -r
    return r - sigma_r * NormalDist().inv_cdf(0.05 * above_zero)


def fit_residual(
    *, foregrounds: Array, noise: Array, lensing: Array, tensor: Array, modes: Array, sides: Array | None = None
) -> Fit:
    """Fit r · tensor to the foregrounds' bandpowers.

    With M = 2 (lensing + foregrounds + noise)² / modes (Eqs. 46 and 49), the likelihood of Eq. 48 is a Gaussian
    with 1 / σ² = Σ tensor² / M and r = σ² Σ foregrounds · tensor / M.
    All are (bin). The spectra are D_l in uK_CMB², `lensing` is what delensing leaves, and `modes` is
    (2l + 1) · f_sky · Δl. For a cross-spectrum, `sides`, (2, bin), has the foregrounds plus the noise of each map, and
    one of the two squares in M becomes the product of the maps' own powers.
    """
    power = lensing + foregrounds + noise
    weight = modes / (power**2 + (power**2 if sides is None else np.prod(lensing + np.abs(sides), axis=0)))
    variance = 1 / float(np.sum(weight * tensor**2))
    r = variance * float(np.sum(weight * tensor * foregrounds))
    sigma_r = math.sqrt(variance)
    return Fit(r, sigma_r, gaussian_upper_95(r, sigma_r), sigma_r_at_zero=sigma_r)


def forecast_r(
    theory: MaskedTheory, foregrounds: Array, noise: Array, a_lens: float, sides: Array | None = None
) -> Fit:
    """Return the fit of a dataset's fitted bins, from the bandpowers of the cleaned foregrounds and noise."""
    binning, fitted = theory.binning, theory.fitted
    return fit_residual(
        foregrounds=foregrounds[fitted],
        noise=noise[fitted],
        lensing=a_lens * theory.bandpowers[0, fitted],
        tensor=theory.bandpowers[1, fitted],
        modes=(2 * binning.centres[fitted] + 1) * theory.f_sky * binning.widths[fitted],
        sides=None if sides is None else sides[:, fitted],
    )


class ResidualLikelihood(Likelihood):
    """Fits the cleaned foregrounds, which only a simulation knows."""

    title = "foreground bias on r"
    spectra = (Spectrum.auto("foregrounds"), Spectrum.auto("noise"))
    forecast = True

    @staticmethod
    def suits(method: Method) -> bool:
        return method.keeps_cmb

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        return {
            method: Result({a_lens: self._forecast(measured, a_lens) for a_lens in self.settings.a_lens})
            for method, measured in spectra.items()
        }

    def _forecast(self, spectra: Spectra, a_lens: float) -> tuple[Fit | None, str]:
        theory = self.theory["full"]
        foregrounds, noise = (spectra[spectrum] for spectrum in self.spectra)
        if a_lens == 0 and not np.all((foregrounds + noise)[theory.fitted]):
            return None, NO_VARIANCE
        sides = np.array([[side[spectrum] for spectrum in self.spectra] for side in spectra.sides])
        fit = forecast_r(theory, foregrounds, noise, a_lens, sides.sum(axis=1) if len(sides) else None)
        if (
            np.any((sides[:, 1] if len(sides) else noise)[..., theory.fitted] < 0)
            and fit.sigma_r <= UNCONSTRAINED_SIGMA_R
        ):
            return fit, NEGATIVE_NOISE
        return fit, ""
