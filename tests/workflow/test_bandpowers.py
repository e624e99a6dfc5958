"""Whole runs on the channels' spectra: made here, real, published simulations, and those of our own maps."""

import runpy

import numpy as np
import pytest
import sacc
import yaml
from channel_files import Sky, as_sacc, write_suite
from support import ROOT, command, planned_jobs, run_steps, small_config, summary_of, write_config

from cmilc_hpc import CmilcError, open_results
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.results.verdict import read_result

SKY = Sky(r=0.1, freq_ghz=(39, 93, 145, 280))
METHODS = ["NILC", {"name": "both", "cross": ["NILC", "cMILC03"]}, "robust"]


def config_of(dataset, **more):
    return {"datasets": {"d": dataset}, "methods": METHODS, "a_lens": 1, **more}


@pytest.mark.usefixtures("blank_figures")
def test_a_suite_is_fitted_and_a_bad_file_fails_alone_until_it_is_mended(tmp_path):
    config, out = config_of(write_suite(tmp_path, SKY, 3)), tmp_path / "out"
    (tmp_path / "signal_1.fits").write_text("cut")
    run_steps(config, out, "report")
    rows = read_summary(out / "summary.csv")
    assert [row["likelihood"] for row in rows] == 3 * ["data", "data", "robust"]
    assert all("signal_1.fits" in row["note"] and row["status"] == "failed" for row in rows[3:6])
    assert all(abs(row["r"] - SKY.r) < 3 * row["sigma_r"] for row in rows[:3] + rows[6:])
    assert [row["verdict"] for row in read_result(out / "result.csv")] == ["detection", "untrusted", "detection"]
    assert "signal_2.fits" in (out / "provenance/inputs.csv").read_text()
    assert "The cleaned bandpowers" in (out / "report.html").read_text()
    with pytest.raises(CmilcError, match="dataset of `bandpowers`"):
        open_results(out).map("NILC")
    assert not planned_jobs(config, out)
    write_suite(tmp_path, SKY, 2)
    assert all(row["r"] for row in summary_of(config, out))


def test_a_covariance_that_is_not_positive_fails_with_a_cure(tmp_path):
    file = as_sacc(SKY, SKY.mean())
    file.covariance.covmat[:] = np.outer(*2 * [file.covariance.covmat.diagonal() ** 0.5])
    file.save_fits(str(tmp_path / "cells.fits"))
    (row,) = summary_of(config_of({"bandpowers": str(tmp_path / "cells.fits")}, methods=["robust"]), tmp_path)
    assert row["status"] == "failed" and "more simulations" in row["note"]


def test_a_wrong_gain_is_untrusted(tmp_path):
    sky, gains = Sky(), np.array([1, 1, 1, 1.3, 1, 1])
    as_sacc(sky, sky.spectra(sky.signal * np.outer(gains, gains))).save_fits(str(tmp_path / "cells.fits"))
    run_steps({"datasets": {"d": {"bandpowers": str(tmp_path / "cells.fits")}}}, tmp_path)
    row = read_result(tmp_path / "result.csv")[0]
    assert row["verdict"] == "untrusted" and "failed: the foregrounds' model" in row["note"]


@pytest.mark.usefixtures("blank_figures")
def test_variations_leave_channels_out_and_blind_removes_every_r(tmp_path):
    config, out = config_of(write_suite(tmp_path, SKY) | {"vary": {"leave_out": [[], ["f145"]]}}), tmp_path / "out"
    run_steps(config, out, "report")
    whole, fewer = read_result(out / "result.csv")
    assert [row["dataset"] for row in read_table(out / "variations.csv")] == [whole["dataset"], fewer["dataset"]]
    assert fewer["sigma_r"] > whole["sigma_r"]
    secrets = [
        read_table(out / "d_none" / name)[0][key] for name, key in (("result.csv", "r"), ("bandpowers.csv", "cross"))
    ]
    run_steps(config | {"blind": True}, out, "report")
    shown = read_result(out / "result.csv")[0]
    assert (shown["r"], shown["sigma_r"], shown["verdict"]) == (None, whole["sigma_r"], "blind")
    texts = [path.read_text() for suffix in ("csv", "html", "tex", "json") for path in out.rglob(f"*.{suffix}")]
    assert not [secret for secret in secrets for text in texts if secret in text]
    assert [path.name for path in out.glob("figures/d*/*") if path.stem in ("r", "result", "bandpowers")] == []


