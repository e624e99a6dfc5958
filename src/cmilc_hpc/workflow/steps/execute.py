"""Running one job: its log, its comm, and what the user sees if it fails."""

import importlib
import resource
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.mpi import MpiCommunicator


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
    try:
        importlib.import_module(f"cmilc_hpc.workflow.steps.{step.job.rule}").run(step)
    except CmilcError as error:
        place = f"dataset {step.dataset.name}: " if step.job.dataset else ""
        raise CmilcError("\n".join(place + line for line in str(error).splitlines())) from None


def _peak_megabytes() -> float:
    with suppress(OSError, IndexError):  # On Linux, getrusage would count the peak of the parent too.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def execute(graph: Graph, run: str, job: Job, ranks: int, started: float) -> int:
    """Run a job on this rank, and return the exit status. `run` names the run in the log."""
    log, comm = JobLog(graph.log(job)), Communicator()
    if ranks == 1:
        log.start(graph.stamp(job), run)
    try:
        if ranks > 1:
            try:
                comm = MpiCommunicator()
            finally:
                if comm.rank == 0:
                    log.start(graph.stamp(job), run)
            if comm.size != ranks:
                raise CmilcError(
                    f"{job} was planned for {ranks} MPI ranks, but its MPI world size is {comm.size}. The launcher "
                    "and mpi4py belong to different MPIs: build mpi4py against the launcher's, or name the right "
                    "launcher in the resource `mpi`."
                )
            comm.collect(None)  # No rank may write to the log before it is begun.
        run_step(Step(graph, job, log, comm))
        peak = max(comm.collect(_peak_megabytes()))
    except Exception as error:
        log.write("error", explain(error, log), echo=True)
        if isinstance(comm, MpiCommunicator) and comm.size > 1:
            comm.abort()
        return 1
    if comm.rank == 0:
        log.finish(time.time() - started, peak, comm.size)
    return 0
