"""The link between a plan and Snakemake. It is the only module that knows Snakemake's objects.

A Snakefile cannot set Snakemake's execution options, nor learn how a run ended if no job was needed. So `Run`
wraps the workflow's `execute`. That is why the dependency on Snakemake is held to one major version.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.atomic import SUFFIX
from cmilc_hpc.io.frozen import freeze, thaw
from cmilc_hpc.io.tables import Row
from cmilc_hpc.results.jobs import NEEDLET_RULES, OUTPUTS, Graph, Job, log_pattern
from cmilc_hpc.results.summary import short_table
from cmilc_hpc.workflow import audit, commands, ending, resources, sizes
from cmilc_hpc.workflow.lock import STATE, locked

CONFIG_VARIABLE = "CMILC_CONFIG"
_PLAN_VARIABLE = "CMILC_PLAN"
_GROUPS = {"simulate": "prepare", "transform": "prepare", "screen": "prepare", "recombine": "finish"}


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Show a user's fault as a message, which Snakemake would wrap in a traceback or hide under --quiet."""
    try:
        yield
    except CmilcError as error:
        print("\n".join(f"error: {line}" for line in str(error).splitlines()), file=sys.stderr)
        _stop(2)


def _stop(status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    raise SystemExit(status)


def _values(resources: Any) -> dict[str, Any]:
    """Return the constant resources of a profile or a command line."""
    found = {}
    for name, resource in resources.items():
        with suppress(Exception):  # One that depends on the job cannot be known yet.
            found[name] = resource.evaluate(None, input=None, attempt=1, threads=1, rulename="", async_run=None).value
    return found


def _plain_path(outdir: Path) -> Path:
    """Return the outdir, or a link to it if it has characters that Snakemake would put into commands unquoted."""
    if re.fullmatch(r"[\w./][\w./+=,@-]*", str(outdir)):
        return outdir
    link = Path(".snakemake", "outdir-" + hashlib.sha256(os.fsencode(outdir.absolute())).hexdigest()[:12])
    link.parent.mkdir(exist_ok=True)
    with suppress(FileExistsError):
        link.symlink_to(outdir.absolute())
    return link


class Run:
    """What the rules ask for their files, resources and commands."""

    def __init__(self, workflow: Any, configs: Path) -> None:
        """Plan the run. Without a config of the user's, one of `configs` is used."""
        self._workflow = workflow
        self._warm: str | None = None
        defaults = _values(workflow.resource_settings._parsed_default_resources)
        place = defaults.get("site", "local")
        kind = {"nersc": "queue", "slurm": "queue"}.get(place, place.removeprefix("nersc-"))
        self._site = resources.Site(kind, workflow.resource_settings.cores or 1, place.startswith("nersc"))
        with _plain_errors():
            if workflow.is_main_process:
                account = str(defaults.get("slurm_account") or "$")
                if place == "nersc" and account.startswith("$"):
                    raise CmilcError("NERSC_ACCOUNT is not set. Name the project to charge: export NERSC_ACCOUNT=m1234")
                self.graph = Graph(self._plan(configs / ("quick.yaml" if kind == "local" else "paper.yaml")))
                self._plan_path = self.graph.plan.outdir.absolute() / STATE / f"{os.urandom(6).hex()}.plan"
                self._execute, workflow.execute = workflow.execute, self._supervise
            else:
                self._plan_path = Path(os.environ[_PLAN_VARIABLE])
                self.graph = Graph(thaw(self._plan_path))
                self._site = replace(self._site, kind="queue")
        self._root = _plain_path(self.graph.plan.outdir)
        self._must_run = cache(lambda job: workflow.is_main_process and audit.must_run(self.graph, job))
        self._resources = cache(self._make_resources)

    def _plan(self, default: Path) -> Any:
        from cmilc_hpc.config.load import load_config
        from cmilc_hpc.config.resolve import make_plan

        settings = self._workflow.config_settings
        paths = [
            *filter(None, [os.environ.get(CONFIG_VARIABLE)]),
            *map(os.path.relpath, settings.configfiles or ()),
        ]
        return make_plan(load_config(paths or [default], settings.config))

    def output(self, rule: str) -> str:
        """Return the pattern of a rule's output."""
        from snakemake.io import temp

        pattern = str(self._root / OUTPUTS[rule])
        return temp(pattern) if rule in NEEDLET_RULES and not self.graph.plan.outputs.keep_needlets else pattern

    def _output(self, job: Job) -> str:
        return str(self._root / job.fill(OUTPUTS[job.rule]))

    def log(self, rule: str) -> str:
        """Return the pattern of a rule's log."""
        return str(self._root / log_pattern(rule))

    def inputs(self, rule: str) -> Callable[[Any], list[str]]:
        """Return a rule's input function, which also tells Snakemake when the job's output is stale."""
        from snakemake.io import ancient

        def inputs(wildcards: Any) -> list[str]:
            job, dag = Job.from_wildcards(rule, wildcards), self._workflow.dag
            paths = [self._output(need) for need in self.graph.needs(job)]
            with _plain_errors():
                stale = self._must_run(job)
            if stale and dag is not None:
                dag.forcefiles.add(self._output(job))
            elif rule == "recombine" and self._workflow.is_main_process and not self._workflow.dag_settings.forcerun:
                # The scales are solved again for a new method, which leaves the other methods as they were.
                return [ancient(path) for path in paths]
            return paths

        return inputs

    def _make_resources(self, job: Job, attempt: int) -> dict[str, Any]:
        overrides = self._workflow.resource_settings._parsed_overwrite_resources.get(job.rule, {})
        return resources.resources_of(self.graph, job, self._site, attempt, _values(overrides))

    def _resource(self, rule: str, name: str) -> Callable[[Any, int], Any]:
        return lambda wildcards, attempt: self._resources(Job.from_wildcards(rule, wildcards), attempt)[name]

    def resources(self, rule: str) -> dict[str, Callable[[Any, int], Any]]:
        """Return a rule's resources, as functions of the job's size and attempt."""
        names = ["mem_mb", "runtime", "cpus_per_task"]
        if rule in resources.MPI_RULES:
            names += ["tasks", "nodes", "mpi", "rank_threads", *(["qos"] if self._site.nersc else [])]
        return {name: self._resource(rule, name) for name in names}

    def threads(self, rule: str) -> Callable[[Any, int], int]:
        """Return a rule's threads."""
        return self._resource(rule, "threads")

    def priority(self, rule: str) -> Callable[[Any], int]:
        """Start the longest jobs first, so that no core waits at the end for one of them."""
        return lambda wildcards: int(1000 * sizes.size_of(self.graph, Job.from_wildcards(rule, wildcards)).seconds)

    def group(self, rule: str) -> Callable[[Any], str]:
        """Return the group that sends a sky's cheap jobs to the queue as one."""
        return lambda wildcards: self._group(Job.from_wildcards(rule, wildcards))

    def _group(self, job: Job) -> str:
        return job.fill(f"{_GROUPS[job.rule]}_{{dataset}}_{{realisation}}")

    def command(self, rule: str) -> Callable[[Any, Any, int], str]:
        """Return the function that gives a job's shell command."""

        def command(wildcards: Any, resources: Any, threads: int) -> str:
            job = Job.from_wildcards(rule, wildcards)
            return commands.command(job, self._plan_path, self._site, resources, threads, self._warm)

        return command

    def _configure(self, arguments: dict[str, Any]) -> None:
        """Set the options without which a rerun would be unsafe or slow."""
        from snakemake.scheduling.greedy import SchedulerSettings
        from snakemake.settings.enums import RerunTrigger
        from snakemake_interface_scheduler_plugins.registry import SchedulerPluginRegistry

        workflow = self._workflow
        if arguments["executor_plugin"].common_settings.non_local_exec:
            self._site = replace(self._site, kind="queue")
        execution = workflow.execution_settings
        execution.keep_going = True
        # Outputs are written atomically and stamped, and the outdir has its own lock. Snakemake's locks and
        # records live in the working directory, where they outlast a killed run and miss a run from elsewhere.
        execution.lock, execution.ignore_incomplete = False, True
        workflow.dag_settings.rerun_triggers = frozenset([RerunTrigger.MTIME])
        # The ILP scheduler starts a solver at every job's end, which costs as much as a small job.
        arguments["scheduler_plugin"] = SchedulerPluginRegistry().get_plugin("greedy")
        arguments["scheduler_settings"] = arguments["greedy_scheduler_settings"] = SchedulerSettings()
        if self._site.kind == "queue":
            groups = {self._group(job) for job in self.graph.walk(Job("summary")) if job.rule in _GROUPS}
            chosen = workflow.group_settings.group_components
            workflow.group_settings.group_components = dict.fromkeys(groups, 1000) | dict(chosen)
        else:
            workflow.scheduling_settings.max_jobs_per_timespan = None
        if self._site.kind == "local" and "mem_mb" not in workflow.global_resources:
            workflow.register_resource("mem_mb", sizes.usable_memory_mb())
        if self._site.nersc:
            os.environ["SINFO_PARTITION"] = "none"  # Perlmutter is driven by QOS, and refuses a partition.
        workflow.dag_settings.targets = set(map(self._target, workflow.dag_settings.targets))
        # Jobs in the queue read the frozen plan, not the config.
        workflow.config_settings.configfiles, workflow.config_settings.config_args = [], []
        os.environ[_PLAN_VARIABLE] = str(self._plan_path)

    def _target(self, given: str) -> str:
        """Return a target as the rules spell it, however the user wrote the outdir."""
        path, outdir = Path(given).resolve(), self.graph.plan.outdir.resolve()
        is_file = given not in ("all", *OUTPUTS) and path.is_relative_to(outdir)
        return str(self._root / path.relative_to(outdir)) if is_file else given

    def _supervise(self, **arguments: Any) -> None:
        """Run the workflow under the outdir's lock, and end with its results and its failures."""
        from snakemake_interface_common.exceptions import WorkflowError

        self._configure(arguments)
        plan = self.graph.plan
        for note in plan.notes:
            print(f"warning: {note}", file=sys.stderr)
        if arguments["executor_plugin"].common_settings.dryrun_exec:
            self._execute(**arguments)
            return
        with _plain_errors(), locked(plan.outdir), ExitStack() as stack:
            # Other folders under the outdir may belong to other runs.
            own = [path for name in (*plan.datasets, "figures") for path in (plan.outdir / name).rglob(f".*{SUFFIX}")]
            for leftover in (*own, *plan.outdir.glob(f".*{SUFFIX}"), *self._plan_path.parent.glob("*.plan")):
                leftover.unlink(missing_ok=True)
            freeze(plan, self._plan_path)
            stack.callback(self._plan_path.unlink, missing_ok=True)
            if self._site.kind != "queue":
                self._warm = stack.enter_context(commands.warm_process(self._plan_path))
            try:
                self._execute(**arguments)
            except WorkflowError:
                if self._workflow.scheduler is None:
                    raise
                self._end(succeeded=False)
            else:
                self._end(succeeded=True)

    def _failures(self) -> list[audit.Failure]:
        """Return the jobs of this run that ended badly, and those that Snakemake gave up on before they began."""
        graph = self.graph
        found = list(audit.failures(graph, [*graph.walk(Job("report")), Job("tune")], self._plan_path.stem))
        for lost in self._workflow.scheduler.failed:
            jobs = [Job.from_wildcards(one.name, one.wildcards) for one in (lost if lost.is_group() else [lost])]
            if not any(failure.job in jobs for failure in found):
                found.append(audit.Failure(jobs[0], (audit.LOST,)))
        return found

    def _end(self, *, succeeded: bool) -> None:
        graph, failed = self.graph, []
        rows: list[Row] = []
        warnings: list[str] = []
        if not succeeded:
            failed = self._failures()
            with suppress(CmilcError):  # On a full disk there is no room for a table, but the causes still matter.
                ending.salvage(graph)
        if graph.output(Job("summary")).exists() and (not succeeded or audit.is_current(graph, Job("summary"))):
            rows, warnings = ending.results(graph)
            if any(row["status"] != "failed" for row in rows):
                report = graph.output(Job("report"))
                also = f" and {report}" if audit.is_current(graph, Job("report")) else ""
                print(f"{short_table(rows)}\n\nResults: {graph.output(Job('summary'))}{also}", flush=True)
        problems = ending.failure_report(graph, failed, rows)
        if not succeeded:
            problems.append("The run is not complete. The same command will do just what is missing.")
        for line in (*(f"warning: {warning}" for warning in warnings), *problems):
            print(line, file=sys.stderr)
        if problems:
            _stop(1)
