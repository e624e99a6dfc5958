"""A solver, a likelihood or a model of the Galaxy needs its own code and a line in a table, and nothing else.

The code is that of the examples in docs/contributing.md.
"""

import re
import runpy
import shutil
from importlib import import_module

import healpy as hp
import numpy as np
import pytest
from pages import blocks, save
from support import ROOT, planned_jobs, run_steps, small_config, summary_of

from cmilc_hpc import separate
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.summary import short_table
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Return a function that imports one of the page's examples, by the name of its module."""

    def load(name):
        page = (ROOT / "docs/contributing.md").read_text()
        (tmp_path / f"{name}.py").write_text(re.search(rf"```python\n# \S+/{name}.py\n(.*?)```", page, re.DOTALL)[1])
        monkeypatch.syspath_prepend(tmp_path)
        return import_module(name)

    return load


def test_a_solver(tmp_path, monkeypatch, example):
    monkeypatch.setitem(SOLVERS, "average", example("average").SOLVER)
    config = small_config(tmp_path, sky={"splits": True}, methods=["NILC", "average"], realisations=4)
    store = run_steps(config, tmp_path / "out")
    spectra = read_realisation(store, store.plan.datasets["small"], 3)["average"]
    assert spectra.arrays["mean_weights"] == pytest.approx(np.full((2, 6), 1 / 6))
    assert spectra.reasons == ("all channels count alike",) * 2
    assert not spectra.arrays["splits/full/ilc_share"].any()

    maps = np.random.default_rng(0).normal(size=(3, 2, hp.nside2npix(8)))
    channels = {"freq_ghz": [40, 100, 200], "fwhm_arcmin": [0, 0, 0]}
    found = separate(maps, channels, methods="average", fwhm_arcmin=0).maps["average"]["total"]
    b_modes = hp.map2alm([np.zeros(maps.shape[-1]), *maps.mean(axis=0)], 16)[2]
    assert found == pytest.approx(hp.alm2map(b_modes, 8), abs=1e-8)


def test_a_likelihood(tmp_path, monkeypatch, example):
    config = small_config(tmp_path, a_lens=[1])
    run_steps(config, tmp_path / "out")
    monkeypatch.setitem(LIKELIHOODS, "first_bin", example("first_bin").FirstBin)
    assert {job.rule_name for job in planned_jobs(config, tmp_path / "out")} == {"likelihood", "summary"}
    rows = summary_of(config, tmp_path / "out")
    assert [row["likelihood"] for row in rows] == ["residual", "first_bin"] * 2
    assert "small: r from the first bin" in short_table(rows)
    first = read_table(tmp_path / "out/small/bandpowers.csv", ("total", "noise", "lensed_theory", "tensor_theory"))[0]
    excess = first["total"] - first["noise"] - first["lensed_theory"]
    assert rows[1]["r"] == pytest.approx(excess / first["tensor_theory"])
    assert read_table(tmp_path / "out/small/first_bin.csv", ("power",))[0]["power"] == first["total"]


def test_a_model_of_the_galaxy(tmp_path, monkeypatch, example):
    monkeypatch.setitem(FOREGROUND_MODELS, "plain_dust", example("plain_dust").PlainDust)
    sky = {"model": "plain_dust", "beta_dust": [1.5, 0], "temp_dust_k": [20, 0]}
    nilc, nulled = summary_of(small_config(tmp_path, sky=sky, a_lens=[1]), tmp_path / "out")
    assert abs(nulled["r"]) < 1e-6 * nilc["r"]


def test_a_moment(tmp_path):
    shutil.copytree(ROOT / "src/cmilc_hpc/sky", tmp_path / "src/cmilc_hpc/sky")
    (diff,) = (text for language, text in blocks(ROOT / "docs/contributing.md") if language == "diff")
    edited, freq_ghz = runpy.run_path(save("diff", diff, tmp_path)), np.geomspace(20, 800, 9)
    assert {"dust_beta3", "cib_beta3"} <= set(edited["MOMENTS"])
    moment_rj, pivots = edited["moment_rj"], edited["Pivots"]
    above, below = (moment_rj("dust_beta2", pivots(beta_dust=1.5 + step), freq_ghz) for step in (1e-4, -1e-4))
    assert moment_rj("dust_beta3", pivots(), freq_ghz) == pytest.approx((above - below) / 2e-4, rel=1e-5)
