"""The resources of each job, on a laptop, in a Slurm queue, or inside one allocation."""

import math
import os
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow import sizes
from cmilc_hpc.workflow.options import Options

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
    """Where jobs run. `kind` is local, queue or allocation, and `cores` is what Snakemake may use.

    `chosen` has the user's own resources, by RULE:NAME.
    """

    kind: str
    cores: int
    nersc: bool
    chosen: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Options, cores: int) -> "Site":
        """Return the site that a profile names in its default resources, or else that of the executor."""
        defaults = {name: os.path.expandvars(one) for name, one in options.pairs("--default-resources").items()}
        place, executor = defaults.get("site", "local"), [*options.values("--executor", "-e"), "local"][0]
        if place == "nersc" and not options.within_job and (defaults.get("slurm_account") or "$").startswith("$"):
            raise CmilcError("NERSC_ACCOUNT is not set. Name the project to charge: export NERSC_ACCOUNT=m1234")
        queued = place in ("nersc", "slurm") or executor not in ("local", "dryrun", "touch")
        kind = "queue" if queued else place.removeprefix("nersc-")
        return cls(kind, cores, place.startswith("nersc"), options.pairs("--set-resources"))


def resources_of(store: Store, job: Job, site: Site, attempt: int, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's Snakemake resources, and its `threads`. Memory and time double with each `attempt`."""
    local, launcher = site.kind == "local", find_mpiexec() if site.kind == "local" else "srun"
    ranks = overrides.get("tasks") or (None if launcher else store.plan.parallelism.solve_ranks or 1)
    layout = sizes.layout_of(store, job, cores=site.cores if local else None, ranks=ranks)
    ranks, growth = layout.ranks, 2 ** (attempt - 1)
    nodes = overrides.get("nodes") or layout.nodes
    ranks_per_node = math.ceil(ranks / nodes)
    node_mb = ranks_per_node * sizes.memory_mb(sizes.size_of(store, job), ranks)
    if not local:
        node_mb = min(growth * (MEMORY_MARGIN * node_mb + SNAKEMAKE_MB), sizes.NODE_MB)
    minutes = growth * (START_MINUTES + TIME_MARGIN * sizes.wall_seconds(store, job, ranks) / 60)
    # The queue wants the threads of one rank; elsewhere Snakemake counts the cores of them all.
    threads = layout.threads * (1 if site.kind == "queue" else ranks)
    if local:  # Snakemake knows no limit on memory unless the user sets one, so a job takes cores in proportion.
        threads = max(threads, math.ceil(site.cores * node_mb / sizes.usable_memory_mb()))
    found: dict[str, Any] = {
        "threads": threads,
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
