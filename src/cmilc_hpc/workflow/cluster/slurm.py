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
from collections.abc import Sequence
from pathlib import Path

ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE")
FORGOTTEN = "FORGOTTEN"
# The accounts may lag or be slow to answer, so a job counts as lost only when it is forgotten so many times in a row.
MISSES = 3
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


def states(name: str, jobs: Sequence[str]) -> dict[str, str] | None:
    """Return the states of the jobs of this name. One of `jobs` may be FORGOTTEN by the queue and the accounts."""
    queue = ask("squeue", "--all", "--format=%i|%T", "--states=all", "--noheader", "--name", name)
    if queue is None:
        return None
    by_job = _by_job(queue)
    if missing := [job for job in jobs if job not in by_job]:
        accounts = _by_job(ask("sacct", "-X", "-n", "-P", "-o", "JobIdRaw,State", "-j", ",".join(missing)) or [])
        by_job |= {job: accounts[job] if accounts.get(job) in ENDED else FORGOTTEN for job in missing}
    return by_job


def endings(notes: Path) -> dict[str, str]:
    """Return how each job of this run ended, or "" if it has not been seen to."""
    return {path.name: path.read_text() for path in notes.glob("jobs/*/*")}


def _option_value(words: Sequence[str], option: str) -> str:
    return words[words.index(option) + 1] if option in words[:-1] else ""


def _report_states(notes: Path, name: str) -> int:
    """Print each job's state as "job|state", and record those that have ended. Return the exit status."""
    recorded = {path.name: path.read_text() for path in (notes / "jobs" / name).iterdir()}
    unfinished = [job for job, state in recorded.items() if not state]
    current = states(name, unfinished)
    if current is None:
        return 1
    for job in unfinished:
        missed = notes / f"{job}.missed"
        misses = (int(missed.read_text()) if missed.exists() else 0) + 1 if current[job] == FORGOTTEN else 0
        missed.write_text(str(misses))
        if current[job] in ENDED or misses >= MISSES:
            (notes / "jobs" / name / job).write_text(current[job])
        elif misses:
            current[job] = "RUNNING"
    for job, state in (current | {job: state for job, state in recorded.items() if state}).items():
        print(f"{job}|{'FAILED' if state == FORGOTTEN else state}")
    return 0


def _submit(notes: Path, words: Sequence[str]) -> int:
    # Each attempt at one job has the same comment and the same pattern for its log.
    """Run sbatch and record the job, unless its last attempt failed in a way that would recur."""
    identity = os.fsencode(_option_value(words, "--comment") + _option_value(words, "--output"))
    last = notes / f"{hashlib.sha256(identity).hexdigest()[:16]}.submitted"
    if last.exists() and (notes / f"{last.read_text()}.lasting").exists():
        print("not submitted again, as the fault is in its input and would only recur", file=sys.stderr)
        return 1
    result = subprocess.run(["sbatch", *words], stdout=subprocess.PIPE, text=True, check=False)
    job, name = result.stdout.strip().rpartition("\n")[2].partition(";")[0], _option_value(words, "--job-name")
    # The jobs of another cluster, and those of an array, have no line of their own in the queue.
    elsewhere = any(word.startswith(("--clusters", "--array")) for word in words)
    if result.returncode == 0 and job.isdecimal() and identity and name and not elsewhere:
        (notes / "jobs" / name).mkdir(parents=True, exist_ok=True)
        (notes / "jobs" / name / job).touch()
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
