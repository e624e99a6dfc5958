"""The likelihood of the method `robust`: the one r to publish, with the tests that its verdict rests on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, Test
from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.likelihood import diagnostics, nulls
from cmilc_hpc.likelihood.base import Likelihood, Result, at_each_level, rows_of
from cmilc_hpc.likelihood.data import FIT_ERRORS, AnyFit, failure_note
from cmilc_hpc.likelihood.hamimeche_lewis import DataFit
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.likelihood.marginal import ZONES_MISFIT, MarginalLikelihood
from cmilc_hpc.likelihood.quasi import GRID_SIGMAS
from cmilc_hpc.likelihood.robust_fit import (
    DEEP_NILC,
    LARGEST_INDEX_COST,
    LEAST_CROSSED_CHANNELS,
    RobustResult,
    RobustTheory,
    calibration_costs,
    fit_robust,
    goodness_test,
    measured_delensing,
)
from cmilc_hpc.likelihood.stability import Shift, shifts, stability_test
from cmilc_hpc.sky.calibration import ERRORS
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.robust import RobustBandpowers
from cmilc_hpc.spectra.stability import Variation
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted

FEW_CHANNELS = f"with fewer than {LEAST_CROSSED_CHANNELS} channels"
SHALLOW_CHANNELS = "with channels too shallow to null the dust's index"
NOT_MARGINAL = "NILC's marginal fit, which would suit these channels, does not hold here, so r is that of the cross"
NO_NILC = "r is that of the cross, but would be more precise for these channels with NILC among the `methods`"
BY_MARGINAL = "under the likelihood marginal"
NO_BINS = "the patch is too small for any bin; give a larger mask"
STABILITY, CALIBRATION = "stability.csv", "calibration.csv"


class RobustLikelihood(Likelihood):
    """Fits the cross-spectrum of the method's two maps. With few channels, NILC's `marginal` r is tried first."""

    title = "the result"
    needs = ("split_difference",)
    other_methods = (DEEP_NILC, "NILC")
    files = {
        "robust.csv": ("a_lens", "r", "sigma_r", "lensing", "chi2", "dof", "pte", "disagreement", "moments"),
        "robust_posteriors.csv": ("a_lens", "r", "posterior"),
        "robust_bandpowers.csv": ("a_lens", "ell", "measured", "sigma", "lensing", "tensor"),
        STABILITY: Shift._fields,
        CALIBRATION: ("a_lens", "channel", "error", "size", "sigma_r"),
        ROBUST: (),
    }

    @staticmethod
    def suits(method: Method) -> bool:
        return method.is_robust and method.name == ROBUST

    @cached_property
    def _theories(self) -> dict[str, RobustTheory]:
        """Return the theory under the method's own mask, and under each of its variations'."""
        own = {name: theory for name, theory in self.theory.items() if name.startswith(ROBUST)}
        return {name.removeprefix(f"{ROBUST}/"): RobustTheory.of(theory) for name, theory in own.items()}

    @property
    def _theory(self) -> RobustTheory:
        return self._theories[ROBUST]

    @cached_property
    def _marginal(self) -> MarginalLikelihood:
        return MarginalLikelihood(self.theory, self.settings)

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """The null tests and the variations are of the maps without delensing, and count at every level."""
        result, own = at_each_level(self.settings, partial(self._fit_level, spectra)), spectra[ROBUST]
        found, null_tests = self._shifts(own), nulls.overall_test(own)
        tests = {
            a_lens: [*result.tests[a_lens], null_tests, *([stability_test(found, fit)] if found else [])]
            for a_lens, (fit, _) in result.fits.items()
            if fit
        }
        rows = {**result.rows, STABILITY: [each._asdict() for each in found]}
        return {ROBUST: replace(result, rows=rows, tests=tests)}

    def _shifts(self, spectra: Spectra) -> list[Shift]:
        def fit(variation: Variation, extra: Array | float) -> RobustResult:
            masked = self.theory.get(f"{ROBUST}/{variation.name}", self.theory[ROBUST])
            allowed = masked.allowed_for(spectra, variation.bandpowers.weights)
            return fit_robust(
                variation.bandpowers,
                self._theories.get(variation.name, self._theory),
                lensing=self.settings.lensing,
                marginalise=self.settings.marginalise_lensing,
                allowed=replace(allowed, covariance=allowed.covariance + extra),
            )

        fitted = self.theory[ROBUST].fitted
        variations = list(Variation.all_of(spectra, fitted))
        try:
            return list(shifts(variations, fit)) if variations and fitted.any() else []
        except FIT_ERRORS:
            return []

    def _costs(self, spectra: Spectra, a_lens: float, other_map: int) -> tuple[float, list[dict[str, Any]]]:
        """Return what the errors of calibration add to the variance of r, and the rows of their table.

        r is that of map 0 with the `other_map`. Map 0 with itself stands for NILC.
        """
        measured = RobustBandpowers.of(spectra, self.settings.template(a_lens), self.theory[ROBUST].fitted)
        if measured.responses is None:
            return 0.0, []
        to_r = self._fit_cross(spectra, a_lens).fit.to_r * measured.gain[:, 0, other_map]
        costs, names = calibration_costs(measured.responses[..., 0, other_map], to_r), spectra.arrays["channel_names"]
        rows = [
            {"channel": names[int(channel)].decode(), "error": ERRORS[int(kind)], "size": size, "sigma_r": cost}
            for (channel, kind, size), cost in zip(spectra.arrays["errors"].tolist(), costs.tolist(), strict=True)
        ]
        variance = float(costs @ costs)
        return variance, [*rows, {"channel": "all", "error": "all", "sigma_r": variance**0.5}]

    def _fit_cross(self, spectra: Spectra, a_lens: float, r_variance: float = 0.0) -> RobustResult:
        """A simulated template is known to remove 1 − `a_lens` of the lensing. What a file removes is measured."""
        settings, template = self.settings, self.settings.template(a_lens)
        lensed, measured = (
            RobustBandpowers.of(spectra, name, self.theory[ROBUST].fitted) for name in (NO_TEMPLATE, template)
        )
        allowed = self.theory[ROBUST].allowed_for(spectra, measured.weights)
        fit = partial(fit_robust, measured, self._theory, lensing=settings.lensing, allowed=allowed)
        fit = partial(fit, marginalise=settings.marginalise_lensing, r_variance=r_variance)
        if settings.lensing_template != "file":
            return fit(removed=measured.coverage * (1 - a_lens) * settings.lensing)
        removed, uncertainty = measured_delensing(lensed, measured, self._theory)
        return fit(removed=removed, uncertainty=uncertainty)

    def _fit_level(self, spectra: Mapping[str, Spectra], a_lens: float) -> Result:
        own = spectra[ROBUST]
        if not self.theory[ROBUST].fitted.any():
            return Result({a_lens: (None, NO_BINS)})
        try:
            variance, costs = self._costs(own, a_lens, other_map=1)
            crossed = self._fit_cross(own, a_lens, variance)
        except FIT_ERRORS as error:
            return Result({a_lens: (None, failure_note(error))})
        row = {"disagreement": crossed.disagreement, "moments": int(own.arrays["moments"][0])}
        reason, nilc = _reason_for_nilc(own), next((name for name in self.other_methods if name in spectra), None)
        if reason and nilc:
            note = f"{reason}, r is that of {nilc} {BY_MARGINAL}"
            if of_nilc := self._of_nilc(spectra[nilc], own, a_lens, crossed, row, note):
                return of_nilc
        fit, model = crossed.fit, crossed.model
        bins = {"ell": self._theory.centres, "measured": crossed.cross}
        bins |= {"lensing": model.lensing_left(fit.lensing), "tensor": model.tensor}
        saved = {"r": fit.trials, "log_likelihood": fit.log_likelihood}
        note = reason and (NOT_MARGINAL if nilc else NO_NILC)
        return _result(a_lens, fit, note, row, bins, saved, [crossed.residual_test], costs)

    def _of_nilc(
        self, nilc: Spectra, own: Spectra, a_lens: float, crossed: RobustResult, row: dict[str, float], note: str
    ) -> Result | None:
        """Return NILC's `marginal` r, unless its zones do not follow their model, or it is far from the cross's.

        Neither test sees r: tensors are the same in every zone, and in both estimates.
        """
        if self.theory["full"].is_too_small or not Subtracted.is_in(nilc, NO_TEMPLATE):
            return None
        variance, costs = self._costs(own, a_lens, other_map=0)
        marginal = self._marginal.fit_level(nilc, a_lens, variance)
        fit, warnings = marginal.fits[a_lens]
        if not isinstance(fit, DataFit) or ZONES_MISFIT in warnings:
            return None
        # Each has noise of its own, which the difference of their variances would miss.
        shift = (fit.r - crossed.fit.r) / max(fit.sigma_r, crossed.fit.sigma_r)
        if abs(shift) > diagnostics.LARGEST_SHIFT:
            return None
        agreement = Test("r against that of the cross", f"{shift:z.1f} sigma", passed=True)
        function, full = fit.function, self.theory["full"]
        tensor, lensing = function.templates
        bins = {"ell": full.binning.centres[full.fitted], "measured": function.cross}
        bins |= {"lensing": fit.lensing * lensing - function.removed, "tensor": tensor}
        trials = np.union1d(max(fit.r, 0) + fit.sigma_r * GRID_SIGMAS, [0.0])
        saved = {"r": trials, "log_likelihood": JointLikelihood(**marginal.saved[a_lens]).log_likelihood(trials)}
        return _result(a_lens, fit, note, row, bins, saved, [crossed.residual_test, agreement], costs)


def _reason_for_nilc(robust: Spectra) -> str:
    """Return why NILC's `marginal` r suits the channels better than the cross does, or "". Neither reason sees r."""
    if robust.arrays["channels"][0] < LEAST_CROSSED_CHANNELS:
        return FEW_CHANNELS
    return SHALLOW_CHANNELS if robust.arrays.get("index_cost", [0])[0] > LARGEST_INDEX_COST else ""


def _result(
    a_lens: float,
    fit: AnyFit,
    note: str,
    row: Mapping[str, float],
    bins: Mapping[str, Array],
    saved: Mapping[str, Array],
    tests: Sequence[Test],
    costs: list[dict[str, Any]],
) -> Result:
    """Return one level's fit, with its `row` of robust.csv and its `bins` completed."""
    numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
    return Result(
        fits={a_lens: (fit, note)},
        rows={
            "robust.csv": [{**row, **numbers, "pte": diagnostics.probability_to_exceed(fit.chi2, fit.dof)}],
            CALIBRATION: costs,
        },
        curves={
            "robust_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
            "robust_bandpowers.csv": rows_of(**bins, sigma=fit.covariance.diagonal() ** 0.5),
        },
        saved={a_lens: saved},
        tests={a_lens: [*tests, goodness_test(fit.chi2, fit.dof)]},
    )
