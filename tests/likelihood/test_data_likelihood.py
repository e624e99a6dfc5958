"""r from the splits alone."""

import numpy as np
import pytest
import sacc
from hypothesis import given
from hypothesis import strategies as st
from support import file_dataset, run_steps, small_config, store_of, summary_of
from validate_likelihood import calibration
from validate_marginal import cases

from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.likelihood import data, hamimeche_lewis
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel, ConvergenceError, fit_data
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra.splits import CrossSpectrum

pytestmark = pytest.mark.slow  # The tests share runs of the workflow.

NUMBERS = ("r", "sigma_r", "pte", "lensing", "posterior", "ell", "cross", "cross_sigma")


def test_the_estimate_is_unbiased_and_its_errors_hold(tmp_path):
    """PICO at nside 32 has few modes for its 21 channels, so the ILC bias is large.

    This is the small version of validation/validate_likelihood.py and, for PICO, of validation/validate_marginal.py.
    """
    count, r = 120, 0.01
    sky = {"nside": 32, "splits": True, "lensing_template": True, "r": r, "seed": 7}
    dataset = {"instrument": "pico", "sky": sky, "realisations": count}
    store = run_steps({"datasets": {"pico": dataset}, "methods": ["NILC"], "a_lens": [1, 0.3]}, tmp_path)
    statistics = calibration(store, store.plan.datasets["pico"], "NILC")
    assert abs(statistics.offset) < 3 / np.sqrt(count)
    assert statistics.offset - statistics.plain_offset > 0.3
    assert 0.8 < statistics.pull_scatter < 1.2
    assert statistics.coverage > 0.89
    assert statistics.warned < 0.06
    fits = {key[2:]: case for key, case in cases(store).items()}
    for case in fits.values():
        assert abs(case.pulls.mean()) < 0.4
        assert 0.8 < case.pulls.std() < 1.2
    for name in ("data", "marginal"):  # At this r, most of the scatter is the tensors' own.
        assert fits[0.3, name].r.std() < 0.8 * fits[1, name].r.std()


@pytest.fixture(scope="module")
def observed(make_maps, tmp_path_factory):
    maps = make_maps("pico", "--nside", "64", "--splits", "--r", "0.01")
    config = {"datasets": {"sky": file_dataset(maps, ("total", "splits"))}, "methods": ["NILC", "cMILC06"]}
    del config["datasets"]["sky"]["mask"]
    return maps, config, run_steps(config, tmp_path_factory.mktemp("observed"))


def test_total_and_splits_are_enough_and_a_lens_changes_nothing(observed):
    rows = read_summary(observed[2].plan.outdir / "summary.csv")
    assert [(row["likelihood"], row["status"], row["note"]) for row in rows] == [
        ("data", "ok", ""),
        ("marginal", "ok", ""),
    ] * 6
    assert len({(row["method"], row["r"], row["sigma_r"]) for row in rows}) == 4
    for row in rows:
        assert abs(row["r"] - 0.01) < 3 * row["sigma_r"] < 0.003


def test_neither_the_fits_nor_auto_read_the_foregrounds(observed, tmp_path):
    maps, config, _ = observed
    known = file_dataset(maps, ("total", "splits", "foregrounds", "noise"))
    del known["mask"]
    results = []
    for name, dataset in (("blind", config["datasets"]["sky"]), ("known", known)):
        store = run_steps({"datasets": {"sky": dataset}, "methods": ["auto"]}, tmp_path / name)
        spectra = read_realisation(store, store.plan.datasets["sky"], 0, with_alm=True)["auto"]
        fits = [
            (row["r"], row["sigma_r"])
            for row in read_summary(tmp_path / name / "summary.csv")
            if row["likelihood"] != "residual"
        ]
        results.append((spectra.arrays["alm/total"], fits))
        assert all("dust, sync" in reason for reason in spectra.reasons)
    np.testing.assert_allclose(results[0][0], results[1][0], atol=1e-12)
    np.testing.assert_allclose(results[0][1], results[1][1], rtol=1e-7)


def test_sacc_reads_a_file_that_gives_the_same_r(observed):
    folder = observed[2].plan.outdir / "sky"
    saved = sacc.Sacc.load_fits(str(folder / "sacc/0000/NILC.fits"))
    _, c_ell, covariance, indices = saved.get_ell_cl("cl_bb", "cmb", "cmb", return_cov=True, return_ind=True)
    lensing, tensor = np.array(theory("BB", 128)) @ saved.get_bandpower_windows(indices).weight
    weight = np.linalg.solve(covariance, tensor)
    fit = read_table(folder / "diagnostics.csv", NUMBERS)[0]
    assert weight @ (c_ell - lensing) / (weight @ tensor) == pytest.approx(fit["r"], abs=0.15 * fit["sigma_r"])
    assert (weight @ tensor) ** -0.5 == pytest.approx(fit["sigma_r"], rel=0.05)


