"""The command that starts a job: on one machine, in a Slurm job, or as a step of an allocation."""

import os
import shlex
import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from cmilc_hpc.workflow.commands import WARM_CLIENT, job_environment
from cmilc_hpc.workflow.sizing.site import Site, find_mpiexec

# srun would hand the layout of the allocation to every step.
_INHERITED = ("NTASKS", "NPROCS", "NTASKS_PER_NODE", "CPUS_PER_TASK", "TRES_PER_TASK", "MEM_PER_CPU", "MEM_PER_NODE")
# From these, srun learns the site's kind of MPI, and mpirun the job's nodes.
LAUNCHER_VARIABLES = (
    *("SLURM_MPI_TYPE", "SLURM_NODELIST", "SLURM_NNODES", "SLURM_TASKS_PER_NODE"),
    *("SLURM_JOB_NODELIST", "SLURM_JOB_NUM_NODES", "SLURM_JOB_CPUS_PER_NODE"),
)
# --kill-on-bad-exit misses a rank that has not started yet, which would then wait for the dead one in MPI_Init. Sound
# ranks end together, so srun also ends those that outlive the first by this long.
LAST_RANK_SECONDS = 30
# Snakemake works out a job's params once, but a retry has more memory. So each rule sets this variable of the shell.
_MEMORY = '--mem="$mem_mb"M'


def keep_launcher_variables() -> None:
    """Copy a job's LAUNCHER_VARIABLES to names that Snakemake's executor does not clear."""
    os.environ.update({f"CMILC_{name}": os.environ[name] for name in LAUNCHER_VARIABLES if name in os.environ})


@cache
def _srun_variables() -> list[str]:
    """Return the settings that pip's MPICH needs under srun.

    With its default of UCX, a rank's address is padded with whatever was in its memory. Now and then that makes a line
    too long for Slurm's PMI, and MPI_Init hangs.
    """
    name = "MPIR_CVAR_CH4_NETMOD"
    return [f"{name}=ofi"] if name not in os.environ and any(distributions(name="mpich")) else []


def launcher(site: Site, resources: Mapping[str, Any], ranks: int, threads: int) -> str:
    """Return the shell words that give a command its environment, and start it on its ranks."""
    step = site.kind == "allocation" and (ranks > 1 or not site.forks_jobs)
    words = ["env", *(word for name in _INHERITED if step for word in ("-u", f"SLURM_{name}"))]
    words += [f"{name}={value}" for name, value in job_environment(threads).items()]
    if ranks == 1 and not step:
        return shlex.join(words)
    words += [f"{name}={kept}" for name in LAUNCHER_VARIABLES if (kept := os.environ.get(f"CMILC_{name}"))]
    mpi = resources.get("mpi") or ("srun" if site.kind != "local" else find_mpiexec() or "mpiexec")
    program = [mpi] if Path(mpi).exists() else shlex.split(mpi)
    if site.kind == "local" or Path(program[0]).name != "srun":
        return shlex.join([*words, *program, "-n", str(ranks)])
    words += [*_srun_variables(), *program, "-n", str(ranks)]
    words += ["-N", str(resources.get("nodes") or 1), "-c", str(resources["cpus_per_task"])]
    words += ["--cpu-bind=cores", "--kill-on-bad-exit", f"--wait={LAST_RANK_SECONDS}"]
    if ranks == 1 and site.nersc:  # So that it is not one of a node's three users of the network.
        words.append("--network=no_vni")
    return shlex.join(words) + (f" --exact {_MEMORY}" if step else "")


def launch(plan: Path, site: Site, resources: Mapping[str, Any], threads: int, warm: str | None) -> str:
    """Return the start of a job's shell command, given the resources and threads that Snakemake settled on."""
    if resources.get("rank_threads"):
        ranks, threads = resources["tasks"], resources["rank_threads"]
    elif site.kind == "local" or resources["cpus_per_task"] < 0:
        ranks = 1
    else:
        ranks, threads = 1, max(1, min(threads, resources["cpus_per_task"] // site.cpus_per_core))
    if warm and ranks == 1:
        return shlex.join(["exec", sys.executable, "-I", "-S", str(WARM_CLIENT), warm, str(plan), str(threads)])
    step = [sys.executable, "-P", "-m", "cmilc_hpc.workflow.steps", str(plan), str(ranks)]
    return f"exec {launcher(site, resources, ranks, threads)} {shlex.join(step)}"
