"""How each job is started, and the warm process that serves the small ones."""

import atexit
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmilc_hpc.workflow.resources import Site, find_mpiexec

WARM_CLIENT = Path(__file__).parent / "warm_client.py"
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


def start_warm_process(plan_path: Path) -> str | None:
    """Start the warm process, which ends with this one. Return its socket's address, or None if there can be none."""
    if sys.platform != "linux":  # Elsewhere the system's libraries do not survive a fork.
        return None
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            folder = tempfile.mkdtemp(prefix="cmilc")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            listener.bind(f"{folder}/jobs")
        except OSError:
            return None
        listener.listen(socket.SOMAXCONN)
        words = [sys.executable, "-P", "-m", "cmilc_hpc.workflow.warm", str(listener.fileno()), str(plan_path)]
        environment = {**os.environ, **_environment(1)}
        process = subprocess.Popen(words, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=environment)
        atexit.register(process.kill)
        return listener.getsockname()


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
        return shlex.join(["exec", sys.executable, "-I", "-S", str(WARM_CLIENT), warm])
    words = ["exec", "env", *(f"{name}={value}" for name, value in _environment(threads).items())]
    words += _launcher(site, resources) if ranks > 1 else []
    return shlex.join(map(str, [*words, sys.executable, "-P", "-m", "cmilc_hpc.workflow.steps", plan_path, ranks]))
