"""The jobs' logs, which people read and from which the run learns what became of each job."""

import os
import re
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cmilc_hpc.common import DISPLAY_VARIABLE, CmilcError

_CLEAR_LINE = "\r\x1b[K"
_FINISHED = re.compile(r"finished: ([\d.]+) s, (\d+) MB per rank, (\d+) rank")


@dataclass(frozen=True)
class Outcome:
    """What a log says. A job with neither `errors` nor `seconds` is still running, or was killed.

    `done` counts the parts that it has finished, such as realisations.
    """

    stamp: str
    run: str
    errors: tuple[str, ...]
    seconds: float | None = None
    megabytes: int = 0
    ranks: int = 0
    slurm_job: int = 0
    done: int = 0


class JobLog:
    """Appends lines to one job's log. Any rank may write, and a full disk does not hide the real error."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def start(self, stamp: str, run: str) -> None:
        """Begin the log anew."""
        job = f" in Slurm job {os.environ['SLURM_JOB_ID']}" if "SLURM_JOB_ID" in os.environ else ""
        with suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text(f"started: {stamp} {run} {time.strftime('%F %T')} on {os.uname().nodename}{job}\n")

    def write(self, kind: str, message: str, *, echo: bool = False) -> None:
        """Add a message, and with `echo` show it on the terminal too."""
        text = "".join(f"{kind}: {line}\n" for line in message.splitlines())
        if echo:
            # A live display holds the terminal's last line, and is drawn again below this.
            is_live = os.environ.get(DISPLAY_VARIABLE) == "live" and "SLURM_JOB_ID" not in os.environ
            print(_CLEAR_LINE + text if is_live else text, end="", file=sys.stderr, flush=True)
        with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as stream:
            stream.write(text)

    def explain(self, error: Exception) -> str:
        """Return what to tell the user about an error. A fault of the program leaves its traceback here."""
        if isinstance(error, CmilcError):
            return str(error)
        if isinstance(error, MemoryError):
            return "out of memory. Run fewer jobs at once, or give this one more memory."
        self.write("trace", traceback.format_exc())
        return f"unexpected {type(error).__name__}: {error}. Please report this, with {self.path}."

    def finish(self, seconds: float, megabytes: float, ranks: int) -> None:
        """Record that the job succeeded, and what it took."""
        self.write("finished", f"{seconds:.2f} s, {megabytes:.0f} MB per rank, {ranks} rank{'s' if ranks > 1 else ''}")


def read_log(path: Path) -> Outcome | None:
    """Return what became of the job, or None if it never started."""
    try:
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
        _, stamp, run, *_ = lines[0].split()
    except (OSError, IndexError, ValueError):
        return None
    errors = tuple(dict.fromkeys(line.removeprefix("error: ") for line in lines if line.startswith("error: ")))
    slurm_job = int(in_slurm[1]) if (in_slurm := re.search(r" in Slurm job (\d+)$", lines[0])) else 0
    done = sum(line.startswith("done: ") for line in lines)
    if finished := _FINISHED.match(lines[-1]):
        return Outcome(stamp, run, errors, float(finished[1]), int(finished[2]), int(finished[3]), slurm_job, done)
    return Outcome(stamp, run, errors, slurm_job=slurm_job, done=done)
