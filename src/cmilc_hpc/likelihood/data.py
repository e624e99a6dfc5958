"""The likelihood `data`: r from the cross-spectrum of cleaned splits, with no model of the foregrounds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.base import Likelihood, Result, rows_of
from cmilc_hpc.likelihood.delensing import EXCESSIVE_TEMPLATE, Delensed, to_be_fitted
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel, ConvergenceError, DataFit, fit_data
from cmilc_hpc.likelihood.quasi import CrossFit, CrossModel, fit_cross
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.crosses import mode_covariance, noise_pooling, pair_of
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


AnyFit = DataFit | CrossFit


class DataLikelihood(Likelihood):
    """Fits each method, or cross of two, under the whole mask and, as a check, under its cleaner half."""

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

    @staticmethod
    def suits(method: Method) -> bool:
        return method.keeps_cmb

    @cached_property
    def _modes(self) -> dict[str, Array]:
        """Return each mask's `mode_covariance` in the fitted bins."""
        fitted, beam = self.theory["full"].fitted, self.theory["full"].analysis.output_beam()
        masters = {mask: self.theory[mask].estimator.master for mask in self._models}
        return {mask: mode_covariance(master, beam)[np.ix_(fitted, fitted)] for mask, master in masters.items()}

    @cached_property
    def _pooling(self) -> dict[str, Array]:
        return {mask: noise_pooling(self._modes[mask], model.white) for mask, model in self._models.items()}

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
            others = {other: fits[other] for other in fits if other != method}
            results[method] = self._tabulate(spectra[method], a_lens, fit, cleaner_fits[method], others)
        return results

    def _data(self, spectra: Spectra, mask: str, a_lens: float) -> Delensed:
        return to_be_fitted(spectra, mask, self.theory[mask], self._models[mask], self.settings, a_lens)

    def _fit_under(self, mask: str, spectra: Spectra, a_lens: float) -> AnyFit:
        """A cross, and any method in bins of the user's `edges`, gets the likelihood that holds for few modes."""
        data, settings = self._data(spectra, mask, a_lens), self.settings
        lensing, marginalise = settings.lensing, settings.marginalise_lensing
        if not (spectra.sides or self.theory[mask].binning.edges):
            return fit_data(data.spectrum, data.model, lensing=lensing, marginalise=marginalise, extra=data.covariance)
        pair, tensor = pair_of(spectra, mask, data.spectrum), data.model.tensor * data.spectrum.tensor_response
        modes = self._modes[mask] * pair.unevenness(data.spectrum.inhomogeneity, lensing * data.model.lensing)
        model = CrossModel(data.model.lensing, tensor, modes, data.covariance, data.model.removed, self._pooling[mask])
        return fit_cross(pair, model, lensing=lensing, marginalise=marginalise)

    def _tabulate(
        self, spectra: Spectra, a_lens: float, fit: AnyFit, cleaner_fit: AnyFit, other_fits: Mapping[str, AnyFit]
    ) -> Result:
        """Return a fit with its warnings and the rows of its tables. A method that stands alone has no shift."""
        # Residuals raise r, so the test is against the method that this one exceeds by most.
        shifts = {method: diagnostics.shift(fit, other) for method, other in other_fits.items()}
        other_method = max(shifts, key=shifts.__getitem__, default="")
        pte, mask_shift = diagnostics.probability_to_exceed(fit.chi2, fit.dof), diagnostics.shift(fit, cleaner_fit)
        warnings = diagnostics.warnings(pte, mask_shift, max(shifts.get(other_method, 0), 0))
        data = self._data(spectra, "full", a_lens)
        if data.is_excessive(fit.lensing):
            warnings.append(EXCESSIVE_TEMPLATE)
        note = "; ".join(warnings)
        row = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
        row |= {"pte": pte, "mask_shift": mask_shift, "method_shift": shifts.get(other_method)}
        row |= {"r_cleaner_half": cleaner_fit.r, "sigma_r_cleaner_half": cleaner_fit.sigma_r}
        row |= {"other_method": other_method, "warnings": note}
        cross = self._published_cross(spectra, data, fit.r)
        return Result(
            fits=dict.fromkeys(self.settings.a_lens, (fit, note)),
            columns={"cross": cross, "cross_sigma": fit.covariance.diagonal() ** 0.5},
            rows={"diagnostics.csv": [row]},
            curves={"posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior)},
            covariance=fit.covariance,
        )

    def _published_cross(self, spectra: Spectra, data: Delensed, r: float) -> Array:
        """Return the cross bandpowers, (bin), such that the fully lensed theory predicts them through the windows.

        They get back the lensing that a template was expected to remove, and the tensors' power that the footprint's
        cut and the ILC lose at the fitted r.
        """
        theory, spectrum = self.theory["full"], cross_bandpowers(spectra)
        all_tensors = theory.estimator.master.windows @ theory.spectra[1]
        lost_tensors = all_tensors - theory.bandpowers[1] * spectrum.tensor_response
        fitted_bins = data.spectrum.cross + data.model.removed * data.model.lensing
        return np.append(fitted_bins, spectrum.cross[len(fitted_bins) :]) + r * lost_tensors
