"""What one rank finds where the jobs run: python -m cmilc_hpc.doctor.probe FOLDER.

The rank saves its record after each part, since MPI may end it without a word.
"""

import fcntl
import json
import os
import pickle
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.records import Record, writing
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

THREADS = 2  # The fewest that test threading.
DISK_MB = 64  # This and the next are conventions: enough to time, and quick.
ALLREDUCE_VALUES = 2**20
GPU_VARIABLE = "MPICH_GPU_SUPPORT_ENABLED"


def try_templates(galaxies: Sequence[ForegroundModel], *, only_fetch: bool = False) -> str:
    """Build each sky, or only fetch its templates, and return why that fails, or ""."""
    try:
        for galaxy in galaxies:
            galaxy.fetch()
            if not only_fetch:
                galaxy.emission(galaxy.nside, polarised=True)
    except CmilcError as error:
        return str(error)
    return ""


def _try_disk(folder: Path, name: str) -> dict[str, Any]:
    """Write an HDF5 file as the jobs do, lock it, and read it back."""
    path = folder / f"{name}.h5"
    values = np.random.default_rng(0).random(DISK_MB * 10**6 // 8)
    try:
        start = time.perf_counter()
        with writing(path, name, {}) as writer:
            writer["values"] = values
        with path.open("r+b") as stream:
            os.fsync(stream.fileno())
            outcome = {"file": str(path), "mb_per_second": DISK_MB / (time.perf_counter() - start), "flock": ""}
            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                outcome["flock"] = f"error {error.errno}"
        with Record(path, name) as record:
            return outcome if np.array_equal(record["values"], values) else {"error": "a file was read back changed"}
    except (CmilcError, OSError) as error:
        return {"error": getattr(error.__context__ or error, "strerror", None) or str(error)}


def _busy_cores() -> float:
    """Return the processor time of a threaded transform over its wall time, at the best of a few tries."""
    alm = sht.white_alm(np.random.default_rng(0), 512)[None]
    best = 0.0
    for _ in range(5):
        processor, wall = time.process_time(), time.perf_counter()
        Healpix(512).synthesise(alm)
        best = max(best, (time.process_time() - processor) / (time.perf_counter() - wall))
    return best


def _loaded_mpi() -> str:
    with suppress(OSError):
        paths = (line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines())
        return next((path for path in paths if Path(path).name.startswith("libmpi")), "")
    return ""


def probe(folder: Path) -> None:
    """Try the disk, the templates, MPI and the threads, and save what happened in `folder`."""
    scratch, galaxies = pickle.loads((folder / "task.pickle").read_bytes())
    node = os.environ.get("SLURMD_NODENAME") or os.uname().nodename
    name = f"{node}-{os.getpid()}"
    record: dict[str, Any] = {}

    def save(**results: Any) -> None:
        record.update(results)
        write_text(folder / f"{name}.rank", json.dumps(record))

    cpus = sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
    save(node=node, cpus=cpus, gpu=os.environ.get(GPU_VARIABLE, ""), trying="outdir")
    save(disk=_try_disk(scratch, name), trying="templates")
    if galaxies:
        from astropy.utils.data import conf

        with conf.set_temp("allow_internet", False):
            save(templates=try_templates(galaxies))
    save(trying="")
    # A launcher that ends the job at the first failure may drop that rank's stderr, so each logs its own.
    os.dup2(os.open(folder / f"rank-{name}.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666), 2)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        save(mpi_error=str(error).partition("\n")[0])
        return
    world = MPI.COMM_WORLD
    save(library=MPI.Get_library_version(), path=_loaded_mpi(), rank=world.rank, size=world.size)
    values = np.full(ALLREDUCE_VALUES, world.rank + 1.0)
    world.Barrier()
    start = time.perf_counter()
    world.Allreduce(MPI.IN_PLACE, values)
    save(seconds=time.perf_counter() - start, summed=bool(np.all(values == world.size * (world.size + 1) / 2)))
    for turn in range(world.size):  # In turns, as the ranks of a laptop share its cores. MPI's own waiting would spin.
        if turn == world.rank:
            save(busy_cores=_busy_cores())
        waiting = world.Ibarrier()
        while not waiting.Test():
            time.sleep(0.05)
    if world.size > 1 and record["summed"]:
        (folder / "mpi-works").touch()


if __name__ == "__main__":
    probe(Path(sys.argv[1]))
