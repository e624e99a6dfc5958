"""One run of the workflow: its plan, and the answers that the rules need of it."""

import atexit
import itertools
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.atomic import SUFFIX, atomic, write_text
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow import commands, ending, paths, state
from cmilc_hpc.workflow.cluster.attempts import Attempts
from cmilc_hpc.workflow.cluster.orphans import cancel_orphans, record_jobs
from cmilc_hpc.workflow.cluster.preflight import preflight
from cmilc_hpc.workflow.cluster.slurm import wrap_commands
from cmilc_hpc.workflow.edges import STATED
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.launch import keep_launcher_variables, launch
from cmilc_hpc.workflow.lock import locked
from cmilc_hpc.workflow.options import Options
from cmilc_hpc.workflow.progress.display import DISPLAY
from cmilc_hpc.workflow.settings import choose_config, default_config
from cmilc_hpc.workflow.sizing import resources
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
        DISPLAY.follow(self.graph, self._frozen.stem)
        RUNS.append(self)

    def _prepare(self, config: Mapping[str, Any], cores: int) -> None:
        self.site = site = Site.of(self.options, cores)
        if site.forks_jobs and self.options.runs_jobs:
            self._warm = commands.warm_process()  # It imports while we plan.
        if site.nersc:
            os.environ["SINFO_PARTITION"] = "none"  # Perlmutter is driven by QOS, and refuses a partition.
        self.plan = make_plan(choose_config(config, self.options, default_config(site.kind)))
        self.outdir = paths.spelling(self.plan.outdir, self.options.words, local=site.kind != "queue")
        for note in self.plan.notes:
            print(f"warning: {note}", file=sys.stderr)
        if self.options.runs_jobs and (count := cancel_orphans(self.plan.outdir)):  # Before their files are judged.
            print(f"warning: a killed run had left {count} of its jobs in Slurm. They were cancelled.", file=sys.stderr)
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
        self._interrupted = True
        raise KeyboardInterrupt

    def start(self) -> None:
        """Lock the outdir until this process ends, check a cluster, and clear what a killed run left half-written."""
        outdir, submits = self.plan.outdir, self.options.submits
        with plain_errors():
            self._held.enter_context(locked(outdir))
            atexit.register(self._held.close)
            for warning in preflight(self.graph, self.site, submits=submits) if self.site.kind != "local" else []:
                print(f"warning: {warning}", file=sys.stderr)
        if (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ):
            signal.signal(signal.SIGINT, self._interrupt)
        if submits:
            wrap_commands(self._attempts.notes)
            record_jobs(outdir, self._attempts.notes)
        # Other folders under the outdir may belong to other runs.
        folders = ((outdir / name).rglob(f".*{SUFFIX}") for name in (*self.plan.datasets, "figures"))
        for leftover in itertools.chain(*folders, outdir.glob(f".*{SUFFIX}")):
            leftover.unlink(missing_ok=True)

    def end(self, *, succeeded: bool) -> None:
        """Show the results and whatever failed. A failed method fails the run, although its jobs did not."""
        self.ended = True
        DISPLAY.close()
        for job in [] if succeeded else [*self.graph.jobs, Job("tune")]:
            self._attempts.restore_lasting(job)
        with plain_errors():
            sound = ending.conclude(self.graph, self._frozen.stem, succeeded=succeeded, interrupted=self._interrupted)
        if not sound:
            raise SystemExit(1)
