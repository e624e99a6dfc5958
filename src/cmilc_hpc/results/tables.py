"""Writing a dataset's tables: its rows of the summary, its bandpowers, and the files of its likelihoods."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.checks.masks import patch_warnings
from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.io.records import Record, UnusableRecord, writing
from cmilc_hpc.io.sacc_file import write_sacc
from cmilc_hpc.io.tables import read_manifest, remove_outputs, write_manifest, write_table
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.results import released
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.rows import Fitted, Rows, table_columns
from cmilc_hpc.results.spectra import read_realisation, require_whole
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_masks, write_levels
from cmilc_hpc.results.subtraction import StoredSubtraction
from cmilc_hpc.results.suite import mask_warnings, stored_suite
from cmilc_hpc.results.summary import COLUMNS, INCOMPLETE, read_summary
from cmilc_hpc.spectra.bandpowers import Spectra


def dataset_files(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return the `table_columns` of a run. A rule has the same outputs for all datasets, so each gets every file."""
    return table_columns(plan.datasets.values())


def _save_fit(store: Store, job: Job, theory: MaskedTheory, fitted: Fitted) -> Iterator[Path]:
    """Write what the likelihoods keep of a `recombine` job for other programs, and yield the files."""
    for name, result in fitted.results.items():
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
            path, whole = store.saved_path(name, job), Job("likelihood", job.dataset, job.realisation)
            with writing(path, store.stamp(whole), store.provenance(whole)) as record:
                write_levels(record, result.saved)
            yield path


def _fit(store: Store, dataset: Dataset, rows: Rows, realisation: int, results: Mapping[str, Spectra]) -> list[Path]:
    """Add a realisation's rows. If it keeps its maps, save its fits too, and return their files."""
    kept = dataset.methods if store.plan.keeps_maps(dataset, realisation) else {}
    jobs = {key: Job("recombine", dataset.folder, realisation, key) for key in kept}
    maps = {key: store.map_path(job).relative_to(store.plan.outdir).as_posix() for key, job in jobs.items()}
    fits = rows.add(realisation, results, curves=bool(kept), maps=maps)
    return [path for one in fits if kept for path in _save_fit(store, jobs[one.key], rows.theory["full"], one)]


def _write(store: Store, rows: Rows, output: Path) -> Iterator[Path]:
    """Write every table, with the summary as `output`, and yield the others' files."""
    tables = rows.tables()
    for name, columns in dataset_files(store.plan).items():
        if columns:
            write_table(output.parent / name, columns, tables.get(name, []))
            yield output.parent / name
        else:
            (output.parent / name).mkdir(exist_ok=True)
    write_table(output, COLUMNS, rows.summary)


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
        masks = [read_masks(record.within(view.group), view) for view in dataset.views]
        warnings = _warnings(store, dataset, record)
        notes = [f"inputs: {label}" for label in record.details.get("faults", ())]
    rows = Rows(dataset, masks, notes, stored_suite(store, dataset, complete=complete))
    subtraction, files = StoredSubtraction(store, dataset, masks[0]), []
    for realisation in dataset.numbers:
        results = {}
        with suppress(UnusableRecord):
            results = subtraction.complete(realisation, read_realisation(store, dataset, realisation))
        if complete:
            require_whole(dataset, realisation, results)
        files += _fit(store, dataset, rows, realisation, results)
    warnings += dataset.named([*rows.warnings(), *mask_warnings(store, dataset, masks[0])])
    warnings += dataset.named(
        f"results of version 0.1.0 have no `{name}` rows, as they lack what it needs. To compute them afresh, delete "
        f"{output.parent} and run the same command again."
        for name in sorted(rows.left_out)
    )
    stamp = store.stamp(job) if complete else INCOMPLETE
    write_manifest(output, stamp, store.provenance(job), [*files, *_write(store, rows, output)], warnings=warnings)


def write_unfinished(store: Store, job: Job) -> None:
    """Write a dataset's summary with every row failed, for when nothing of it can be fitted."""
    rows = Rows(store.dataset(job), ())
    for realisation in store.dataset(job).numbers:
        rows.add(realisation, {}, curves=False, maps={})
    write_table(store.output(job), COLUMNS, rows.summary)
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
