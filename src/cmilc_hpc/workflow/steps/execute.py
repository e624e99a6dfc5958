"""Running one job: its log, its comm, and what the user sees if it fails."""

import pickle
import resource
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.common import CmilcError, Communicator
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.cluster.attempts import Attempts, is_lasting
from cmilc_hpc.workflow.mpi import MpiCommunicator
from cmilc_hpc.workflow.steps import cleaning, ensemble, results, skies
from cmilc_hpc.workflow.steps.context import Step, parse_arguments

MODULES = (skies, cleaning, ensemble, results)


def run_step(step: Step) -> None:
    """Run the step that is named after the job's rule."""
    try:
        next(getattr(one, step.job.rule) for one in MODULES if hasattr(one, step.job.rule))(step)
    except CmilcError as error:
        lines = str(error).splitlines()
        raise CmilcError("\n".join(step.dataset.named(lines) if step.job.dataset else lines)) from None


def _peak_megabytes() -> float:
    with suppress(OSError, IndexError):  # On Linux, getrusage would count the peak of the parent too.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def thaw(path: Path) -> Store:
    """Return the results folder of the plan that a run froze."""
    return Store(pickle.loads(path.read_bytes())[0])


def execute(store: Store, plan: Path, words: Sequence[str], ranks: int, started: float) -> int:
    """Run the job of a command's `words` on this rank, and return the exit status. `plan` is the run's frozen plan."""
    job, arguments = parse_arguments(words)
    log, comm = JobLog(Path(arguments["log"][0])), Communicator()
    attempts, run = Attempts(store, plan), plan.stem
    if attempts.restore_lasting(job):
        print(f"{job} is not run again, as the fault is in its input.", file=sys.stderr)
        return 1
    if ranks == 1:
        log.start(arguments["stamp"][0], run)
    try:
        if ranks > 1:
            try:
                comm = MpiCommunicator()
            finally:
                if comm.rank == 0:
                    log.start(arguments["stamp"][0], run)
            if comm.size != ranks:
                raise CmilcError(
                    f"{job} was planned for {ranks} MPI ranks, but its MPI world size is {comm.size}. The launcher "
                    "and mpi4py belong to different MPIs: build mpi4py against the launcher's, or name the right "
                    "launcher in the resource `mpi`."
                )
            comm.collect(None)  # No rank may write to the log before it is begun.
        run_step(Step(store, job, arguments, log, comm))
        peak = max(comm.collect(_peak_megabytes()))
    except Exception as error:
        log.write("error", log.explain(error), echo=True)
        if is_lasting(error):
            attempts.note_lasting(job)
        if isinstance(comm, MpiCommunicator) and comm.size > 1:
            comm.abort()
        return 1
    if comm.rank == 0:
        log.finish(time.time() - started, peak, comm.size)
    return 0
