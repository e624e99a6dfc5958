"""One run of the workflow: its plan, and the answers that the rules need of it."""

import asyncio
import atexit
import itertools
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.atomic import SUFFIX, atomic, write_text
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow import commands, ending, left_over, paths, state
from cmilc_hpc.workflow.cluster import allocation
from cmilc_hpc.workflow.cluster.attempts import Attempts
from cmilc_hpc.workflow.cluster.orphans import cancel_orphans, record_jobs
from cmilc_hpc.workflow.cluster.preflight import many_small_jobs, preflight
from cmilc_hpc.workflow.cluster.slurm import wrap_commands
from cmilc_hpc.workflow.edges import STATED
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.launch import keep_launcher_variables, launch
from cmilc_hpc.workflow.lock import locked
from cmilc_hpc.workflow.options import Options
from cmilc_hpc.workflow.progress.display import DISPLAY
from cmilc_hpc.workflow.settings import choose_config, default_config
from cmilc_hpc.workflow.sizing import resources
from cmilc_hpc.workflow.sizing.allocation import allocation_for
from cmilc_hpc.workflow.sizing.site import Site
from cmilc_hpc.workflow.stages import STAGES

# Every run that this process has planned. A parent workflow may use several, as modules.
RUNS: list["Run"] = []


@contextmanager
def plain_errors() -> Iterator[None]:
    """Show a user's fault as a message, which Snakemake would wrap in a traceback or hide under --quiet."""
    try:
        yield
    except CmilcError as error:
        sys.stdout.flush()
        print("\n".join(f"error: {line}" for line in str(error).splitlines()), file=sys.stderr, flush=True)
        raise SystemExit(2) from None


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)


def _or_one(cores: Callable[[], int]) -> int:
    try:
        return cores()
    except WorkflowError:  # A cluster's profile need not limit the cores, and --lint and the like have none.
        return 1


