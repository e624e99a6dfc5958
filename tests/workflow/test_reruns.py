"""What runs again after each kind of change, damage and failure."""

import os
import shutil
import signal
import subprocess
import time

import h5py
import pytest
from support import (
    ENVIRONMENT,
    SMALL_INSTRUMENT,
    command,
    file_dataset,
    largest_shift,
    planned_jobs,
    rules_run,
    run_steps,
    small_config,
    store_of,
    summary_of,
    write_config,
)

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.records import FORMAT_VERSION
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Parameters
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow import state
from cmilc_hpc.workflow.lock import locked
from cmilc_hpc.workflow.steps import ensemble

TABLES = {"likelihood": 1, "summary": 1}


def pending(store, last):
    return [job for job in state.pending(store) if store.jobs.index(job) <= store.jobs.index(last)]


def run(folder, config, *options, status=0):
    write_config(folder, config)
    result = command("cmilc", "run", "config.yaml", "results/summary.csv", "--verbose", *options, cwd=folder)
    assert result.returncode == status, result.stdout
    assert "Traceback" not in result.stdout
    return result.stdout


@pytest.mark.slow
def test_each_change_of_setting_reruns_just_what_depends_on_it(tmp_path):
    config = small_config(tmp_path)
    sky = {"simulate": 6, "transform": 6, "solve": 2, "recombine": 2}
    assert rules_run(run(tmp_path, config)) == {"foregrounds": 1, "mask": 1, **sky, **TABLES}
    again = run(tmp_path, config)
    assert not rules_run(again)
    assert "cMILC03" in again

    config["a_lens"] = [1.0, 0.7]
    assert rules_run(run(tmp_path, config)) == TABLES
    config["methods"].append("cMILC06")
    assert rules_run(run(tmp_path, config)) == {"solve": 2, "recombine": 1, **TABLES}
    config["spectra"] = {"delta_ell": 10}
    assert rules_run(run(tmp_path, config)) == {"mask": 1, "recombine": 3, **TABLES}
    config["pivots"] = {"beta_dust": 1.6}
    assert rules_run(run(tmp_path, config))["transform"] == 0
    config["datasets"]["small"]["realisations"] = 2
    assert rules_run(run(tmp_path, config)) == {**sky, "recombine": 3, **TABLES}

    fresh = summary_of(config, tmp_path / "fresh")
    assert largest_shift(read_summary(tmp_path / "results/summary.csv"), fresh) < 1e-7


@pytest.mark.slow
def test_a_replaced_input_reruns_its_channel_even_if_it_is_older(make_maps, tmp_path):
    maps = shutil.copytree(make_maps("litebird", "--nside", "16"), tmp_path / "maps")
    config = {"datasets": {"mine": file_dataset(maps)}, "methods": ["NILC"], "needlets": {"peaks": [0, 20]}}
    run(tmp_path, config)
    before = read_summary(tmp_path / "results/summary.csv")
    shutil.copy(make_maps("litebird", "--nside", "16", "--seed", "2") / "noise_140.fits", maps)
    os.utime(maps / "noise_140.fits", (0, 0))
    shutil.rmtree(tmp_path / ".snakemake")
    expected = {"transform": 1, "screen": 1, "without_sources": 1, "mask": 1, "solve": 2, "recombine": 1, **TABLES}
    assert rules_run(run(tmp_path, config)) == expected | {"checksums": 1}
    assert largest_shift(read_summary(tmp_path / "results/summary.csv"), before) > 1e-4


@pytest.mark.slow
def test_an_ensemble_matches_single_skies_and_grows_by_the_new_realisations_alone(tmp_path):
    config = small_config(tmp_path, realisations=3, sky={"splits": True})
    alone = summary_of(config, tmp_path / "alone")
    config["parallel"] = {"ensemble_from": 1, "batch": 2}
    assert rules_run(run(tmp_path, config)) == {"foregrounds": 1, "mask": 1, "ensemble": 2, **TABLES}
    rows = read_summary(tmp_path / "results/summary.csv")
    assert largest_shift(rows, alone) < 1e-5
    assert {row["realisation"] for row in rows if row["map"]} == {"0"}
    assert not list((tmp_path / "results").rglob("needlets"))

    config["datasets"]["small"]["realisations"] = 5
    output = run(tmp_path, config)
    assert rules_run(output) == {"ensemble": 2, **TABLES}
    assert [n for n in range(5) if f"done: small, realisation {n}" in output] == [3, 4]


