"""The likelihood `data`: r from the cross-spectrum of cleaned splits, with no model of the foregrounds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.base import Likelihood, Result
from cmilc_hpc.likelihood.delensing import EXCESSIVE_TEMPLATE, delensed
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel, ConvergenceError, DataFit, fit_data
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.masks import cleaner_half
from cmilc_hpc.spectra.splits import cross_bandpowers

SINGULAR_COVARIANCE = "the bandpowers' covariance is singular; raise spectra.delta_ell or spectra.lmin"
NO_CONVERGENCE = (
    "the fit did not converge; raise spectra.lmin or spectra.delta_ell, or turn off data_likelihood.marginalise_lensing"
)
FIT_ERRORS = (np.linalg.LinAlgError, ConvergenceError)


def failure_note(error: Exception) -> str:
    """Return the note of a row whose fit raised one of `FIT_ERRORS`."""
    return NO_CONVERGENCE if isinstance(error, ConvergenceError) else SINGULAR_COVARIANCE


class DataLikelihood(Likelihood):
    """Fits each method under the whole mask and, as a check, under its cleaner half."""

    title = "r from the data"
    needs = ("split_difference",)
    masks = {"cleaner": cleaner_half}
    files = {
        "diagnostics.csv": (
            *("r", "sigma_r", "lensing", "chi2", "dof", "pte", "r_cleaner_half", "sigma_r_cleaner_half"),
            *("mask_shift", "other_method", "method_shift", "warnings"),
        ),
        "posteriors.csv": ("r", "posterior"),
        "sacc": (),
    }

    @cached_property
    def _models(self) -> dict[str, BandpowerModel]:
        return {mask: BandpowerModel.of(self.theory[mask]) for mask in ("full", "cleaner")}

    def _under(self, mask: str, spectra: Spectra, a_lens: float) -> DataFit:
        settings = self.settings
        one = delensed(spectra, mask, self._models[mask], settings, a_lens)
        return fit_data(
            one.spectrum,
            one.model,
            lensing=settings.lensing,
            marginalise=settings.marginalise_lensing,
            extra=one.covariance,
        )

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """The files describe the first level."""
        settings = self.settings
        found = {template: self._at(spectra, a_lens) for template, a_lens in settings.templates.items()}
        return {
            name: replace(
                first, fits={a_lens: found[settings.template(a_lens)][name].fits[a_lens] for a_lens in settings.a_lens}
            )
            for name, first in next(iter(found.values())).items()
        }

    def _at(self, spectra: Mapping[str, Spectra], a_lens: float) -> dict[str, Result]:
        fits, halves, results = {}, {}, {}
        for name, one in spectra.items():
            try:
                fits[name], halves[name] = self._under("full", one, a_lens), self._under("cleaner", one, a_lens)
            except FIT_ERRORS as error:
                results[name] = Result(dict.fromkeys(self.settings.a_lens, (None, failure_note(error))))
        return results | {name: self._checked(spectra[name], a_lens, fits[name], halves[name], fits) for name in fits}

    def _checked(
        self, spectra: Spectra, a_lens: float, fit: DataFit, half: DataFit, others: Mapping[str, DataFit]
    ) -> Result:
        # Residuals raise r, so the test is against the method that this one exceeds by most.
        other = max(others, key=lambda name: diagnostics.shift(fit, others[name]))
        tests = {
            "pte": diagnostics.probability_to_exceed(fit.chi2, fit.dof),
            "mask_shift": diagnostics.shift(fit, half),
            "method_shift": diagnostics.shift(fit, others[other]),
        }
        excessive = delensed(spectra, "full", self._models["full"], self.settings, a_lens).is_excessive(fit.lensing)
        warnings = "; ".join([*diagnostics.warnings(**tests), *[EXCESSIVE_TEMPLATE] * excessive])
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")} | tests
        row |= {"r_cleaner_half": half.r, "sigma_r_cleaner_half": half.sigma_r, "other_method": other}
        # The published bandpowers get back the tensor power that the cut and the ILC lose at this r.
        theory, spectrum = self.theory["full"], cross_bandpowers(spectra)
        lost = theory.estimator.master.windows @ theory.spectra[1] - theory.bandpowers[1] * spectrum.tensor_response
        # They get back the lensing that a template was expected to take too, so that the lensed theory predicts them.
        cross = np.append(fit.function.cross + fit.function.removed, spectrum.cross[len(fit.covariance) :])
        curve = zip(fit.r_grid.tolist(), fit.posterior.tolist(), strict=True)
        return Result(
            fits=dict.fromkeys(self.settings.a_lens, (fit, warnings)),
            columns={"cross": cross + fit.r * lost, "cross_sigma": fit.covariance.diagonal() ** 0.5},
            rows={"diagnostics.csv": [row | {"warnings": warnings}]},
            curves={"posteriors.csv": [{"r": r, "posterior": density} for r, density in curve]},
            covariance=fit.covariance,
        )
