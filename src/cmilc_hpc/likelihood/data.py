"""The likelihood `data`: r from the cross-spectrum of cleaned splits, with no model of the foregrounds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.base import Likelihood, Result, rows_of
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

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """Fit once for each lensing template. The tables have no column for a_lens, and describe the first."""
        settings = self.settings
        by_template = {template: self._fit_methods(spectra, a_lens) for template, a_lens in settings.templates.items()}
        results = {}
        for method, first in next(iter(by_template.values())).items():
            fits = {a_lens: by_template[settings.template(a_lens)][method].fits[a_lens] for a_lens in settings.a_lens}
            results[method] = replace(first, fits=fits)
        return results

    def _fit_methods(self, spectra: Mapping[str, Spectra], a_lens: float) -> dict[str, Result]:
        """Fit every method with the template of one a_lens, and then test each against the others."""
        fits, cleaner_fits, results = {}, {}, {}
        for method, measured in spectra.items():
            try:
                fits[method], cleaner_fits[method] = (
                    self._fit_under(mask, measured, a_lens) for mask in ("full", "cleaner")
                )
            except FIT_ERRORS as error:
                results[method] = Result(dict.fromkeys(self.settings.a_lens, (None, failure_note(error))))
        for method, fit in fits.items():
            results[method] = self._tabulate(spectra[method], a_lens, fit, cleaner_fits[method], fits)
        return results

    def _fit_under(self, mask: str, spectra: Spectra, a_lens: float) -> DataFit:
        data = delensed(spectra, mask, self._models[mask], self.settings, a_lens)
        return fit_data(
            data.spectrum,
            data.model,
            lensing=self.settings.lensing,
            marginalise=self.settings.marginalise_lensing,
            extra=data.covariance,
        )

    def _tabulate(
        self, spectra: Spectra, a_lens: float, fit: DataFit, cleaner_fit: DataFit, all_fits: Mapping[str, DataFit]
    ) -> Result:
        """Return a fit with its warnings and the rows of its tables."""
        # Residuals raise r, so the test is against the method that this one exceeds by most.
        other_method = max(all_fits, key=lambda method: diagnostics.shift(fit, all_fits[method]))
        tests = {
            "pte": diagnostics.probability_to_exceed(fit.chi2, fit.dof),
            "mask_shift": diagnostics.shift(fit, cleaner_fit),
            "method_shift": diagnostics.shift(fit, all_fits[other_method]),
        }
        warnings = diagnostics.warnings(**tests)
        if delensed(spectra, "full", self._models["full"], self.settings, a_lens).is_excessive(fit.lensing):
            warnings.append(EXCESSIVE_TEMPLATE)
        note = "; ".join(warnings)
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")} | tests
        row |= {"r_cleaner_half": cleaner_fit.r, "sigma_r_cleaner_half": cleaner_fit.sigma_r}
        row |= {"other_method": other_method, "warnings": note}
        return Result(
            fits=dict.fromkeys(self.settings.a_lens, (fit, note)),
            columns={"cross": self._published_cross(spectra, fit), "cross_sigma": fit.covariance.diagonal() ** 0.5},
            rows={"diagnostics.csv": [row]},
            curves={"posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior)},
            covariance=fit.covariance,
        )

    def _published_cross(self, spectra: Spectra, fit: DataFit) -> Array:
        """Return the cross bandpowers, (bin), such that the fully lensed theory predicts them through the windows.

        They get back the lensing that a template was expected to remove, and the tensors' power that the footprint's
        cut and the ILC lose at the fitted r.
        """
        theory, spectrum = self.theory["full"], cross_bandpowers(spectra)
        all_tensors = theory.estimator.master.windows @ theory.spectra[1]
        lost_tensors = all_tensors - theory.bandpowers[1] * spectrum.tensor_response
        unfitted_bins = spectrum.cross[len(fit.covariance) :]
        return np.append(fit.function.cross + fit.function.removed, unfitted_bins) + fit.r * lost_tensors
