"""Fixtures that all tests share."""

import gc
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings
from support import require

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Compiling PySM takes a minute, and the first test to import it decides.
os.environ["NUMBA_DISABLE_JIT"] = "1"
# A worker that has planned hundreds of runs would spend much of its time looking for garbage among them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def shared():
    require((SHARED / "data").is_dir(), "needs the third-party test data in ../shared")
    return SHARED


@pytest.fixture
def blank_figures(monkeypatch):
    """Save each figure as an empty file. Drawing is most of a report's time, and some tests need only its files."""
    monkeypatch.setattr("cmilc_hpc.report.page.lay_out", lambda figure: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, to, **_: isinstance(to, Path) and to.touch())


@pytest.fixture(scope="session")
def make_maps(shared, tmp_path_factory):
    """Return a function that gives the folder of make_maps.py's skies for some options. Do not write in it."""

    @cache
    def make(instrument, *options):
        folder = tmp_path_factory.mktemp(instrument)
        subprocess.run([sys.executable, shared / "tools/make_maps.py", instrument, folder, *options], check=True)
        return folder

    return make


@pytest.fixture(scope="session")
def namespaces():
    possible = os.geteuid() == 0 and shutil.which("unshare")
    possible = possible and subprocess.run(["unshare", "--net", "--mount", "--pid", "--fork", "true"]).returncode == 0
    require(possible, "needs root on Linux, to make namespaces")


@pytest.fixture(scope="session")
def slurm(namespaces):
    tools = ("/usr/sbin/slurmctld", "/usr/sbin/slurmd", "/usr/sbin/munged", "/usr/bin/sbatch", "/bin/ip")
    require(all(map(shutil.which, tools)), "needs Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
