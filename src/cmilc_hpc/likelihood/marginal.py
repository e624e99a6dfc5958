"""The likelihood `marginal`: r from the splits' cross-spectrum, together with a model of the residual foregrounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.anisotropy import ZoneFit, fit_zones, r_by_zone
from cmilc_hpc.likelihood.base import Fit, Likelihood, Result, rows_of
from cmilc_hpc.likelihood.data import FIT_ERRORS, failure_note
from cmilc_hpc.likelihood.delensing import EXCESSIVE_TEMPLATE, Delensed, delensed
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel, ChiSquared, DataFit, fit_data
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.broad_bands import BroadBands
from cmilc_hpc.spectra.splits import ilc_gain
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted

# Where the zones take over this many statistical errors off r, the rough error of their model is as large.
LARGEST_CORRECTION = 5.0
# What the bright tracers take off a bin is right to about this share of itself.
COHERENT_ERROR = 0.05

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Residual:
    """The foregrounds' part of the cross bandpowers: what the bright tracers hold, and what the `zones` show.

    The latter's amplitude adds `shape` to them, and `covariance` is the rest of their error. Taking off the
    tracers adds `noise`.
    """

    coherent: Array
    noise: Array
    excess: Array
    shape: Array
    covariance: Array
    zones: ZoneFit | None = None

    @property
    def amplitude(self) -> Array:
        """Return the amplitude and its error. With no foregrounds in any combination of channels, both are 0."""
        return np.array([self.zones.amplitude, self.zones.sigma]) if self.zones else np.zeros(2)

    def uncertainty(self, sigma: float) -> Array:
        """Return the covariance of the bandpowers, if the amplitude has this error."""
        return self.covariance + sigma**2 * np.outer(self.shape, self.shape)


@dataclass(frozen=True)
class _Level:
    """One method's fit with one lensing template: its row of marginal.csv, and its rows of the other tables."""

    fit: DataFit
    joint: JointLikelihood
    row: dict[str, Any]
    curves: dict[str, Rows]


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
    def _bands(self) -> tuple[Array, Array]:
        """Return the centres of the fitted bands, and their D_l of the lensing and of the tensors."""
        theory = self.theory["full"]
        bands = BroadBands(theory.binning, theory.analysis.output_beam(), theory.estimator.master)
        fitted = slice(max(1, np.sum(bands.centres <= theory.fit_lmax)))
        return bands.centres[fitted], theory.spectra[:, : bands.lmax + 1] @ bands.windows[fitted].T

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """An ensemble of version 0.1.0 lacks what this needs, and is left out."""
        return {name: self._result(one) for name, one in spectra.items() if Subtracted.is_in(one, NO_TEMPLATE)}

    def _result(self, spectra: Spectra) -> Result:
        levels, notes = {}, {}
        for template, a_lens in self.settings.templates.items():
            try:
                levels[template] = self._at(spectra, a_lens)
            except FIT_ERRORS as error:
                notes[template] = failure_note(error)
        fits: dict[float, tuple[Fit | None, str]] = {}
        curves: dict[str, Rows] = {}
        rows, saved = [], {}
        for a_lens in self.settings.a_lens:
            if (level := levels.get(template := self.settings.template(a_lens))) is None:
                fits[a_lens] = None, notes[template]
                continue
            fits[a_lens] = level.fit, level.row["warnings"]
            rows.append(level.row | {"a_lens": a_lens})
            saved[a_lens] = level.joint.arrays()
            for table, lines in level.curves.items():
                curves.setdefault(table, []).extend(line | {"a_lens": a_lens} for line in lines)
        return Result(fits, rows={"marginal.csv": rows}, curves=curves, saved=saved)

    def _residual(self, spectra: Spectra, measured: Subtracted) -> Residual:
        theory, ell, (centres, (lensing, _)) = self.theory["full"], self._model.centres, self._bands
        gain, (mean, difference) = ilc_gain(spectra)[theory.fitted], measured.coherent[:, theory.fitted]
        coherent = gain * mean - difference
        covariance = np.diag((COHERENT_ERROR * coherent) ** 2)
        if not measured.areas.size:
            return Residual(coherent, -difference, 0 * ell, 0 * ell, covariance)
        zones = fit_zones(measured, np.interp(centres, ell, gain), self.settings.lensing * lensing)
        to_bins = np.array([np.interp(ell, centres, one) for one in np.eye(len(centres))]).T
        to_bins /= theory.estimator.transfer[0, theory.fitted, None]
        covariance += to_bins @ zones.covariance @ to_bins.T + zones.model_error**2 * np.eye(len(ell))
        # The residual is one draw of a random field, so its bins scatter about the bands' means, as a noise's would.
        covariance += self._model.covariance(0, 0, np.abs(to_bins @ zones.excess), np.array([0, 1]))
        return Residual(coherent, -difference, to_bins @ zones.excess, to_bins @ zones.shape, covariance, zones)

    def _at(self, spectra: Spectra, a_lens: float) -> _Level:
        settings, measured = self.settings, Subtracted.of(spectra, self.settings.template(a_lens))
        before, residual = delensed(spectra, "full", self._model, settings, a_lens), self._residual(spectra, measured)
        cross, noise = (
            before.spectrum.cross - residual.coherent - residual.excess,
            before.spectrum.noise + residual.noise,
        )
        fit = fit_data(
            replace(before.spectrum, cross=cross, noise=noise),
            before.model,
            lensing=settings.lensing,
            marginalise=settings.marginalise_lensing,
            extra=before.covariance + residual.uncertainty(residual.amplitude[1]),
        )
        return self._described(fit, before, residual, measured, settings.template(a_lens) != NO_TEMPLATE)

    def _described(
        self, fit: DataFit, before: Delensed, residual: Residual, measured: Subtracted, templated: bool
    ) -> _Level:
        joint, zones, ell = (
            JointLikelihood.of(fit, residual.shape, residual.amplitude),
            residual.zones,
            self._model.centres,
        )
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
        row["residual"], row["sigma_residual"] = joint.best_residual()
        row["lensing_left"], row["sigma_lensing_left"] = before.lensing_left(fit.lensing)
        row["pte"] = diagnostics.probability_to_exceed(fit.chi2, fit.dof)
        row["zones_pte"] = diagnostics.probability_to_exceed(zones.chi2, zones.dof) if zones else 1.0
        # The r that some bandpowers would fake in a fit that had no model of them.
        plain = ChiSquared.about(np.maximum(joint.best, 0), before.spectrum, before.model, before.covariance)
        variance, tensor = plain.covariance.diagonal(), plain.templates[0]
        plain_sigma = np.sum(tensor**2 / variance) ** -0.5
        to_r = plain_sigma**2 * tensor / variance
        modelled = residual.excess + (row["residual"] - residual.amplitude[0]) * residual.shape
        row["r_residual"] = float(to_r @ (residual.coherent + modelled))
        failed = {
            "poor fit": row["pte"] < diagnostics.SMALLEST_PTE,
            "the zones do not follow the model": row["zones_pte"] < diagnostics.SMALLEST_PTE,
            "the residual is too large to model": abs(to_r @ modelled) > LARGEST_CORRECTION * plain_sigma,
            "the lensing template is of no use": templated and not np.any(before.model.removed),
            EXCESSIVE_TEMPLATE: before.is_excessive(fit.lensing),
        }
        row["warnings"] = "; ".join(name for name, fails in failed.items() if fails)

        left = fit.lensing - before.model.removed
        curves = {
            "marginal_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
            "marginal_bandpowers.csv": rows_of(
                ell=ell,
                cross=before.spectrum.cross,
                cross_sigma=variance**0.5,
                residual=residual.coherent + modelled,
                sigma_residual=residual.uncertainty(row["sigma_residual"]).diagonal() ** 0.5,
                lensing_left=left / fit.lensing if fit.lensing else np.ones(len(ell)),
            ),
        }
        if zones:
            centres, (lensing, tensor) = self._bands
            curves["marginal_zones.csv"] = rows_of(
                zone=1 + np.arange(measured.areas.shape[1]),
                area=measured.areas.mean(axis=0),
                level=measured.levels.mean(axis=0),
                **r_by_zone(
                    zones, (np.interp(centres, ell, left) if zones.delensed else fit.lensing) * lensing, tensor
                ),
            )
        return _Level(fit, joint, row, curves)
