"""A dataset's tables: its rows of the summary, its bandpowers, and the files of its likelihoods."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmilc_hpc import pipeline
from cmilc_hpc.checks.masks import patch_warnings
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.io.sacc_file import write_sacc
from cmilc_hpc.io.tables import Row, read_manifest, remove_outputs, write_manifest, write_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import Fit, MaskedTheory, Result, Suite
from cmilc_hpc.results import ensemble, fields, released
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.packed import PackedRows
from cmilc_hpc.results.spectra import read_realisation, require_whole
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_masks, write_levels
from cmilc_hpc.results.subtraction import StoredSubtraction
from cmilc_hpc.results.suite import mask_warnings, stored_suite
from cmilc_hpc.results.summary import COLUMNS, IMPOSSIBLE, INCOMPLETE, UNFINISHED, is_impossible, read_summary, status
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.spectra.splits import cross_bandpowers

BANDPOWER_COLUMNS = (
    *("ell", "fitted", "total", "foregrounds", "noise", "cross", "cross_sigma", "split_noise", "ilc_share"),
    *("lensed_theory", "tensor_theory"),
)


def _bandpower_columns(dataset: Dataset, method: Method, theory: MaskedTheory, spectra: Spectra) -> dict[str, Array]:
    """Return a method's bandpowers beside the theory's, by the names of bandpowers.csv."""
    columns = {"ell": theory.binning.centres, "fitted": theory.fitted.astype(int)}
    if method.keeps_cmb:
        columns |= {"lensed_theory": theory.bandpowers[0], "tensor_theory": theory.bandpowers[1]}
    columns |= {name: spectra.arrays[f"bandpowers/{name}"] for name in dataset.components}
    if "split_difference" in columns:
        columns |= {"cross": (splits := cross_bandpowers(spectra)).cross, "split_noise": splits.noise}
        columns["ilc_share"] = spectra.arrays["splits/full/ilc_share"][0]
    return columns


class Tables:
    """Gathers a dataset's rows, realisation by realisation. Without `masks`, nothing can be fitted."""

    def __init__(
        self,
        store: Store,
        dataset: Dataset,
        masks: Masks | None,
        input_notes: Sequence[str] = (),
        suite: Suite | None = None,
        all_spectra: fields.FieldSpectra | None = None,
    ) -> None:
        self._input_notes, self._all_spectra = input_notes, all_spectra
        self._store, self._dataset, self._folder = store, dataset, store.plan.outdir / dataset.folder
        self._theory = pipeline.masked_theory(dataset, masks, dataset.binning, dataset.fit_lmax) if masks else {}
        self._likelihoods = pipeline.make_likelihoods(dataset, self._theory, dataset.fit_settings, suite)
        self.summary: list[Row] = []
        self.left_out: set[str] = set()
        self._rows: dict[str, PackedRows] = defaultdict(PackedRows)
        several = masks is not None and dataset.realisations > 1
        self._ensemble = ensemble.EnsembleBandpowers(self._theory["full"]) if several else None
        self._written: list[Path] = []

    def add(self, realisation: int, results: Mapping[str, Spectra]) -> None:
        """Fit every method of a realisation. One that is absent from `results` has not been run."""
        dataset = self._dataset
        good = {dataset.methods[key].name: spectra for key, spectra in results.items() if not spectra.error}
        of_cmb = {one.name: good[one.name] for one in dataset.methods.values() if one.keeps_cmb and one.name in good}
        fitted = {name: likelihood.fit(of_cmb) for name, likelihood in self._likelihoods.items()}
        for key, method in dataset.methods.items():
            row: dict[str, Any] = {"dataset": dataset.name, "realisation": realisation, "method": method.name}
            mine = {name: found[method.name] for name, found in fitted.items() if method.name in found}
            caveat = SOLVERS[method.scales[0].solver].caveat(method.scales[0])
            wanted = dataset.likelihoods if method.keeps_cmb else ()
            if method.name in good:
                self._add_details(Job("recombine", dataset.folder, realisation, key), row, results[key], mine)
                self.left_out |= set(wanted) - set(mine)
            else:
                row |= {"status": "failed", "note": results[key].error if key in results else UNFINISHED}
            for a_lens in dataset.fit_settings.a_lens:
                for name in (mine if method.name in good else wanted) or ("",):
                    found = (
                        self._fit_columns(name, *mine[name].fits[a_lens], results[key].notes, caveat)
                        if name in mine
                        else {"status": "ok", "note": caveat}
                    )
                    self.summary.append(found | row | {"a_lens": a_lens, "likelihood": name})

    def _fit_columns(
        self, likelihood: str, fit: Fit | None, note: str, own: Sequence[str], caveat: str
    ) -> dict[str, Any]:
        if fit is None:
            return {"status": "failed", "note": note}
        truth = 0.0 if LIKELIHOODS[likelihood].forecast else self._dataset.true_r
        numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "delta_r", "upper_95")}
        impossible = (
            self._dataset.sky is None and not LIKELIHOODS[likelihood].forecast and is_impossible(fit.r, fit.sigma_r)
        )
        inputs = dict.fromkeys([*self._input_notes, *(f"inputs: {label}" for label in own)])
        notes = filter(None, [caveat, note, IMPOSSIBLE * impossible, *inputs])
        return numbers | {"status": status(fit.r, fit.sigma_r, truth), "note": "; ".join(notes)}

    def _add_details(self, job: Job, row: dict[str, Any], spectra: Spectra, results: Mapping[str, Result]) -> None:
        """Add a method's rows to the tables other than the summary, and its map to `row`."""
        store, theory = self._store, self._theory["full"]
        if with_maps := store.plan.keeps_maps(self._dataset, row["realisation"]):
            row["map"] = store.map_path(job).relative_to(store.plan.outdir).as_posix()
        columns = _bandpower_columns(self._dataset, self._dataset.methods[job.key], theory, spectra)
        if self._all_spectra:
            found = self._all_spectra.rows(spectra, with_theory="lensed_theory" in columns)
            self._rows[fields.TABLE].extend(row | one for one in found)
        if self._ensemble:  # Before a likelihood adjusts the columns to its fit.
            self._ensemble.add(row["method"], columns)
        for name, result in results.items():
            columns |= result.columns
            for table, rows in {**result.rows, **(result.curves if with_maps else {})}.items():
                self._rows[table].extend(row | one for one in rows)
            if with_maps and result.covariance is not None:
                self._written.append(self._folder / job.fill("sacc/{realisation}/{method}.fits"))
                write_sacc(
                    self._written[-1],
                    centres=theory.binning.centres[theory.fitted],
                    d_ell=columns["cross"][theory.fitted],
                    windows=theory.estimator.master.windows[theory.fitted],
                    covariance=result.covariance,
                    provenance=store.provenance(job),
                )
            if with_maps and result.saved:
                self._written.append(store.saved_path(name, job))
                fitted = Job("likelihood", job.dataset, job.realisation)
                with writing(self._written[-1], store.stamp(fitted), store.provenance(fitted)) as record:
                    write_levels(record, result.saved)
        lists = {name: values.tolist() for name, values in columns.items()}
        self._rows["bandpowers.csv"].extend(
            row | {name: values[index] for name, values in lists.items() if index < len(values)}
            for index in range(len(lists["ell"]))
        )

    def warnings(self) -> list[str]:
        """Return what the likelihoods have to say of the whole dataset."""
        return [line for likelihood in self._likelihoods.values() for line in likelihood.warnings()]

    def write(self, output: Path) -> list[Path]:
        """Write every table, with the summary as `output`, and return the other files."""
        rows: dict[str, Iterable[Row]] = dict(self._rows)
        if self._ensemble:
            rows[ensemble.R_TABLE] = ensemble.statistics_of_r(self.summary, self._dataset.true_r or 0.0)
            rows[ensemble.MEAN_TABLE] = self._ensemble.means()
            rows[ensemble.COVARIANCE_TABLE] = self._ensemble.covariances()
        for name, columns in dataset_files(self._store.plan).items():
            if columns:
                self._written.append(self._folder / name)
                write_table(self._written[-1], columns, rows.get(name, []))
            else:
                (self._folder / name).mkdir(exist_ok=True)
        write_table(output, COLUMNS, self.summary)
        return self._written


