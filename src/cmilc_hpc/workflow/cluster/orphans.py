"""The Slurm jobs that a killed run leaves behind. They would be charged, and overwrite the next run's files."""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow.cluster import slurm
from cmilc_hpc.workflow.lock import STATE, live_run

# Slurm gives a cancelled job 30 s to end, by default.
PATIENCE_SECONDS = 90


def _link(outdir: Path) -> Path:
    return outdir / STATE / "slurm"


def record_jobs(outdir: Path, notes: Path) -> None:
    """Say in the outdir where this run notes its jobs. A run that ends removes its `notes`."""
    _link(outdir).write_bytes(os.fsencode(notes))


def cancel_jobs(notes: Path) -> int:
    """Cancel the jobs of the run that keeps these `notes`, wait for their end, and return how many there were."""
    names = [path.name for path in notes.glob("jobs/*")]

    def alive() -> list[str]:
        queues = (slurm.states(name, []) or {} for name in names)
        return [job for states in queues for job, state in states.items() if state not in slurm.ENDED]

    jobs = alive()
    deadline = time.monotonic() + PATIENCE_SECONDS
    if jobs:
        slurm.ask("scancel", *jobs)
    while left := alive():
        if time.monotonic() > deadline:
            raise CmilcError(f"the cancelled Slurm jobs {' '.join(left)} have not ended yet. Wait for them.")
        time.sleep(1)
    return len(jobs)


def cancel_orphans(outdir: Path) -> int:
    """Cancel the jobs of a killed run in this outdir, and return how many there were."""
    try:
        notes = Path(os.fsdecode(_link(outdir).read_bytes()))
    except OSError:
        return 0
    if not any(notes.glob("jobs/*")) or live_run(outdir) or not shutil.which("scancel"):
        return 0
    count = cancel_jobs(notes)
    with suppress(OSError):
        _link(outdir).unlink()
    return count
