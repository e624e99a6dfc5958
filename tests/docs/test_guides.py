"""The guides' configs, taken from their pages and planned against small files."""

import re
import runpy
import shlex

import healpy as hp
import numpy as np
import pytest
import yaml
from pages import blocks, moved_to, save
from support import ROOT, planned_jobs, store_of, summary_of

from cmilc_hpc.cli import main
from cmilc_hpc.sky.moments import Pivots, moment_rj

GUIDES = ROOT / "docs/guides"
NSIDE = 128  # The least at which the patch's multipoles need no warning.


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(guide, folder):
    """Save a guide's files, run its scripts, and return its configs by their names."""
    configs = {}
    for language, text in blocks(GUIDES / guide):
        if language not in ("bash", "console"):
            path = save(language, text, folder)
        if language == "python":
            runpy.run_path(path)
        elif language == "yaml":
            configs[path.name] = yaml.safe_load(text)
    return configs


def write_maps(folder, patterns, maps, realisations=1, table="channels.csv"):
    """Give one map every name that the patterns have. A plan reads only headers."""
    channels = re.findall(r"(?m)^(\w+),\d", (folder / table).read_text())
    names = {one.format(name=name, realisation=n) for one in patterns for name in channels for n in range(realisations)}
    first, *others = (folder / name for name in names)
    for path in (first, *others):
        path.parent.mkdir(parents=True, exist_ok=True)
    unit, columns = ("uK_CMB", ["Q", "U"]) if len(maps) == 2 else (None, None)
    hp.write_map(first, maps, dtype=np.float32, column_names=columns, column_units=unit)
    for path in others:
        path.hardlink_to(first)


def noise(rows):
    return np.random.default_rng(0).uniform(size=(rows, 12 * NSIDE**2))


def own_maps(folder):
    follow("own-maps.md", folder)
    write_maps(folder, ["maps/half1_{name}.fits", "maps/half2_{name}.fits"], noise(2))
    write_maps(folder, ["maps/galaxy_mask.fits", "maps/lensing_b.fits"], noise(1))


def planned_rules(guide, name, folder):
    """Run a guide's commands that read only a config's headers, and return its plan's rules. It must not warn."""
    commands = re.findall(rf"(?m)^cmilc ((?:check|status) {name})", (GUIDES / guide).read_text())
    assert commands
    for typed in commands:
        assert main(shlex.split(typed)) == 0
    config = yaml.safe_load((folder / name).read_text())
    assert not store_of(config, folder / "out").plan.notes
    return [job.rule_name for job in planned_jobs(config, folder / "out")]


@pytest.mark.parametrize("guide", [page.name for page in sorted(GUIDES.glob("*.md")) if not moved_to(page)])
def test_a_guide_starts_with_its_config(guide):
    language, text = blocks(GUIDES / guide)[0]
    assert language == "yaml" and "datasets" in yaml.safe_load(text)
    assert "\n## " not in (GUIDES / guide).read_text().partition("```")[0]


def test_forecast(tmp_path):
    config = follow("forecast.md", tmp_path)["forecast.yaml"]
    assert {"robust", "trace"} <= set(planned_rules("forecast.md", "forecast.yaml", tmp_path))
    (forecast,) = store_of(config, "forecast").plan.datasets.values()
    assert {"residual", "data", "marginal", "robust"} <= set(forecast.likelihoods) and len(forecast.methods) == 13


def test_own_maps(tmp_path):
    own_maps(tmp_path)
    assert {"trace", "robust", "lensing_template"} <= set(planned_rules("own-maps.md", "mine.yaml", tmp_path))


def test_ground_patch(tmp_path):
    follow("own-maps.md", tmp_path)
    write_maps(tmp_path, ["maps/half1_{name}.fits", "maps/half2_{name}.fits"], noise(2), table="patch.csv")
    write_maps(tmp_path, ["maps/hits.fits"], noise(1))
    assert {"footprint", "trace"} <= set(planned_rules("own-maps.md", "patch.yaml", tmp_path))


@pytest.mark.slow
def test_suite_on_perlmutter(tmp_path, capsys):
    own_maps(tmp_path)
    maps = follow("perlmutter.md", tmp_path)["suite.yaml"]["datasets"]["simulations"]["maps"]
    write_maps(tmp_path, [maps["cmb"], maps["foregrounds"], *maps["noise_splits"]], noise(2), realisations=300)
    assert planned_rules("perlmutter.md", "suite.yaml", tmp_path).count("ensemble") == 300 // 50
    assert re.search(r"likelihoods: .*simulated", capsys.readouterr().out)


def test_spectra_shows_the_config_that_it_runs():
    shown = next(text for language, text in blocks(GUIDES / "spectra.md") if language == "yaml")
    assert yaml.safe_load(shown) == yaml.safe_load((ROOT / "config/bkplanck.yaml").read_text())


def test_design(tmp_path):
    follow("design.md", tmp_path)
    rules = planned_rules("design.md", "design.yaml", tmp_path)
    assert [rules.count(rule) for rule in ("foregrounds", "mask", "ensemble")] == [2, 4, 12]


def test_a_cross(tmp_path):
    config = follow("own-method.md", tmp_path)["cross.yaml"]
    assert "local_pivots" in {job.rule_name for job in planned_jobs(config, tmp_path / "out")}


def test_own_method(tmp_path):
    config = follow("own-method.md", tmp_path)["methods.yaml"]
    rows = summary_of(config, tmp_path / "out")
    assert len({row["sigma_r"] for row in rows if row["status"] != "failed"}) == len(config["methods"])
    freq_ghz, table = np.loadtxt("dust_beta3.txt").T
    above, below = (moment_rj("dust_beta2", Pivots(beta_dust=1.5 + step), freq_ghz) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(table, (above - below) / 2e-4, rtol=1e-5)
