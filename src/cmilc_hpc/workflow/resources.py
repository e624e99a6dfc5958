"""The resources of each job and the command that starts it, on a laptop, in a Slurm queue, or inside one allocation."""

import math
import os
import shlex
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
from cmilc_hpc.workflow.commands import WARM_CLIENT, job_environment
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


def _launcher(site: Site, resources: Mapping[str, Any]) -> list[str]:
    mpi = resources.get("mpi") or ("srun" if site.kind != "local" else find_mpiexec() or "mpiexec")
    words = [*([mpi] if Path(mpi).exists() else shlex.split(mpi)), "-n", resources["tasks"]]
    if site.kind != "local" and words[0] == "srun":
        words += ["-N", resources["nodes"], "-c", resources["cpus_per_task"], "--cpu-bind=cores", "--kill-on-bad-exit"]
        if site.kind == "allocation":  # The steps share the allocation, so each takes just its part.
            words += ["--exact", f"--mem={resources['mem_mb']}M"]
    return words


def launch(plan_path: Path, site: Site, resources: Mapping[str, Any], threads: int, warm: str | None) -> str:
    """Return the start of a job's shell command, given the resources and threads that Snakemake settled on."""
    ranks, threads = (resources["tasks"], resources["rank_threads"]) if resources.get("rank_threads") else (1, threads)
    if warm and ranks == threads == 1:
        return shlex.join(["exec", sys.executable, "-I", "-S", str(WARM_CLIENT), warm, str(plan_path)])
    words = ["exec", "env", *(f"{name}={value}" for name, value in job_environment(threads).items())]
    words += _launcher(site, resources) if ranks > 1 else []
    return shlex.join(map(str, [*words, sys.executable, "-P", "-m", "cmilc_hpc.workflow.steps", plan_path, ranks]))
