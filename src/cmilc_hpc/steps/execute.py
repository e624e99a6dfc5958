"""Running one job: its log, its team, and what the user sees if it fails."""

import importlib
import resource
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.logs import JobLog
from cmilc_hpc.jobs import Graph, Job
from cmilc_hpc.maths.team import Team
from cmilc_hpc.steps.context import Step
from cmilc_hpc.steps.mpi import MpiTeam


def explain(error: Exception, log: JobLog) -> str:
    """Return what to tell the user about an error. A fault of the program leaves its traceback in the log."""
    if isinstance(error, CmilcError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Run fewer jobs at once, or give this one more memory."
    log.write("trace", traceback.format_exc())
    return f"unexpected {type(error).__name__}: {error}. Please report this, with {log.path}."


def run_step(step: Step) -> None:
    """Run the module that is named after the job's rule. No other rule's imports are paid for."""
    importlib.import_module(f"cmilc_hpc.steps.{step.job.rule}").run(step)


def _peak_megabytes() -> float:
    with suppress(OSError, IndexError):  # On Linux, getrusage would count the peak of the parent too.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def execute(graph: Graph, run: str, job: Job, ranks: int, started: float) -> int:
    """Run a job on this rank, and return the exit status. `run` names the run in the log."""
    log, team = JobLog(graph.log(job)), Team()
    if ranks == 1:
        log.start(graph.stamp(job), run)
    try:
        if ranks > 1:
            try:
                team = MpiTeam()
            finally:
                if team.rank == 0:
                    log.start(graph.stamp(job), run)
            if team.size != ranks:
                raise CmilcError(
                    f"{job} was planned for {ranks} MPI ranks, but its MPI world size is {team.size}. The launcher "
                    "and mpi4py belong to different MPIs: build mpi4py against the launcher's, or name the right "
                    "launcher in the resource `mpi`."
                )
            team.collect(None)  # No rank may write to the log before it is begun.
        run_step(Step(graph, job, log, team))
        peak = max(team.collect(_peak_megabytes()))
    except Exception as error:
        log.write("error", explain(error, log), echo=True)
        if isinstance(team, MpiTeam) and team.size > 1:
            team.abort()
        return 1
    if team.rank == 0:
        log.finish(time.time() - started, peak, team.size)
    return 0
