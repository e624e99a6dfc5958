"""The environment of a job, and the warm process that serves those of one rank. Importing this takes no time."""

import atexit
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

WARM_CLIENT = Path(__file__).parent / "warm_client.py"
OWN_CACHE_VARIABLE = "CMILC_OWN_CACHE"
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "DUCC0_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# glibc would return each large work array to the kernel, and fault it in again page by page for the next map. The pad
# makes the heap grow in large steps, which was measured to halve the time of reading a map.
_MALLOC_SETTINGS = {"hugetlb": 1, "mmap_threshold": 1 << 25, "trim_threshold": 1 << 27, "top_pad": 1 << 26}
_MALLOC = ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC_SETTINGS.items())


def job_environment(threads: int) -> dict[str, str]:
    """Return the environment variables of a job, or of one of its ranks."""
    found = {"GLIBC_TUNABLES": _MALLOC, **dict.fromkeys(_THREAD_VARIABLES, str(threads))}
    if OWN_CACHE_VARIABLE in os.environ:
        found["XDG_CACHE_HOME"] = os.environ[OWN_CACHE_VARIABLE]
    # Perlmutter's shell asks Cray MPICH for GPU support, and MPI_Init then aborts unless that library is linked.
    return {"MPICH_GPU_SUPPORT_ENABLED": "0", **found}


@cache
def warm_process() -> str | None:
    """Start the warm process, once. Return its socket's address, or None if there can be none."""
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
        words = [sys.executable, "-P", "-m", "cmilc_hpc.workflow.warm", str(listener.fileno())]
        environment = {**os.environ, **job_environment(1)}
        process = subprocess.Popen(words, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=environment)
        atexit.register(process.kill)
        return listener.getsockname()
