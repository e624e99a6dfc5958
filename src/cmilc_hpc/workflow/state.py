"""The state of each job, judged by its files alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.stages import STAGES

KILLED = "it was stopped before it could say why: by a signal, a time limit, or a lack of memory or disk"


def _is_deleted(graph: Graph, job: Job) -> bool:
    return STAGES[job.rule].is_temporary and not graph.output(job).exists()


def must_run(graph: Graph, job: Job) -> bool:
    """Say whether a job has to run whatever its files' times. A missing needlet file waits until it is needed."""
    return not (_is_deleted(graph, job) or graph.is_current(job))


def pending(graph: Graph) -> list[Job]:
    """Return the jobs that still have to run: those that must, and those whose deleted files they need."""
    waiting = {job for job in graph.jobs if must_run(graph, job)}
    readers = set(waiting)
    while readers:
        readers = {maker for job in readers for maker in graph.makers(job) if _is_deleted(graph, maker)} - waiting
        waiting |= readers
    return [job for job in graph.jobs if job in waiting]


@dataclass(frozen=True)
class Failure:
    """A job that started and did not finish."""

    job: Job
    causes: tuple[str, ...]


def failures(graph: Graph, jobs: Iterable[Job], run: str | None = None) -> Iterator[Failure]:
    """Yield those of `jobs` whose log, of the current settings and optionally of one `run`, ends badly."""
    for job in jobs:
        log = read_log(graph.log(job))
        if log and log.seconds is None and log.stamp == graph.stamp(job) and run in (None, log.run):
            yield Failure(job, log.errors or (KILLED,))
