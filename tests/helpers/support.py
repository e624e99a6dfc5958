"""Ways to run the product in tests."""

import copy
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest
import yaml
from snakemake.api import SnakemakeApi
from snakemake.logging import logger
from snakemake.settings.enums import RerunTrigger
from snakemake.settings.types import (
    ConfigSettings,
    DAGSettings,
    ExecutionSettings,
    ResourceSettings,
    SchedulingSettings,
)
from snakemake_interface_logger_plugins.common import LogEvent

from cmilc_hpc.config.load import validate
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.execute import parse_job, run_step, step_of
from cmilc_hpc.workflow.rules import graph_of
from cmilc_hpc.workflow.stages import STAGES

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

SMALL_INSTRUMENT = """freq_ghz,fwhm_arcmin,depth_p_uk_arcmin
30,40,10
60,30,5
100,25,3
150,20,3
220,18,5
340,15,12
"""


def require(present, reason):
    """Skip the test on a user's machine where something is absent. In CI nothing may be absent."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def store_of(config, outdir):
    """Return the results folder of a config, given as a dict."""
    return graph_of(make_plan(validate({**copy.deepcopy(config), "outdir": str(outdir)}, "config")))


def planned_jobs(config, outdir, target="summary", *, everything=False):
    """Return what a dry run of the real rules, in this process, says of each job that has to run, in order."""
    return _planned(store_of(config, outdir).plan, config, outdir, target, everything)


def _planned(plan, config, outdir, target, everything):
    jobs = []

    def note(record):
        if getattr(record, "event", None) == LogEvent.JOB_INFO:
            jobs.append(record)
        return False

    settings = ConfigSettings(config={**copy.deepcopy(config), "outdir": str(outdir)})
    dag = DAGSettings(targets={target}, forceall=everything, rerun_triggers={RerunTrigger.MTIME})
    with (
        mock.patch("sys.argv", ["snakemake", "-n"]),
        mock.patch.dict(os.environ),
        mock.patch("cmilc_hpc.workflow.run.make_plan", return_value=plan),  # It need not read the headers again.
        mock.patch("cmilc_hpc.workflow.run.RUNS", []),
        SnakemakeApi() as api,
        mock.patch.object(logger, "filters", [note]),
    ):
        workflow = api.workflow(ResourceSettings(cores=1), settings, snakefile=ROOT / "Snakefile")
        workflow.dag(dag).execute_workflow(
            pseudo_executor="dryrun",
            execution_settings=ExecutionSettings(lock=False, ignore_incomplete=True),
            scheduling_settings=SchedulingSettings(scheduler="greedy"),
        )

    def place(job):
        """A dataset that takes another's weights comes after it, and the fits come last."""
        dataset, rank = plan.datasets.get(job.wildcards.get("dataset")), [*STAGES, "all"].index(job.rule_name)
        return 2 if rank >= [*STAGES].index("likelihood") else bool(dataset and dataset.weights_from), rank

    return sorted(jobs, key=place)


def step_words(job):
    """Return a job's command from its rule's name on."""
    words = shlex.split(job.shellcmd)
    return words[words.index("cmilc_hpc.workflow.steps") + 3 :]


def run_steps(config, outdir, last="summary"):
    """Run the jobs that Snakemake plans in this process, where tests can patch them and catch their errors."""
    store = store_of(config, outdir)
    for planned in _planned(store.plan, config, outdir, last, False):
        run_step(step_of(store, parse_job(step_words(planned))))
        for path in planned.output:  # As Snakemake does after each job.
            os.utime(re.sub(r" \([a-z, ]+\)$", "", path))
    return store


def summary_of(config, outdir):
    """Run a config in this process, and return the rows of its summary."""
    run_steps(config, outdir)
    return read_summary(Path(outdir) / "summary.csv")


def largest_shift(rows, reference):
    """Return the largest change of r or sigma_r between two summaries, in units of sigma_r."""
    assert len(rows) == len(reference) > 0
    return max(
        abs(row[name] - other[name]) / other["sigma_r"]
        for row, other in zip(rows, reference, strict=True)
        for name in ("r", "sigma_r")
    )


def assert_same_fits(rows, reference):
    """Compare two summaries whose spectra differ only by rounding.

    The fit of `marginal` stops within 1e-5 sigma_r, so the rounding of its own inputs can move it that far.
    """
    assert largest_shift(rows, reference) < 1e-4
    others = ([row for row in table if row["likelihood"] != "marginal"] for table in (rows, reference))
    assert largest_shift(*others) < 1e-6


def file_dataset(folder, components=("total", "foregrounds", "noise"), **more):
    """Return the dataset of a folder from make_maps.py."""
    maps = {name: str(folder / f"{name}_{{freq:03.0f}}.fits") for name in components if name != "splits"}
    if "splits" in components:
        maps["splits"] = [str(folder / f"half{n}_{{freq:03.0f}}.fits") for n in (1, 2)]
    return {
        "instrument": str(folder / "instrument.csv"),
        "maps": maps,
        "mask": str(folder / "mask.fits"),
        **more,
    }


def small_config(folder, *, sky=None, realisations=1, **more):
    """Return a config of six channels, two scales and two methods, which runs in moments."""
    table = folder / "instrument.csv"
    table.write_text(SMALL_INSTRUMENT)
    dataset = {"instrument": str(table), "sky": {"nside": 32, **(sky or {})}, "realisations": realisations}
    return {
        "datasets": {"small": dataset},
        "methods": ["NILC", "cMILC03"],
        "needlets": {"peaks": [0, 30]},
        **more,
    }


def write_config(folder, config, name="config.yaml"):
    """Save a config, and return its path."""
    (folder / name).write_text(yaml.safe_dump(config, allow_unicode=True, sort_keys=False), encoding="utf-8")
    return folder / name


def command(*words, cwd, timeout=600, **environment):
    """Run a command as a user would. Its stdout also holds its stderr."""
    return subprocess.run(
        [str(word) for word in words],
        cwd=cwd,
        env={**ENVIRONMENT, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
        check=False,
    )


def rules_run(output):
    """Count the jobs of each rule that Snakemake's output announces."""
    return Counter(re.findall(r"(?m)^\s*(?:local)?rule (\w+):", output))
