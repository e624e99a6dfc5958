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


def cancel_orphans(outdir: Path) -> int:
    """Cancel the jobs of a killed run in this outdir, wait for their end, and return how many there were."""
    try:
        notes = Path(os.fsdecode(_link(outdir).read_bytes()))
    except OSError:
        return 0
    names = [path.name for path in notes.glob("jobs/*")]
    if not names or live_run(outdir) or not shutil.which("scancel"):
        return 0

    def alive() -> list[str]:
        queues = (slurm.states(name, []) or {} for name in names)
        return [job for states in queues for job, state in states.items() if state not in slurm.ENDED]

    orphans = alive()
    deadline = time.monotonic() + PATIENCE_SECONDS
    if orphans:
        slurm.ask("scancel", *orphans)
    while left := alive():
        if time.monotonic() > deadline:
            raise CmilcError(f"Slurm jobs of a killed run in {outdir} have not ended: {' '.join(left)}. Wait for them.")
        time.sleep(1)
    with suppress(OSError):
        _link(outdir).unlink()
    return len(orphans)