def test_the_posterior_is_normalised_and_holds_the_limit(observed):
    outdir = observed[2].plan.outdir
    rows = [row for row in read_table(outdir / "sky/posteriors.csv", NUMBERS) if row["method"] == "NILC"]
    r, density = (np.array([row[name] for row in rows]) for name in ("r", "posterior"))
    limit = read_summary(outdir / "summary.csv")[0]["upper_95"]
    assert density.sum() * (r[1] - r[0]) == pytest.approx(1, abs=1e-3)
    assert density[r < limit].sum() / density.sum() == pytest.approx(0.95, abs=0.005)


@pytest.fixture(scope="module")
def model(observed):
    store = observed[2]
    with Record(store.plan.outdir / "sky/mask.h5") as record:
        dataset = store.plan.datasets["sky"]
        masks = read_masks(record, dataset)
    return BandpowerModel.of(masked_theory(dataset, masks, dataset.fit_lmax)["full"])


@given(r=st.floats(0, 0.3), lensing=st.floats(0.2, 2), noise=st.floats(0.01, 100), marginalise=st.booleans())
def test_exact_bandpowers_return_their_parameters(model, r, lensing, noise, marginalise):
    cross = lensing * model.lensing + 0.9 * r * model.tensor
    spectrum = CrossSpectrum(cross, np.full(len(cross), 0.9), noise * model.lensing, np.ones(2))
    fit = fit_data(spectrum, model, lensing=1.0 if marginalise else lensing, marginalise=marginalise)
    assert fit.r == pytest.approx(r, abs=0.01 * fit.sigma_r)
    assert fit.lensing == pytest.approx(lensing, abs=0.02)
    assert fit.chi2 < 1e-3
    assert fit.upper_95 > fit.r + fit.sigma_r


@pytest.mark.parametrize("marginalise", [False, True])
def test_noisy_fits_converge_to_the_peak_of_their_posterior(model, marginalise):
    """Few modes and little noise bring the model near its floor, where the likelihood is least like a parabola."""
    rng, modes = np.random.default_rng(0), 4 * model.centres
    for r, level in zip([0, 0.003, 0.1] * 20, 10 ** rng.uniform(-2, 1, 60), strict=True):
        noise = level * model.white * model.lensing[-1] / model.white[-1]
        mean, difference = [model.lensing + r * model.tensor + noise, noise] * rng.chisquare([modes] * 2) / modes
        spectrum = CrossSpectrum(mean - difference, np.ones(len(modes)), difference, np.ones(2))
        fit = fit_data(spectrum, model, lensing=1.0, marginalise=marginalise)
        peak = fit.r_grid[np.argmax(fit.posterior)]
        assert peak == pytest.approx(max(fit.r, 0), abs=(0.7 if marginalise else 0.03) * fit.sigma_r)


def test_a_bandpower_that_is_not_a_number_gives_no_fit(model):
    spectrum = CrossSpectrum(model.lensing * np.nan, np.ones(len(model.lensing)), model.lensing, np.ones(2))
    with pytest.raises((ConvergenceError, np.linalg.LinAlgError)):
        fit_data(spectrum, model, lensing=1.0, marginalise=False)


def test_a_fit_that_does_not_converge_fails_its_row_alone(tmp_path, monkeypatch):
    limits = [1]

    def first_cut_short(*arguments, **keywords):
        with monkeypatch.context() as patch:
            if limits:
                patch.setattr(hamimeche_lewis, "MOST_REFITS", limits.pop())
            return fit_data(*arguments, **keywords)

    monkeypatch.setattr(data, "fit_data", first_cut_short)
    rows = summary_of(small_config(tmp_path, sky={"splits": True, "r": 0.1}, a_lens=[1]), tmp_path / "out")
    (failed,) = [row for row in rows if row["status"] == "failed"]
    assert (failed["method"], failed["likelihood"], failed["r"]) == ("NILC", "data", None)
    assert "did not converge; raise spectra.lmin" in failed["note"]
    assert sum(row["r"] is not None for row in rows) == 5


def test_marginalising_finds_the_lensing_and_costs_precision(tmp_path):
    config = small_config(tmp_path, sky={"nside": 128, "splits": True, "lensing": 3.0}, methods=["cMILC03"])
    fixed = summary_of(config, tmp_path / "out")[1]
    config["data_likelihood"] = {"marginalise_lensing": True, "lensing": 1.0}
    free = summary_of(config, tmp_path / "out")[1]
    assert free["sigma_r"] > 1.03 * fixed["sigma_r"]
    assert read_table(tmp_path / "out/small/diagnostics.csv", NUMBERS)[0]["lensing"] == pytest.approx(3, rel=0.15)


def test_residual_foregrounds_raise_a_warning(tmp_path):
    sky = {"nside": 64, "splits": True, "beta_dust": [1.5, 0.3], "beta_sync": [-3, 0.4]}
    config = small_config(tmp_path, sky=sky)
    rows = [row for row in summary_of(config, tmp_path / "out") if row["likelihood"] == "data"]
    assert {row["method"] for row in rows} == {"NILC", "cMILC03"}
    assert all(row["status"] == "biased" and "r changes with the mask" in row["note"] for row in rows)
    assert store_of(config, tmp_path).plan.datasets["small"].likelihoods == ("residual", "data", "marginal")
