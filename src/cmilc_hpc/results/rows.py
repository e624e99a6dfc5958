"""The rows of a dataset's tables, from its spectra. The workflow writes them, and a notebook shows them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from cmilc_hpc.common import Array, Test
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.ilc.solvers import caveat_of
from cmilc_hpc.io.tables import Row
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import Fit, MaskedTheory, Result, Suite
from cmilc_hpc.likelihood.robust import CALIBRATION, STABILITY
from cmilc_hpc.pipeline.filters import filter_faults
from cmilc_hpc.pipeline.fitting import make_likelihoods, masked_theory
from cmilc_hpc.pipeline.inputs import FILLED
from cmilc_hpc.results import ensemble, fields, verdict
from cmilc_hpc.results.findings import NO_FINDINGS, SOURCE_COLUMNS, SOURCES_TABLE, Findings
from cmilc_hpc.results.packed import PackedRows
from cmilc_hpc.results.summary import IMPOSSIBLE, SMALL_PATCH, UNFINISHED, is_impossible, status
from cmilc_hpc.spectra.allowances import FAINT_SOURCES
from cmilc_hpc.spectra.bandpowers import OWN_LEVELS, Masks, Spectra, Spectrum
from cmilc_hpc.spectra.patches import resolved_width
from cmilc_hpc.spectra.splits import cross_bandpowers

CLEANED_WITH_SOURCES = "an earlier version cleaned these maps with their sources, so run with --forceall"
BANDPOWER_COLUMNS = (
    *("ell", "fitted", "total", "foregrounds", "noise", "cross", "cross_sigma", "split_noise", "ilc_share"),
    *("lensed_theory", "tensor_theory"),
)


def _bandpower_columns(dataset: Dataset, method: Method, theory: MaskedTheory, spectra: Spectra) -> dict[str, Array]:
    """Return a method's bandpowers beside the theory's, by the names of bandpowers.csv."""
    columns = {"ell": theory.binning.centres, "fitted": theory.fitted.astype(int)}
    if method.keeps_cmb:
        columns |= {"lensed_theory": theory.bandpowers[0], "tensor_theory": theory.bandpowers[1]}
    columns |= {name: spectra[Spectrum.auto(name, spectra.main_field)] for name in dataset.components}
    if "split_difference" in columns:
        columns |= {"cross": (splits := cross_bandpowers(spectra)).cross, "split_noise": splits.noise}
        columns["ilc_share"] = spectra.arrays["splits/full/ilc_share"][0]
    return columns


class Fitted(NamedTuple):
    """A method's `key`, its `columns` of bandpowers.csv, and the `results` of each likelihood."""

    key: str
    columns: dict[str, Array]
    results: dict[str, Result]


def table_columns(datasets: Iterable[Dataset]) -> dict[str, tuple[str, ...]]:
    """Return the tables beside the summary that any of some datasets has, with their columns, and folders with none."""
    datasets = list(datasets)
    used = dict.fromkeys(name for dataset in datasets for name in dataset.likelihoods)
    files = {file: columns for name in used for file, columns in LIKELIHOODS[name].files.items()}
    files = {"bandpowers.csv": BANDPOWER_COLUMNS, **files}
    files |= {fields.TABLE: fields.COLUMNS} if any(dataset.stokes for dataset in datasets) else {}
    asked = {
        STABILITY: any(each.stability for each in datasets),
        CALIBRATION: any(each.has_errors for each in datasets),
    }
    files = {file: columns for file, columns in files.items() if asked.get(file, True)}
    tables = {file: columns and ("realisation", "method", *columns) for file, columns in files.items()}
    tables |= {verdict.TABLE: verdict.COLUMNS} if any(dataset.has_result for dataset in datasets) else {}
    has_maps = any(dataset.sky is None and dataset.analysis.field == "B" for dataset in datasets)
    tables |= {SOURCES_TABLE: SOURCE_COLUMNS} if has_maps else {}
    return tables | (ensemble.FILES if any(dataset.realisations > 1 for dataset in datasets) else {})


