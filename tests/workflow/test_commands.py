"""The commands, as a user types them."""

import re
import sys
import zipfile

import healpy as hp
import numpy as np
import pytest
from support import ROOT, command, rules_run, run_steps, small_config, write_config

from cmilc_hpc.common import CmilcError
from cmilc_hpc.results.summary import COLUMNS, read_summary

NO_HOME = {"HOME": "/proc/home", "XDG_CACHE_HOME": "/proc/cache", "XDG_CONFIG_HOME": ""}


@pytest.mark.slow
def test_snakemake_runs_a_users_config_in_place_of_the_default(tmp_path):
    outdir = tmp_path / "ré sults '$(touch x)' {n}"
    config = small_config(tmp_path, outdir=str(outdir))
    config["datasets"] = {"=my sky/1; ls": config["datasets"]["small"]}
    result = command("snakemake", "--cores", "2", "--configfile", write_config(tmp_path, config), cwd=ROOT)
    assert result.returncode == 0, result.stdout
    assert re.search(r"cMILC03 +[\d.]+ \+- [\d.]+", result.stdout)
    assert (outdir / "report.html").exists()
    assert (outdir / "summary.csv").read_text().splitlines()[0] == ",".join(COLUMNS)
    assert (outdir / "summary.csv").read_text().splitlines()[1].startswith("'=my sky")
    rows = read_summary(outdir / "summary.csv")
    assert {row["dataset"] for row in rows} == {"=my sky/1; ls"}
    assert len(rows) == 6
    values, header = hp.read_map(outdir / rows[0]["map"], h=True)
    assert hp.get_nside(values) == 32
    assert 0.01 < np.median(np.abs(values)) < 1
    assert {("TUNIT1", "uK_CMB"), ("COORDSYS", "G"), ("METHOD", "NILC")} <= set(header)


@pytest.mark.slow
def test_a_new_report_spares_the_users_own_files(tmp_path, blank_figures):
    (tmp_path / "out/figures").mkdir(parents=True)
    (tmp_path / "out/figures/mine.pdf").write_text("mine")
    config = small_config(tmp_path, sky={"splits": True})
    run_steps(config, tmp_path / "out", last="report")
    assert list((tmp_path / "out/small/sacc").rglob("*.fits"))
    config["datasets"]["small"]["sky"]["splits"] = False
    run_steps(config, tmp_path / "out", last="report")
    assert (tmp_path / "out/figures/mine.pdf").read_text() == "mine"
    assert not list((tmp_path / "out/small/sacc").rglob("*.fits"))
    assert not (tmp_path / "out/small/diagnostics.csv").exists()


def test_bins_that_the_mask_cannot_separate_are_refused(tmp_path):
    mask = hp.smoothing(1.0 * (hp.pix2vec(32, np.arange(12 * 32**2))[2] > 0.9), fwhm=0.2)
    hp.write_map(tmp_path / "mask.fits", np.maximum(mask, 0), coord="G", dtype=np.float32)
    config = small_config(tmp_path, spectra={"delta_ell": 1})
    config["datasets"]["small"]["mask"] = str(tmp_path / "mask.fits")
    with pytest.raises(CmilcError, match="Raise spectra.delta_ell"):
        run_steps(config, tmp_path / "out")


@pytest.mark.slow
def test_the_default_config_is_the_quick_one(tmp_path):
    result = command("snakemake", "-n", "--config", f"outdir={tmp_path}", cwd=ROOT)
    assert rules_run(result.stdout)["recombine"] == 26
    assert not list(tmp_path.iterdir())


def test_a_bad_config_stops_before_any_job_even_when_quiet(tmp_path):
    write_config(tmp_path, small_config(tmp_path, a_lense=[1]))
    result = command("cmilc", "run", "config.yaml", "--quiet", "all", cwd=tmp_path)
    assert result.returncode == 2
    assert "Did you mean 'a_lens'?" in result.stdout
    assert "Traceback" not in result.stdout
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_wheel_carries_the_workflow_and_needs_no_home(tmp_path):
    assert command(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT).returncode == 0
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    write_config(tmp_path, small_config(tmp_path, methods=["NILC"], a_lens=[1]))
    words = (sys.executable, "-m", "cmilc_hpc", "run", "config.yaml", "--profile", "local")
    result = command(*words, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"), **NO_HOME)
    assert result.returncode == 0, result.stdout
    assert "Traceback" not in result.stdout
    assert "site/cmilc_hpc/bundle/Snakefile" in next(tmp_path.glob(".snakemake/log/*.log")).read_text()
    assert (tmp_path / "site/snakemake_logger_plugin_cmilc/__init__.py").exists()
    assert (tmp_path / "results/report.html").exists()


@pytest.mark.slow
def test_plain_snakemake_needs_no_home_either(tmp_path):
    write_config(tmp_path, small_config(tmp_path))
    options = ("-c2", "-s", ROOT / "Snakefile", "--configfile", "config.yaml", "--until", "foregrounds")
    result = command("snakemake", *options, cwd=tmp_path, **NO_HOME)
    assert result.returncode == 0, result.stdout
    assert (tmp_path / "results/small/foregrounds.h5").exists()


@pytest.mark.slow
def test_a_working_folder_that_cannot_be_written_is_named(tmp_path):
    config = write_config(tmp_path, small_config(tmp_path, outdir=str(tmp_path / "results")))
    result = command("cmilc", "run", config, cwd="/proc")
    assert result.returncode == 2
    assert result.stdout.startswith("error: /proc cannot be written")


def test_a_job_starts_without_the_libraries_that_only_some_steps_need(tmp_path):
    heavy = {"astropy", "healpy", "matplotlib", "pydantic", "scipy", "snakemake"}
    script = f"import sys, cmilc_hpc.workflow.execute; print({heavy} & set(sys.modules))"
    assert command(sys.executable, "-c", script, cwd=tmp_path).stdout.strip() == "set()"
