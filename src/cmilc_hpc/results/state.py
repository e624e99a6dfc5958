"""The state of each job, judged by its files alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.io.records import UnusableRecord
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods, is_recombined
from cmilc_hpc.results.store import NEEDLET_RULES, Store

KILLED = "it was stopped before it could say why: by a signal, a time limit, or a lack of memory or disk"


def is_current(store: Store, job: Job) -> bool:
    """Say whether all that a job writes is there, and was made from today's settings and inputs."""
    output = store.output(job)
    if job.rule == "recombine":
        return is_recombined(store, job)
    if output.suffix != ".h5":
        return read_manifest(output).get("stamp") == store.stamp(job)
    try:
        store.open(job).close()
    except UnusableRecord:
        return False
    if job.rule == "ensemble":
        dataset = store.dataset(job)
        return all(len(finished_methods(store, dataset, n)) == len(dataset.methods) for n in store.batch(job))
    return True


def must_run(store: Store, job: Job) -> bool:
    """Say whether a job has to run whatever its files' times. A missing needlet file waits until it is needed."""
    if job.rule in NEEDLET_RULES and not store.output(job).exists():
        return False
    return not is_current(store, job)


def pending(store: Store) -> list[Job]:
    """Return the jobs that still have to run. One whose needlet file is gone does so if its sky is unfinished."""
    found = {job for job in store.jobs if must_run(store, job)}
    found |= {replace(job, realisation=store.dataset(job).numbers[0]) for job in found if job.rule == "weights"}
    for rule, readers in (
        ("solve", {"recombine", "weights"}),
        ("transform", {"solve", "trace"}),
        ("simulate", {"transform"}),
    ):
        skies = {(job.dataset, job.realisation) for job in found if job.rule in readers}
        wanted = (job for job in store.jobs if job.rule == rule and (job.dataset, job.realisation) in skies)
        found.update(job for job in wanted if not store.output(job).exists())
    return [job for job in store.jobs if job in found]


@dataclass(frozen=True)
class Failure:
    """A job that started and did not finish."""

    job: Job
    causes: tuple[str, ...]


def failures(store: Store, jobs: list[Job], run: str | None = None) -> Iterator[Failure]:
    """Yield those of `jobs` whose log, of the current settings and optionally of one `run`, ends badly."""
    for job in jobs:
        log = read_log(store.log(job))
        if log and log.seconds is None and log.stamp == store.stamp(job) and run in (None, log.run):
            yield Failure(job, log.errors or (KILLED,))
