"""One batch job of our own: submit it, and wait for its end."""

import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow.cluster import slurm
from cmilc_hpc.workflow.cluster.orphans import cancel_jobs
from cmilc_hpc.workflow.sizing.site import Site

# The wait between questions to Slurm doubles from the first to the second, as NERSC asks users to poll seldom.
POLL_SECONDS = (2, 60)
TICK_SECONDS = 0.5
_RESOURCES = {"slurm_account": "-A", "slurm_partition": "-p", "constraint": "-C", "reservation": "--reservation"}


def submit(notes: Path, site: Site, rule: str, options: Sequence[str], script: Path) -> str:
    """Submit a script with sbatch's `options` and the account and the like of a `rule`. Return the job's number."""
    words = ["sbatch", "--parsable", "-J", _name(notes), "--export=ALL", "--no-requeue", *options]
    words += [word for name, flag in _RESOURCES.items() if (value := site.choice(rule, name)) for word in (flag, value)]
    words += shlex.split(site.choice(rule, "slurm_extra"))
    result = subprocess.run([*words, script], capture_output=True, text=True, check=False)
    if result.returncode:
        raise CmilcError(
            f"Slurm refused the job ({' '.join(result.stderr.split())}). Mend the profile's default-resources, or "
            f"give --set-resources {rule}:NAME=VALUE, for one of: qos, {', '.join(_RESOURCES)}."
        )
    job = result.stdout.split()[-1].partition(";")[0]
    slurm.record(notes, _name(notes), job)
    return job


def _name(notes: Path) -> str:
    return f"cmilc-{notes.stem}"


def wait(notes: Path, job: str, is_ending: Callable[[], bool]) -> str:
    """Return the state in which a job ends, and cancel it if we are interrupted. `is_ending` is called at each tick."""
    pause, asked = POLL_SECONDS[0], time.monotonic()
    try:
        while True:
            time.sleep(TICK_SECONDS)
            pause = POLL_SECONDS[0] if is_ending() else pause
            if time.monotonic() - asked >= pause:
                state = (slurm.follow(notes, _name(notes)) or {}).get(job, "")
                if state in (*slurm.ENDED, slurm.FORGOTTEN):
                    return state
                pause, asked = min(2 * pause, POLL_SECONDS[1]), time.monotonic()
    except BaseException:
        cancel_jobs(notes)
        raise
