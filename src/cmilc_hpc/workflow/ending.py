"""The end of a run: save what can be saved, show the results, and list what failed."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.config.problems import said_once
from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.io.tables import Row, read_manifest
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.results import variations, verdict
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import BAD_FILES, UNFINISHED, grouped, read_summary, short_table
from cmilc_hpc.results.tables import join_tables, write_unfinished
from cmilc_hpc.workflow.execute import step_of, without_dataset
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.state import KILLED, Failure, failures
from cmilc_hpc.workflow.steps.bandpowers import write_unfitted
from cmilc_hpc.workflow.steps.results import fit_dataset

MOST_LISTED = 10
MEANS = "\n  Beside a mean stands the error of one realisation. A dataset's ensemble.csv has the scatter and the pulls."
LOST = (
    "a job never started, or its output was lost. See the lines above, any Slurm log that they name, and .snakemake/log"
)


def _salvage(graph: Graph) -> None:
    """Write the tables from whatever has been computed, and remove a report of earlier results."""
    if not graph.is_current(Job("report")):
        graph.output(Job("report")).unlink(missing_ok=True)
    if graph.is_current(Job("summary")):
        return
    graph.output(Job("summary")).unlink(missing_ok=True)
    jobs = graph.inputs(Job("summary"), "tables")
    for job in jobs:
        if job.dataset in graph.plan.bandpowers and not graph.is_current(job):
            write_unfitted(graph, job)
        elif not graph.is_current(job):
            try:
                fit_dataset(step_of(graph, job), complete=False)
            except Exception:  # The job's own log has the cause. It must not hide the other datasets.
                write_unfinished(graph, job)
    join_tables(graph, jobs, complete=False)


def _is_excused(row: Row) -> bool:
    """Say whether a row may fail and leave the run sound: a config that ran before its likelihood must still succeed.

    A failed method has no map. It fails the rows beside a headline too, but a fit against a suite may have none.
    """
    likelihood = LIKELIHOODS.get(row["likelihood"])
    return likelihood is not None and (likelihood.headline or (likelihood.needs_suite and bool(row["map"])))


def _print_result(plan: Plan, summary: Sequence[Row]) -> None:
    """End with the one r to publish, or say how to get it. Variations have theirs in their table."""
    path = plan.outdir / verdict.TABLE
    result = verdict.read_result(path) if plan.has_result else []
    if plain := [row for row in result if row["dataset"] not in plan.variations]:
        print(f"\nThe result, by the method robust ({path}):")
        print(*verdict.result_lines(plain, summary), sep="\n", flush=True)
    elif not plan.has_result and any(row["likelihood"] == "data" for row in summary):
        print("For one r to publish, with a verdict, add `robust` to `methods`.", flush=True)


def conclude(graph: Graph, run: str, *, succeeded: bool, interrupted: bool = False) -> bool:
    """Print the warnings, the table, and the failures of the run named `run`. Say whether there were none."""
    summary, report = graph.output(Job("summary")), graph.output(Job("report"))
    failed = [] if succeeded else list(failures(graph, [*graph.jobs, Job("tune")], run))
    failed = [failure for failure in failed if not (interrupted and failure.causes == (KILLED,))]
    if not succeeded:
        with suppress(CmilcError):  # On a full disk there is no room for a table, but the causes still matter.
            _salvage(graph)
    current = [graph.output(job) for job in (Job("summary"), Job("report")) if graph.is_current(job)]
    shown = summary in current or (summary.exists() and not succeeded)
    rows, warnings = results(graph) if shown else ([], [])
    for path in (summary, report):
        if succeeded and path.exists() and path not in current:
            warnings.append(f"{path} is out of date: it was made with other settings or inputs. A full run remakes it.")
    problems = failure_report(graph, failed, [row for row in rows if not _is_excused(row)])
    unfitted = (row for row in rows if _is_excused(row) and row["status"] == "failed" and not problems)
    for name, likelihood, method, note in grouped(unfitted, "dataset", "likelihood", "method", "note"):
        warnings.append(f"dataset {name}: the likelihood {likelihood} failed for {method}: {note}.")
    if not succeeded:
        problems += [] if failed or interrupted else [f"failed: {LOST}"]
        state = "was interrupted" if interrupted else "is not complete"
        problems.append(f"The run {state}. The same command will do just what is missing.")
    for warning in said_once(warnings, {row["dataset"] for row in rows}, graph.plan.variations):
        print(f"warning: {warning}", file=sys.stderr, flush=True)
    if any(row["status"] != "failed" for row in rows):
        has_means = any(dataset.realisations > 1 for dataset in graph.plan.every.values())
        plain = short_table([row for row in rows if row["dataset"] not in graph.plan.variations])
        print("\n".join(filter(None, [plain, *variations.lines(graph.plan, rows)])) + (MEANS if has_means else ""))
        print(f"\nResults: {summary}{f' and {report}' if report in current else ''}", flush=True)
        _print_result(graph.plan, rows)
    for line in problems:
        print(line, file=sys.stderr, flush=True)
    return not problems


def results(graph: Graph) -> tuple[list[Row], list[str]]:
    """Return the summary's rows and warnings."""
    output = graph.output(Job("summary"))
    return list(read_summary(output)), read_manifest(output).get("warnings", [])


def failure_report(graph: Graph, jobs: Iterable[Failure], rows: Sequence[Row]) -> list[str]:
    """Return the lines that list each failed job and method, with its cause and its log."""
    lines, alike = [], dict[tuple[str, ...], list[Failure]]()
    for failure in jobs:
        alike.setdefault(tuple(map(without_dataset, failure.causes)), []).append(failure)
    for first, *others in alike.values():
        lines += [
            f"failed: {first.job}",
            *(f"  cause: {cause}" for cause in first.causes),
            f"  log: {graph.log(first.job)}",
        ]
        if others:
            named = ", ".join(str(failure.job) for failure in others[:MOST_LISTED])
            lines.append(f"  and {len(others)} more of the same cause: {named}{', ...' * (len(others) > MOST_LISTED)}")
    folders = {dataset.name: folder for folder, dataset in graph.plan.datasets.items()}
    failed = [row for row in rows if row["status"] == "failed" and row["note"] != UNFINISHED]
    unread = list(
        grouped((row for row in failed if row["note"].startswith(BAD_FILES)), "dataset", "realisation", "note")
    )
    for name, realisation, note in unread[:MOST_LISTED]:
        lines += [f"failed: realisation {realisation} of {name}", f"  cause: {note.removeprefix(BAD_FILES)}"]
    if len(unread) > MOST_LISTED:
        lines.append(f"failed: {len(unread) - MOST_LISTED} more realisations. The summary's `note` has each cause.")
    failed = [row for row in failed if not row["note"].startswith(BAD_FILES)]
    for (name, method), of_method in grouped(failed, "dataset", "method").items():
        count = len(grouped(of_method, "realisation"))
        lines.append(f"failed: method {method} of {name}" + (f", in {count} realisations" if count > 1 else ""))
        lines.append(f"  cause: {of_method[0]['note']}")
        was_cleaned = of_method[0]["map"] or of_method[0]["likelihood"] == ROBUST  # Then only its fit failed.
        if name in folders and not was_cleaned:
            rule = "ensemble" if graph.plan.is_ensemble(graph.plan.datasets[folders[name]]) else "solve"
            lines.append(f"  logs: {graph.plan.outdir / 'logs' / rule / folders[name]}")
    return lines
