"""The likelihood `simulated`: r from the bandpowers, with the mean bias and the covariance of a suite of skies.

Bandpowers are D_l in uK_CMB². docs/method.md#the-simulated-likelihood describes the fit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.likelihood import finite_suite
from cmilc_hpc.likelihood.base import Likelihood, Result, Suite, rows_of
from cmilc_hpc.likelihood.data import FIT_ERRORS, failure_note
from cmilc_hpc.likelihood.diagnostics import SMALLEST_PTE
from cmilc_hpc.likelihood.hamimeche_lewis import POSITIVE_FLOOR, BandpowerModel, ChiSquared, DataFit, fit_about
from cmilc_hpc.likelihood.outliers import outliers
from cmilc_hpc.spectra.bandpowers import Spectra, Spectrum
from cmilc_hpc.spectra.splits import LARGEST_ILC_BIAS, cross_bandpowers, ilc_gain, tensor_response

UNLIKE_THE_SUITE = "poor fit: these maps do not look like the suite's"
LEFT_OUT = "outliers of the suite are left out"


@dataclass(frozen=True)
class Measured:
    """One sky's bandpowers in the fitted bins.

    Attributes:
        powers: (bin), the splits' cross-spectrum, or else the spectrum of the total.
        response: (bin), the share of the tensors' power that is left in them.
        noise: (bin), the noise that a cross-spectrum has had subtracted. It is 0 for the total, which still holds it.
        differences: The number of differences of splits on which that noise was measured.
    """

    powers: Array
    response: Array
    noise: Array
    differences: float = 1

    @classmethod
    def of(cls, spectra: Spectra, bins: slice, suite: Suite) -> "Measured":
        """Return the bandpowers with the same ILC bias as the suite's.

        Weights that were fitted to a sky leave 1 − η of its power, and 1 + η of any other's (docs/method.md, 8).
        A sky that was cleaned with `weights_from` another has η = 0.
        """
        if suite.crossed:
            spectrum = cross_bandpowers(spectra, bins=bins)
            return cls(spectrum.cross, spectrum.tensor_response, spectrum.noise, spectrum.differences)
        total = spectra[Spectrum.auto("total")][bins]
        no_noise = np.zeros_like(total)
        if (ilc_bias := spectra.arrays.get("splits/full/ilc_share")) is None:
            return cls(total, np.ones(len(total)), no_noise)
        white_bias, tensor_bias = ilc_bias[:, bins]
        response = tensor_response(white_bias, tensor_bias)
        if suite.borrows:
            return cls(total * ilc_gain(spectra)[bins], response, no_noise)
        # A suite whose skies have their own weights has the same bias, so only the added tensors need correcting.
        return cls(total, response * (1 - np.minimum(white_bias, LARGEST_ILC_BIAS)), no_noise)


def _gaussian_variance(variance_form: Array, parameters: Array) -> Array:
    """Return p · Q · p, (bin), for p = (r, lensing, 1) and the Q of `BandpowerModel.variance_form`."""
    p = np.append(parameters, 1)
    return np.einsum("i,ijb,j->b", p, variance_form, p)


def _above_zero(non_cmb: Array, lensing: Array) -> Array:
    """Return the power that is not the CMB's, with a floor: in a clean map, chance can take it below zero."""
    return np.maximum(non_cmb, POSITIVE_FLOOR * np.abs(lensing))


