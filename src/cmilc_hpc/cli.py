"""The `cmilc` command."""

import argparse
import atexit
import gc
import io
import os
import subprocess
import sys
import threading
from contextlib import nullcontext
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from cmilc_hpc import __version__
from cmilc_hpc.common import DISPLAY_VARIABLE, CmilcError
from cmilc_hpc.workflow.commands import warm_process

if TYPE_CHECKING:
    from cmilc_hpc.config.plan import Plan

# Whoever says how Snakemake is to speak gets its own lines.
SPEECH_OPTIONS = ("logger", "printshellcmds", "debug", "debug_dag")


def all_cores() -> int:
    """Return the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _plan(config: str) -> tuple["Plan", list[str]]:
    from cmilc_hpc.config.load import load_config
    from cmilc_hpc.config.resolve import examine

    return examine(load_config([config]))


def _with_shipped_profile(options: list[str]) -> list[str]:
    from cmilc_hpc.workflow.settings import workflow_root

    words = list(options)
    for index, word in enumerate(words[:-1]):
        shipped = workflow_root() / "profiles" / words[index + 1]
        if word == "--profile" and not (Path(words[index + 1]) / "config.yaml").exists() and shipped.is_dir():
            words[index + 1] = str(shipped)
    return words


def _run(config: str, options: list[str], verbosity: int) -> int:
    if not verbosity:
        os.environ[DISPLAY_VARIABLE] = "live" if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else "lines"
    if not verbosity and all(word == "--cores" or not word.startswith("-") for word in options):
        warm_process()  # The run is a plain one. So this imports the steps on another core, while Snakemake starts.
    gc.set_threshold(100_000)  # The imports and the plan make many objects, and next to no garbage.
    atexit.register(gc.freeze)  # Python would spend a second on collecting what it is about to drop.
    from snakemake.cli import main as snakemake

    from cmilc_hpc.workflow.options import Options
    from cmilc_hpc.workflow.paths import private_folder
    from cmilc_hpc.workflow.progress.greeting import without_greeting
    from cmilc_hpc.workflow.run import RUNS
    from cmilc_hpc.workflow.settings import CONFIG_VARIABLE, workflow_root

    words = ["--snakefile", str(workflow_root() / "Snakefile"), *["--verbose"] * (verbosity > 1)]
    words += _with_shipped_profile(options)
    asked = Options(words)
    if not any(map(asked.get, ("cores", "jobs"))):
        words = ["--cores", str(all_cores()), *words]
    if not asked.get("directory"):
        private_folder()
    os.environ[CONFIG_VARIABLE] = str(Path(config).absolute()) if asked.get("directory") else config
    os.environ["PWD"] = str(Path.cwd())
    speaks = verbosity or asked.get("quiet") is not None or any(map(asked.get, SPEECH_OPTIONS))
    if not (quiet := asked.understood and asked.runs_jobs and not speaks):
        os.environ.pop(DISPLAY_VARIABLE, None)
    sys.argv = ["snakemake", *["--logger", "cmilc"] * quiet, *words]
    try:
        with without_greeting() if quiet else nullcontext():
            snakemake()
    except SystemExit as end:
        if end.code:
            raise
    finally:
        for thread in threading.enumerate():  # The scheduler's last timers would hold up the exit for a second.
            if isinstance(thread, threading.Timer):
                thread.cancel()
    for run in RUNS:  # Snakemake calls no handler when nothing was left to do.
        if run.options.runs_jobs and not run.ended:
            run.end(succeeded=True)
    return 0


def _tune(config: str, out: str, options: list[str]) -> int:
    from cmilc_hpc.workflow.tune_command import tune

    def run(path: Path, target: str) -> int:
        command = [sys.executable, "-P", "-m", "cmilc_hpc", "run", str(path), target, *options]
        return subprocess.run(command, check=False).returncode

    return tune(config, Path(out), run)


def _doctor(chosen: argparse.Namespace) -> int:
    from cmilc_hpc.doctor.command import doctor

    given = {"--profile": chosen.profile, "--set-resources": chosen.set_resources}
    words = [word for flag, values in given.items() if values for word in (flag, *values)]
    return doctor(chosen.config, chosen.outdir, _with_shipped_profile(words), all_cores())


def _check(config: str, *, maps: bool) -> int:
    from cmilc_hpc.config.problems import Problems
    from cmilc_hpc.workflow.describe import understood
    from cmilc_hpc.workflow.rules import graph_of

    plan, faults = _plan(config)
    if plan.every:
        print("\n".join(understood(graph_of(plan), all_cores())))
    for note in plan.notes:
        print(f"warning: {note}")
    problems = Problems(faults)
    for galaxy in filter(None, (dataset.galaxy for dataset in plan.datasets.values())):
        with problems.collecting():
            galaxy.check_installed()
    if faults:
        raise CmilcError("\n".join(dict.fromkeys(faults)))
    if not maps:
        print("The config and the files' headers are sound. The run itself checks the maps' values, as --maps does.")
        return 0
    from cmilc_hpc.workflow.check_maps import check_maps

    for dataset in (dataset for dataset in plan.datasets.values() if dataset.sky is None):
        with problems.collecting(f"dataset {dataset.name}: "):
            print("\n".join(check_maps(plan.fields[dataset.folder])))
    problems.stop_on_faults()
    print("The config, the files' headers and the maps' values show no fault that would stop a run.")
    return 0


def _status(config: str) -> int:
    from cmilc_hpc.workflow.describe import progress
    from cmilc_hpc.workflow.rules import graph_of

    plan, faults = _plan(config)
    if faults:
        raise CmilcError("\n".join(faults))
    print("\n".join(progress(graph_of(plan))))
    return 0


def _clean(outdir: str) -> int:
    from cmilc_hpc.workflow.left_over import clean

    count = clean(Path(outdir))
    print(f"Removed {count} files from {outdir}." if count else f"The last run in {outdir} listed nothing to remove.")
    return 0


def _init(config: str) -> int:
    from cmilc_hpc.io.atomic import write_text

    if Path(config).exists():
        raise CmilcError(f"{config} exists already, and was left as it is. Name another file.")
    write_text(Path(config), (files("cmilc_hpc") / "data/starter.yaml").read_text(encoding="utf-8"))
    print(f"Wrote {config}. Edit it, then: cmilc check {config} && cmilc run {config}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cmilc", description="Constrained moment ILC, from frequency maps to r.")
    parser.add_argument("--version", action="version", version=f"cmilc-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, summary: str, epilog: str | None = None, **config: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog, allow_abbrev=False)
        if epilog:  # Declared, so that their values are not taken for the config when they come first.
            command.add_argument("-c", "--cores", help="how many cores to use; by default all")
            command.add_argument(
                "--profile", help="nersc, nersc-jobs, slurm, local, or the folder of a Snakemake profile"
            )
            command.add_argument(
                "--verbose", action="count", default=0, help="show Snakemake's own lines; twice, its debugging too"
            )
        command.add_argument("config", help="the YAML config", **config)  # type: ignore[arg-type]
        return command

    passed_on = "Any further options, such as --cores 4, --profile nersc or -n, and any targets go to Snakemake."
    targets = "The target `summary` stops at summary.csv, before the report, and `figures` adds a PDF of each figure."
    add("run", "run the workflow, or whatever of it is missing", f"{passed_on} {targets}")
    tune = add(
        "tune", "search for the moments and pivots of lowest delta_r, where the foregrounds are known", passed_on
    )
    tune.add_argument("--out", required=True, help="the config to write, with the result as the method `tuned`")
    check = add("check", "read the config and the inputs' headers, and say what they mean")
    check.add_argument("--maps", action="store_true", help="read the maps too, and check them against the sky")
    add("status", "show which jobs are done, failed and still to do")
    summary = "remove the files that the last run listed as left over from other configs"
    commands.add_parser("clean", help=summary, description=summary).add_argument("outdir", help="the results folder")
    doctor = add("doctor", "test the installation where the jobs will run: MPI, threads, disk and a sweep", nargs="?")
    doctor.add_argument("--profile", nargs=1, help="test in a short job on two nodes: nersc, or a profile's folder")
    doctor.add_argument("--outdir", help="the folder to test, in the place of the config's outdir")
    doctor.add_argument("--set-resources", nargs="+", metavar="solve:NAME=VALUE", help="as for a run: mpi, qos, ...")
    add("init", "write a commented config to start from", nargs="?", default="config.yaml")
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Users' names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    chosen, options = parser.parse_known_args(arguments)
    if options and chosen.command not in ("run", "tune"):
        parser.error(f"unrecognised arguments: {' '.join(options)}")
    for name in ("cores", "profile") if chosen.command != "doctor" else ():
        options += [f"--{name}", getattr(chosen, name)] if getattr(chosen, name, None) else []
    try:
        if chosen.command == "run":
            return _run(chosen.config, options, chosen.verbose)
        if chosen.command == "tune":
            return _tune(chosen.config, chosen.out, [*options, *["--verbose"] * chosen.verbose])
        if chosen.command == "doctor":
            return _doctor(chosen)
        if chosen.command == "clean":
            return _clean(chosen.outdir)
        if chosen.command == "check":
            return _check(chosen.config, maps=chosen.maps)
        return {"status": _status, "init": _init}[chosen.command](chosen.config)
    except CmilcError as error:
        sys.stdout.flush()
        print("\n".join(f"error: {line}" for line in str(error).splitlines()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
