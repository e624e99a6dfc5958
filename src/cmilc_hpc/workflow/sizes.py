"""How large each job is: its work, its memory and its files, and the ranks and threads that suit it.

The coefficients are fitted to measured jobs; docs/performance.md says how. Memory is for single precision.
"""

import math
import os
from dataclasses import dataclass

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import NEEDLET_RULES, Store
from cmilc_hpc.sphere.observation import RECYCLING_PASSES, iterations_for

START_SECONDS = 0.3
START_MB = 100
NODE_CORES = 128
NODE_MB = 480_000
SECONDS_PER_RANK = 10
MB_PER_RANK = 3000


@dataclass(frozen=True)
class Size:
    """A job's work on one core, the memory that ranks divide, the memory that each needs, and its output."""

    seconds: float
    divided_mb: float = 0
    own_mb: float = 0
    disk_mb: float = 0


def _legendre_seconds(lmax: int, rings: float) -> float:
    """Return the time of one scalar transform."""
    return 2.1e-11 * lmax**2 * rings + 2.2e-8 * lmax * rings


def _healpix_seconds(dataset: Dataset) -> float:
    return 1.9 * _legendre_seconds(dataset.analysis.lmax, 4 * dataset.nside) + 8e-8 * dataset.nside**2


def _analysis_seconds(dataset: Dataset) -> float:
    analysis = dataset.analysis
    passes = iterations_for(analysis.lmax, dataset.nside, analysis.iterations)
    return (1 + 2 * (passes + (RECYCLING_PASSES if dataset.footprint else 0))) * _healpix_seconds(dataset)


def size_of(store: Store, job: Job) -> Size:
    """Return the size of a job. That of an `ensemble` job is per realisation."""
    if job.rule == "tune":
        # The search costs about as much as this many realisations of each training sky, with 13 methods.
        skies = [size_of(store, Job("ensemble", folder)) for folder, _ in store.plan.training_skies()]
        return Size(100 * sum(sky.seconds for sky in skies), sum(sky.own_mb for sky in skies))
    if not job.dataset:
        count = sum(len(dataset.methods) for dataset in store.plan.datasets.values())
        return Size(5 + 2 * count, own_mb=1000, disk_mb=count) if job.rule == "report" else Size(1, own_mb=200)
    dataset = store.dataset(job)
    analysis, needlets = dataset.analysis, dataset.analysis.needlets
    channels, methods, components = len(dataset.channels), len(dataset.methods), len(dataset.components)
    word_mb = (8 if analysis.double else 4) / 1e6
    map_mb, alm_mb = 12 * dataset.nside**2 * word_mb, analysis.lmax**2 * word_mb
    limits = [needlets.limit(scale) for scale in needlets.scales]
    scale_mb = [2.15 * limit**2 * word_mb for limit in limits]
    scale_seconds = [_legendre_seconds(limit, limit) for limit in limits]
    outputs = components + ("split_difference" in dataset.components)
    spectra_seconds = (
        2 * (outputs + 3 * len(dataset.further_masks)) * _legendre_seconds(analysis.lmax, 1.6 * analysis.lmax)
    )

    def solve(scale: int) -> Size:
        pixels = 2.15 * limits[scale] ** 2
        products = pixels * (channels**2 * (1.2e-9 + 1.5e-12 * limits[scale]) + 5e-9 * channels * components)
        weights = pixels * methods * channels * (8e-10 + 1e-12 * limits[scale])
        held = scale_mb[scale] * (2 * channels + methods * outputs)
        disk = methods * outputs * limits[scale] ** 2 * word_mb
        return Size(
            products + weights + methods * outputs * scale_seconds[scale],
            held,
            30 + 0.09 * limits[scale] + 4 * alm_mb,
            disk,
        )

    drawing = 1e-7 * analysis.lmax**2 * outputs + (3 * _analysis_seconds(dataset) if dataset.footprint else 0)
    match job.rule:
        case "templates":
            return Size(60, own_mb=500 + 30 * map_mb)
        case "foregrounds":
            nodes = sum(len(channel.band.freq_ghz) for channel in dataset.channels.values())
            layers = dataset.galaxy.layers if dataset.galaxy else 1
            painting = (nodes * 4e-7 * dataset.nside**2 + 6 * _healpix_seconds(dataset)) * (1 + layers)
            return Size(
                5 + painting + 2 * channels * _analysis_seconds(dataset),
                0,
                300 + (30 + 8 * layers) * map_mb,
                channels * alm_mb,
            )
        case "simulate":
            return Size(drawing, 0, 16 * alm_mb + (8 * map_mb if dataset.footprint else 0), components * alm_mb)
        case "transform":
            reading = 0 if dataset.sky else _analysis_seconds(dataset)
            held = 12 * alm_mb + (0 if dataset.sky else 8 * map_mb)
            return Size(components * (reading + 1.5 * sum(scale_seconds)), 0, held, components * sum(scale_mb))
        case "mask" | "footprint":
            transfer = 64 * (_analysis_seconds(dataset) + spectra_seconds) if dataset.footprint else 0
            return Size(12 * _healpix_seconds(dataset) + transfer, 0, 100 + 14 * map_mb + 10 * alm_mb, 6 * alm_mb)
        case "solve":
            return solve(int(job.key))
        case "recombine" | "ensemble_map":
            return Size(
                spectra_seconds + _healpix_seconds(dataset),
                0,
                100 + 6 * map_mb + 50 * alm_mb,
                map_mb + components * alm_mb,
            )
        case "ensemble":
            solves = [solve(scale) for scale in needlets.scales]
            seconds = channels * (drawing + (components - 1) * sum(scale_seconds)) + methods * spectra_seconds
            held = channels * (sum(scale_mb) + components * (max(scale_mb) + alm_mb)) + sum(
                one.disk_mb for one in solves
            )
            return Size(
                seconds + sum(one.seconds for one in solves),
                0,
                held + max(one.divided_mb for one in solves) + 100 + 6 * map_mb + 50 * alm_mb,
                0.01 * methods,
            )
        case "likelihood":
            fits = dataset.realisations * methods
            per_fit = 0.004 + (2e-7 * analysis.lmax**2 if dataset.further_masks else 0)
            return Size(fits * per_fit, 0, 100 + 12 * alm_mb + 0.05 * fits, 0.005 * fits)
    return Size(0.1, own_mb=30)


