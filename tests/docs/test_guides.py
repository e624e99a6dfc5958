"""The guides' configs, taken from their pages and planned against small files."""

import re
import runpy
import shlex

import healpy as hp
import numpy as np
import pytest
import yaml
from pages import blocks, save
from support import ROOT, planned_jobs, store_of, summary_of

from cmilc_hpc.cli import main
from cmilc_hpc.sky.moments import Pivots, moment_rj

GUIDES = ROOT / "docs/guides"
NSIDE = 128  # The least at which the patch's multipoles need no warning.


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(guide, folder):
    """Save a guide's files, run its scripts, and return its first config."""
    configs = []
    for language, text in blocks(GUIDES / guide):
        if language != "bash":
            path = save(language, text, folder)
        if language == "python":
            runpy.run_path(path)
        elif language == "yaml":
            configs.append(yaml.safe_load(text))
    return configs[0]


def write_maps(folder, patterns, maps, realisations=1):
    """Give one map every name that the patterns have. A plan reads only headers."""
    channels = re.findall(r"(?m)^(\w+),\d", (folder / "channels.csv").read_text())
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
    config = follow("own-maps.md", folder)
    write_maps(folder, ["maps/half1_{name}.fits", "maps/half2_{name}.fits"], noise(2))
    write_maps(folder, ["maps/galaxy_mask.fits", "maps/lensing_b.fits"], noise(1))
    return config


def planned_rules(guide, config, folder):
    """Run a guide's commands that read only headers, and return the rules of its plan, which must bring no warning."""
    for _, text in blocks(GUIDES / guide):
        for typed in re.findall(r"(?m)^cmilc ((?:check|status) \w+\.yaml)", text):
            assert main(shlex.split(typed)) == 0
    assert not store_of(config, folder / "out").plan.notes
    return [job.rule_name for job in planned_jobs(config, folder / "out")]


def test_own_maps(tmp_path):
    assert {"trace", "lensing_template"} <= set(planned_rules("own-maps.md", own_maps(tmp_path), tmp_path))
    (forecast,) = store_of(yaml.safe_load((tmp_path / "forecast.yaml").read_text()), "forecast").plan.datasets.values()
    assert list(forecast.likelihoods) == ["residual"] and len(forecast.methods) > 3


def test_ground_patch(tmp_path):
    config = follow("ground-patch.md", tmp_path)
    write_maps(tmp_path, ["maps/half1_{name}.fits", "maps/half2_{name}.fits"], noise(2))
    write_maps(tmp_path, ["maps/hits.fits"], noise(1))
    assert {"footprint", "trace"} <= set(planned_rules("ground-patch.md", config, tmp_path))


@pytest.mark.slow
def test_suite_on_perlmutter(tmp_path, capsys):
    own_maps(tmp_path)
    config = follow("suite-on-perlmutter.md", tmp_path)
    maps = config["datasets"]["simulations"]["maps"]
    write_maps(tmp_path, [maps["cmb"], maps["foregrounds"], *maps["noise_splits"]], noise(2), realisations=300)
    assert planned_rules("suite-on-perlmutter.md", config, tmp_path).count("ensemble") == 300 // 50
    assert re.search(r"likelihoods: .*simulated", capsys.readouterr().out)


def test_bicep_planck_shows_the_config_that_it_runs():
    shown = next(text for language, text in blocks(GUIDES / "bicep-planck.md") if language == "yaml")
    assert yaml.safe_load(shown) == yaml.safe_load((ROOT / "config/bkplanck.yaml").read_text())


def test_design(tmp_path):
    rules = planned_rules("design.md", follow("design.md", tmp_path), tmp_path)
    assert [rules.count(rule) for rule in ("foregrounds", "mask", "ensemble")] == [2, 4, 12]


def test_own_method(tmp_path):
    config = follow("own-method.md", tmp_path)
    rows = summary_of(config, tmp_path / "out")
    assert len({row["sigma_r"] for row in rows if row["status"] != "failed"}) == len(config["methods"])
    freq_ghz, table = np.loadtxt("dust_beta3.txt").T
    above, below = (moment_rj("dust_beta2", Pivots(beta_dust=1.5 + step), freq_ghz) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(table, (above - below) / 2e-4, rtol=1e-5)
