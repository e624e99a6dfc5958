"""The likelihood of the method `robust`: the one r to publish, with the tests that its verdict rests on."""

from collections.abc import Mapping
from functools import cached_property, partial

from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.likelihood.base import Likelihood, Result, at_each_level, rows_of
from cmilc_hpc.likelihood.data import FIT_ERRORS, failure_note
from cmilc_hpc.likelihood.robust_fit import RobustResult, RobustTheory, fit_robust, measured_delensing
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.robust import RobustBandpowers
from cmilc_hpc.spectra.templates import NO_TEMPLATE


class RobustLikelihood(Likelihood):
    """Fits the cross-spectrum of the method's two maps."""

    title = "the result"
    needs = ("split_difference",)
    files = {
        "robust.csv": ("a_lens", "r", "sigma_r", "lensing", "chi2", "dof", "pte", "disagreement", "moments"),
        "robust_posteriors.csv": ("a_lens", "r", "posterior"),
        "robust_bandpowers.csv": ("a_lens", "ell", "measured", "sigma", "lensing", "tensor", "difference"),
        ROBUST: (),
    }

    @staticmethod
    def suits(method: Method) -> bool:
        return method.is_robust

    @cached_property
    def _theory(self) -> RobustTheory:
        return RobustTheory.of(self.theory[ROBUST])

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        return {ROBUST: at_each_level(self.settings, lambda a_lens: self._fit_level(spectra[ROBUST], a_lens))}

    def _fitted(self, spectra: Spectra, a_lens: float) -> RobustResult:
        """A simulated template is known to remove 1 − `a_lens` of the lensing. What a file removes is measured."""
        settings, template = self.settings, self.settings.template(a_lens)
        lensed, measured = (
            RobustBandpowers.of(spectra, name, self.theory[ROBUST].fitted) for name in (NO_TEMPLATE, template)
        )
        fit = partial(
            fit_robust, measured, self._theory, lensing=settings.lensing, marginalise=settings.marginalise_lensing
        )
        if settings.lensing_template != "file":
            return fit(removed=measured.coverage * (1 - a_lens) * settings.lensing)
        removed, uncertainty = measured_delensing(lensed, measured, self._theory)
        return fit(removed=removed, uncertainty=uncertainty)

    def _fit_level(self, spectra: Spectra, a_lens: float) -> Result:
        try:
            result = self._fitted(spectra, a_lens)
        except FIT_ERRORS as error:
            return Result({a_lens: (None, failure_note(error))})
        fit, model = result.fit, result.model
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
        row |= {"pte": result.pte, "disagreement": result.disagreement, "moments": int(spectra.arrays["moments"][0])}
        bandpowers = rows_of(
            ell=self._theory.centres,
            measured=result.cross,
            sigma=fit.covariance.diagonal() ** 0.5,
            lensing=model.lensing_left(fit.lensing),
            tensor=model.tensor,
            difference=result.difference,
        )
        return Result(
            fits={a_lens: (fit, "")},
            rows={"robust.csv": [row]},
            curves={
                "robust_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
                "robust_bandpowers.csv": bandpowers,
            },
            saved={a_lens: {"r": fit.trials, "log_likelihood": fit.log_likelihood}},
            tests={a_lens: result.tests},
        )
