"""A whole run in one allocation, as NERSC advises. Snakemake's executor would send each job to the queue by itself.

The run on the login node keeps the lock, submits its own command line, and shows what that prints. The Snakemake in the
allocation takes the frozen plan, and runs the jobs there.
"""

import os
import shlex
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow import state
from cmilc_hpc.workflow.cluster import batch
from cmilc_hpc.workflow.execute import execute, job_words
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.options import Options
from cmilc_hpc.workflow.progress.greeting import GREETING
from cmilc_hpc.workflow.sizing.allocation import HALF_NODE, Allocation
from cmilc_hpc.workflow.sizing.site import WHOLE_RUN, Site
from cmilc_hpc.workflow.stages import STAGES

PLAN_VARIABLE = "CMILC_SUBMITTED_PLAN"
# The rules with `localrule: True`. They need no allocation.
LOGIN_RULES = ("templates", "weights", "summary", "report")
_KILLED = 128  # The shell adds this to the number of a signal.


def jobs_to_run(graph: Graph, options: Options) -> list[Job]:
    """Return the jobs that the run is expected to have. Snakemake does not tell, and this only sets its size."""
    jobs = graph.jobs if options.forces else state.pending(graph)
    if "tune" in (options.get("targets") or ()):
        needed = [*graph.ancestors(Job("tune")), Job("tune")]
        jobs = [job for job in needed if options.forces or not graph.is_current(job)]
    if (last := options.get("until")) and set(last) <= set(STAGES):
        ends = [job for job in jobs if job.rule in last]
        wanted = {*ends, *(earlier for job in ends for earlier in graph.ancestors(job))}
        jobs = [job for job in jobs if job in wanted]
    return jobs


class _Echo:
    """Prints the lines that a log has gained."""

    def __init__(self, log: Path) -> None:
        self._log, self._shown = log, 0

    def __call__(self) -> None:
        with suppress(OSError), self._log.open("rb") as stream:
            stream.seek(self._shown)
            whole = b"".join(stream.read().rpartition(b"\n")[:2])
            self._shown += len(whole)
            for line in whole.decode(errors="replace").splitlines():
                if not line.endswith(GREETING):
                    print(line, flush=True)


@dataclass(frozen=True)
class Submission:
    """`plan` is the run's frozen plan, `notes` its folder, and `outdir` is spelt without any % for Slurm."""

    graph: Graph
    site: Site
    options: Options
    plan: Path
    notes: Path
    outdir: str

    def run(self, jobs: Sequence[Job], allocation: Allocation) -> int:
        """Run the workflow in an allocation, and in another if that ends too soon. Return the exit status."""
        for job in jobs:  # Compute nodes may be offline.
            if job.rule == "templates" and execute(self.graph, self.plan, job_words(job), 1, time.time()):
                return 1
        for _ in range(1 + self.options.get("retries")):
            ending, status = self._attempt(allocation)
            if ending == "CANCELLED":
                break
            if ending != "TIMEOUT" and status < _KILLED:
                return status
            print(f"warning: the allocation ended too soon ({ending}).", file=sys.stderr, flush=True)
            allocation = allocation.longer() if ending == "TIMEOUT" else allocation
        cause = "was cancelled" if ending == "CANCELLED" else f"ended too soon ({ending}) at each attempt"
        print(f"failed: the allocation {cause}. The same command will do just what is missing.", file=sys.stderr)
        return 1

    def _script(self, cores: int, status: Path) -> Path:
        words = self.options.words
        end = words.index("--") if "--" in words else len(words)
        command = ["env", f"{PLAN_VARIABLE}={self.plan}", sys.executable, "-P", "-m", "snakemake", *words[:end]]
        command += ["--executor", "local", "--cores", str(cores), "--local-cores", str(cores), *words[end:]]
        lines = ["#!/bin/bash", f"{shlex.join(['cd', str(self.options.folder)])} && {shlex.join(command)}"]
        lines += ["status=$?", f"echo $status >{shlex.quote(str(status))}", "exit $status", ""]
        write_text(self.notes / "allocation.sh", "\n".join(lines))
        return self.notes / "allocation.sh"

    def _attempt(self, allocation: Allocation) -> tuple[str, int]:
        """Return the state in which one allocation ends, and the exit status of its Snakemake."""
        inside, logs = allocation.inside(self.site), Path(self.outdir, "logs", "allocation")
        status = self.notes / f"{os.urandom(4).hex()}.status"
        try:
            logs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CmilcError(f"{logs} cannot be written ({error.strerror}). Make room there.") from None
        request = ["-q", allocation.qos, "-N", str(inside.nodes), "-t", str(allocation.minutes), "-o", f"{logs}/%j.log"]
        if allocation.nodes == HALF_NODE:
            request += ["-n", str(inside.cores), "-c", str(inside.cpus_per_core), f"--mem={inside.node_mb}M"]
        job = batch.submit(self.notes, self.site, WHOLE_RUN, request, self._script(inside.cores, status))
        log = self.graph.plan.outdir / "logs" / "allocation" / f"{job}.log"
        print(f"Submitted the run as Slurm job {job}: {allocation}. Ctrl-C cancels it. Its log, {log}:", flush=True)
        echo = _Echo(log)

        def is_ending() -> bool:
            echo()
            return status.exists()

        ending = batch.wait(self.notes, job, is_ending)
        echo()
        with suppress(OSError, ValueError):
            return ending, int(status.read_text())
        return ending, 0 if ending == "COMPLETED" else _KILLED
