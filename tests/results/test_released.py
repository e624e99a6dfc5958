"""A results folder of each release is taken up as it is."""

import tarfile

import pytest
import yaml
from support import ROOT, command, largest_shift, planned_jobs, rules_run, run_steps, small_config, store_of, summary_of

from cmilc_hpc import open_results
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.results import stamps
from cmilc_hpc.results.summary import read_summary

COMPUTED = ("*.h5", "maps/*.fits")


def unpacked(release, name, folder, monkeypatch):
    """Go into the folder of a release, and return one of its configs."""
    with tarfile.open(ROOT / f"tests/released/{release}.tar.xz") as tar:
        tar.extractall(folder, filter="data")
    monkeypatch.chdir(folder)
    return yaml.safe_load((folder / f"{name}.yaml").read_text())


@pytest.fixture
def config(tmp_path, monkeypatch):
    return unpacked("0.1.0", "config", tmp_path, monkeypatch)


@pytest.fixture(params=["config", "suites", "fields", "solvers"])
def of_second_release(request, tmp_path, monkeypatch):
    """A config of version 0.2.0, its outdir, and its rows that have an r."""
    config = unpacked("0.2.0", request.param, tmp_path, monkeypatch)
    outdir = config.get("outdir", "results")
    return config, outdir, fitted(read_summary(tmp_path / outdir / "summary.csv"))


def fitted(rows):
    return [row for row in rows if row["r"] is not None]


@pytest.mark.slow
def test_of_the_second_release_only_the_tables_are_made_again(of_second_release, tmp_path):
    config, outdir, rows = of_second_release
    reads_one_sky = any(not (each.sky or each.is_suite) for each in store_of(config, outdir).plan.datasets.values())
    expected = {"likelihood", "summary", *["checksums"] * reads_one_sky}
    assert {job.rule_name for job in planned_jobs(config, outdir)} == expected
    assert largest_shift(fitted(summary_of(config, outdir)), rows) < 0.01
    assert not planned_jobs(config, outdir)
    assert len(open_results(outdir).summary) >= len(rows)


@pytest.mark.slow
def test_a_fresh_run_gives_the_r_of_the_second_release(of_second_release):
    config, _, rows = of_second_release
    assert largest_shift(fitted(summary_of(config, "fresh")), rows) < 0.01


def with_r(path):
    """Return the rows that version 0.1.0 has too."""
    return [row for row in read_summary(path) if row["r"] is not None and row["likelihood"] != "marginal"]


def test_only_the_tables_are_made_again(config, tmp_path):
    results = tmp_path / "results"
    before = {path: path.read_bytes() for pattern in COMPUTED for path in results.rglob(pattern)}
    rows, warnings = with_r(results / "summary.csv"), read_manifest(results / "summary.csv")["warnings"]
    result = command("cmilc", "run", "config.yaml", "results/summary.csv", "--verbose", cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert rules_run(result.stdout) == {"checksums": 2, "trace": 1, "likelihood": 6, "summary": 1}
    assert before and all(path.read_bytes() == content for path, content in before.items())
    assert largest_shift(with_r(results / "summary.csv"), rows) < 0.01
    assert sorted(read_manifest(results / "summary.csv")["warnings"]) == sorted(warnings)


def test_a_notebook_opens_it_as_it_is(config, recwarn):
    results = open_results("results")
    row = next(row for row in results.summary if row["map"])
    assert results.map(row["method"], row["dataset"]).std() > 0
    assert len(results.table("bandpowers", row["dataset"])) > 0
    assert not recwarn.list


@pytest.mark.slow
def test_computing_it_afresh_gives_the_same_r(config, tmp_path):
    run_steps(config, "fresh")
    assert largest_shift(with_r(tmp_path / "fresh/summary.csv"), with_r(tmp_path / "results/summary.csv")) < 0.01


@pytest.mark.slow
def test_an_ensemble_without_the_zones_keeps_its_rows_and_says_how_to_get_the_new_ones(tmp_path, monkeypatch):
    config = small_config(tmp_path, sky={"nside": 16, "splits": True}, realisations=4, a_lens=[1])
    with monkeypatch.context() as patch:
        patch.setattr(Setup, "is_traced", False)
        run_steps(config, tmp_path / "out")
    (tmp_path / "out/small/summary.csv").unlink()
    assert {job.rule_name for job in planned_jobs(config, tmp_path / "out")} == {"likelihood", "summary"}
    assert {row["likelihood"] for row in summary_of(config, tmp_path / "out")} == {"residual", "data"}
    (warning,) = read_manifest(tmp_path / "out/summary.csv")["warnings"]
    assert "no `marginal` rows" in warning and f"delete {tmp_path / 'out/small'} " in warning


@pytest.mark.slow
def test_a_new_method_is_solved_from_its_needlets_and_checkpoints(config):
    config["methods"].append("cMILC01")
    assert {job.rule_name for job in planned_jobs(config, "results")} == {
        *("solve", "recombine", "trace", "without_sources", "ensemble", "checksums", "likelihood", "summary")
    }
    run_steps(config, "results")
    assert not planned_jobs(config, "results")
    fresh = fitted(summary_of(config, "fresh"))
    taken_up = read_summary(store_of(config, "results").plan.outdir / "summary.csv")
    assert largest_shift(fitted(taken_up), fresh) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dataset", "change", "rule"),
    [
        ("alm", {"columns": ["E", "B"]}, "transform"),
        ("alm", {"unit": "uK_CMB"}, "transform"),
        ("files", {"polarisation_convention": "COSMO"}, "transform"),
        ("sky", {"sky": {"nside": 8, "splits": True}}, "simulate"),
        ("many", {"sky": {"nside": 8, "model": "line_of_sight", "layers": 3}}, "ensemble"),
    ],
)
def test_what_was_made_with_other_settings_is_stale(config, dataset, change, rule):
    config["datasets"][dataset] |= change
    assert {job.wildcards["dataset"] for job in planned_jobs(config, "results") if job.rule_name == rule} == {dataset}


@pytest.mark.slow
def test_a_new_revision_of_the_results_outdates_it(config, monkeypatch):
    monkeypatch.setattr(stamps, "RESULTS_REVISION", stamps.RESULTS_REVISION + 1)
    assert "transform" in {job.rule_name for job in planned_jobs(config, "results")}