@pytest.mark.slow
@pytest.mark.parametrize("as_released", [False, True])
def test_a_channel_that_joins_more_scales_is_transformed_again(tmp_path, monkeypatch, as_released):
    """Under the weights of a dataset whose beam is wide, the channel is left out of the last scale."""
    config = small_config(tmp_path, sky={"nside": 64}, methods=["NILC"], needlets={"peaks": [0, 30, 100]})
    (tmp_path / "wide.csv").write_text(SMALL_INSTRUMENT.replace("30,40,", "30,400,"))
    own = config["datasets"]["small"]
    config["datasets"] = {
        "wide": own | {"instrument": str(tmp_path / "wide.csv")},
        "small": own | {"weights_from": "wide"},
    }
    with monkeypatch.context() as patch:
        if as_released:
            patch.setattr(Parameters, "digest", Parameters.released_digest)
        run_steps(config, tmp_path / "out")
    config["datasets"]["small"] = own
    assert "30" in {job.wildcards.get("channel") for job in planned_jobs(config, tmp_path / "out")}
    assert largest_shift(summary_of(config, tmp_path / "out"), summary_of(config, tmp_path / "fresh")) < 1e-7


@pytest.mark.slow
def test_one_failed_realisation_spares_the_others(tmp_path, monkeypatch):
    config, finish = small_config(tmp_path, realisations=4), ensemble.finish

    def fail_on_1(step, skies, realisation):
        if realisation == 1:
            raise MemoryError
        finish(step, skies, realisation)

    with monkeypatch.context() as patch:
        patch.setattr(ensemble, "finish", fail_on_1)
        with pytest.raises(CmilcError, match="realisation 1: out of memory"):
            run_steps(config, tmp_path / "results")
    write_config(tmp_path, config)
    assert "3 of 4 realisations done" in command("cmilc", "status", "config.yaml", cwd=tmp_path).stdout
    assert run(tmp_path, config).count("done: small, realisation") == 1


@pytest.mark.slow
def test_dropped_needlets_are_deleted_and_not_missed(tmp_path):
    config = small_config(tmp_path, outputs={"keep_needlets": False})
    run(tmp_path, config)
    assert {path.parent.name for path in (tmp_path / "results").rglob("*.h5")} == {"small", "spectra"}
    config["a_lens"] = [0.5]
    assert rules_run(run(tmp_path, config)) == TABLES


def flip_bits(path, name):
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as stream:
        stream.seek(offset + 40)
        stream.write(b"\x13\x37")


@pytest.mark.slow
def test_damaged_files_are_never_read_as_data(tmp_path):
    config = small_config(tmp_path)
    run_steps(config, tmp_path / "results")
    config["methods"].append("cMILC06")
    good = summary_of(config, tmp_path / "fresh")
    needlets = tmp_path / "results/small/0000/needlets"
    os.truncate(needlets / "60.h5", 5000)
    flip_bits(needlets / "100.h5", "needlets/total/1")
    output = run(tmp_path, config, status=1)
    assert "100.h5 is damaged" in output
    assert "transform (small, realisation 0, 60)" not in output
    assert rules_run(run(tmp_path, config))["transform"] == 1
    assert read_summary(tmp_path / "results/summary.csv") == good


