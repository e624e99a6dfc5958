"""Snakemake's options mean to us what they mean to it."""

import numpy as np
import pytest
from snakemake.cli import get_argument_parser
from support import ROOT, command, planned_jobs, rules_run, small_config, write_config

from cmilc_hpc.cli import SPEECH_OPTIONS
from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow.options import NO_JOBS, Options
from cmilc_hpc.workflow.sizing.site import Site


@pytest.mark.parametrize(
    ("line", "runs_jobs", "executor", "forces"),
    [
        ("-nc1", False, "local", False),
        ("-Fnj4", False, "local", True),
        ("--dry-r -eslurm", False, "slurm", False),
        ("--exec slurm -kRsolve", True, "slurm", True),
        ("--executor=dryrun", False, "dryrun", False),
        ("--rulegr", False, "local", False),
        ("--report x.html", False, "local", False),
        ("--report x.html --report-after-run", True, "local", False),
        ("-c1 -- -n", True, "local", False),
    ],
)
def test_every_spelling_is_understood(line, runs_jobs, executor, forces):
    options = Options(line.split())
    assert (options.runs_jobs, options.executor, options.forces) == (runs_jobs, executor, forces)


def test_snakemake_has_every_option_that_we_name():
    named = {*NO_JOBS, *SPEECH_OPTIONS, "slurm_array_jobs", "slurm_qos", "slurm_reservation", "touch", "until"}
    assert named <= set(vars(get_argument_parser().parse_args([])))


def test_another_programs_words_give_the_defaults_in_silence(capsys):
    options = Options(["--no-such-option"])
    assert (options.understood, options.runs_jobs, options.within_job) == (False, True, False)
    assert capsys.readouterr() == ("", "")


def test_a_relative_profile_is_found_after_snakemake_has_changed_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PWD", str(ROOT))
    options = Options(["--profile", "profiles/slurm", "-d", str(tmp_path), "--set-resources", "solve:mpi='mpirun -x'"])
    assert (options.executor, options.folder) == ("slurm", ROOT)
    assert Site.of(options, 1).choice("solve", "mpi") == "mpirun -x"


def test_job_arrays_are_refused():
    with pytest.raises(CmilcError, match="the same job"):
        Site.of(Options(["-eslurm", "--slurm-array-jobs", "solve"]), 1)


@pytest.mark.slow
def test_a_dry_run_in_short_options_shows_its_jobs(tmp_path):
    write_config(tmp_path, small_config(tmp_path))
    assert rules_run(command("cmilc", "run", "config.yaml", "-nc1", cwd=tmp_path).stdout)["transform"] == 6


def test_a_first_run_finds_inputs_with_odd_paths_beside_an_odd_outdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = small_config(tmp_path)
    (tmp_path / "my maps").mkdir()
    for freq in (30, 60, 100, 150, 220, 340):
        np.save(tmp_path / f"my maps/{freq}.npy", np.ones((2, 12 * 32**2)))
    del config["datasets"]["small"]["sky"]
    config["datasets"]["small"] |= {"maps": {"total": "my maps/{name}.npy"}, "unit": "uK_CMB", "ordering": "RING"}
    assert [job.rule_name for job in planned_jobs(config, "my results")].count("transform") == 6
