"""A blind run shows the same whatever r is, and removing the key cleans nothing again."""

import re

import pytest
from support import planned_jobs, run_steps, small_config

from cmilc_hpc import open_results
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood.base import Fit, Test
from cmilc_hpc.results import blind, verdict
from cmilc_hpc.results.summary import IMPOSSIBLE, read_summary

LARGE_R = 0.05


def config_of(folder, r, **more):
    sky = {"nside": 32, "splits": True, "r": r}
    return small_config(folder, sky=sky, methods=["robust", "NILC"], a_lens=[1], **more)


def test_what_is_not_listed_is_hidden():
    row = {"realisation": 0, "chi2": 3.0, "r": 0.1, "new_column": 0.1}
    tables = blind.blinded({"robust.csv": [row], "new_table.csv": [row], "null_tests.csv": [{"pte": 0.5}]})
    assert {name: [value for row in rows for value in row.values() if value] for name, rows in tables.items()} == {
        "robust.csv": [3.0],
        "null_tests.csv": [0.5],
    }


@pytest.mark.parametrize(("passed", "expected"), [(True, "blind"), (False, "untrusted")])
def test_the_verdict_does_not_follow_r(passed, expected):
    def shown(r, *tests):
        fit = Fit(r, 0.001 + abs(r) / 10, abs(r) + 0.002, sigma_r_at_zero=0.001)
        cells = verdict.result_cells(fit, "", [Test("the splits", "p = 0.1", passed), *tests])
        return list(blind.blinded({"result.csv": [cells]})["result.csv"])

    assert shown(0) == shown(0.1) == shown(-1, Test("the size of r", IMPOSSIBLE, passed=False))
    assert (shown(0)[0]["verdict"], shown(0)[0]["sigma_r"]) == (expected, 0.001)


@pytest.mark.slow
def test_a_blind_run_gives_no_r_away(tmp_path):
    outdir, config = tmp_path / "large", config_of(tmp_path, LARGE_R)
    run_steps(config, outdir)
    seen = read_summary(outdir / "summary.csv")
    assert verdict.read_result(outdir / "result.csv")[0]["verdict"] == "detection"
    assert list(outdir.glob("small/sacc/*/*")) and list(outdir.glob("small/robust/*/*"))

    run_steps(config | {"blind": True}, outdir, "report")
    run_steps(config_of(tmp_path, 0, blind=True), tmp_path / "zero")
    hidden, zero = (read_summary(folder / "summary.csv") for folder in (outdir, tmp_path / "zero"))
    for unblind, row, other in zip(seen, hidden, zero, strict=True):
        assert row["r"] is row["delta_r"] is row["upper_95"] is None and row["status"] == "ok"
        if row["likelihood"] != "residual":  # What is left is the tensors' chance correlation with the rest of the sky.
            assert abs(row["sigma_r"] - other["sigma_r"]) < (unblind["sigma_r"] - other["sigma_r"]) / 3
    assert not [path for name in ("sacc", "robust", "marginal") for path in outdir.glob(f"small/{name}/*/*")]
    filled = {name for path in outdir.glob("small/*.csv") for row in read_table(path) for name in row if row[name]}
    assert {"pte", "mask_shift"} <= filled and not {"r", "cross", "total", "measured", "lensing", "posterior"} & filled
    results = open_results(outdir)
    harmless = {"small/weights", "small/local_pivots", "small/null_tests", "moments", "needlets", "cost"}
    assert set(results.figures) <= harmless
    page = re.sub(r'src="[^"]*"', "", (outdir / "report.html").read_text())
    for text in (str(results), page):
        assert "blind +- " in text and not re.search(f"detection|NILC alone|at 95%|r = {LARGE_R}", text)

    assert {job.rule_name for job in planned_jobs(config, outdir)} == {"likelihood", "summary"}
