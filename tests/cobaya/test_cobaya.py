"""The likelihood for Cobaya gives our own posterior."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from support import run_steps, small_config

from cmilc_hpc.io.tables import read_table

NUMBERS = ("r", "sigma_r", "lensing_left", "sigma_lensing_left", "residual", "sigma_residual", "posterior")


def cobaya_model(file, sampled=(), **options):
    params = {name: {"prior": {"min": -5, "max": 5}} for name in ("r", *sampled)}
    return get_model({"likelihood": {"cmilc_hpc.cobaya.Marginal": {"file": str(file), **options}}, "params": params})


@pytest.mark.parametrize("marginalise", [False, True])
def test_cobaya_gives_our_posterior(tmp_path, marginalise):
    config = small_config(tmp_path, sky={"splits": True, "lensing_template": True}, methods=["NILC"], a_lens=[1, 0.4])
    run_steps(config | {"data_likelihood": {"marginalise_lensing": marginalise}}, tmp_path / "out")
    folder = tmp_path / "out/small"
    curve = [row for row in read_table(folder / "marginal_posteriors.csv", NUMBERS) if row["a_lens"] == "0.4"][:200:40]
    fit, file = read_table(folder / "marginal.csv", NUMBERS)[1], folder / "marginal/0000/NILC.h5"
    ours = np.array([row["posterior"] for row in curve])

    model = cobaya_model(file, a_lens=0.4)
    theirs = np.exp([model.loglike([row["r"]], return_derived=False) for row in curve])
    assert theirs / theirs[0] == pytest.approx(ours / ours[0], rel=1e-6)

    model, residuals = cobaya_model(file, ["residual_bb"], a_lens=0.4), np.linspace(-9, 9, 19) * fit["sigma_residual"]
    grid = [
        [model.loglike([row["r"], fit["residual"] + one], return_derived=False) for one in residuals] for row in curve
    ]
    assert np.exp(grid).sum(axis=1) / np.exp(grid)[0].sum() == pytest.approx(ours / ours[0], rel=1e-3)

    for path, options, message in (
        (file, {}, r"levels \[1.0, 0.4\]. Set `a_lens`"),
        (folder / "mask.h5", {}, "no likelihood"),
    ):
        with pytest.raises(LoggedError, match=message):
            cobaya_model(path, **options)
