"""The likelihood of the method `robust`: the one r to publish, with the tests that its verdict rests on."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from cmilc_hpc.common import Array, Test
from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.likelihood import diagnostics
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
    fit_robust,
    goodness_test,
    measured_delensing,
)
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.robust import RobustBandpowers
from cmilc_hpc.spectra.templates import NO_TEMPLATE, Subtracted

FEW_CHANNELS = f"with fewer than {LEAST_CROSSED_CHANNELS} channels"
SHALLOW_CHANNELS = "with channels too shallow to null the dust's index"
NOT_MARGINAL = "NILC's marginal fit, which would suit these channels, does not hold here, so r is that of the cross"
NO_NILC = "r is that of the cross, but would be more precise for these channels with NILC among the `methods`"
NO_BINS = "the patch is too small for any bin; give a larger mask"


class RobustLikelihood(Likelihood):
    """Fits the cross-spectrum of the method's two maps. With few channels, NILC's `marginal` r is tried first."""

    title = "the result"
    needs = ("split_difference",)
    other_methods = (DEEP_NILC, "NILC")
    files = {
        "robust.csv": ("a_lens", "r", "sigma_r", "lensing", "chi2", "dof", "pte", "disagreement", "moments"),
        "robust_posteriors.csv": ("a_lens", "r", "posterior"),
        "robust_bandpowers.csv": ("a_lens", "ell", "measured", "sigma", "lensing", "tensor"),
        ROBUST: (),
    }

    @staticmethod
    def suits(method: Method) -> bool:
        return method.is_robust

    @cached_property
    def _theory(self) -> RobustTheory:
        return RobustTheory.of(self.theory[ROBUST])

    @cached_property
    def _marginal(self) -> MarginalLikelihood:
        return MarginalLikelihood(self.theory, self.settings)

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        return {ROBUST: at_each_level(self.settings, partial(self._fit_level, spectra))}

    def _fit_cross(self, spectra: Spectra, a_lens: float) -> RobustResult:
        """A simulated template is known to remove 1 − `a_lens` of the lensing. What a file removes is measured."""
        settings, template = self.settings, self.settings.template(a_lens)
        lensed, measured = (
            RobustBandpowers.of(spectra, name, self.theory[ROBUST].fitted) for name in (NO_TEMPLATE, template)
        )
        allowed = self.theory[ROBUST].allowed_for(spectra, measured.weights)
        fit = partial(fit_robust, measured, self._theory, lensing=settings.lensing, allowed=allowed)
        fit = partial(fit, marginalise=settings.marginalise_lensing)
        if settings.lensing_template != "file":
            return fit(removed=measured.coverage * (1 - a_lens) * settings.lensing)
        removed, uncertainty = measured_delensing(lensed, measured, self._theory)
        return fit(removed=removed, uncertainty=uncertainty)

    def _fit_level(self, spectra: Mapping[str, Spectra], a_lens: float) -> Result:
        own = spectra[ROBUST]
        if not self.theory[ROBUST].fitted.any():
            return Result({a_lens: (None, NO_BINS)})
        try:
            crossed = self._fit_cross(own, a_lens)
        except FIT_ERRORS as error:
            return Result({a_lens: (None, failure_note(error))})
        row = {"disagreement": crossed.disagreement, "moments": int(own.arrays["moments"][0])}
        reason, nilc = _reason_for_nilc(own), next((name for name in self.other_methods if name in spectra), None)
        if reason and nilc:
            note = f"{reason}, r is that of {nilc} under the likelihood marginal"
            if of_nilc := self._of_nilc(spectra[nilc], a_lens, crossed, row, note):
                return of_nilc
        fit, model = crossed.fit, crossed.model
        bins = {"ell": self._theory.centres, "measured": crossed.cross}
        bins |= {"lensing": model.lensing_left(fit.lensing), "tensor": model.tensor}
        saved = {"r": fit.trials, "log_likelihood": fit.log_likelihood}
        note = reason and (NOT_MARGINAL if nilc else NO_NILC)
        return _result(a_lens, fit, note, row, bins, saved, [crossed.residual_test])

    def _of_nilc(
        self, nilc: Spectra, a_lens: float, crossed: RobustResult, row: dict[str, float], note: str
    ) -> Result | None:
        """Return NILC's `marginal` r, unless its zones do not follow their model, or it is far from the cross's.

        Neither test sees r: tensors are the same in every zone, and in both estimates.
        """
        if self.theory["full"].is_too_small or not Subtracted.is_in(nilc, NO_TEMPLATE):
            return None
        marginal = self._marginal.fit_level(nilc, a_lens)
        fit, warnings = marginal.fits[a_lens]
        if not isinstance(fit, DataFit) or ZONES_MISFIT in warnings:
            return None
        if abs(shift := diagnostics.shift(fit, crossed.fit)) > diagnostics.LARGEST_SHIFT:
            return None
        agreement = Test("r against that of the cross", f"{shift:z.1f} sigma", passed=True)
        function, full = fit.function, self.theory["full"]
        tensor, lensing = function.templates
        bins = {"ell": full.binning.centres[full.fitted], "measured": function.cross}
        bins |= {"lensing": fit.lensing * lensing - function.removed, "tensor": tensor}
        trials = np.union1d(max(fit.r, 0) + fit.sigma_r * GRID_SIGMAS, [0.0])
        saved = {"r": trials, "log_likelihood": JointLikelihood(**marginal.saved[a_lens]).log_likelihood(trials)}
        return _result(a_lens, fit, note, row, bins, saved, [crossed.residual_test, agreement])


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
) -> Result:
    """Return one level's fit, with its `row` of robust.csv and its `bins` completed."""
    numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
    return Result(
        fits={a_lens: (fit, note)},
        rows={"robust.csv": [{**row, **numbers, "pte": diagnostics.probability_to_exceed(fit.chi2, fit.dof)}]},
        curves={
            "robust_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
            "robust_bandpowers.csv": rows_of(**bins, sigma=fit.covariance.diagonal() ** 0.5),
        },
        saved={a_lens: saved},
        tests={a_lens: [*tests, goodness_test(fit.chi2, fit.dof)]},
    )
