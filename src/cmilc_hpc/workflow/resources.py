"""The resources of each job, on a laptop, in a Slurm queue, or inside one allocation."""

import math
import os
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.workflow import sizes

MPI_RULES = ("solve", "ensemble", "tune")
MEMORY_MARGIN = 1.5
TIME_MARGIN = 3
START_MINUTES = 5
LONGEST_MINUTES = 48 * 60
# A Slurm job also holds the Snakemake processes that start the step.
SNAKEMAKE_MB = 500
SHARED_CORES = 64
SHARED_MB = 240_000


def find_mpiexec() -> str | None:
    """Return the launcher that was installed with this Python, or else the one on PATH."""
    return shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))


@dataclass(frozen=True)
class Site:
    """Where jobs run. `kind` is local, queue or allocation, and `cores` is what Snakemake may use."""

    kind: str
    cores: int
    nersc: bool


def resources_of(graph: Graph, job: Job, site: Site, attempt: int, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's Snakemake resources, and its `threads`. Memory and time double with each `attempt`."""
    local, launcher = site.kind == "local", find_mpiexec() if site.kind == "local" else "srun"
    ranks = overrides.get("tasks") or (None if launcher else graph.plan.parallelism.solve_ranks or 1)
    layout = sizes.layout_of(graph, job, cores=site.cores if local else None, ranks=ranks)
    ranks, growth = layout.ranks, 2 ** (attempt - 1)
    nodes = overrides.get("nodes") or layout.nodes
    ranks_per_node = math.ceil(ranks / nodes)
    node_mb = ranks_per_node * sizes.memory_mb(sizes.size_of(graph, job), ranks)
    if not local:
        node_mb = min(growth * (MEMORY_MARGIN * node_mb + SNAKEMAKE_MB), sizes.NODE_MB)
    minutes = growth * (START_MINUTES + TIME_MARGIN * sizes.wall_seconds(graph, job, ranks) / 60)
    found: dict[str, Any] = {
        # The queue wants the threads of one rank; elsewhere Snakemake counts the cores of them all.
        "threads": layout.threads * (1 if site.kind == "queue" else ranks),
        "mem_mb": math.ceil(node_mb),
        "runtime": min(math.ceil(minutes), LONGEST_MINUTES),
        # Perlmutter's Slurm counts two logical CPUs to a core.
        "cpus_per_task": None if local else layout.threads * (2 if site.nersc else 1),
    }
    if job.rule in MPI_RULES:
        found |= {"tasks": ranks, "nodes": None if local else nodes, "rank_threads": layout.threads}
        found["mpi"] = (launcher or "mpiexec") if ranks > 1 else None
        small = nodes == 1 and ranks * layout.threads <= SHARED_CORES and node_mb <= SHARED_MB
        found["qos"] = "shared" if small else "regular"
    return found
