"""Writing a dataset's tables: its rows of the summary, its bandpowers, and the files of its likelihoods."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.config.problems import said_once
from cmilc_hpc.io.records import writing
from cmilc_hpc.io.sacc_file import write_sacc
from cmilc_hpc.io.tables import Row, read_manifest, remove_outputs, write_manifest, write_table
from cmilc_hpc.likelihood import nulls
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.results import blind, latex, provenance, variations, verdict
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.rows import Fitted, Rows, table_columns
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import write_levels
from cmilc_hpc.results.summary import COLUMNS, INCOMPLETE, read_summary

SUMMARY = "summary.csv"


def dataset_files(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return the `table_columns` of a run. A rule has the same outputs for all datasets, so each gets every file."""
    return table_columns(plan.datasets.values())


def save_fit(store: Store, job: Job, theory: MaskedTheory, fitted: Fitted) -> Iterator[Path]:
    """Write what the likelihoods keep of a method for other programs, unless that is blind, and yield the files."""
    for name, result in () if store.plan.blind else fitted.results.items():
        if result.covariance is not None:
            path = store.plan.outdir / job.fill("{dataset}/sacc/{realisation}/{method}.fits")
            write_sacc(
                path,
                centres=theory.binning.centres[theory.fitted],
                d_ell=fitted.columns["cross"][theory.fitted],
                windows=theory.estimator.master.windows[theory.fitted],
                covariance=result.covariance,
                provenance=store.provenance(job),
            )
            yield path
        if result.saved:
            path, whole = (
                store.saved_path(name, replace(job, key=fitted.key)),
                Job("likelihood", job.dataset, job.realisation),
            )
            with writing(path, store.stamp(whole), store.provenance(whole)) as record:
                write_levels(record, result.saved)
            yield path


def _to_write(plan: Plan, rows: Rows) -> Mapping[str, Iterable[Row]]:
    """Return a dataset's tables by their files' names. Every row that a run writes passes through here."""
    tables = {**rows.tables(), SUMMARY: rows.summary}
    return blind.blinded(tables) if plan.blind else tables


def write_tables(
    store: Store, job: Job, rows: Rows, saved: Sequence[Path], warnings: Sequence[str], *, complete: bool
) -> None:
    """Write every table of a `likelihood` job, and the manifest that lists them and the `saved` fits."""
    output, tables, files = store.output(job), _to_write(store.plan, rows), list(saved)
    for name, columns in dataset_files(store.plan).items():
        if columns:
            write_table(output.parent / name, columns, tables.get(name, []))
            files.append(output.parent / name)
        else:
            (output.parent / name).mkdir(exist_ok=True)
    write_table(output, COLUMNS, tables[SUMMARY])
    warnings = variations.own_warnings(store.plan, store.dataset(job), warnings)
    write_manifest(
        output, store.stamp(job) if complete else INCOMPLETE, store.provenance(job), files, warnings=warnings
    )


def write_unfinished(store: Store, job: Job) -> None:
    """Write a dataset's summary with every row failed, for when nothing of it can be fitted."""
    rows = Rows(store.plan.fields[job.dataset], {})
    for realisation in store.dataset(job).numbers:
        rows.add(realisation, {}, curves=False, maps={})
    output, tables = store.output(job), _to_write(store.plan, rows)
    if store.plan.blind:
        remove_outputs(output)
    if store.plan.has_result:
        write_table(output.with_name(verdict.TABLE), verdict.COLUMNS, tables.get(verdict.TABLE, []))
    write_table(output, COLUMNS, tables[SUMMARY])
    write_manifest(output, INCOMPLETE, store.provenance(job), [], warnings=[])


def run_files(plan: Plan) -> list[str]:
    """Return the files that `join_tables` writes beside the summary."""
    files = [verdict.TABLE, latex.RESULT] if plan.has_result else []
    files += [latex.NULL_TESTS] if nulls.TABLE in dataset_files(plan) else []
    return [*files, *[variations.TABLE] * bool(plan.variations), *provenance.FILES]


def _write_beside(store: Store, fits: Sequence[Job]) -> None:
    """Write the `run_files`, but for the record."""
    plan, files = store.plan, run_files(store.plan)
    if verdict.TABLE in files:
        result = [row for fit in fits for row in verdict.read_result(store.output(fit).with_name(verdict.TABLE))]
        write_table(plan.outdir / verdict.TABLE, verdict.COLUMNS, result)
        latex.write_result(plan.outdir / latex.RESULT, result)
    if latex.NULL_TESTS in files:
        tables = {dataset.name: plan.outdir / folder / nulls.TABLE for folder, dataset in plan.datasets.items()}
        latex.write_null_tests(
            plan.outdir / latex.NULL_TESTS, {name: path for name, path in tables.items() if path.is_file()}
        )
    if variations.TABLE in files:
        variations.write_variations(plan)


def join_tables(store: Store, fits: Sequence[Job], *, complete: bool = True, cores: int = 1) -> None:
    """Write the run's summary and `run_files` from those of its `likelihood` jobs, which need not be `complete`."""
    rows, warnings, job = [], [], Job("summary")
    for fit in fits:
        manifest = read_manifest(path := store.output(fit))
        if manifest.get("stamp") not in (store.stamp(fit), "" if complete else INCOMPLETE):
            raise CmilcError(f"{path} has changed. Run the same command again to remake it.")
        rows += read_summary(path)
        warnings += manifest["warnings"]
    output, stamp = store.output(job), store.stamp(job) if complete else INCOMPLETE
    known = []
    for summed in store.inputs(job, "checksums") if complete else ():
        with store.open(summed) as record:
            known += record.details["files"]
    files = provenance.input_files(store.plan)
    inputs = provenance.file_rows(store.plan, files, readers=cores if complete else 0, known=known)
    remove_outputs(output)
    if store.plan.blind:  # An earlier report may show r, and this run may stop at the summary.
        remove_outputs(store.output(Job("report")))
    _write_beside(store, fits)
    provenance.write_record(store.plan, inputs)
    results = [store.plan.outdir / name for name in run_files(store.plan)]
    write_table(output, COLUMNS, rows)
    write_manifest(
        output,
        stamp,
        store.provenance(job),
        results,
        warnings=said_once(warnings, {row["dataset"] for row in rows}, store.plan.variations),
    )
