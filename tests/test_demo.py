"""The claim of config/demo.yaml, on realisations other than the one that `make run` shows."""

from statistics import fmean

import yaml
from support import ROOT, summary_of

from cmilc_hpc.results.summary import grouped, short_table


def test_nilc_finds_a_false_r_on_the_demos_sky_and_cmilc06_does_not(tmp_path):
    config = yaml.safe_load((ROOT / "config/demo.yaml").read_text())
    config["datasets"]["litebird"]["realisations"] = {"first": 1, "count": 4}
    rows = summary_of({**config, "outputs": {"ensemble_maps": 0}}, tmp_path)
    assert len(short_table(rows).splitlines()) < 30
    fits = grouped(rows, "method", "likelihood", "a_lens")

    def mean(column, *fit):
        return fmean(row[column] for row in fits[fit])

    for likelihood in ("marginal", "data", "residual"):
        nilc, cmilc = ("NILC_masked", likelihood, 0.4), ("cMILC06_masked", likelihood, 0.4)
        assert all(row["r"] > 4 * row["sigma_r"] for row in fits[nilc])
        assert 0.003 < mean("r", *nilc) < 0.005
        assert abs(mean("r", *cmilc)) < mean("sigma_r", *cmilc)  # Twice the error of a mean of four.
        assert mean("delta_r", *cmilc) < mean("r", *nilc) - 2 * mean("sigma_r", *nilc)
        assert mean("sigma_r", *cmilc) < 0.9 * mean("sigma_r", "cMILC06_masked", likelihood, 1.0)
