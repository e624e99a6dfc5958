"""What a failed attempt at a job means for the next: more memory, more time, the same again, or no attempt."""

import hashlib
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.logs import Outcome, read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.cluster.slurm import FORGOTTEN, endings
from cmilc_hpc.workflow.sizing.resources import Growth, group_of

_BY_STATE = {"OUT_OF_MEMORY": "memory", "TIMEOUT": "time"}
_BY_STATE |= dict.fromkeys(("CANCELLED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", FORGOTTEN), "neither")


def lack(state: str, logs: Sequence[Outcome]) -> str:
    """Return what an attempt lacked, from Slurm's word on it and its jobs' logs: memory, time or neither."""
    if state in _BY_STATE:
        return _BY_STATE[state]
    if not logs:
        return "neither"
    # Where the kernel kills one process for its memory, Slurm may say only that the job failed. It dies without a word,
    # or with that of another rank that lost it.
    errors = [log.errors for log in logs if log.seconds is None]
    explained = errors and all(lines and not lines[0].startswith(("out of memory", "unexpected")) for lines in errors)
    return "neither" if explained else "memory"


@dataclass(frozen=True)
class Attempts:
    """The notes that a run and its jobs leave each other, in a folder beside the frozen `plan`."""

    store: Store
    plan: Path

    @property
    def notes(self) -> Path:
        """Return the folder."""
        return self.plan.with_suffix(".notes")

    def _note(self, subject: object, suffix: str) -> Path:
        return self.notes / f"{hashlib.sha256(repr(subject).encode()).hexdigest()[:16]}.{suffix}"

    def growth(self, job: Job, attempt: int, *, grouped: bool) -> Growth:
        """Return how much more this attempt asks for than the first. With `grouped`, a group's members grow alike."""
        if attempt == 1:
            return Growth()
        rules, sky = group_of(job) if grouped else (), (job.dataset, job.realisation or 0)
        note = self._note((rules, sky) if rules else job, "lacked")
        lacked = note.read_text().split() if note.exists() else []
        if len(lacked) < attempt - 1:  # The coordinator comes here first, while the failed attempt's logs are there.
            of_sky = (other for other in self.store.jobs if (other.dataset, other.realisation or 0) == sky)
            members = [other for other in of_sky if other.rule in rules] or [job]
            logs = [log for member in members if (log := read_log(self.store.log(member)))]
            logs = [log for log in logs if log.run == self.plan.stem]
            last = max((log.slurm_job for log in logs), default=0)
            states = endings(self.notes)
            # With no log the step never began, so its Slurm job is unknown. Only a slow start would be cured by more.
            state = states.get(str(last), "") if logs else "TIMEOUT" * ("TIMEOUT" in states.values())
            lacking = lack(state, [log for log in logs if log.slurm_job == last])
            lacked += [lacking] * (attempt - 1 - len(lacked))
            write_text(note, " ".join(lacked))
        memory, time = (lacked[: attempt - 1].count(kind) for kind in ("memory", "time"))
        return Growth(2**memory, 2**time)

    def is_news(self, message: str) -> bool:
        """Say whether no job of the run has asked this of the message before."""
        try:
            self.notes.mkdir(exist_ok=True)
            self._note(message, "said").touch(exist_ok=False)
        except OSError as error:
            return not isinstance(error, FileExistsError)
        return True

    def note_lasting(self, job: Job) -> None:
        """Keep the log of a job whose fault is in its input. Snakemake deletes that before another attempt."""
        with suppress(OSError):
            self.notes.mkdir(exist_ok=True)
            shutil.copyfile(self.store.log(job), self._note(job, "log"))
            if slurm_job := os.environ.get("SLURM_JOB_ID"):
                (self.notes / f"{slurm_job}.lasting").touch()

    def restore_lasting(self, job: Job) -> bool:
        """Say whether a job has met a fault in its input in this run. If so, put its log back."""
        if not self._note(job, "log").exists():
            return False
        with suppress(OSError):
            shutil.copyfile(self._note(job, "log"), self.store.log(job))
        return True
