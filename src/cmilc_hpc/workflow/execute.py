"""Running one job: its log, its comm, and what the user sees if it fails."""

import pickle
import re
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.common import CmilcError, Communicator, is_lasting
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.cluster.attempts import Attempts
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.mpi import MpiCommunicator
from cmilc_hpc.workflow.stages import STAGES
from cmilc_hpc.workflow.steps.context import Step


def job_words(job: Job) -> list[str]:
    """Return how a command names a job: RULE, and then --WILDCARD VALUE for each."""
    return [job.rule, *(word for name in STAGES[job.rule].wildcards for word in (f"--{name}", job.fill(f"{{{name}}}")))]


def _options(words: Sequence[str]) -> dict[str, str]:
    return {name.removeprefix("--"): value for name, value in zip(words[1::2], words[2::2], strict=True)}


def parse_job(words: Sequence[str]) -> Job:
    """Return the job that a command names."""
    return Job.of(words[0], _options(words))


def step_of(graph: Graph, job: Job, comm: Communicator | None = None, cores: int = 1) -> Step:
    """Return what the step of a job is given."""
    return Step(graph.plan, job, store=graph, log=JobLog(graph.log(job)), comm=comm or Communicator(), cores=cores)


def run_step(step: Step) -> None:
    """Run the step of the job's rule."""
    try:
        STAGES[step.job.rule].step(step)
    except CmilcError as error:
        lines = str(error).splitlines()
        raise CmilcError(
            "\n".join(step.plan.every[step.job.dataset].named(lines) if step.job.dataset else lines)
        ) from None


def without_dataset(message: str) -> str:
    """Return a job's message without the name that `run_step` gave it, so that equal ones can be told."""
    return re.sub(r"(?m)^dataset .+?: ", "", message)


def _peak_megabytes() -> float:
    """Return the peak of this process, or of one that it forked."""
    with suppress(OSError, IndexError):  # On Linux, getrusage would count the peak of the parent too.
        own = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def thaw(path: Path) -> Graph:
    """Return the jobs of the plan that a run froze."""
    return Graph(*pickle.loads(path.read_bytes())[:2])


def execute(graph: Graph, plan: Path, words: Sequence[str], ranks: int, started: float) -> int:
    """Run the job of a command's `words` on this rank, and return the exit status. `plan` is the run's frozen plan."""
    job, comm = parse_job(words), Communicator()
    log, attempts, run = JobLog(graph.log(job)), Attempts(graph, plan), plan.stem

    def say(kind: str, message: str) -> None:
        """Every job logs a message, and the first that has it shows it."""
        log.write(kind, message, echo=attempts.is_news(without_dataset(message)))

    warnings.showwarning = lambda message, category, *_: say("warning", f"{category.__name__}: {message}")
    if attempts.restore_lasting(job):
        print(f"{job} is not run again, as the fault is in its input.", file=sys.stderr)
        return 1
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
        run_step(step_of(graph, job, comm, int(_options(words).get("cores", 1))))
        peak = max(comm.collect(_peak_megabytes()))
    except Exception as error:
        say("error", log.explain(error))
        if is_lasting(error):
            attempts.note_lasting(job)
        if isinstance(comm, MpiCommunicator) and comm.size > 1:
            comm.abort()
        return 1
    if comm.rank == 0:
        log.finish(time.time() - started, peak, comm.size)
    return 0
