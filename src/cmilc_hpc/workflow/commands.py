"""The shell command of each job, and the warm process that serves the small ones."""

import os
import shlex
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.resources import MPI_RULES, Site

WARM_CLIENT = Path(__file__).parent / "steps/warm_client.py"
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "DUCC0_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# glibc would return each large work array to the kernel, and fault it in again page by page for the next map.
_MALLOC = "glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=33554432:glibc.malloc.trim_threshold=134217728"


def _environment(threads: int) -> dict[str, str]:
    return {"GLIBC_TUNABLES": _MALLOC, **dict.fromkeys(_THREAD_VARIABLES, str(threads))}


@contextmanager
def warm_process(plan_path: Path) -> Iterator[str | None]:
    """Start the warm process, and yield the address of its socket, or None where there can be none."""
    with tempfile.TemporaryDirectory(prefix="cmilc") as folder, socket.socket(socket.AF_UNIX) as listener:
        address = f"{folder}/jobs"
        try:
            if sys.platform != "linux":  # Elsewhere the system's libraries do not survive a fork.
                raise OSError
            listener.bind(address)
        except OSError:
            yield None
            return
        listener.listen(socket.SOMAXCONN)
        words = [sys.executable, "-P", "-m", "cmilc_hpc.workflow.steps.warm", str(listener.fileno()), str(plan_path)]
        environment = {**os.environ, **_environment(1)}
        with subprocess.Popen(words, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=environment):
            listener.close()
            yield address


def _launcher(site: Site, resources: Mapping[str, Any]) -> list[str]:
    mpi = resources["mpi"]
    words = [*([mpi] if Path(mpi).exists() else shlex.split(mpi)), "-n", resources["tasks"]]
    if site.kind != "local" and words[0] == "srun":
        words += ["-N", resources["nodes"], "-c", resources["cpus_per_task"], "--cpu-bind=cores", "--kill-on-bad-exit"]
        if site.kind == "allocation":  # The steps share the allocation, so each takes just its part.
            words += ["--exact", f"--mem={resources['mem_mb']}M"]
    return words


def command(job: Job, plan_path: Path, site: Site, resources: Mapping[str, Any], threads: int, warm: str | None) -> str:
    """Return a job's shell command, given the resources and threads that Snakemake settled on."""
    ranks, threads = (resources["tasks"], resources["rank_threads"]) if job.rule in MPI_RULES else (1, threads)
    if warm and ranks == threads == 1:
        return shlex.join(["exec", sys.executable, "-I", "-S", str(WARM_CLIENT), warm, *job.words()])
    words = ["exec", "env", *(f"{name}={value}" for name, value in _environment(threads).items())]
    words += _launcher(site, resources) if ranks > 1 else []
    return shlex.join(
        map(str, [*words, sys.executable, "-P", "-m", "cmilc_hpc.workflow.steps", plan_path, ranks, *job.words()])
    )