@dataclass(frozen=True)
class SuiteModel:
    """One method's bandpowers in a suite.

    Attributes:
        powers: (realisation, bin).
        truth: The (r, lensing) with which the suite was made.
        templates: (2, bin), the bandpowers of tensors of r = 1 and of lensing.
        noise: (bin), the mean of `Measured.noise`, which was measured on so many `differences`.
        variance_form: (3, 3, bin), which gives each bin's variance for a Gaussian sky.
        shares_weights: Whether the suite was cleaned with `weights_from` one sky, and so loses none of its tensors.
    """

    powers: Array
    truth: Array
    templates: Array
    noise: Array
    differences: float
    variance_form: Array
    shares_weights: bool

    @cached_property
    def covariance(self) -> Array:
        """Return the sample covariance, (bin, bin)."""
        return np.atleast_2d(np.cov(self.powers.T))

    def without(self, index: int) -> "SuiteModel":
        """Return the suite less one realisation."""
        return replace(self, powers=np.delete(self.powers, index, axis=0))

    def bias(self, response: Array) -> Array:
        """Return the suite's mean less its CMB, (bin): the residual foregrounds, and any noise."""
        templates = self.templates if self.shares_weights else self._templates_with(response)
        return self.powers.mean(axis=0) - self.truth @ templates

    def _templates_with(self, response: Array) -> Array:
        tensor, lensing = self.templates
        return np.array([tensor * response, lensing])

    def fit(self, powers: Array, response: Array, *, lensing: float, marginalise: bool) -> DataFit:
        """Fit r · response · tensors + lensing + `bias` to one sky that is not in the suite. Raises `FIT_ERRORS`.

        The covariance is f Σ_bc (g_b g_c + 1 / n), for the sample covariance Σ of n realisations and the factor f of
        `finite_suite`. g is a Gaussian sky's error at the fitted r over that at the suite's, and 1 / n adds the error
        of the suite's mean. The offset is that of docs/method.md (18), with all that is not the CMB as the noise bias.
        """
        count, bin_count = self.powers.shape
        templates = self._templates_with(response)
        bias = self.bias(response)
        factor = finite_suite.covariance_factor(count, bin_count, free=2 if marginalise else 1)
        non_cmb = _above_zero(bias + self.noise, templates[1])
        suite_variance = _gaussian_variance(self.variance_form, self.truth)

        def about(parameters: Array) -> ChiSquared:
            signal = np.maximum(parameters @ templates, 0)
            offset = non_cmb + self.noise**2 / (self.differences * (signal + non_cmb))
            growth = np.sqrt(_gaussian_variance(self.variance_form, parameters) / suite_variance)
            covariance = factor * self.covariance * (np.outer(growth, growth) + 1 / count)
            return ChiSquared(powers - bias, templates, np.zeros(bin_count), offset, signal + offset, covariance)

        return fit_about(about, lensing=lensing, marginalise=marginalise)


