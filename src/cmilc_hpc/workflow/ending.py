"""The end of a run: save what can be saved, show the results, and list what failed."""

from collections.abc import Iterable, Sequence

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.tables import Row, read_manifest
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.results.summary import UNFINISHED, grouped, read_summary
from cmilc_hpc.workflow.audit import Failure, is_current
from cmilc_hpc.workflow.steps import likelihood, summary
from cmilc_hpc.workflow.steps.context import Step


def salvage(graph: Graph) -> None:
    """Write the tables from whatever has been computed, and remove a report of earlier results."""

    def step(job: Job) -> Step:
        return Step(graph, job, JobLog(graph.log(job)), Communicator())

    if not is_current(graph, Job("report")):
        graph.output(Job("report")).unlink(missing_ok=True)
    if is_current(graph, Job("summary")):
        return
    graph.output(Job("summary")).unlink(missing_ok=True)
    for job in graph.needs(Job("summary")):
        if not is_current(graph, job):
            try:
                likelihood.run(step(job), salvage=True)
            except Exception:  # The job's own log has the cause. It must not hide the other datasets.
                likelihood.write_unfinished(step(job))
    summary.run(step(Job("summary")), salvage=True)


def results(graph: Graph) -> tuple[list[Row], list[str]]:
    """Return the summary's rows and warnings."""
    output = graph.output(Job("summary"))
    return list(read_summary(output)), read_manifest(output).get("warnings", [])


def failure_report(graph: Graph, jobs: Iterable[Failure], rows: Sequence[Row]) -> list[str]:
    """Return the lines that list each failed job and method, with its cause and its log."""
    lines, said = [], set()
    for failure in jobs:
        lines.append(f"failed: {failure.job}")
        lines += (
            [f"  cause: {cause}" for cause in failure.causes] if failure.causes not in said else ["  cause: as above"]
        )
        lines.append(f"  log: {graph.log(failure.job)}")
        said.add(failure.causes)
    folders = {dataset.name: folder for folder, dataset in graph.plan.datasets.items()}
    failed = [row for row in rows if row["status"] == "failed" and row["note"] != UNFINISHED]
    for (name, method), mine in grouped(failed, "dataset", "method").items():
        count = len(grouped(mine, "realisation"))
        lines.append(f"failed: method {method} of {name}" + (f", in {count} realisations" if count > 1 else ""))
        rule = "ensemble" if graph.is_ensemble(graph.plan.datasets[folders[name]]) else "solve"
        lines += [
            f"  cause: {mine[0]['note']}",
            f"  logs: {graph.plan.outdir / 'logs' / rule / folders[name]}",
        ]
    return lines
