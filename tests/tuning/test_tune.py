"""`cmilc tune`, and the search behind it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import command, file_dataset, run_steps, small_config, store_of, summary_of, write_config

from cmilc_hpc.ilc import cleaning
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.io.records import Record
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stored import read_method
from cmilc_hpc.tuning import search
from cmilc_hpc.workflow.tune_command import tune


@pytest.mark.slow
def test_the_written_config_beats_the_fixed_methods_on_new_seeds(tmp_path):
    config = small_config(tmp_path, realisations=4, a_lens=[0.0, 1.0])
    config["datasets"]["small"]["instrument"] = "instrument.csv"
    write_config(tmp_path, config)
    result = command("cmilc", "tune", "config.yaml", "--out", "tuned.yaml", "--quiet", cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert re.search(r"on 2 held-out realisation.*\n.*a gain of \d+%.*\n.*Data likelihood", result.stdout)

    tuned = yaml.safe_load((tmp_path / "tuned.yaml").read_text())
    assert Path(tuned["outdir"]) == tmp_path / "results"
    tuned["datasets"]["small"]["sky"]["seed"] = 50
    tuned["methods"] += config["methods"]
    rows = [row for row in summary_of(tuned, tmp_path / "new") if row["a_lens"] == 0]
    means = {
        name: np.mean([row["delta_r"] for row in rows if row["method"] == name])
        for name in ("tuned", "NILC", "cMILC03")
    }
    assert means["tuned"] < 0.95 * min(means["NILC"], means["cMILC03"])


@pytest.mark.slow
def test_one_sky_of_files_without_splits_is_tuned_with_both_caveats(make_maps, tmp_path, capsys):
    config = {"datasets": {"mine": file_dataset(make_maps("litebird", "--nside", "16"))}, "methods": ["NILC"]}
    path = write_config(tmp_path, config | {"outdir": str(tmp_path / "out"), "needlets": {"peaks": [0]}})

    def run(config_path, target):
        work = yaml.safe_load(config_path.read_text())
        run_steps(work, work["outdir"], last=target)
        return 0

    assert tune(str(path), tmp_path / "tuned.yaml", run) == 0
    printed = capsys.readouterr().out
    assert "only one sky, so nothing was held out" in printed
    assert "no splits" in printed


@pytest.mark.slow
def test_an_interrupted_search_resumes_to_the_same_method(tmp_path, monkeypatch):
    config, improve, calls = small_config(tmp_path, sky={"nside": 16}), search.improve_scale, []

    def counted(*arguments):
        calls.append(arguments[2:4])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return improve(*arguments)

    whole = run_steps(config, tmp_path / "whole", last="tune")
    monkeypatch.setattr(search, "improve_scale", counted)
    with pytest.raises(KeyboardInterrupt):
        run_steps(config, tmp_path / "parts", last="tune")
    parts = run_steps(config, tmp_path / "parts", last="tune")
    assert len(calls) == 2 * search.PASSES + 1
    with Record(whole.output(Job("tune"))) as first, Record(parts.output(Job("tune"))) as second:
        assert read_method(first) == read_method(second)


def test_the_search_finds_a_known_minimum():
    def objective(method, _):
        fractions = dict.fromkeys(method[0].moments, 1.0) | dict(method[0].partial)
        wanted = {"dust": 1.0, "sync": 0.625}
        misses = sum((fractions.get(name, 0) - wanted.get(name, 0)) ** 2 for name in {*fractions, *wanted})
        return 0.01 + misses + (method[0].pivots.beta_dust - 1.63) ** 2

    method = (Constraints(),)
    for turn in range(search.PASSES):
        method = search.improve_scale(objective, method, 0, turn, [replace(Constraints(), moments=("tsz",))])
    assert (method[0].moments, method[0].partial) == (("dust",), (("sync", 0.625),))
    assert method[0].pivots.beta_dust == pytest.approx(1.63, abs=0.011)


def test_a_third_of_the_skies_are_held_out(tmp_path):
    assert store_of(small_config(tmp_path, realisations=6), tmp_path).plan.training_skies() == [
        ("small", n) for n in range(4)
    ]


@pytest.mark.parametrize("name", ["SO-SAT", " LiteBIRD"])
def test_a_built_in_instrument_may_be_spelt_as_in_any_run(name, tmp_path):
    config = {"datasets": {"a": {"instrument": name, "sky": {"nside": 16}}}, "outdir": str(tmp_path / "out")}
    assert tune(str(write_config(tmp_path, config)), tmp_path / "tuned.yaml", lambda *_: 7) == 7
    assert yaml.safe_load((tmp_path / "out/tune/search.yaml").read_text())["datasets"]["a"]["instrument"] == name


@pytest.mark.parametrize(("precision", "dtype"), [("single", np.float32), ("double", np.float64)])
def test_the_search_keeps_the_precision(precision, dtype, tmp_path, monkeypatch):
    seen, apply_weights = set(), cleaning.apply_weights

    def watched(resampler, weights, read, shape):
        seen.add(read(slice(0, 1)).dtype)
        return apply_weights(resampler, weights, read, shape)

    monkeypatch.setattr(cleaning, "apply_weights", watched)
    monkeypatch.setattr(search, "PASSES", 0)
    run_steps(small_config(tmp_path, sky={"nside": 16}, precision=precision), tmp_path / "out", last="tune")
    assert seen == {np.dtype(dtype)}
