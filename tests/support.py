"""Ways to run the product in tests."""

import copy
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import yaml

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.audit import pending
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.execute import run_step

ROOT = Path(__file__).resolve().parents[1]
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


def graph_of(config, outdir):
    """Return the jobs of a config, given as a dict."""
    return Graph(make_plan(validate({**copy.deepcopy(config), "outdir": str(outdir)}, "config")))


def run_steps(config, outdir, last="summary"):
    """Run the pending jobs in this process, which is far quicker than through Snakemake. Return the graph."""
    graph = graph_of(config, outdir)
    to_do = pending(graph, Job(last))
    for job in graph.walk(Job(last)):
        if job in to_do:
            run_step(Step(graph, job, JobLog(graph.log(job)), Communicator()))
    return graph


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
