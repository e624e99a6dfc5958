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
from support import ROOT, command, planned_jobs, run_steps, small_config, summary_of, write_config

from cmilc_hpc import separate
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.summary import short_table
from cmilc_hpc.results.tables import write_unfinished
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.spectra.bandpowers import Map, Spectrum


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


@pytest.mark.slow
def test_a_stage(tmp_path):
    for name in ("src", "workflow", "profiles"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    page = (ROOT / "docs/contributing.md").read_text()
    for code, name in re.findall(r"```\w+\n(# (\S+/(?:needlet_rms.py|preparing.smk))\n.*?)```", page, re.DOTALL):
        with (tmp_path / name).open("a") as stream:
            stream.write(code)
    for name, before, added in [
        ("src/cmilc_hpc/workflow/stages.py", "cleaning, ensemble", "needlet_rms, "),
        ("src/cmilc_hpc/workflow/stages.py", "cleaning.solve,", "needlet_rms.needlet_rms, "),
        ("workflow/rules/results.smk", "tables=made_by", re.search(r"`(rms=made_by.*?)`", page)[1] + ", "),
    ]:
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(before, added + before))
    config = small_config(tmp_path, sky={"nside": 16})
    config["datasets"]["many"] = config["datasets"]["small"] | {"realisations": 4}
    write_config(tmp_path, config)
    for words in (["run", "config.yaml", "summary"], ["status", "config.yaml"]):
        result = command("cmilc", *words, cwd=tmp_path, PYTHONPATH=str(tmp_path / "src"))
        assert result.returncode == 0, result.stdout
    assert re.search(r"needlet_rms +1 +0 +0", result.stdout)
    with Record(tmp_path / "results/small/0000/needlet_rms.h5") as record:
        assert record["rms"].shape == (6,) and record["rms"].argmax() == 5


@pytest.mark.parametrize("realisations", [1, 4])
def test_a_spectrum_between_two_methods(tmp_path, monkeypatch, example, realisations):
    """It is the auto-spectrum where the methods are the same, and is symmetric in them."""
    with_nilc, with_other = (Spectrum(Map("total"), Map("total", method=name)) for name in ("NILC", "cMILC03"))
    seen = []

    class Crossed(example("first_bin").FirstBin):
        spectra = (with_nilc, with_other, Spectrum.auto("noise"))

        def fit(self, spectra):
            seen.append(spectra)
            return super().fit(spectra)

    config = small_config(tmp_path, sky={"nside": 16}, realisations=realisations)
    run_steps(config, tmp_path / "out")
    monkeypatch.setitem(LIKELIHOODS, "crossed", Crossed)
    run_steps(config, tmp_path / "out")
    assert len(seen) == realisations
    for spectra in seen:
        nilc, other = spectra["NILC"], spectra["cMILC03"]
        assert nilc[with_nilc] == pytest.approx(nilc[Spectrum.auto("total")])
        assert nilc[with_other] == pytest.approx(other[with_nilc])
        assert nilc[with_other] != pytest.approx(nilc[with_nilc])


def test_a_spectrum_that_is_only_tabled(tmp_path, monkeypatch, example):
    monkeypatch.setitem(LIKELIHOODS, "chance", example("chance").Chance)
    store = run_steps(small_config(tmp_path, sky={"nside": 16}), tmp_path)
    rows = read_table(tmp_path / "small/chance.csv", ["power"])
    assert {row["method"] for row in rows} == {"NILC", "cMILC03"} and all(row["power"] for row in rows)
    assert {row["likelihood"] for row in read_table(tmp_path / "summary.csv")} == {"residual"}
    write_unfinished(store, Job("likelihood", "small"))  # It has no theory to give a likelihood.
    assert {row["status"] for row in read_table(tmp_path / "small/summary.csv")} == {"failed"}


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