class SimulatedLikelihood(Likelihood):
    """Fits the suite's mean, plus the tensors that r adds to it."""

    title = "r against a suite of simulations"
    needs = ()
    needs_suite = True
    delenses = False
    files = {
        "simulated.csv": (
            *("r", "sigma_r", "lensing", "chi2", "dof", "pte", "spectrum", "suite_used", "suite_failed"),
            *("sigma_factor", "warnings"),
        ),
        "simulated_posteriors.csv": ("r", "posterior"),
        "simulated_bandpowers.csv": ("ell", "measured", "sigma", "suite_mean", "suite_bias", "best_fit"),
        "simulated_suite.csv": ("suite_realisation", "r", "sigma_r"),
    }

    @cached_property
    def _model(self) -> BandpowerModel:
        return BandpowerModel.of(self.theory["full"])

    @cached_property
    def _suite(self) -> Suite:
        assert self.suite is not None
        return self.suite

    def _measured(self, spectra: Spectra) -> Measured:
        return Measured.of(spectra, slice(len(self._model.centres)), self._suite)

    @cached_property
    def _all_skies(self) -> dict[str, dict[int, Measured]]:
        """Return the suite's bandpowers by method and realisation. Nothing else of the suite is held."""
        skies: dict[str, dict[int, Measured]] = {}
        for number, methods in self._suite.read():
            for method, spectra in methods.items():
                skies.setdefault(method, {})[number] = self._measured(spectra)
        return skies

    def _without_outliers(self, skies: dict[int, Measured]) -> dict[int, Measured]:
        """Leave out the realisations with an odd spectrum or odd noise. One bad file would rule the covariance."""
        model, suite = self._model, self._suite
        powers = np.array([sky.powers for sky in skies.values()])
        with_noise = powers + [sky.noise for sky in skies.values()]
        cmb = suite.true_r * model.tensor + suite.lensing * model.lensing
        non_cmb = _above_zero(np.median(with_noise, axis=0) - cmb, model.lensing)
        variance_form = model.variance_form(non_cmb, noise_term=2 if suite.crossed else 1)
        sigma = _gaussian_variance(variance_form, np.array([suite.true_r, suite.lensing])) ** 0.5
        is_outlier = outliers(powers, sigma, cmb + non_cmb) | outliers(with_noise, sigma, cmb + non_cmb)
        return {number: sky for (number, sky), is_odd in zip(skies.items(), is_outlier, strict=True) if not is_odd}

    @cached_property
    def _used_skies(self) -> dict[str, dict[int, Measured]]:
        return {method: self._without_outliers(skies) for method, skies in self._all_skies.items()}

    @cached_property
    def _suite_models(self) -> dict[str, SuiteModel]:
        """Return those of the methods that have enough realisations."""
        least_size = finite_suite.least_size(len(self._model.centres))
        return {
            method: self._suite_model(list(skies.values()))
            for method, skies in self._used_skies.items()
            if len(skies) >= least_size
        }

    def _suite_model(self, skies: list[Measured]) -> SuiteModel:
        model, suite = self._model, self._suite
        truth = np.array([suite.true_r, suite.lensing])
        templates = np.array([model.tensor, model.lensing])
        powers = np.array([sky.powers for sky in skies])
        noise = np.mean([sky.noise for sky in skies], axis=0)
        differences = skies[0].differences
        non_cmb = _above_zero(powers.mean(axis=0) - truth @ templates + noise, model.lensing)
        variance_form = model.variance_form(non_cmb, noise_term=1 + 1 / differences if suite.crossed else 1)
        return SuiteModel(powers, truth, templates, noise, differences, variance_form, suite.borrows)

    def _fit_sky(self, model: SuiteModel, sky: Measured, lensing: float) -> DataFit:
        return model.fit(sky.powers, sky.response, lensing=lensing, marginalise=self.settings.marginalise_lensing)

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        return {method: self._fit_method(method, self._measured(measured)) for method, measured in spectra.items()}

    def warnings(self) -> list[str]:
        warnings = []
        size = self._suite.size
        if (failed := size - min(map(len, self._all_skies.values()), default=0)) > 0:
            warnings.append(f"{failed} of the {size} realisations of its suite failed, and are left out.")
        left_out: set[int] = set()
        for method, skies in self._all_skies.items():
            left_out |= skies.keys() - self._used_skies[method]
        if left_out:
            warnings.append(
                f"realisation(s) {', '.join(map(str, sorted(left_out)))} of its suite have bandpowers far from those "
                "of the rest, and are left out of the fit. Check their files."
            )
        return warnings

    def _fit_method(self, method: str, observed: Measured) -> Result:
        """Fit one method, and tabulate it. Nothing is delensed, so every a_lens gets the same fit."""
        levels, ell, suite = self.settings.a_lens, self._model.centres, self._suite
        count = len(self._used_skies.get(method, ()))
        if (model := self._suite_models.get(method)) is None:
            least_size = finite_suite.least_size(len(ell))
            note = f"the suite has {count} sound realisations, and {len(ell)} bins need {least_size}"
            return Result(dict.fromkeys(levels, (None, note)))
        try:
            fit = self._fit_sky(model, observed, self.settings.lensing)
        except FIT_ERRORS as error:
            return Result(dict.fromkeys(levels, (None, failure_note(error))))
        factor = finite_suite.covariance_factor(count, len(ell), free=len(ell) - fit.dof)
        row: dict[str, Any] = {column: getattr(fit, column) for column in ("r", "sigma_r", "lensing", "dof")}
        row["chi2"], row["pte"] = finite_suite.goodness(fit.chi2 * factor, count, fit.dof)
        row |= {"spectrum": "cross" if suite.crossed else "total", "suite_used": count}
        row |= {"suite_failed": suite.size - count, "sigma_factor": (factor * (1 + 1 / count)) ** 0.5}
        warnings = {UNLIKE_THE_SUITE: row["pte"] < SMALLEST_PTE, LEFT_OUT: count < len(self._all_skies[method])}
        row["warnings"] = "; ".join(warning for warning, applies in warnings.items() if applies)
        bias = model.bias(observed.response)
        bandpowers = rows_of(
            ell=ell,
            measured=observed.powers,
            sigma=fit.covariance.diagonal() ** 0.5,
            suite_mean=model.powers.mean(axis=0),
            suite_bias=bias,
            best_fit=bias + np.array([fit.r, fit.lensing]) @ fit.function.templates,
        )
        suite_rows = list(self._leave_one_out(method, observed)) if suite.fitted_too else []
        return Result(
            dict.fromkeys(levels, (fit, row["warnings"])),
            rows={"simulated.csv": [row], "simulated_suite.csv": suite_rows},
            curves={
                "simulated_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
                "simulated_bandpowers.csv": bandpowers,
            },
        )

    def _leave_one_out(self, method: str, observed: Measured) -> Iterator[dict[str, Any]]:
        """Yield the r of each of the suite's skies. One that helped to make its covariance would scatter too little."""
        model = self._suite_models[method]
        for index, (number, sky) in enumerate(self._used_skies[method].items()):
            # A sky with its own weights loses the same share of tensors as the observed one, which has measured it.
            response = sky.response if model.shares_weights else observed.response
            try:
                fit = self._fit_sky(model.without(index), replace(sky, response=response), self._suite.lensing)
            except FIT_ERRORS:
                continue
            yield {"suite_realisation": number, "r": fit.r, "sigma_r": fit.sigma_r}
