"""What another config left in a results folder is named, and is removed only on request."""

import os
import shutil

import pytest
from support import command, planned_jobs, run_steps, small_config, write_config

from cmilc_hpc.cli import main
from cmilc_hpc.workflow import left_over


def files_in(folder):
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(path) for path in files if path.parts[0] not in ("logs", ".cmilc")}


@pytest.mark.slow
def test_cleaning_leaves_what_a_fresh_run_makes_and_the_users_own_files(tmp_path, capsys):
    config, outdir = small_config(tmp_path, sky={"nside": 16}, needlets={"peaks": [0, 10, 20]}), tmp_path / "my out"
    small = config["datasets"]["small"]
    run_steps(config | {"datasets": {"small": small, "gone": small, "many": small | {"realisations": 5}}}, outdir)
    config |= {"methods": ["NILC"], "lmax": 24, "needlets": {"peaks": [0, 12]}}
    config["datasets"]["many"] = small | {"realisations": 4}
    graph = run_steps(config, outdir)
    own = {"gone/notes.txt", "small/0000/spectra/mine.h5", "small/0000/maps/mine.fits"}
    for name in own:
        shutil.copy(outdir / ("small/0000/maps/NILC.fits" if "fits" in name else "summary.csv"), outdir / name)
    shutil.copytree(outdir / "gone", outdir / "tune")
    (outdir / "tune/logs").mkdir()
    own |= {f"tune/{name}" for name in files_in(outdir / "tune")}

    before = files_in(outdir)
    (warning,) = left_over.announce(graph)
    for words in ("the dataset gone", "the method cMILC03", "other realisations of many", f"cmilc clean '{outdir}'"):
        assert words in warning
    assert files_in(outdir) == before

    os.utime(outdir / "gone/mask.h5", (2e9, 2e9))  # It was written after the list.
    assert main(["clean", str(outdir)]) == 0
    run_steps(config, tmp_path / "fresh")
    assert files_in(outdir) == files_in(tmp_path / "fresh") | own | {"gone/mask.h5"}
    assert not (outdir / "gone/0000").exists()
    assert not planned_jobs(config, outdir)
    assert not left_over.announce(run_steps(config, tmp_path / "fresh"))
    assert main(["clean", str(tmp_path)]) == 2
    assert "not a results folder" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_names_what_its_command_line_left_over(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16}, needlets={"peaks": [0]})
    run_steps(config, tmp_path / "results")
    write_config(tmp_path, config)
    output = command("cmilc", "run", "config.yaml", "summary", "--config", "methods=[NILC]", cwd=tmp_path).stdout
    assert "those of the method cMILC03" in output
    assert "Removed 2 files" in command("cmilc", "clean", "results", cwd=tmp_path).stdout
    assert [path.name for path in (tmp_path / "results/small/0000/maps").iterdir()] == ["NILC.fits"]