def dataset_files(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return the tables beside each dataset's summary, with their columns, and the folders, with none.

    A rule has the same outputs for all datasets, so a likelihood that any dataset has leaves its files in all. So does
    a dataset of several realisations.
    """
    used = dict.fromkeys(name for dataset in plan.datasets.values() for name in dataset.likelihoods)
    files = {file: one for name in used for file, one in LIKELIHOODS[name].files.items()}
    files = {"bandpowers.csv": BANDPOWER_COLUMNS, **files}
    files |= {fields.TABLE: fields.COLUMNS} if any(dataset.stokes for dataset in plan.datasets.values()) else {}
    several = any(dataset.realisations > 1 for dataset in plan.datasets.values())
    found = {file: columns and ("realisation", "method", *columns) for file, columns in files.items()}
    return found | (ensemble.FILES if several else {})


def _warnings(store: Store, dataset: Dataset, mask: Record) -> list[str]:
    warnings = released.mask_warnings(
        dict.fromkeys(line for view in dataset.views for line in mask.within(view.group).details["warnings"])
    )
    if dataset.has_footprint:
        with store.open(Job("footprint", dataset.folder)) as footprint:
            counts = [len(keys) for keys in dataset.scale_channels]
            found = patch_warnings(footprint["hits"], dataset.analysis.needlets, counts, dataset.binning.lmin)
        warnings += dataset.named(found)
    return warnings


def write_tables(store: Store, job: Job, *, complete: bool = True) -> None:
    """Write the tables of a `likelihood` job. Unless they must be `complete`, what has not run is marked as failed."""
    dataset, output = store.dataset(job), store.output(job)
    remove_outputs(output)
    with store.open(Job("mask", job.dataset)) as record:
        masks, warnings = read_masks(record, dataset), _warnings(store, dataset, record)
        notes = [f"inputs: {label}" for label in record.details.get("faults", ())]
        all_spectra = fields.FieldSpectra(dataset, record) if dataset.stokes else None
    tables = Tables(store, dataset, masks, notes, stored_suite(store, dataset, complete=complete), all_spectra)
    subtraction = StoredSubtraction(store, dataset, masks)
    for realisation in dataset.numbers:
        results = {}
        with suppress(UnusableRecord):
            results = subtraction.complete(realisation, read_realisation(store, dataset, realisation))
        if complete:
            require_whole(dataset, realisation, results)
        tables.add(realisation, results)
    warnings += dataset.named([*tables.warnings(), *mask_warnings(store, dataset, masks)])
    warnings += dataset.named(
        f"results of version 0.1.0 have no `{name}` rows, as they lack what it needs. To compute them afresh, delete "
        f"{output.parent} and run the same command again."
        for name in sorted(tables.left_out)
    )
    stamp = store.stamp(job) if complete else INCOMPLETE
    write_manifest(output, stamp, store.provenance(job), tables.write(output), warnings=warnings)


def write_unfinished(store: Store, job: Job) -> None:
    """Write a dataset's summary with every row failed, for when nothing of it can be fitted."""
    tables = Tables(store, store.dataset(job), None)
    for realisation in store.dataset(job).numbers:
        tables.add(realisation, {})
    write_table(store.output(job), COLUMNS, tables.summary)
    write_manifest(store.output(job), INCOMPLETE, store.provenance(job), warnings=[])


def join_tables(store: Store, paths: Sequence[Path], *, complete: bool = True) -> None:
    """Write the run's summary from those of its datasets, which need not be `complete`."""
    rows, warnings, job = [], [], Job("summary")
    for folder, path in zip(store.plan.datasets, paths, strict=True):
        manifest = read_manifest(path)
        if manifest.get("stamp") not in (store.stamp(Job("likelihood", folder)), "" if complete else INCOMPLETE):
            raise CmilcError(f"{path} has changed. Run the same command again to remake it.")
        rows += read_summary(path)
        warnings += manifest["warnings"]
    write_table(store.output(job), COLUMNS, rows)
    write_manifest(
        store.output(job), store.stamp(job) if complete else INCOMPLETE, store.provenance(job), warnings=warnings
    )
