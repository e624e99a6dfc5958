"""The record runs from another folder to the same tables, and its LaTeX keeps users' text as text."""

import hashlib
import json
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from sky_files import write_dataset
from support import ROOT, run_steps, small_config, store_of

from cmilc_hpc.config.as_run import with_absolute_paths
from cmilc_hpc.config.load import read_config
from cmilc_hpc.io.tables import read_table, write_table
from cmilc_hpc.io.yaml_text import dump_yaml, parse_yaml
from cmilc_hpc.results import latex, provenance
from cmilc_hpc.results.jobs import Job


def test_the_record_gives_the_same_tables_from_another_folder(tmp_path, monkeypatch):
    (first := tmp_path / "first").mkdir()
    monkeypatch.chdir(first)
    dataset = write_dataset(Path("maps")) | {"vary": {"mask.apodise_deg": [0, 10]}}
    Path("ame.txt").write_text("10 1\n1000 1e-9\n")
    methods = [{"name": "own", "moments": ["ame"]}]
    run_steps({"datasets": {"d": dataset}, "methods": methods, "seds": {"ame": "ame.txt"}, "lmax": 24}, "out")
    inputs = {row["file"]: row["sha256"] for row in read_table(first / "out/provenance/inputs.csv")}
    given = [first / "ame.txt", *(first / "maps").iterdir()]
    assert {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in given}.items() <= inputs.items()
    assert json.loads(Path("out/provenance/run.json").read_text())["versions"]["numpy"] == np.__version__

    monkeypatch.chdir(tmp_path)
    recorded = read_config([first / "out/provenance/config.yaml"])
    assert (recorded["outdir"], recorded["fwhm_arcmin"], recorded["needlets"]["peaks"]) == ("out", 40, [0])
    run_steps(recorded, "out")
    tables = [path.relative_to(first) for path in first.glob("out/**/*.csv")]
    assert len(tables) > 6 and all(path.read_text() == (first / path).read_text() for path in tables)


def test_each_input_is_read_once_for_its_checksum_until_it_changes(tmp_path, monkeypatch):
    read, checksum = [], provenance._checksum
    monkeypatch.setattr(provenance, "_checksum", lambda path: read.append(path) or checksum(path))
    config = {"datasets": {"d": write_dataset(tmp_path / "maps")}, "methods": ["NILC"], "lmax": 24}
    run_steps(config, tmp_path / "out")
    assert sorted(read) == sorted(row["file"] for row in read_table(tmp_path / "out/provenance/inputs.csv"))
    read.clear()
    os.utime(changed := next((tmp_path / "maps").glob("total*")), (1, 1))
    run_steps(config, tmp_path / "out")
    assert read == [str(changed)]


def assert_same_stamps(config):
    """The recorded config, whose paths are absolute, plans the same jobs as it does with none of its defaults."""
    store = store_of(with_absolute_paths(config), "out")
    again = store_of(parse_yaml(dump_yaml(store.plan.invocation.config), "the record"), "out")
    assert again.stamp(Job("summary")) == store.stamp(Job("summary"))
    return store.plan.invocation.config


@pytest.mark.parametrize("shape", ["cosine", "gaussian", "mexican", "harmonic", "pixel"])
def test_the_defaults_are_filled_in_as_they_were_taken(shape, tmp_path):
    config = small_config(tmp_path, sky={"nside": 64, "splits": True}, needlets={"shape": shape}, methods=None)
    recorded = assert_same_stamps(config | {"spectra": {"edges": [4, 9]}})
    assert (recorded["lmax"], recorded["methods"][-1], recorded["datasets"]["small"]["sky"]["seed"]) == (
        128,
        "robust",
        1,
    )


def test_variations_and_datasets_that_differ_are_recorded(tmp_path):
    sky = {"instrument": "litebird", "sky": {"nside": 16}}
    vary = {"sky.model": ["synthetic", "line_of_sight"], "mask": [{"fsky": 0.4}, None], "leave_out": [[], [40]]}
    datasets = {"a": sky | {"vary": vary}, "b": sky | {"vary": vary, "weights_from": "a"}}
    datasets["c"] = {"vary": {"instrument": ["pico", small_config(tmp_path)["datasets"]["small"]["instrument"]]}}
    datasets["c"] |= {"sky": {"nside": 32}}
    assert not {"lmax", "methods"} & assert_same_stamps({"datasets": datasets}).keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["config", "suites", "fields", "solvers"])
def test_the_configs_of_a_release_are_recorded(name, tmp_path, monkeypatch):
    with tarfile.open(ROOT / "tests/released/0.2.0.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    assert_same_stamps(yaml.safe_load((tmp_path / f"{name}.yaml").read_text()))


def test_latex_tables(tmp_path):
    row = {"dataset": "[a_b] & 5%", "r": -1.234e-3, "sigma_r": 1e-3, "upper_95": None, "verdict": "limit"}
    latex.write_result(tmp_path / "r.tex", [row | {"a_lens": a_lens} for a_lens in (1, 0.4)])
    assert (tmp_path / "r.tex").read_text().splitlines()[5:7] == [
        r"{[}a\_b] \& 5\% & $-1.23$ & $1.00$ & -- & limit \\",
        r"\hline",
    ]
    tests = [(3, "EB", 110.04, 6, 1e-9), (3, "all", None, None, 0.25), (4, "EB", 1.0, 6, 0.9)]
    columns = ("realisation", "test", "chi2", "dof", "pte")
    write_table(tmp_path / "n.csv", columns, [dict(zip(columns, test, strict=True)) for test in tests])
    latex.write_null_tests(tmp_path / "n.tex", {"d": tmp_path / "n.csv"})
    assert (tmp_path / "n.tex").read_text().splitlines()[5:8] == [
        r"d & EB & $110.0$ & $6$ & $< 0.001$ \\",
        r"d & the worst of these, allowing for their number & -- & -- & $0.250$ \\",
        r"\hline",
    ]
