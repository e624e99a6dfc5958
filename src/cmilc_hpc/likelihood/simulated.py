"""The likelihood `simulated`: r from the bandpowers, with the mean bias and the covariance of a suite of skies."""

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
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.splits import LARGEST_ILC_BIAS, cross_bandpowers, ilc_gain, tensor_response

UNLIKE_THE_SUITE = "poor fit: these maps do not look like the suite's"
LEFT_OUT = "outliers of the suite are left out"


@dataclass(frozen=True)
class Measured:
    """One sky's fitted bins, and the share of the tensors' power that is left in them.

    A cross-spectrum lacks the `noise` of its splits' mean, which was measured on so many `differences`.
    """

    powers: Array
    response: Array
    noise: Array
    differences: int = 1

    @classmethod
    def of(cls, spectra: Spectra, bins: slice, suite: Suite) -> "Measured":
        """Return the bandpowers that can be set against the suite's.

        Weights that were fitted to a sky leave 1 − η of its power, and 1 + η of any other's. η is 0 for a borrower.
        """
        if suite.crossed:
            one = cross_bandpowers(spectra, bins=bins)
            return cls(one.cross, one.tensor_response, one.noise, one.differences)
        total = spectra.arrays["bandpowers/total"][bins]
        if (shares := spectra.arrays.get("splits/full/ilc_share")) is None:
            return cls(total, np.ones(len(total)), 0 * total)
        response = tensor_response(*shares[:, bins])
        if suite.borrows:
            return cls(total * ilc_gain(spectra)[bins], response, 0 * total)
        # A suite with weights of its own has the same bias, so only the added tensors need to be told of it.
        return cls(total, response * (1 - np.minimum(shares[0, bins], LARGEST_ILC_BIAS)), 0 * total)


@dataclass(frozen=True)
class SuiteModel:
    """One method's bandpowers in a suite, (realisation, bin), which was made with the `truth` (r, lensing).

    `templates` has the bandpowers of those two. `noise` and `differences` are as in `Measured`. The Gaussian variance
    of each bin is p · `variance_form` · p, with p = (r, lensing, 1).
    """

    powers: Array
    truth: Array
    templates: Array
    noise: Array
    differences: int
    variance_form: Array
    borrows: bool

    @cached_property
    def covariance(self) -> Array:
        """Return the sample covariance."""
        return np.atleast_2d(np.cov(self.powers.T))

    def without(self, index: int) -> "SuiteModel":
        """Return the suite less one realisation."""
        return replace(self, powers=np.delete(self.powers, index, axis=0))

    def bias(self, response: Array) -> Array:
        """Return the suite's mean less its CMB: the residual foregrounds, and any noise."""
        return self.powers.mean(axis=0) - self.truth @ (self.templates if self.borrows else self._seen(response))

    def _seen(self, response: Array) -> Array:
        return np.array([self.templates[0] * response, self.templates[1]])

    def _variance(self, parameters: Array) -> Array:
        point = np.append(parameters, 1)
        return np.einsum("i,ijb,j->b", point, self.variance_form, point)

    def fit(self, powers: Array, response: Array, *, lensing: float, marginalise: bool) -> DataFit:
        """Fit r to one sky that is not in the suite. Raises one of `FIT_ERRORS`.

        The covariance keeps the suite's correlations, and its diagonal follows r as a Gaussian sky's would.
        """
        (count, bins), templates, bias = self.powers.shape, self._seen(response), self.bias(response)
        factor = finite_suite.covariance_factor(count, bins, 1 + marginalise)
        level = floor_level(bias + self.noise, templates[1])

        def about(parameters: Array) -> ChiSquared:
            signal = np.maximum(parameters @ templates, 0)
            offset = level + self.noise**2 / (self.differences * (signal + level))
            growth = np.sqrt(self._variance(parameters) / self._variance(self.truth))
            # The last term is the error of the suite's mean.
            covariance = factor * self.covariance * (np.outer(growth, growth) + 1 / count)
            return ChiSquared(powers - bias, templates, 0 * bias, offset, signal + offset, covariance)

        return fit_about(about, lensing=lensing, marginalise=marginalise)


