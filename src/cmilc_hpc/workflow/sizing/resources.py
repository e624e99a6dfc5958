"""The Snakemake resources of each job. On Perlmutter, every request is one that its QOS accepts."""

import math
from typing import Any, NamedTuple

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.edges import EVERY, PlannedJob
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.sizing.layout import Layout, layout_of
from cmilc_hpc.workflow.sizing.site import (
    DEBUG_MINUTES,
    LONGEST_MINUTES,
    NODE_CORES,
    NODE_MB,
    SHARED_CORES,
    SHARED_MB,
    Site,
    find_mpiexec,
)
from cmilc_hpc.workflow.stages import STAGES

MEMORY_MARGIN = 1.5
TIME_MARGIN = 3
START_MINUTES = 5
# A Slurm job also holds the Snakemake processes that start the step, and each rank holds its MPI library.
SNAKEMAKE_MB = 600
MPI_MB = 100
# Perlmutter's network serves three applications on a node. An MPI step takes so much memory that no fourth fits.
MPI_STEP_SHARE = 0.32


class Growth(NamedTuple):
    """The factors by which a retry asks for more."""

    memory: int = 1
    time: int = 1


def group_of(job: Job) -> tuple[str, ...]:
    """Return the rules that share a submission with this job's, or none."""
    group = STAGES[job.rule].group
    return tuple(rule for rule, stage in STAGES.items() if group and stage.group == group)


def resource_names(site: Site, *, uses_mpi: bool) -> list[str]:
    """Return the resources that a rule's jobs ask for."""
    mpi = ["tasks", "nodes", "mpi", "rank_threads"] if uses_mpi else []
    queue = ["qos", "debug_jobs"] if site.nersc and site.kind == "queue" else []
    return ["mem_mb", "runtime", "cpus_per_task", *mpi, *queue]


def _per_node(graph: Graph, job: Job, site: Site, growth: Growth) -> tuple[Layout, int, int]:
    """Return a job's layout, and the cores and MB that it takes of each node."""
    layout = layout_of(graph, job, site)
    rank_mb, cores = graph.size(job).memory_mb(layout.ranks), layout.ranks_per_node * layout.threads
    megabytes = layout.ranks_per_node * rank_mb
    if site.kind != "local":
        megabytes = layout.ranks_per_node * (MEMORY_MARGIN * rank_mb + MPI_MB * (layout.ranks > 1)) + SNAKEMAKE_MB
        least = MPI_STEP_SHARE * site.node_mb if site.kind == "allocation" and layout.ranks > 1 else 0
        megabytes = min(growth.memory * max(megabytes, least), site.node_mb)
    if site.nersc or site.nodes:
        # Snakemake limits only cores unless the user says otherwise, so a job takes cores in proportion to its memory.
        cores = max(cores, math.ceil(site.node_cores * megabytes / site.node_mb))
    return layout, cores, math.ceil(megabytes)


def outgrows_shared(graph: Graph, job: Job, site: Site, growth: Growth) -> bool:
    """Say whether a job needs more than the half node of the shared QOS."""
    layout, cores, megabytes = _per_node(graph, job, site, growth)
    return layout.nodes > 1 or cores > SHARED_CORES or megabytes > SHARED_MB


def _group_threads(cores: int, megabytes: int, site: Site) -> int:
    """Return a member's threads, such that the members that Snakemake runs together fill half a node at most."""
    if not site.nersc:  # The nodes are unknown, so a group takes no more than Perlmutter's memory for each core.
        return math.ceil(NODE_CORES * megabytes / NODE_MB)
    return math.ceil(min(cores, SHARED_CORES) * max(1, site.cores / SHARED_CORES))


def _jobs_per_sky(graph: Graph, job: Job) -> int:
    key_name = STAGES[job.rule].key_name
    return len(list(EVERY[key_name](PlannedJob(graph.plan, job)))) if key_name else 1


def _perlmutter(graph: Graph, job: Job, site: Site, growth: Growth) -> tuple[str, int]:
    """Return the QOS of a job's submission, and the most minutes that the job may ask of it."""
    members = [Job(rule, job.dataset) for rule in group_of(job)] or [job]
    needs = [_per_node(graph, member, site, growth) for member in members]
    qos = site.choice(job.rule, "qos") or "shared"
    if qos == "shared" and any(outgrows_shared(graph, member, site, growth) for member in members):
        qos = "regular"
    turns = 1
    if group_of(job):  # Snakemake adds up the times of the members that cannot run together.
        most = site.debug_jobs if qos == "debug" else SHARED_CORES
        together = (max(1, min(site.cores // _group_threads(cores, mb, site), most)) for _, cores, mb in needs)
        turns = sum(math.ceil(_jobs_per_sky(graph, member) / n) for member, n in zip(members, together, strict=True))
    return qos, max(1, (DEBUG_MINUTES if qos == "debug" else LONGEST_MINUTES) // turns)


def resources_of(graph: Graph, job: Job, site: Site, growth: Growth) -> dict[str, Any]:
    """Return a job's Snakemake resources, and its `threads`."""
    layout, cores, megabytes = _per_node(graph, job, site, growth)
    minutes = math.ceil(growth.time * (START_MINUTES + TIME_MARGIN * graph.size(job).wall_seconds(layout.ranks) / 60))
    asked: dict[str, Any] = {"mem_mb": megabytes, "runtime": min(minutes, LONGEST_MINUTES)}
    task_cores = layout.threads if STAGES[job.rule].uses_mpi else min(cores, SHARED_CORES if group_of(job) else cores)
    asked["cpus_per_task"] = None if site.kind == "local" else task_cores * site.cpus_per_core
    if site.nodes:  # Snakemake counts the cores of all ranks, as a share of its own.
        asked["threads"] = math.ceil(site.cores * layout.nodes * cores / (site.nodes * site.node_cores))
    elif group_of(job):  # Within its job, a group is run on Slurm's CPUs, not on cores.
        asked["threads"] = asked["cpus_per_task"] if site.within_job else _group_threads(cores, megabytes, site)
    else:
        asked["threads"] = task_cores
    if STAGES[job.rule].uses_mpi:
        local = site.kind == "local"
        asked |= {"tasks": layout.ranks, "nodes": None if local else layout.nodes, "rank_threads": layout.threads}
        asked["mpi"] = ((find_mpiexec() or "mpiexec") if local else "srun") if layout.ranks > 1 else None
    if site.nersc and site.kind == "queue":
        qos, longest = _perlmutter(graph, job, site, growth)
        asked |= {"qos": qos, "runtime": min(minutes, longest), "debug_jobs": 1 if qos == "debug" else None}
    return asked
