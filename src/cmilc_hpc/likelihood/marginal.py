"""The likelihood `marginal`: r from the splits' cross-spectrum, together with a model of the residual foregrounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.anisotropy import MODEL_ERROR, ZoneFit, fit_zones, r_by_zone
from cmilc_hpc.likelihood.base import Likelihood, Result, at_each_level, rows_of
from cmilc_hpc.likelihood.data import FIT_ERRORS, failure_note
from cmilc_hpc.likelihood.delensing import EXCESSIVE_TEMPLATE, Delensed, to_be_fitted
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel, ChiSquared, DataFit, fit_data, with_sigma_at_zero
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.spectra.allowances import FAINT_SOURCES
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.splits import ilc_gain
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted

# What the bright tracers take off a bin is right to about this share of itself. Tuned, as ZONE_ERROR is.
COHERENT_ERROR = 0.05
ZONES_MISFIT = "the zones do not follow the model"


@dataclass(frozen=True)
class Residual:
    """The foregrounds' part of the cross bandpowers, in the symbols of docs/method.md (22). All are D_l in uK_CMB².

    Attributes:
        coherent: H, (bin), the part that is a copy of the bright tracers.
        added_noise: (bin), the noise that subtracting those tracers adds.
        excess: E, (bin), the part that the `zones` show.
        shape: φ, (bin), the change of E for a unit change of the amplitude α.
        covariance: Σ_rest, (bin, bin), that of H + E at a fixed α.
        zones: None if no combination of channels shows any foreground. Then E, α and its error are 0.
    """

    coherent: Array
    added_noise: Array
    excess: Array
    shape: Array
    covariance: Array
    zones: ZoneFit | None = None

    @property
    def amplitude(self) -> float:
        """Return α, as the zones alone measure it."""
        return self.zones.amplitude if self.zones else 0.0

    @property
    def sigma(self) -> float:
        """Return the error of `amplitude`."""
        return self.zones.sigma if self.zones else 0.0

    def uncertainty(self, sigma: float) -> Array:
        """Return Σ_rest + σ² φ φᵀ, the covariance of H + E if α has the error σ."""
        return self.covariance + sigma**2 * np.outer(self.shape, self.shape)


@dataclass(frozen=True)
class _FittedBands:
    """The broad bands that are fitted: their `centres`, and their D_l of `lensing` and of `tensor` modes of r = 1."""

    centres: Array
    lensing: Array
    tensor: Array


def _counted_twice(data: Delensed, residual: Residual) -> Array | float:
    """Return the part of the allowance for faint sources that is in the residual too, as the tracers see them.

    It is judged in the upper half of the bins, where the Galaxy has faded.
    """
    upper = slice(len(residual.coherent) // 2, None)
    if (faint := data.allowed.bandpowers.get(FAINT_SOURCES)) is None or faint[upper].sum() <= 0:
        return 0.0
    return faint * np.clip((residual.coherent + residual.excess)[upper].sum() / faint[upper].sum(), 0, 1)


class MarginalLikelihood(Likelihood):
    """Takes off what the bright tracers share with the cleaned map, and fits the rest by its contrast between zones."""

    title = "r with the residual foregrounds fitted"
    needs = ("split_difference",)
    headline = True
    files = {
        "marginal.csv": (
            *("a_lens", "r", "sigma_r", "lensing", "lensing_left", "sigma_lensing_left", "residual", "sigma_residual"),
            *("r_residual", "chi2", "dof", "pte", "zones_pte", "warnings"),
        ),
        "marginal_posteriors.csv": ("a_lens", "r", "posterior"),
        "marginal_bandpowers.csv": (
            *("a_lens", "ell", "cross", "cross_sigma", "residual", "sigma_residual", "lensing_left"),
        ),
        "marginal_zones.csv": ("a_lens", "zone", "area", "level", "r_zone", "sigma_r_zone", "r_residual"),
        "marginal": (),
    }

    @cached_property
    def _model(self) -> BandpowerModel:
        return BandpowerModel.of(self.theory["full"])

    @cached_property
    def _bands(self) -> _FittedBands:
        theory = self.theory["full"]
        bands = BroadBands(theory.binning, theory.analysis.output_beam(), theory.estimator.master)
        fitted = slice(max(1, np.sum(bands.centres <= theory.fit_lmax)))
        lensing, tensor = theory.spectra[:, : bands.lmax + 1] @ bands.windows[fitted].T
        return _FittedBands(bands.centres[fitted], lensing, tensor)

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """Fit every method. An ensemble of version 0.1.0 has no tracers, and is left out."""
        return {
            method: at_each_level(self.settings, partial(self.fit_level, measured))
            for method, measured in spectra.items()
            if Subtracted.is_in(measured, NO_TEMPLATE)
        }

    def fit_level(self, spectra: Spectra, a_lens: float, r_variance: float = 0.0) -> Result:
        """Return one method's result with the lensing template of one level. An `r_variance` adds to sigma_r²."""
        try:
            return self._fit_template(spectra, a_lens, r_variance)
        except FIT_ERRORS as error:
            return Result({a_lens: (None, failure_note(error))})

    def _residual(self, spectra: Spectra, subtracted: Subtracted, r: float = 0.0) -> Residual:
        """Return the residual in the fitted bins, without the tensors of `r`. The zones' part is from broad bands."""
        theory, bands, ell = self.theory["full"], self._bands, self._model.centres
        gain = ilc_gain(spectra)[theory.fitted]
        off_mean, off_difference = subtracted.coherent[:, theory.fitted]
        coherent = gain * off_mean - off_difference
        covariance = np.diag((COHERENT_ERROR * coherent) ** 2)
        if not subtracted.areas.size:
            return Residual(coherent, -off_difference, np.zeros(len(ell)), np.zeros(len(ell)), covariance)
        zones = fit_zones(
            subtracted, np.interp(bands.centres, ell, gain), self.settings.lensing * bands.lensing, r * bands.tensor
        )
        to_bins = np.array([np.interp(ell, bands.centres, band) for band in np.eye(len(bands.centres))]).T
        to_bins /= theory.estimator.transfer[0, theory.fitted, None]
        excess = to_bins @ zones.excess
        covariance += to_bins @ zones.covariance @ to_bins.T + zones.model_error**2 * np.eye(len(ell))
        # The residual is one draw of a random field, so its bins scatter about the bands' means, as a noise's would.
        covariance += self._model.covariance(r=0, lensing=0, noise=np.abs(excess), noise_terms=np.array([0, 1]))
        return Residual(coherent, -off_difference, excess, to_bins @ zones.shape, covariance, zones)

    def _fit_template(self, spectra: Spectra, a_lens: float, r_variance: float) -> Result:
        """Fit r to C − H − E, with the covariance Σ + σ_α² φ φᵀ + Σ_rest. That marginalises α: docs/method.md (22)."""
        template = self.settings.template(a_lens)
        subtracted = Subtracted.of(spectra, template)
        data = to_be_fitted(spectra, "full", self.theory["full"], self._model, self.settings, a_lens)
        tensor = data.model.tensor * data.spectrum.tensor_response
        covariance, residual = (
            data.covariance + r_variance * np.outer(tensor, tensor),
            self._residual(spectra, subtracted),
        )
        without_residual = replace(
            data.spectrum,
            cross=data.spectrum.cross - residual.coherent - residual.excess + _counted_twice(data, residual),
            noise=data.spectrum.noise + residual.added_noise,
        )
        fit = fit_data(
            without_residual,
            data.model,
            lensing=self.settings.lensing,
            marginalise=self.settings.marginalise_lensing,
            extra=covariance + residual.uncertainty(residual.sigma),
        )
        at_zero = self._residual(spectra, subtracted, fit.r)  # The tensors' own variance is in the zones' errors.
        extra_at_zero = covariance + at_zero.uncertainty(at_zero.sigma)
        fit = with_sigma_at_zero(fit, without_residual, data.model, self.settings.lensing, extra_at_zero)
        return self._tabulate(fit, data, residual, subtracted, a_lens)

    def _tabulate(
        self, fit: DataFit, data: Delensed, residual: Residual, subtracted: Subtracted, a_lens: float
    ) -> Result:
        """Return a fit with its warnings and the rows of its tables."""
        joint = JointLikelihood.of(fit, residual.shape, np.array([residual.amplitude, residual.sigma]))
        amplitude, sigma_amplitude = joint.best_residual()
        excess = residual.excess + (amplitude - residual.amplitude) * residual.shape
        # `to_r` gives the r that some bandpowers would fake, in a fit that had no model of the residual.
        unmodelled = ChiSquared.about(np.maximum(joint.best, 0), data.spectrum, data.model, data.covariance)
        variance, tensor = unmodelled.covariance.diagonal(), unmodelled.templates[0]
        statistical_sigma_r = np.sum(tensor**2 / variance) ** -0.5
        to_r = statistical_sigma_r**2 * tensor / variance

        zones = residual.zones
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
        row["residual"], row["sigma_residual"] = amplitude, sigma_amplitude
        row["lensing_left"], row["sigma_lensing_left"] = data.lensing_left(fit.lensing)
        row["pte"] = diagnostics.probability_to_exceed(fit.chi2, fit.dof)
        row["zones_pte"] = diagnostics.probability_to_exceed(zones.chi2, zones.dof) if zones else 1.0
        row["r_residual"] = float(to_r @ (residual.coherent + excess))
        has_template = self.settings.template(a_lens) != NO_TEMPLATE
        warnings = {
            "poor fit": row["pte"] < diagnostics.SMALLEST_PTE,
            ZONES_MISFIT: row["zones_pte"] < diagnostics.SMALLEST_PTE,
            "the residual is too large to model": MODEL_ERROR * abs(to_r @ excess) > statistical_sigma_r,
            "the lensing template is of no use": has_template and not np.any(data.model.removed),
            EXCESSIVE_TEMPLATE: data.is_excessive(fit.lensing),
        }
        row["warnings"] = "; ".join(warning for warning, applies in warnings.items() if applies)

        lensing_left = fit.lensing - data.model.removed
        curves = {
            "marginal_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
            "marginal_bandpowers.csv": rows_of(
                ell=self._model.centres,
                cross=data.spectrum.cross,
                cross_sigma=variance**0.5,
                residual=residual.coherent + excess,
                sigma_residual=residual.uncertainty(sigma_amplitude).diagonal() ** 0.5,
                lensing_left=lensing_left / fit.lensing if fit.lensing else np.ones(len(excess)),
            ),
        }
        if zones:
            bands = self._bands
            in_bands = np.interp(bands.centres, self._model.centres, lensing_left) if zones.delensed else fit.lensing
            curves["marginal_zones.csv"] = rows_of(
                zone=1 + np.arange(subtracted.areas.shape[1]),
                area=subtracted.areas.mean(axis=0),
                level=subtracted.levels.mean(axis=0),
                **r_by_zone(zones, in_bands * bands.lensing, bands.tensor),
            )
        fits, saved = {a_lens: (fit, row["warnings"])}, {a_lens: joint.arrays()}
        return Result(fits, rows={"marginal.csv": [row]}, curves=curves, saved=saved)
