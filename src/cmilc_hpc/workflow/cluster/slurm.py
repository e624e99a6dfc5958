"""Slurm's commands, as Snakemake's executor sees them during a run: slurm.py NOTES COMMAND ARGUMENTS...

The executor waits without end for a job that Slurm has forgotten, or that sacct calls "CANCELLED by 1234". And
Snakemake sends any failed job to the queue again. Neither has a setting, so `wrap_commands` puts this script before
sbatch, squeue and sacct on the run's PATH. It passes everything on, but for those cases. NOTES is the run's folder.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE")
# The queue no longer lists such a job. The accounts do not show it ended either, or else they give no answer.
FORGOTTEN, UNANSWERED = "FORGOTTEN", "UNANSWERED"
# The accounts may lag or be slow to answer, so a job counts as lost only when it is forgotten so many times in a row.
MISSES = 3
OUTAGE_SECONDS = 2 * 3600  # How long a job waits for accounts that give no answer. A convention.
_STATE_QUERIES = {"--format=%i|%T", "--format=JobIdRaw,State"}
_SECONDS = 25  # The executor waits 60 s for an answer, and we may ask twice.


def ask(*words: str) -> list[str] | None:
    """Return the lines that a Slurm command prints, or None if it gives no answer."""
    try:
        return subprocess.run(words, capture_output=True, text=True, check=True, timeout=_SECONDS).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return None


def _by_job(lines: list[str]) -> dict[str, str]:
    pairs = (line.split("|", 1) for line in lines if "|" in line)
    return {job.strip(): state.split()[0] for job, state in pairs if state.strip()}


def _accounts(jobs: Sequence[str]) -> dict[str, str] | None:
    """Return the states that the accounts hold, which are none on a cluster without them, or None in an outage."""
    words = ["sacct", "-X", "-n", "-P", "-o", "JobIdRaw,State", "-j", ",".join(jobs)]
    try:
        result = subprocess.run(words, capture_output=True, text=True, check=False, timeout=_SECONDS)
    except FileNotFoundError:
        return {}
    except (OSError, subprocess.SubprocessError):
        return None
    answered = result.returncode == 0 or "accounting storage is disabled" in result.stderr
    return _by_job(result.stdout.splitlines()) if answered else None


def states(name: str, jobs: Sequence[str]) -> dict[str, str] | None:
    """Return the states of the jobs of this name. One of `jobs` may be FORGOTTEN or UNANSWERED."""
    queue = ask("squeue", "--all", "--format=%i|%T", "--states=all", "--noheader", "--name", name)
    if queue is None:
        return None
    by_job = _by_job(queue)
    if missing := [job for job in jobs if job not in by_job]:
        if (accounts := _accounts(missing)) is None:
            return by_job | dict.fromkeys(missing, UNANSWERED)
        by_job |= {job: accounts[job] if accounts.get(job) in ENDED else FORGOTTEN for job in missing}
    return by_job


def endings(notes: Path) -> dict[str, str]:
    """Return how each job of this run ended, or "" if it has not been seen to."""
    return {path.name: path.read_text() for path in notes.glob("jobs/*/*")}


def _option_value(words: Sequence[str], option: str) -> str:
    return words[words.index(option) + 1] if option in words[:-1] else ""


def record(notes: Path, name: str, job: str) -> None:
    """Note that a job of this name has been submitted."""
    (notes / "jobs" / name).mkdir(parents=True, exist_ok=True)
    (notes / "jobs" / name / job).touch()


def _is_lost(notes: Path, job: str, state: str) -> bool:
    """Note a job's latest state, and say whether it has been out of sight for too long."""
    missed, outage = notes / f"{job}.missed", notes / f"{job}.outage"
    if state == UNANSWERED:
        if not outage.exists():
            outage.write_text(str(time.time()))
        return time.time() - float(outage.read_text()) > OUTAGE_SECONDS
    outage.unlink(missing_ok=True)
    misses = (int(missed.read_text()) if missed.exists() else 0) + 1 if state == FORGOTTEN else 0
    missed.write_text(str(misses))
    return misses >= MISSES


def follow(notes: Path, name: str) -> dict[str, str] | None:
    """Return the states of the jobs of this name, and record those that have ended. A lost one is FORGOTTEN."""
    recorded = {path.name: path.read_text() for path in (notes / "jobs" / name).iterdir()}
    unfinished = [job for job, state in recorded.items() if not state]
    current = states(name, unfinished)
    if current is None:
        return None
    for job in unfinished:
        if _is_lost(notes, job, current[job]):
            current[job] = FORGOTTEN
        elif current[job] in (FORGOTTEN, UNANSWERED):
            current[job] = "RUNNING"
        if current[job] in (*ENDED, FORGOTTEN):
            (notes / "jobs" / name / job).write_text(current[job])
    return current | {job: state for job, state in recorded.items() if state}


def _report_states(notes: Path, name: str) -> int:
    """Print each job's state as "job|state". Return the exit status."""
    if (current := follow(notes, name)) is None:
        return 1
    for job, state in current.items():
        print(f"{job}|{'FAILED' if state == FORGOTTEN else state}")
    return 0


def _submit(notes: Path, words: Sequence[str]) -> int:
    """Run sbatch and record the job, unless its last attempt failed in a way that would recur."""
    # Each attempt at one job has the same comment and the same pattern for its log.
    identity = os.fsencode(_option_value(words, "--comment") + _option_value(words, "--output"))
    last = notes / f"{hashlib.sha256(identity).hexdigest()[:16]}.submitted"
    if last.exists() and (notes / f"{last.read_text()}.lasting").exists():
        print("not submitted again, as the fault is in its input and would only recur", file=sys.stderr)
        return 1
    result = subprocess.run(["sbatch", *words], stdout=subprocess.PIPE, text=True, check=False)
    job, name = result.stdout.strip().rpartition("\n")[2].partition(";")[0], _option_value(words, "--job-name")
    elsewhere = any(word.startswith("--clusters") for word in words)  # Such a job has no line in this queue.
    if result.returncode == 0 and job.isdecimal() and identity and name and not elsewhere:
        record(notes, name, job)
        last.write_text(job)
    print(result.stdout, end="")
    return result.returncode


def wrap_commands(notes: Path) -> None:
    """Put this script before Slurm's commands, for this process and its children."""
    (notes / "bin").mkdir(parents=True, exist_ok=True)
    for name in filter(shutil.which, ("sbatch", "squeue", "sacct")):
        words = [sys.executable, "-I", "-S", __file__, str(notes), name]
        (notes / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (notes / "bin" / name).chmod(0o755)
    os.environ["PATH"] = f"{notes / 'bin'}{os.pathsep}{os.environ['PATH']}"


def main(notes: Path, command: str, words: Sequence[str]) -> int:
    """Stand for one call of a Slurm command."""
    os.environ["PATH"] = os.environ["PATH"].replace(f"{notes / 'bin'}{os.pathsep}", "")
    if command == "sbatch":
        return _submit(notes, words)
    name = _option_value(words, "--name")
    if _STATE_QUERIES & set(words) and name and (notes / "jobs" / name).is_dir():
        return _report_states(notes, name)
    return subprocess.run([command, *words], check=False).returncode


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]))