class Run:
    """The plan is frozen for the jobs to read, so that editing the config does not disturb a run in the queue."""

    def __init__(self, config: Mapping[str, Any], cores: Callable[[], int]) -> None:
        self.options, self.ended = Options(sys.argv[1:]), False
        self._warm: str | None = None
        self._interrupted = False
        self._held = ExitStack()
        # The plan of the run that submitted this one, and that holds the lock for it.
        self._submitted = os.environ.pop(allocation.PLAN_VARIABLE, "")
        variable = f"CMILC_PLAN_{len(RUNS)}"
        with plain_errors():
            paths.ensure_cache(within_job=self.options.within_job)
            if self.options.within_job and variable in os.environ:
                keep_launcher_variables()
                self._frozen = Path(os.environ[variable])
                self.plan, _, site, self.outdir = pickle.loads(self._frozen.read_bytes())
                self.site: Site = replace(site, within_job=True)
            else:
                self._frozen = paths.private_folder().absolute() / f"{os.urandom(6).hex()}.plan"
                os.environ[variable] = str(self._frozen)
                self._prepare(config, _or_one(cores))
        self.graph = Graph(self.plan, STATED)
        self._attempts = Attempts(self.graph, self._frozen)
        self.resources = cache(self._resources)
        self._stale = cache(plain_errors()(partial(state.must_run, self.graph)))
        DISPLAY.follow(self.graph, self._frozen.stem, 1 if self.site.kind == "queue" else self.site.cores)
        RUNS.append(self)

    def _plan(self, config: Mapping[str, Any]) -> None:
        if self.site.nersc:
            os.environ["SINFO_PARTITION"] = "none"  # Perlmutter is driven by QOS, and refuses a partition.
        self.plan = make_plan(choose_config(config, self.options, default_config(self.site.kind)))
        if any(Path(target).name.endswith("figures") for target in self.options.get("targets") or ()):
            # The rule, under any prefix that a parent workflow gave it, or the folder.
            self.plan = replace(self.plan, outputs=replace(self.plan.outputs, pdf_figures=True))
        self.outdir = paths.spelling(self.plan.outdir, self.options.words, local=self.site.kind != "queue")
        _warn(self.plan.notes)
        if self.options.runs_jobs and (count := cancel_orphans(self.plan.outdir)):  # Before their files are judged.
            _warn([f"a killed run had left {count} of its jobs in Slurm. They were cancelled."])

    def _prepare(self, config: Mapping[str, Any], cores: int) -> None:
        site = Site.of(self.options, cores)
        self.site = site.allocated() if self._submitted else site
        if self.site.forks_jobs and self.options.runs_jobs:
            self._warm = commands.warm_process()  # It imports while we plan.
        if self._submitted:
            self.plan, _, _, self.outdir = pickle.loads(Path(self._submitted).read_bytes())
        else:
            self._plan(config)
        for marker in map(self.marker, STAGES):
            if not (self.options.within_job and marker.exists()):
                write_text(marker, self._frozen.stem)  # Snakemake ignores a new time if the content is the same.
        atexit.register(self._frozen.unlink, missing_ok=True)
        atexit.register(lambda: shutil.rmtree(self._attempts.notes, ignore_errors=True))

    def freeze(self) -> None:
        """Write the plan and the edges for the jobs to read, once the rules have stated those."""
        if not self._frozen.exists():
            with plain_errors(), atomic(self._frozen) as temporary:
                temporary.write_bytes(pickle.dumps((self.plan, STATED, self.site, self.outdir)))
        if self.options.get("dryrun") and (jobs := self._allocated_jobs()):
            with plain_errors():
                print(f"The run would be one Slurm job: {allocation_for(self.graph, jobs, self.site)}.")

    def _allocated_jobs(self) -> list[Job]:
        """Return the jobs of a run that is to be submitted as one allocation, and none for any other run."""
        if not (self.options.submits and self.site.submits_whole_runs):
            return []
        jobs = allocation.jobs_to_run(self.graph, self.options)
        return jobs if any(job.rule not in allocation.LOGIN_RULES for job in jobs) else []

    def _submit_whole(self, jobs: list[Job]) -> int:
        """Leave the jobs to a Snakemake inside an allocation, and return its exit status."""
        DISPLAY.close()
        self.ended, request = True, allocation_for(self.graph, jobs, self.site)
        _warn(preflight(self.graph, request.inside(self.site), submits=True))
        record_jobs(self.plan.outdir, self._attempts.notes)
        with suppress(ValueError):  # Only the main thread may. Snakemake's own handler would just wait for its jobs.
            signal.signal(signal.SIGTERM, self._interrupt)
        places = self._frozen, self._attempts.notes, self.outdir
        try:
            return allocation.Submission(self.graph, self.site, self.options, *places).run(jobs, request)
        except KeyboardInterrupt:
            print("The run was interrupted. The same command will do just what is missing.", file=sys.stderr)
            return 130

    def marker(self, rule: str) -> Path:
        """Return the input `stale` of a rule's jobs: a file that each run writes afresh, named after the rule."""
        return self._markers.with_suffix(f".{rule}")

    @cached_property
    def _markers(self) -> Path:
        return paths.private_name(self.plan.outdir)

    def is_stale(self, job: Job) -> bool:
        """Say whether a job must run. If so, its output is older than its marker."""
        if self.options.within_job or not self._stale(job):
            return False
        output, touched = self.graph.output(job), self.marker(job.rule).stat().st_mtime
        if output.exists() and output.stat().st_mtime >= touched:
            os.utime(output, (time.time(), touched - 1))  # It was written by a clock that is ahead.
        return True

    def is_finished(self, job: Job) -> bool:
        """Say whether a job may be left alone, although its inputs are made again for other jobs of its group.

        Snakemake does not look at what lies behind a job that is to run, but only follows its outputs. So if anything
        before these jobs is to run, one of them must carry that on to the tables.
        """
        if self.options.within_job or self.options.forces or self._stale(job):
            return False
        sky = (
            other for other in self.graph.jobs if (other.dataset, other.realisation) == (job.dataset, job.realisation)
        )
        others = (other for other in sky if STAGES[other.rule].group == STAGES[job.rule].group)
        return any(map(self._stale, others)) or not any(map(self._stale, self.graph.ancestors(job)))

    def _resources(self, job: Job, attempt: int) -> dict[str, Any]:
        growth = self._attempts.growth(job, attempt, grouped=self.site.kind == "queue")
        return resources.resources_of(self.graph, job, self.site, growth)

    def launch(self, resources: Mapping[str, Any], threads: int) -> str:
        """Return the start of a job's shell command."""
        return launch(self._frozen, self.site, resources, threads, self._warm)

    def _interrupt(self, *_: object) -> None:
        """Raise KeyboardInterrupt, but between two steps of any event loop unless this is the second time.

        Within a step it can lose one of Snakemake's tasks, for which Snakemake would then wait for ever.
        """
        is_first, self._interrupted = not self._interrupted, True
        if is_first:
            with suppress(RuntimeError):  # No loop is running.
                asyncio.get_running_loop().call_soon_threadsafe(self._interrupt)
                return
        raise KeyboardInterrupt

    def start(self) -> None:
        """Lock the outdir until this process ends, check a cluster, and clear what a killed run left half-written.

        A run that goes to the queue as a whole ends here, before this Snakemake has submitted any job.
        """
        outdir, submits = self.plan.outdir, self.options.submits
        with plain_errors():
            if not self._submitted:
                self._held.enter_context(locked(outdir))
                atexit.register(self._held.close)
                left_over.forget(outdir)
            if jobs := self._allocated_jobs():
                raise SystemExit(self._submit_whole(jobs))
            if self.site.kind != "local" and not self._submitted:
                _warn(preflight(self.graph, self.site, submits=submits))
            if submits and self.site.nersc:
                _warn(many_small_jobs(self.graph, allocation.jobs_to_run(self.graph, self.options), self.site))
        if (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ):
            signal.signal(signal.SIGINT, self._interrupt)
        if submits:
            wrap_commands(self._attempts.notes)
            record_jobs(outdir, self._attempts.notes)
        # Other folders under the outdir may belong to other runs.
        folders = ((outdir / name).rglob(f".*{SUFFIX}") for name in (*self.plan.every, "figures"))
        for leftover in itertools.chain(*folders, outdir.glob(f".*{SUFFIX}")):
            leftover.unlink(missing_ok=True)

    def end(self, *, succeeded: bool) -> None:
        """Show the results and whatever failed. A failed method fails the run, although its jobs did not."""
        self.ended = True
        DISPLAY.close()
        for job in [] if succeeded else [*self.graph.jobs, Job("tune")]:
            self._attempts.restore_lasting(job)
        with plain_errors():
            if succeeded and self.graph.is_current(Job("summary")):
                _warn(left_over.announce(self.graph))
            sound = ending.conclude(self.graph, self._frozen.stem, succeeded=succeeded, interrupted=self._interrupted)
        if not sound:
            raise SystemExit(1)