@pytest.mark.slow
def test_two_ranks_give_the_rows_of_one(tmp_path):
    dataset = write_suite(tmp_path, Sky(freq_ghz=(93, 145, 280)), 3) | {"realisations": 40}
    for number in range(3, 40):
        (tmp_path / f"signal_{number}.fits").symlink_to(f"signal_{number % 3}.fits")
    config = config_of(dataset, methods=["NILC"], outdir="out")
    result = command("cmilc", "run", write_config(tmp_path, config), "--cores", 2, "summary", cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert "2 ranks" in (tmp_path / "out/logs/fit_bandpowers/d.log").read_text()
    alone = summary_of(config_of(dataset | {"realisations": 3}, methods=["NILC"]), tmp_path / "alone")
    shared_out = [row["r"] for row in read_summary(tmp_path / "out/summary.csv")]
    assert shared_out == pytest.approx([alone[number % 3]["r"] for number in range(40)])


def test_the_real_spectra_give_the_published_r_once_the_dust_is_nulled(shared, tmp_path):
    (tmp_path / "data").symlink_to(shared / "data/spectra")
    config = yaml.safe_load((ROOT / "config/bkplanck.yaml").read_text().replace("data/", f"{tmp_path}/data/"))
    rows = {row["method"]: row for row in summary_of(config, tmp_path / "out")}
    assert rows["NILC"]["r"] > 4 * rows["NILC"]["sigma_r"]
    assert abs(rows["cross"]["r"] - 0.048) < 0.015 and 0.028 < rows["cross"]["sigma_r"] < 0.040
    assert abs(rows["robust"]["r"] - 0.048) < 0.5 * rows["robust"]["sigma_r"] < 0.02
    assert read_result(tmp_path / "out/result.csv")[0]["verdict"] == "limit"


@pytest.mark.slow
def test_robust_is_unbiased_on_the_simons_observatorys_simulations(shared, tmp_path):
    runpy.run_path(shared / "tools/make_sacc.py")["write"](shared / "data/spectra/so_d1s1.npz", tmp_path, 30)
    dataset = {"bandpowers": str(tmp_path / "signal_{realisation:03d}.fits"), "realisations": 30}
    rows = summary_of(config_of(dataset, methods=["robust"], data_likelihood={"marginalise_lensing": True}), tmp_path)
    pulls = [row["r"] / row["sigma_r"] for row in rows]
    assert abs(np.mean(pulls)) < 0.5 and 0.6 < np.std(pulls) < 1.3
    assert max(row["sigma_r"] for row in rows) < 6e-3


@pytest.mark.slow
def test_our_own_spectra_read_back_give_the_r_of_the_maps(tmp_path):
    sky = {"splits": True, "r": 0.03, "beta_dust": [1.5, 0], "temp_dust_k": [20, 0], "beta_sync": [-3, 0]}
    outputs = {"channel_spectra": True, "ensemble_maps": 3}
    config = small_config(tmp_path, sky=sky, realisations=3, needlets={"shape": "harmonic"}, a_lens=1, outputs=outputs)
    of_maps = [row for row in summary_of(config, tmp_path / "maps") if row["likelihood"] == "data"]
    listed = read_table(tmp_path / "maps/small/channel_spectra.csv")[0]
    files = {part: str(tmp_path / "maps/small" / listed[part]) for part in ("signal", "noise", "fiducial")}
    patterns = {part: files[part].replace("/0000/", "/{realisation:04d}/") for part in ("signal", "noise")}
    dataset = {"bandpowers": patterns, "realisations": 3}
    of_spectra = summary_of(config_of(dataset, methods=config["methods"]), tmp_path / "spectra")
    for ours, theirs in zip(of_spectra, of_maps, strict=True):
        assert abs(ours["r"] - theirs["r"]) < 0.7 * theirs["sigma_r"] < 0.15 * sky["r"]
    signal, noise, fiducial = map(sacc.Sacc.load_fits, files.values())
    assert set(signal.get_data_types()) == {"cl_ee", "cl_eb", "cl_be", "cl_bb"}
    assert len(signal.mean) == len(noise.mean) == len(fiducial.mean) == len(signal.covariance.covmat)
    for kind in ("cl_ee", "cl_bb"):
        rows = noise.indices(kind, ("100", "100"))
        window = noise.get_bandpower_windows(rows)
        white = np.radians(3 / 60) ** 2 * np.exp((window.values * np.radians(25 / 60)) ** 2 / (8 * np.log(2)))
        assert np.mean(noise.mean[rows] / (white @ window.weight)) == pytest.approx(1, abs=0.15)
