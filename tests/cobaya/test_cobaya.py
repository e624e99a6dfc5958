"""The likelihood for Cobaya gives our own posterior."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.theory import Theory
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


def test_cobaya_samples_the_result_and_a_theory_still_gets_r(tmp_path):
    config = {"datasets": {"d": {"instrument": "litebird", "sky": {"nside": 16, "splits": True}}}, "a_lens": [1]}
    run_steps(config | {"methods": ["robust"]}, tmp_path)
    curve = read_table(tmp_path / "d/robust_posteriors.csv", ["r", "posterior"])[:200:40]
    given = []

    class Boltzmann(Theory):
        """Like a Boltzmann code, it takes whichever parameters no other component has claimed."""

        def get_allow_agnostic(self):
            return True

        def get_can_provide_params(self):
            return ["power"]

        def calculate(self, state, want_derived=True, **values):
            given.append(values.get("r"))
            state["derived"] = {"power": 1.0}

    def model_of(name, file):
        likelihoods = {f"cmilc_hpc.cobaya.{name}": {"file": str(tmp_path / file)}, "other": lambda power: 0.0}
        parameters = {"r": {"prior": {"min": -1, "max": 1}}, "n_s": 0.96}
        return get_model({"likelihood": likelihoods, "theory": {"boltzmann": Boltzmann}, "params": parameters})

    model = model_of("Robust", "d/robust/0000/robust.h5")
    theirs = np.exp([model.loglike([row["r"]], return_derived=False) for row in curve])
    assert theirs / theirs[0] == pytest.approx([row["posterior"] / curve[0]["posterior"] for row in curve], rel=1e-5)
    model_of("Marginal", "d/marginal/0000/NILC.h5").loglike([0.002], return_derived=False)
    assert given == [*(row["r"] for row in curve), 0.002]