@dataclass(frozen=True)
class Layout:
    """How a job is spread: its ranks, the threads of each, and its nodes."""

    ranks: int = 1
    threads: int = 1
    nodes: int = 1


def usable_memory_mb() -> int:
    """Return how much of this machine's memory the jobs may take together."""
    return int(0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20)


def layout_of(store: Store, job: Job, *, cores: int | None, ranks: int | None = None) -> Layout:
    """Return a job's layout on a machine of `cores` cores or, with None, on a cluster. `ranks` overrides."""
    size, chosen = size_of(store, job), store.plan.parallelism
    if job.rule == "tune":
        return Layout(ranks or min(len(store.plan.training_skies()), cores or NODE_CORES // 2))
    if job.rule not in ("solve", "ensemble"):
        # Rules that fan out fill the cores with jobs; the others stand alone, and use threads.
        alone = job.rule in ("foregrounds", "footprint") or (job.rule == "mask" and size.seconds > 5)
        return Layout(threads=min(cores or 8, 8) if alone else 1)
    if job.rule == "ensemble":
        fitting = max(1, int(usable_memory_mb() / memory_mb(size, 1))) if cores else NODE_CORES
        ranks = ranks or min(len(store.batch(job)), cores or NODE_CORES // 2, fitting)
    else:
        wanted = math.ceil(max(size.seconds / SECONDS_PER_RANK, size.divided_mb / MB_PER_RANK))
        ranks = ranks or chosen.solve_ranks or (min(wanted, cores) if cores else max(wanted, 2))
    threads = 1 if cores or job.rule == "ensemble" or size.seconds < 1 else 4
    rank_mb = memory_mb(size, ranks)
    per_node = chosen.ranks_per_node or max(1, min(NODE_CORES // threads, int(NODE_MB / (2 * rank_mb))))
    return Layout(ranks, threads, 1 if cores else math.ceil(ranks / per_node))


def memory_mb(size: Size, ranks: int) -> float:
    """Return the expected peak memory of one rank."""
    return START_MB + size.own_mb + size.divided_mb / ranks


def wall_seconds(store: Store, job: Job, ranks: int) -> float:
    """Return the expected time of a job, with no credit for threads."""
    share = math.ceil(len(store.batch(job)) / ranks) if job.rule == "ensemble" else 1 / ranks
    return START_SECONDS + size_of(store, job).seconds * share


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