@pytest.mark.parametrize(
    ("victim", "rule"),
    [("small/0000/maps/NILC.fits", "recombine"), ("small/bandpowers.csv", "likelihood"), ("summary.csv", "summary")],
)
def test_a_truncated_result_is_remade(tmp_path, victim, rule):
    store = run_steps(small_config(tmp_path), tmp_path / "results")
    assert not pending(store, Job("summary"))
    os.truncate(tmp_path / "results" / victim, (tmp_path / "results" / victim).stat().st_size // 2)
    assert [job.rule for job in pending(store, Job("summary"))] == [rule]


def test_files_say_what_made_them_and_a_later_format_is_not_overwritten(tmp_path):
    config = small_config(tmp_path)
    store = run_steps(config, tmp_path / "results")
    paths = list((tmp_path / "results").rglob("*.h5"))
    assert len(paths) == 18
    for path in paths:
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == FORMAT_VERSION
            assert b'"beta_dust": [1.54, 0.04]' in file.attrs["provenance"]
    with h5py.File(paths[0], "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(CmilcError, match="from a later cmilc-hpc"):
        pending(store, Job("summary"))


@pytest.mark.slow
def test_a_failed_method_and_a_broken_dataset_spare_the_rest(make_maps, tmp_path):
    maps = shutil.copytree(make_maps("litebird", "--nside", "16"), tmp_path / "maps")
    shutil.copy(maps / "total_040.fits", maps / "total_050.fits")
    config = small_config(tmp_path)
    config["datasets"]["broken"] = file_dataset(maps)
    config["methods"].append({"name": "frozen", "moments": ["dust"], "pivots": {"temp_dust_k": 1e-4}})
    output = run(tmp_path, config, "--quiet", "all", status=1)
    for expected in ("failed: screen (broken)", "total_050.fits", "logs/screen/broken.log", "method frozen of small"):
        assert expected in output
    rows = read_summary(tmp_path / "results/summary.csv")
    assert {(row["dataset"], row["method"]) for row in rows if row["r"]} == {("small", "NILC"), ("small", "cMILC03")}
    assert {row["status"] for row in rows if not row["r"]} == {"failed"}
    status = command("cmilc", "status", "config.yaml", cwd=tmp_path).stdout
    assert ["screen", "0", "1", "0"] in [line.split() for line in status.splitlines()]

    del config["datasets"]["broken"]
    assert rules_run(run(tmp_path, config, status=1)) == {"summary": 1}
    assert "method frozen of small" in run(tmp_path, config, status=1)


@pytest.mark.slow
def test_a_killed_run_finishes_with_the_same_numbers(tmp_path):
    config = small_config(tmp_path, realisations=3)
    run_steps(config, tmp_path / "whole")
    write_config(tmp_path, config)
    words = ["cmilc", "run", "config.yaml", "results/summary.csv"]
    for moment in ("simulated/*.h5", "needlets/*.h5", "scales/*.h5", "maps/*.fits"):
        with subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT, start_new_session=True) as process:
            while process.poll() is None and not list(tmp_path.glob(f"results/small/*/{moment}")):
                time.sleep(0.002)
            os.killpg(process.pid, signal.SIGKILL)
        assert process.returncode == -signal.SIGKILL
    assert "foregrounds" not in rules_run(run(tmp_path, config))
    assert (tmp_path / "results/summary.csv").read_bytes() == (tmp_path / "whole/summary.csv").read_bytes()
    assert not list(tmp_path.rglob("*partial"))


@pytest.mark.slow
def test_a_second_run_is_refused_beside_a_live_one(tmp_path):
    config = small_config(tmp_path)
    with locked(tmp_path / "results"):
        assert f"another run (process {os.getpid()}" in run(tmp_path, config, status=2)
    assert pending(store_of(config, tmp_path / "results"), Job("summary"))


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_same_command_then_finishes(tmp_path, namespaces):
    config = small_config(tmp_path)
    run_steps(config, tmp_path / "whole")
    write_config(tmp_path, config)
    script = """
        mkdir results && mount -t tmpfs -o size=3m disk results
        cmilc run config.yaml results/summary.csv --quiet all; echo "first status $?"
        mount -o remount,size=50m results
        cmilc run config.yaml results/summary.csv --quiet all && cmp results/summary.csv whole/summary.csv
    """
    result = command("unshare", "--mount", "bash", "-c", script, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert "first status 1" in result.stdout
    assert "No space left on device" in result.stdout
    assert "Traceback" not in result.stdout


@pytest.mark.slow
def test_a_dataset_whose_tables_cannot_be_written_hides_no_other(tmp_path):
    config = small_config(tmp_path)
    config["datasets"]["bad"] = config["datasets"]["small"]
    run_steps(config, tmp_path / "results")
    (tmp_path / "results/bad/bandpowers.csv").unlink()
    (tmp_path / "results/bad/bandpowers.csv/in the way").mkdir(parents=True)
    config["a_lens"] = [0.5]
    assert "failed: likelihood (bad)" in run(tmp_path, config, status=1)
    rows = read_summary(tmp_path / "results/summary.csv")
    assert {(row["dataset"], row["status"] == "failed") for row in rows} == {("small", False), ("bad", True)}
