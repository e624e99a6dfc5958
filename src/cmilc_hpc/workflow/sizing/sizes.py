"""The time, memory and disk that each job is expected to take.

Time and memory are linear in a job's counts. `benchmarks/fit_sizes.py` fits the coefficients to measured jobs.
"""

import json
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

from cmilc_hpc.config.plan import MOST_SCREENED
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import NEEDLET_RULES, Store
from cmilc_hpc.workflow.sizing.counts import counts_of

# The search costs about as much as this many realisations of each training sky.
TUNING_REALISATIONS = 100
# An allowance, since PySM's presets differ: its libraries, its templates as so many maps in double precision, and time.
PYSM_MB, PYSM_MAPS, PYSM_SECONDS = 600, 20, 60
# Small rules that do the same kinds of work as another, and take its coefficients.
SIZED_LIKE = {"lensing_template": "transform", "trace": "transform", "shared": "transform"}


@dataclass(frozen=True)
class Size:
    """A job's work on one core, the memory that each rank needs, the memory that ranks divide, and its output."""

    seconds: float
    own_mb: float
    divided_mb: float = 0
    disk_mb: float = 0
    start_seconds: float = 0

    def memory_mb(self, ranks: int) -> float:
        """Return the peak memory of one rank."""
        return self.own_mb + self.divided_mb / ranks


@cache
def _coefficients() -> dict[str, dict[str, dict[str, float]]]:
    return json.loads((files("cmilc_hpc") / "data/job_sizes.json").read_text(encoding="utf-8"))


def _fitted(store: Store, job: Job) -> Size:
    counts, table = counts_of(store.dataset(job), job), _coefficients()[SIZED_LIKE.get(job.rule, job.rule)]

    def total(quantity: str, terms: dict[str, float]) -> float:
        return sum(table[quantity][name] * count for name, count in terms.items())

    return Size(
        total("seconds", counts.operations),
        total("megabytes", {"start": 1, **counts.held_mb}),
        total("megabytes", counts.divided_mb),
        counts.disk_mb,
        table["seconds"]["start"] + table["seconds"].get("launch", 0),
    )


def allowed_seconds(store: Store, job: Job) -> float:
    """Return the part of a job's time that is a generous allowance for PySM, and no estimate."""
    galaxy = store.dataset(job).galaxy if job.rule in ("templates", "foregrounds") else None
    return PYSM_SECONDS if galaxy and galaxy.downloads else 0


def size_of(store: Store, job: Job) -> Size:
    """Return the size of a job. That of an `ensemble` job is per realisation."""
    match job.rule:
        case "summary" | "weights":
            return Size(1, 300)
        case "report":
            count = sum(len(dataset.methods) for dataset in store.plan.datasets.values())
            return Size(5 + 2 * count, 1100, disk_mb=count)
        case "tune":
            skies = [size_of(store, Job("ensemble", folder)) for folder, _ in store.plan.training_skies()]
            seconds = TUNING_REALISATIONS * sum(sky.start_seconds + sky.seconds for sky in skies)
            return Size(seconds, max((sky.own_mb for sky in skies), default=0), sum(sky.own_mb for sky in skies))
        case "ensemble_map":
            return _fitted(store, replace(job, rule="recombine"))
    dataset = store.dataset(job)
    if job.rule in ("screen", "ensemble") and dataset.is_suite:
        # They also read every channel, one at a time. `screen` may have to try several realisations.
        size, one = _fitted(store, job), _fitted(store, replace(job, rule="transform"))
        reads = len(dataset.channels) * (MOST_SCREENED if job.rule == "screen" else 1)
        return replace(size, seconds=size.seconds + reads * one.seconds, own_mb=size.own_mb + one.own_mb)
    if not (allowed := allowed_seconds(store, job)):
        return _fitted(store, job)
    templates_mb = PYSM_MB + PYSM_MAPS * 8e-6 * dataset.pixels.size
    size = _fitted(store, job) if job.rule == "foregrounds" else Size(0, 0)
    return replace(size, seconds=size.seconds + allowed, own_mb=size.own_mb + templates_mb)


def wall_seconds(store: Store, job: Job, ranks: int) -> float:
    """Return the expected time of a job, with no credit for threads."""
    size = size_of(store, job)
    if job.rule == "ensemble":
        return -(-len(store.batch(job)) // ranks) * (size.start_seconds + size.seconds)
    return size.start_seconds + size.seconds / ranks


def disk_mb(store: Store, job: Job) -> float:
    """Return what a job leaves on the disk."""
    if job.rule in NEEDLET_RULES and not store.plan.outputs.keep_needlets:
        return 0
    if job.rule != "ensemble":
        return size_of(store, job).disk_mb
    dataset = store.dataset(job)
    with_maps = sum(store.plan.keeps_maps(dataset, realisation) for realisation in store.batch(job))
    maps = len(dataset.methods) * size_of(store, Job("recombine", job.dataset)).disk_mb
    return len(store.batch(job)) * size_of(store, job).disk_mb + with_maps * maps
