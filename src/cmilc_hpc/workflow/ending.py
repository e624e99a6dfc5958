"""The end of a run: save what can be saved, show the results, and list what failed."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.tables import Row, read_manifest
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.state import KILLED, Failure, failures, is_current
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import BAD_FILES, UNFINISHED, grouped, read_summary, short_table
from cmilc_hpc.results.tables import join_tables, write_tables, write_unfinished

MOST_LISTED = 10
MEANS = "\n  Beside a mean stands the error of one realisation. A dataset's ensemble.csv has the scatter and the pulls."
LOST = (
    "a job never started, or its output was lost. See the lines above, any Slurm log that they name, and .snakemake/log"
)


def _salvage(store: Store) -> None:
    """Write the tables from whatever has been computed, and remove a report of earlier results."""
    if not is_current(store, Job("report")):
        store.output(Job("report")).unlink(missing_ok=True)
    if is_current(store, Job("summary")):
        return
    store.output(Job("summary")).unlink(missing_ok=True)
    jobs = [Job("likelihood", folder) for folder in store.plan.datasets]
    for job in jobs:
        if not is_current(store, job):
            try:
                write_tables(store, job, complete=False)
            except Exception:  # The job's own log has the cause. It must not hide the other datasets.
                write_unfinished(store, job)
    join_tables(store, list(map(store.output, jobs)), complete=False)


def _is_excused(row: Row) -> bool:
    """Say whether a row may fail and leave the run sound: a config that ran before its likelihood must still succeed.

    A failed method has no map. It fails the rows beside a headline too, but a fit against a suite may have none.
    """
    likelihood = LIKELIHOODS.get(row["likelihood"])
    return likelihood is not None and (likelihood.headline or (likelihood.needs_suite and bool(row["map"])))


def conclude(store: Store, run: str, *, succeeded: bool, interrupted: bool = False) -> bool:
    """Print the warnings, the table, and the failures of the run named `run`. Say whether there were none."""
    summary, report = store.output(Job("summary")), store.output(Job("report"))
    failed = [] if succeeded else list(failures(store, [*store.jobs, Job("tune")], run))
    failed = [one for one in failed if not (interrupted and one.causes == (KILLED,))]
    if not succeeded:
        with suppress(CmilcError):  # On a full disk there is no room for a table, but the causes still matter.
            _salvage(store)
    current = [store.output(job) for job in (Job("summary"), Job("report")) if is_current(store, job)]
    shown = summary in current or (summary.exists() and not succeeded)
    rows, warnings = results(store) if shown else ([], [])
    for path in (summary, report):
        if succeeded and path.exists() and path not in current:
            warnings.append(f"{path} is out of date: it was made with other settings or inputs. A full run remakes it.")
    problems = failure_report(store, failed, [row for row in rows if not _is_excused(row)])
    unfitted = (row for row in rows if _is_excused(row) and row["status"] == "failed" and not problems)
    for name, likelihood, method, note in grouped(unfitted, "dataset", "likelihood", "method", "note"):
        warnings.append(f"dataset {name}: the likelihood {likelihood} failed for {method}: {note}.")
    if not succeeded:
        problems += [] if failed or interrupted else [f"failed: {LOST}"]
        state = "was interrupted" if interrupted else "is not complete"
        problems.append(f"The run {state}. The same command will do just what is missing.")
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)
    if any(row["status"] != "failed" for row in rows):
        print(short_table(rows) + MEANS * any(one.realisations > 1 for one in store.plan.datasets.values()))
        print(f"\nResults: {summary}{f' and {report}' if report in current else ''}", flush=True)
    for line in problems:
        print(line, file=sys.stderr, flush=True)
    return not problems


def results(store: Store) -> tuple[list[Row], list[str]]:
    """Return the summary's rows and warnings."""
    output = store.output(Job("summary"))
    return list(read_summary(output)), read_manifest(output).get("warnings", [])


def failure_report(store: Store, jobs: Iterable[Failure], rows: Sequence[Row]) -> list[str]:
    """Return the lines that list each failed job and method, with its cause and its log."""
    lines, said = [], set()
    for failure in jobs:
        lines.append(f"failed: {failure.job}")
        lines += (
            [f"  cause: {cause}" for cause in failure.causes] if failure.causes not in said else ["  cause: as above"]
        )
        lines.append(f"  log: {store.log(failure.job)}")
        said.add(failure.causes)
    folders = {dataset.name: folder for folder, dataset in store.plan.datasets.items()}
    failed = [row for row in rows if row["status"] == "failed" and row["note"] != UNFINISHED]
    unread = list(
        grouped((row for row in failed if row["note"].startswith(BAD_FILES)), "dataset", "realisation", "note")
    )
    for name, realisation, note in unread[:MOST_LISTED]:
        lines += [f"failed: realisation {realisation} of {name}", f"  cause: {note.removeprefix(BAD_FILES)}"]
    if len(unread) > MOST_LISTED:
        lines.append(f"failed: {len(unread) - MOST_LISTED} more realisations. The summary's `note` has each cause.")
    failed = [row for row in failed if not row["note"].startswith(BAD_FILES)]
    for (name, method), mine in grouped(failed, "dataset", "method").items():
        count = len(grouped(mine, "realisation"))
        lines.append(f"failed: method {method} of {name}" + (f", in {count} realisations" if count > 1 else ""))
        rule = "ensemble" if store.plan.is_ensemble(store.plan.datasets[folders[name]]) else "solve"
        lines += [
            f"  cause: {mine[0]['note']}",
            f"  logs: {store.plan.outdir / 'logs' / rule / folders[name]}",
        ]
    return lines
