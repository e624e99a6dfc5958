"""The claim of config/demo.yaml, on realisations other than the one that `make run` shows."""

from statistics import fmean

import pytest
import yaml
from support import ROOT, summary_of

from cmilc_hpc.results.summary import grouped, short_table
from cmilc_hpc.results.verdict import read_result


@pytest.mark.slow
def test_nilc_finds_a_false_r_on_the_demos_sky_and_cmilc06_and_robust_do_not(tmp_path):
    config = yaml.safe_load((ROOT / "config/demo.yaml").read_text())
    config["datasets"]["litebird"]["realisations"] = {"first": 1, "count": 4}
    rows = summary_of({**config, "outputs": {"ensemble_maps": 0}}, tmp_path)
    assert len(short_table(rows).splitlines()) < 30
    fits = grouped(rows, "method", "likelihood", "a_lens")

    def mean(column, *fit):
        return fmean(row[column] for row in fits[fit])

    for a_lens in (0.4, 1.0):
        assert abs(mean("r", "robust", "robust", a_lens)) < 1.5 * mean("sigma_r", "robust", "robust", a_lens)
    assert {row["verdict"] for row in read_result(tmp_path / "result.csv")} == {"limit"}
    # The means are those of docs/validation.md#the-demo. A sigma_r is twice the error of a mean of four.
    for likelihood, expected in (("marginal", 3.6e-3), ("data", 3.4e-3), ("residual", 2.8e-3)):
        nilc, cmilc = ("NILC", likelihood, 0.4), ("cMILC06", likelihood, 0.4)
        assert all(row["status"] == "biased" for row in fits[nilc])
        assert abs(mean("r", *nilc) - expected) < mean("sigma_r", *nilc)
        assert abs(mean("r", *cmilc)) < mean("sigma_r", *cmilc)
        assert mean("delta_r", *cmilc) < mean("r", *nilc) - 2 * mean("sigma_r", *nilc)
        assert mean("sigma_r", *cmilc) < 0.9 * mean("sigma_r", "cMILC06", likelihood, 1.0)