class Rows:
    """Gathers a dataset's rows, realisation by realisation.

    `datasets` and `masks` are by field. Without the masks, nothing can be fitted. The `findings` are those of the
    checks of the inputs.
    """

    def __init__(
        self,
        datasets: Mapping[str, Dataset],
        masks: Mapping[str, Masks],
        findings: Findings = NO_FINDINGS,
        suite: Suite | None = None,
    ) -> None:
        dataset = next(iter(datasets.values()))
        self._dataset, self._findings = dataset, findings
        self._faults = [*findings.faults, *(fault.label for fault in filter_faults(dataset) if dataset.sky is None)]
        self.theory = masked_theory(dataset, masks[dataset.fields[0]], dataset.fit_lmax) if masks else {}
        self._likelihoods = make_likelihoods(dataset, self.theory, dataset.fit_settings, suite)
        self._all_spectra = fields.FieldSpectra(datasets, masks) if masks and dataset.stokes else None
        self._ensemble = (
            ensemble.EnsembleBandpowers(self.theory["full"]) if masks and dataset.realisations > 1 else None
        )
        self._rows: dict[str, PackedRows] = defaultdict(PackedRows)
        self.summary: list[Row] = []
        self.left_out: set[str] = set()

    def add(
        self, realisation: int, results: Mapping[str, Spectra], *, curves: bool, maps: Mapping[str, str]
    ) -> list[Fitted]:
        """Fit every method of a realisation, and return those that did not fail.

        One that is absent from `results` has not been run. `maps` has the names of their files, if there are any. The
        long tables, such as the posteriors, get rows only with `curves`.
        """
        methods, done = self._dataset.reported, []
        sound = {key: spectra for key, spectra in results.items() if not spectra.error}
        mapped = (spectra for key, spectra in sound.items() if not methods[key].is_robust)
        if self._findings.sources and any(OWN_LEVELS + FAINT_SOURCES not in spectra.arrays for spectra in mapped):
            self._faults = [*self._faults, CLEANED_WITH_SOURCES]
        by_name, fitted = {methods[key].name: spectra for key, spectra in sound.items()}, {}
        for name, likelihood in self._likelihoods.items():
            if suited := [methods[key].name for key in sound if likelihood.suits(methods[key])]:
                read = [*suited, *(other for other in likelihood.other_methods if other in by_name)]
                fitted[name] = likelihood.fit({method_name: by_name[method_name] for method_name in read})
        for key, method in methods.items():
            row: dict[str, Any] = {"dataset": self._dataset.name, "realisation": realisation, "method": method.name}
            fits = {name: by_method[method.name] for name, by_method in fitted.items() if method.name in by_method}
            likelihoods = self._dataset.likelihoods_of(method)
            if key in sound:
                row |= {"map": maps[key]} if key in maps else {}
                done.append(Fitted(key, self._add_details(method, row, sound[key], fits, curves), fits))
                self.left_out |= set(likelihoods) - set(fits)
                likelihoods = tuple(name for name, result in fits.items() if result.fits)
            else:
                row |= {"status": "failed", "note": results[key].error if key in results else UNFINISHED}
            if method.is_robust and not self._dataset.has_result:
                continue
            for a_lens, name in product(self._dataset.fit_settings.a_lens, likelihoods or [""]):
                outcome = {"status": "ok", "note": caveat_of(method)}
                if name in fits:
                    outcome = self._fit_columns(name, *fits[name].fits[a_lens], sound[key].notes, caveat_of(method))
                self.summary.append(outcome | row | {"a_lens": a_lens, "likelihood": name})
            if method.is_robust:
                self._add_result(row, fits.get(ROBUST), sound[key].notes if key in sound else ())
        return done

    def _add_result(self, row: Row, result: Result | None, remarks: Sequence[str]) -> None:
        """Add the rows of result.csv. A fault that the checks found in the inputs counts as a failed test."""
        faults = [fault for fault in dict.fromkeys([*self._faults, *remarks]) if fault != FILLED]
        faults = [fault for fault in faults if fault not in (test.subject for test in self._findings.tests)]
        inputs = Test("the inputs", ", ".join(faults) or "no fault", not faults)
        for a_lens in self._dataset.fit_settings.a_lens:
            fit, note = result.fits[a_lens] if result else (None, row["note"])
            tests = [*result.tests.get(a_lens, ())] if result else []
            tests += [inputs, *self._findings.tests] if self._dataset.sky is None else []
            if fit and is_impossible(fit.r, fit.sigma_r):
                tests.append(Test("the size of r", IMPOSSIBLE, passed=False))
            self._rows[verdict.TABLE].extend([{**row, "a_lens": a_lens, **verdict.result_cells(fit, note, tests)}])

    def _fit_columns(
        self, likelihood: str, fit: Fit | None, note: str, faults: Sequence[str], caveat: str
    ) -> dict[str, Any]:
        if fit is None:
            return {"status": "failed", "note": note}
        truth = 0.0 if LIKELIHOODS[likelihood].forecast else self._dataset.true_r
        numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "delta_r", "upper_95", "sigma_r_at_zero")}
        impossible = (
            self._dataset.sky is None and not LIKELIHOODS[likelihood].forecast and is_impossible(fit.r, fit.sigma_r)
        )
        inputs = dict.fromkeys(f"inputs: {label}" for label in (*self._faults, *faults))
        if likelihood != ROBUST and self.theory["full"].is_too_small:  # `robust` chooses its own bins.
            notes = filter(None, [SMALL_PATCH, caveat, *inputs])
            return numbers | {"status": "unconstrained", "note": "; ".join(notes)}
        notes = filter(None, [caveat, note, IMPOSSIBLE if impossible else "", *inputs])
        return numbers | {"status": status(fit.r, fit.sigma_r, truth), "note": "; ".join(notes)}

    def _add_details(
        self, method: Method, row: dict[str, Any], spectra: Spectra, results: Mapping[str, Result], curves: bool
    ) -> dict[str, Array]:
        """Add a method's rows to the tables other than the summary, and return its bandpowers."""
        for result in results.values():
            for table, rows in {**result.rows, **(result.curves if curves else {})}.items():
                self._rows[table].extend(row | cells for cells in rows)
        if method.is_robust:  # Its bins are its own, and are in its likelihood's tables.
            return {}
        columns = _bandpower_columns(self._dataset, method, self.theory["full"], spectra)
        if self._all_spectra:
            bins = self._all_spectra.rows(spectra, with_theory=method.keeps_cmb)
            self._rows[fields.TABLE].extend(row | cells for cells in bins)
        if self._ensemble:  # Before a likelihood adjusts the columns to its fit.
            self._ensemble.add(row["method"], columns)
        for result in results.values():
            columns |= result.columns
        lists = {name: values.tolist() for name, values in columns.items()}
        self._rows["bandpowers.csv"].extend(
            row | {name: values[index] for name, values in lists.items() if index < len(values)}
            for index in range(len(lists["ell"]))
        )
        return columns

    def warnings(self) -> list[str]:
        """Return what the likelihoods have to say of the whole dataset."""
        lines = [line for likelihood in self._likelihoods.values() for line in likelihood.warnings()]
        if self._likelihoods and self.theory and (full := self.theory["full"]).is_too_small:
            lines.append(
                f"{SMALL_PATCH}, except in `robust`: the mask keeps {full.f_sky:.2%} of the sky. Set spectra.lmin and "
                f"spectra.delta_ell to {resolved_width(full.f_sky)} or more, with no spectra.edges."
            )
        return lines

    def tables(self) -> dict[str, Iterable[Row]]:
        """Return the rows of every table but the summary."""
        rows: dict[str, Iterable[Row]] = {**self._rows, SOURCES_TABLE: self._findings.source_rows()}
        if self._ensemble:
            rows[ensemble.R_TABLE] = ensemble.statistics_of_r(self.summary, self._dataset.true_r or 0.0)
            rows[ensemble.MEAN_TABLE] = self._ensemble.means()
            rows[ensemble.COVARIANCE_TABLE] = self._ensemble.covariances()
        return rows
