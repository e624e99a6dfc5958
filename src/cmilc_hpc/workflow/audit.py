"""The state of each job, judged by its files alone."""

from collections.abc import Iterator
from dataclasses import dataclass

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.io.records import Record, UnusableRecord
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.results.jobs import NEEDLET_RULES, Graph, Job
from cmilc_hpc.results.spectra import finished_methods, is_recombined

LOST = "it never started, or its output was lost. See Snakemake's lines above, and any Slurm log that they name"
KILLED = "it was stopped before it could say why: by a signal, a time limit, or a lack of memory or disk"


def is_current(graph: Graph, job: Job) -> bool:
    """Say whether all that a job writes is there, and was made from today's settings and inputs."""
    output = graph.output(job)
    if job.rule == "recombine":
        return is_recombined(graph, job)
    if output.suffix != ".h5":
        return read_manifest(output).get("stamp") == graph.stamp(job)
    try:
        Record(output, graph.stamp(job)).close()
    except UnusableRecord:
        return False
    if job.rule == "ensemble":
        dataset = graph.dataset(job)
        return all(len(finished_methods(graph, dataset, n)) == len(dataset.methods) for n in graph.batch(job))
    return True


def must_run(graph: Graph, job: Job) -> bool:
    """Say whether a job has to run whatever its files' times. A missing needlet file waits until it is needed."""
    if job.rule in NEEDLET_RULES and not graph.output(job).exists():
        return False
    return not is_current(graph, job)


def pending(graph: Graph, last: Job) -> set[Job]:
    """Return the jobs up to `last` that still have to run."""
    jobs = list(graph.walk(last))
    found = {job for job in jobs if must_run(graph, job)}
    for job in reversed(jobs):
        if job in found:
            found.update(need for need in graph.needs(job) if not graph.output(need).exists())
    return found


@dataclass(frozen=True)
class Failure:
    """A job that started and did not finish."""

    job: Job
    causes: tuple[str, ...]


def failures(graph: Graph, jobs: list[Job], run: str | None = None) -> Iterator[Failure]:
    """Yield those of `jobs` whose log, of the current settings and optionally of one `run`, ends badly."""
    for job in jobs:
        log = read_log(graph.log(job))
        if log and log.seconds is None and log.stamp == graph.stamp(job) and run in (None, log.run):
            yield Failure(job, log.errors or (KILLED,))