def floor_level(level: Array, lensing: Array) -> Array:
    """Return the power that is not the CMB's, kept above zero: in a clean map, chance can take it below."""
    return np.maximum(level, POSITIVE_FLOOR * np.abs(lensing))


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
    def _read(self) -> dict[str, dict[int, Measured]]:
        """Return each method's bandpowers by realisation. Nothing else of the suite is held."""
        found: dict[str, dict[int, Measured]] = {}
        for number, methods in self._suite.read():
            for name, spectra in methods.items():
                found.setdefault(name, {})[number] = self._measured(spectra)
        return found

    def _outliers(self, members: dict[int, Measured]) -> set[int]:
        """Return the realisations with an odd spectrum or odd noise. One bad file would rule the covariance."""
        model, suite = self._model, self._suite
        powers, noise = np.array([[one.powers, one.noise] for one in members.values()]).transpose(1, 0, 2)
        cmb = suite.true_r * model.tensor + suite.lensing * model.lensing
        level = floor_level(np.median(powers + noise, axis=0) - cmb, model.lensing)
        point = np.array([suite.true_r, suite.lensing, 1])
        sigma = np.einsum("i,ijb,j->b", point, model.variance_form(level, 1 + suite.crossed), point) ** 0.5
        odd = outliers(powers, sigma, cmb + level) | outliers(powers + noise, sigma, cmb + level)
        return {number for number, is_odd in zip(members, odd, strict=True) if is_odd}

    @cached_property
    def _members(self) -> dict[str, dict[int, Measured]]:
        """Return what was read, without the outliers."""
        odd = {name: self._outliers(members) for name, members in self._read.items()}
        return {name: {n: one for n, one in mine.items() if n not in odd[name]} for name, mine in self._read.items()}

    @cached_property
    def _suite_models(self) -> dict[str, SuiteModel]:
        """Return those of the methods that have enough realisations."""
        model, suite, found = self._model, self._suite, {}
        truth, templates = np.array([suite.true_r, suite.lensing]), np.array([model.tensor, model.lensing])
        for name, members in self._members.items():
            if len(members) < finite_suite.least_size(len(model.centres)):
                continue
            powers = np.array([one.powers for one in members.values()])
            noise = np.mean([one.noise for one in members.values()], axis=0)
            differences = next(iter(members.values())).differences
            level = floor_level(powers.mean(axis=0) - truth @ templates + noise, model.lensing)
            form = model.variance_form(level, 1 + suite.crossed / differences)
            found[name] = SuiteModel(powers, truth, templates, noise, differences, form, suite.borrows)
        return found

    def _fit(self, model: SuiteModel, one: Measured) -> DataFit:
        settings = self.settings
        return model.fit(one.powers, one.response, lensing=settings.lensing, marginalise=settings.marginalise_lensing)

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        return {name: self._result(name, self._measured(one)) for name, one in spectra.items()}

    def warnings(self) -> list[str]:
        read, size = min(map(len, self._read.values()), default=0), self._suite.size
        found = [f"{size - read} of the {size} realisations of its suite failed, and are left out."] * (read < size)
        if odd := sorted({number for name, mine in self._read.items() for number in mine.keys() - self._members[name]}):
            found.append(
                f"realisation(s) {', '.join(map(str, odd))} of its suite have bandpowers far from those of the rest, "
                "and are left out of the fit. Check their files."
            )
        return found

    def _result(self, name: str, measured: Measured) -> Result:
        levels, ell, suite = self.settings.a_lens, self._model.centres, self._suite
        count = len(self._members.get(name, ()))
        if (model := self._suite_models.get(name)) is None:
            least = finite_suite.least_size(len(ell))
            note = f"the suite has {count} sound realisations, and {len(ell)} bins need {least}"
            return Result(dict.fromkeys(levels, (None, note)))
        try:
            fit = self._fit(model, measured)
        except FIT_ERRORS as error:
            return Result(dict.fromkeys(levels, (None, failure_note(error))))
        factor = finite_suite.covariance_factor(count, len(ell), len(ell) - fit.dof)
        row: dict[str, Any] = {column: getattr(fit, column) for column in ("r", "sigma_r", "lensing", "dof")}
        row["chi2"], row["pte"] = finite_suite.goodness(fit.chi2 * factor, count, fit.dof)
        row |= {"spectrum": "cross" if suite.crossed else "total", "suite_used": count}
        row |= {"suite_failed": suite.size - count, "sigma_factor": (factor * (1 + 1 / count)) ** 0.5}
        notes = UNLIKE_THE_SUITE * (row["pte"] < SMALLEST_PTE), LEFT_OUT * (count < len(self._read[name]))
        row["warnings"] = "; ".join(filter(None, notes))
        bias = model.bias(measured.response)
        bandpowers = {
            "ell": ell,
            "measured": measured.powers,
            "sigma": fit.covariance.diagonal() ** 0.5,
            "suite_mean": model.powers.mean(axis=0),
            "suite_bias": bias,
            "best_fit": bias + np.array([fit.r, fit.lensing]) @ fit.function.templates,
        }
        return Result(
            dict.fromkeys(levels, (fit, row["warnings"])),
            rows={"simulated.csv": [row], "simulated_suite.csv": list(self._each_against_the_rest(name, measured))},
            curves={
                "simulated_posteriors.csv": rows_of(r=fit.r_grid, posterior=fit.posterior),
                "simulated_bandpowers.csv": rows_of(**bandpowers),
            },
        )

    def _each_against_the_rest(self, name: str, measured: Measured) -> Iterator[dict[str, Any]]:
        """Yield the r of the suite's own skies. One that helped to make its covariance would scatter too little."""
        for index, (number, one) in enumerate(self._members[name].items() if self._suite.fitted_too else ()):
            # Unless the suite borrows, it loses the same share of the tensors, which it need not have measured.
            response = one.response if self._suite.borrows else measured.response
            try:
                fit = self._fit(self._suite_models[name].without(index), replace(one, response=response))
            except FIT_ERRORS:
                continue
            yield {"suite_realisation": number, "r": fit.r, "sigma_r": fit.sigma_r}
