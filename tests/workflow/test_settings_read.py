"""A step reads nothing of the plan that its stamp does not. So a setting cannot be left out of a stamp unnoticed."""

import dataclasses
import sys
import tarfile
from collections import defaultdict

import pytest
import yaml
from support import ROOT, store_of

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.execute import run_step, step_of
from cmilc_hpc.workflow.rules import graph_of
from cmilc_hpc.workflow.stages import STAGES

WATCHED = (Dataset, Analysis, Channel, Sky, FitSettings, Binning)
COPYING = ("replace", "_replace", "__eq__", "__hash__")
FOLLOW_FROM_OTHERS = {
    *("Dataset.name", "Channel.name"),  # In messages alone. The folders and the files are named after them.
    *("Dataset.components", "Dataset.pixels", "Dataset.missing_splits"),  # From the files and their headers.
    *("Dataset.places", "Dataset.lensing_template"),  # A suite's are in the fingerprint of each realisation.
    "Dataset.split_weights",  # Equal weights follow from the splits' number, and others are in the stamps.
    "Sky.theory",  # It is that of the analysis.
}
# `screen` prepares a suite's channels as `ensemble` does, but keeps only their samples, whatever the methods.
DISCARDED = {"screen": {"Dataset.methods", "Dataset.robust"}}


@pytest.fixture
def read(monkeypatch):
    """The fields of the watched classes that have been read since this set was last cleared."""
    names = set()
    for watched in WATCHED:
        fields = {field.name for field in dataclasses.fields(watched)}

        def get(self, name, fields=fields, label=watched.__name__):
            if name in fields and sys._getframe(1).f_code.co_name not in COPYING:
                names.add(f"{label}.{name}")
            return object.__getattribute__(self, name)

        monkeypatch.setattr(watched, "__getattribute__", get)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("name", ["config", "suites", "fields", "solvers"])
def test_each_step_reads_only_what_its_stamp_does(name, read, tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/released/0.2.0.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    config = yaml.safe_load((tmp_path / f"{name}.yaml").read_text())
    store, unstamped = store_of(config, config.get("outdir", "results")), defaultdict(set)
    jobs = store.jobs[:-1]
    for job in jobs:  # So that no step has to work out a stamp.
        store.stamp(job)
    for job in jobs:
        read.clear()
        graph_of(store.plan).stamp(job)
        store.makers(job)
        STAGES[job.rule].holds(PlannedJob(store.plan, job))
        stamped = set(read)
        read.clear()
        run_step(step_of(store, job))
        unstamped[job.rule] |= read - stamped - FOLLOW_FROM_OTHERS - DISCARDED.get(job.rule, set())
    assert not {rule: sorted(names) for rule, names in unstamped.items() if names}
