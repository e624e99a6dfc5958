"""A solver, a likelihood or a model of the Galaxy needs its own code and a line in a table, and nothing else."""

import healpy as hp
import numpy as np
import pytest
from support import planned_jobs, run_steps, small_config, summary_of

from cmilc_hpc import separate
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.ilc.solvers.base import Solution, Solver
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import Fit, Likelihood, Result
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.summary import short_table
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.base import ForegroundModel


def average(local, constraints):
    def weights(factor, probes):
        return np.full((*factor.shape[:2], 1), 1 / factor.shape[1])

    return Solution(local.weights(weights), "all channels count alike")


def test_a_solver(tmp_path, monkeypatch):
    monkeypatch.setitem(SOLVERS, "average", Solver(average, description="none"))
    store = run_steps(small_config(tmp_path, methods=["NILC", "average"], realisations=4), tmp_path / "out")
    spectra = read_realisation(store, store.plan.datasets["small"], 3)["average"]
    assert spectra.arrays["mean_weights"] == pytest.approx(np.full((2, 6), 1 / 6))
    assert spectra.reasons == ("all channels count alike",) * 2

    maps = np.random.default_rng(0).normal(size=(3, 2, hp.nside2npix(8)))
    channels = {"freq_ghz": [40, 100, 200], "fwhm_arcmin": [0, 0, 0]}
    found = separate(maps, channels, methods="average", fwhm_arcmin=0).maps["average"]["total"]
    b_modes = hp.map2alm([np.zeros(maps.shape[-1]), *maps.mean(axis=0)], 16)[2]
    assert found == pytest.approx(hp.alm2map(b_modes, 8), abs=1e-8)


class FirstBin(Likelihood):
    title = "r from the first bin"
    needs = ("noise",)
    files = {"first_bin.csv": ("power",)}

    def fit(self, spectra):
        tensor = self.theory["full"].bandpowers[1, 0]
        powers = {name: float(one.arrays["bandpowers/total"][0]) for name, one in spectra.items()}
        return {
            name: Result(
                dict.fromkeys(self.settings.a_lens, (Fit(power / tensor, 0.01, 0.02), "")),
                rows={"first_bin.csv": [{"power": power}]},
            )
            for name, power in powers.items()
        }


def test_a_likelihood(tmp_path, monkeypatch):
    config = small_config(tmp_path, a_lens=[1])
    run_steps(config, tmp_path / "out")
    monkeypatch.setitem(LIKELIHOODS, "first_bin", FirstBin)
    assert {job.rule_name for job in planned_jobs(config, tmp_path / "out")} == {"likelihood", "summary"}
    rows = summary_of(config, tmp_path / "out")
    assert [row["likelihood"] for row in rows] == ["residual", "first_bin"] * 2
    assert "small: r from the first bin" in short_table(rows)
    first = read_table(tmp_path / "out/small/bandpowers.csv", ("total", "tensor_theory"))[0]
    assert rows[1]["r"] == pytest.approx(first["total"] / first["tensor_theory"])
    assert read_table(tmp_path / "out/small/first_bin.csv", ("power",))[0]["power"] == first["total"]


class Empty(ForegroundModel):
    def emission(self, lmax, polarised):
        return lambda freq_ghz: np.zeros((1 + polarised, 12 * self.nside**2))


def test_a_model_of_the_galaxy(tmp_path, monkeypatch):
    monkeypatch.setitem(FOREGROUND_MODELS, "empty", Empty)
    rows = summary_of(small_config(tmp_path, sky={"model": "empty"}), tmp_path / "out")
    assert {row["r"] for row in rows} == {0}
