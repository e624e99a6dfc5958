"""How much lensing a template is expected to remove from each bin.

What it did remove has the cosmic variance of the lensing itself, so subtracting that from the theory would undo the
delensing. The gain lies in knowing the template's correlation with the lensing, ρ², better than one bin measures it.
"""

from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.likelihood.diagnostics import LARGEST_SHIFT
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.splits import CrossSpectrum, cross_bandpowers, ilc_gain
from cmilc_hpc.spectra.templates import NO_TEMPLATE

# Lensing B modes at low l come from E modes and lenses near this l, so ρ² departs from a constant as (l / 500)².
LENSING_ELL, CURVATURE = 500, 0.3
# A template that was filtered, or has red noise, may vary from bin to bin by one of these, with these prior odds.
ROUGHNESS = {0.0: 0.94, 0.1: 0.02, 0.3: 0.02, 1.0: 0.02}
REFITS = 3
EXCESSIVE_TEMPLATE = "the lensing template holds more than lensing"
# A sound template may hold a trace of the foregrounds, from the E modes or the tracer of the lenses that made it.
MOST_FOREIGN = 0.05
LEAST_REST = 1e-3  # A guard, which keeps the variance of a perfect template above zero.


@dataclass(frozen=True)
class Delensed:
    """Cross bandpowers after delensing, their model, and the covariance that the model's own error adds.

    `foreign` is the share of the template that is the data's own foregrounds or noise.
    """

    spectrum: CrossSpectrum
    model: BandpowerModel
    covariance: Array
    foreign: float = 0.0

    def lensing_left(self, amplitude: float) -> tuple[float, float]:
        """Return the share of the lensing that is left, weighted as r would weight the bins before, and its error."""
        model, spectrum = self.model, self.spectrum
        if amplitude <= 0 or not np.any(model.removed):
            return 1.0, 0.0
        before = replace(model, removed=0 * model.removed)
        covariance = before.covariance(0, amplitude, np.maximum(spectrum.noise, 0), spectrum.noise_terms)
        weight = model.tensor / covariance.diagonal()
        weight /= amplitude * weight @ model.lensing
        return float(1 - weight @ (model.removed * model.lensing)), float(weight @ self.covariance @ weight) ** 0.5

    def is_excessive(self, amplitude: float) -> bool:
        """Say whether the template seems made of the data: it has their foregrounds or noise, or removes too much."""
        left, sigma = self.lensing_left(amplitude)
        return self.foreign > MOST_FOREIGN or (sigma > 0 and left < -LARGEST_SHIFT * sigma)


def smooth_share(measured: Array, rest: Array, coverage: Array, ell: Array, unit: Array) -> tuple[Array, Array]:
    """Return the expected share of the lensing that each bin loses, and its covariance, from the `measured` shares.

    The prior is a Gaussian process, averaged over its roughness by the evidence. `rest` is the power that is left,
    noise included, and `unit` the covariance of the lensing's bandpowers, both in units of those. A share u is
    measured with u² + 2 u · rest times that covariance.
    """
    used = coverage > 0
    squares = (ell / LENSING_ELL) ** 2
    rough = np.exp(-np.abs(np.log(ell[:, None] / ell)))
    means, covariances, log_odds = [], [], []
    for roughness, odds in ROUGHNESS.items():
        prior = (1 + CURVATURE**2 * np.outer(squares, squares) + roughness**2 * rough) * np.outer(coverage, coverage)
        share = coverage * np.median(measured[used] / coverage[used])
        for _ in range(REFITS):
            size = np.maximum(share, 0)
            sigma = np.sqrt(size**2 + 2 * size * rest + rest**2 * unit.diagonal())
            total = (prior + unit * np.outer(sigma, sigma))[np.ix_(used, used)]
            share = prior[:, used] @ (pull := np.linalg.solve(total, measured[used]))
        means.append(share)
        covariances.append(prior - prior[:, used] @ np.linalg.solve(total, prior[used]))
        log_odds.append(np.log(odds) - (measured[used] @ pull + np.linalg.slogdet(total)[1]) / 2)
    weights = np.exp(np.array(log_odds) - max(log_odds))
    mean = np.average(means, axis=0, weights=weights)
    spreads = [one + np.outer(share - mean, share - mean) for share, one in zip(means, covariances, strict=True)]
    return mean, np.average(spreads, axis=0, weights=weights)


def delensed(spectra: Spectra, mask: str, model: BandpowerModel, settings: FitSettings, a_lens: float) -> Delensed:
    """Return a method's fitted bins under one mask, at one delensing level."""
    fitted, template = slice(len(model.centres)), settings.template(a_lens)
    spectrum, exact = cross_bandpowers(spectra, mask, fitted), np.zeros((len(model.centres),) * 2)
    if template == NO_TEMPLATE or not np.any(coverage := spectra.arrays[f"delensing/{template}/coverage"][fitted]):
        return Delensed(spectrum, model, exact)
    taken = (ilc_gain(spectra, mask) * spectra.arrays[f"delensing/{template}/{mask}"])[fitted]
    spectrum = replace(spectrum, cross=spectrum.cross - taken)
    if settings.lensing_template == "simulated":
        return Delensed(spectrum, replace(model, removed=coverage * (1 - a_lens) * settings.lensing), exact)
    lensing = np.outer(model.lensing, model.lensing)
    rest = np.maximum((spectrum.cross + spectrum.noise) / model.lensing, LEAST_REST)
    unit = model.covariance(0, 1, 0 * model.lensing, np.ones(2)) / lensing
    share, covariance = smooth_share(taken / model.lensing, rest, coverage, model.centres, unit)
    foreign = spectra.arrays.get(f"delensing/{template}/foreign", np.zeros(1))  # Older results lack it.
    return Delensed(spectrum, replace(model, removed=share), covariance * lensing, float(foreign[0]))
