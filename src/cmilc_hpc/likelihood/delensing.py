"""How much lensing a template is expected to remove from each bin: the ρ_b of docs/method.md (13).

What it did remove has the cosmic variance of the lensing itself, so subtracting that from the theory would undo the
delensing. The gain lies in knowing the expected share better than one bin measures it.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.anisotropy import ITERATIONS
from cmilc_hpc.likelihood.base import FitSettings, MaskedTheory
from cmilc_hpc.likelihood.diagnostics import LARGEST_SHIFT
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel
from cmilc_hpc.spectra.allowances import NOTHING_ALLOWED, Allowed, needlet_weights
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.splits import CrossSpectrum, cross_bandpowers, ilc_gain
from cmilc_hpc.spectra.templates import NO_TEMPLATE

# Lensing B modes at low l come from E modes and lenses near l = 500, so the share departs from a constant as
# (l / 500)². This is the prior's width for the coefficient of l²: a convention, of 0.3 at that l.
CURVATURE = 0.3 / 500**2
# The prior's width for the share's constant part. It is broad, as a share lies between 0 and 1.
SHARE_PRIOR_WIDTH = 1.0
# A convention: a template that was filtered, or has red noise, may vary from bin to bin by one of these amounts, which
# have these prior probabilities.
ROUGHNESS = {0.0: 0.94, 0.1: 0.02, 0.3: 0.02, 1.0: 0.02}
# A numerical guard, in units of the lensing, which keeps the variance of a perfect template above zero.
LEAST_POWER_LEFT = 1e-3
# A convention, which decides only a warning. A sound template may hold a trace of the foregrounds, from the E modes or
# the tracer of the lenses that made it.
LARGEST_CONTAMINATION = 0.05
EXCESSIVE_TEMPLATE = "the lensing template holds more than lensing"


@dataclass(frozen=True)
class Delensed:
    """Cross bandpowers after delensing, their model, and the `covariance`, (bin, bin), that the model's error adds.

    `contamination` is the share of the template that is the data's own foregrounds or noise. What is `allowed` for has
    been taken off, and is in the covariance.
    """

    spectrum: CrossSpectrum
    model: BandpowerModel
    covariance: Array
    contamination: float = 0.0
    allowed: Allowed = NOTHING_ALLOWED

    def lensing_left(self, amplitude: float) -> tuple[float, float]:
        """Return the share that is left of lensing of this amplitude λ, and its error.

        It is 1 − Σ w ρ L / Σ w λ L. The weights w = T / Var C are those that r gives the bins before delensing.
        """
        model, spectrum = self.model, self.spectrum
        if amplitude <= 0 or not np.any(model.removed):
            return 1.0, 0.0
        fully_lensed = replace(model, removed=np.zeros_like(model.removed))
        covariance = fully_lensed.covariance(0, amplitude, np.maximum(spectrum.noise, 0), spectrum.noise_terms)
        weight = model.tensor / covariance.diagonal()
        weight /= amplitude * weight @ model.lensing
        variance = max(float(weight @ (self.covariance - self.allowed.covariance) @ weight), 0)
        return float(1 - weight @ (model.removed * model.lensing)), variance**0.5

    def is_excessive(self, amplitude: float) -> bool:
        """Say whether the template seems made of the data: it has their foregrounds or noise, or removes too much."""
        left, sigma = self.lensing_left(amplitude)
        return self.contamination > LARGEST_CONTAMINATION or (sigma > 0 and left < -LARGEST_SHIFT * sigma)


def smooth_share(
    measured: Array, power_left: Array, coverage: Array, ell: Array, lensing_covariance: Array
) -> tuple[Array, Array]:
    """Return the expected share of the lensing that each bin loses, and its covariance, from the `measured` shares.

    The share has a Gaussian prior: a constant, a term in l², and a rough part. Times each bin's `coverage`,
    its covariance is

        K(l, l') = SHARE_PRIOR_WIDTH² + (CURVATURE · l · l')² + roughness² · min(l / l', l' / l).

    A share u is measured with about u² + 2 u · `power_left` times the `lensing_covariance`. With that as N, the
    posterior has the mean K (K + N)⁻¹ · measured. The result is the mixture over `ROUGHNESS`, weighted by the evidence.
    See docs/method.md (23).

    `lensing_covariance` is (bin, bin) and the rest (bin). It and `power_left`, which includes the noise, are in units
    of the lensing's bandpowers.
    """
    used = coverage > 0
    smooth_prior = SHARE_PRIOR_WIDTH**2 + (CURVATURE * np.outer(ell, ell)) ** 2
    rough_prior = np.minimum.outer(ell, ell) / np.maximum.outer(ell, ell)
    means, covariances, log_evidences = [], [], []
    for roughness, probability in ROUGHNESS.items():
        prior = (smooth_prior + roughness**2 * rough_prior) * np.outer(coverage, coverage)
        share = coverage * np.median(measured[used] / coverage[used])
        for _ in range(ITERATIONS):
            fiducial = np.maximum(share, 0)
            scale = np.sqrt(fiducial**2 + 2 * fiducial * power_left + power_left**2 * lensing_covariance.diagonal())
            data_covariance = (prior + lensing_covariance * np.outer(scale, scale))[np.ix_(used, used)]
            weighted_data = np.linalg.solve(data_covariance, measured[used])
            share = prior[:, used] @ weighted_data
        means.append(share)
        covariances.append(prior - prior[:, used] @ np.linalg.solve(data_covariance, prior[used]))
        chi2 = measured[used] @ weighted_data
        log_evidences.append(np.log(probability) - (chi2 + np.linalg.slogdet(data_covariance).logabsdet) / 2)
    weights = np.exp(np.array(log_evidences) - max(log_evidences))
    mean = np.average(means, axis=0, weights=weights)
    offsets = np.array(means) - mean
    return mean, np.average(covariances + offsets[:, :, None] * offsets[:, None], axis=0, weights=weights)


def to_be_fitted(
    spectra: Spectra, mask: str, theory: MaskedTheory, model: BandpowerModel, settings: FitSettings, a_lens: float
) -> Delensed:
    """Return a method's fitted bins under one mask, delensed and less the theory's allowances."""
    data = _delensed(spectra, mask, model, settings, a_lens)
    if not theory.allowances:
        return data
    of_sides = np.array([side.arrays["mean_weights"] for side in spectra.sides or [spectra, spectra]])
    allowed = theory.allowed_for(spectra, needlet_weights(of_sides, theory.analysis.needlets, model.centres))
    spectrum = replace(data.spectrum, cross=data.spectrum.cross - allowed.total)
    return replace(data, spectrum=spectrum, covariance=data.covariance + allowed.covariance, allowed=allowed)


def _delensed(spectra: Spectra, mask: str, model: BandpowerModel, settings: FitSettings, a_lens: float) -> Delensed:
    """Return a method's fitted bins under one mask, less what the template of one delensing level removes.

    A simulated template is known to remove 1 − `a_lens` of the lensing. The share that a file removes is measured.
    """
    bin_count = len(model.centres)
    fitted = slice(bin_count)
    template = settings.template(a_lens)
    spectrum = cross_bandpowers(spectra, mask, fitted)
    no_error = np.zeros((bin_count, bin_count))
    if template == NO_TEMPLATE or not np.any(coverage := spectra.arrays[f"delensing/{template}/coverage"][fitted]):
        return Delensed(spectrum, model, no_error)
    removed = (ilc_gain(spectra, mask) * spectra.arrays[f"delensing/{template}/{mask}"])[fitted]
    spectrum = replace(spectrum, cross=spectrum.cross - removed)
    if settings.lensing_template == "simulated":
        return Delensed(spectrum, replace(model, removed=coverage * (1 - a_lens) * settings.lensing), no_error)

    squared_lensing = np.outer(model.lensing, model.lensing)
    share, share_covariance = smooth_share(
        measured=removed / model.lensing,
        power_left=np.maximum((spectrum.cross + spectrum.noise) / model.lensing, LEAST_POWER_LEFT),
        coverage=coverage,
        ell=model.centres,
        lensing_covariance=model.covariance(0, 1, np.zeros(bin_count), np.ones(2)) / squared_lensing,
    )
    contamination = spectra.arrays.get(f"delensing/{template}/foreign", np.zeros(1))  # Older results lack it.
    return Delensed(
        spectrum, replace(model, removed=share), share_covariance * squared_lensing, float(contamination[0])
    )
