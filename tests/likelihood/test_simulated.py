"""The likelihood `simulated` and the summary of an ensemble, from the config to the report."""

import copy
import shutil

import numpy as np
import pytest
from sky_files import galactic_mask, write
from support import SMALL_INSTRUMENT, planned_jobs, run_steps, store_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.tables import read_manifest, read_table
from cmilc_hpc.likelihood.hamimeche_lewis import BandpowerModel
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.report import page
from cmilc_hpc.results import ensemble
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation, write_spectra
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.results.tables import join_tables
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.ending import conclude
from cmilc_hpc.workflow.execute import run_step, step_of

FIRST, COUNT = 200, 40


def sky(seed, *, nside=16, r=0.0, splits=False, **keys):
    return {"instrument": "six.csv", "sky": {"nside": nside, "seed": seed, "r": r, "splits": splits}, **keys}


SUITE = sky(2, weights_from="seen", realisations={"first": FIRST, "count": COUNT})
SETTINGS = {"methods": ["NILC"], "a_lens": [1], "needlets": {"peaks": [0, 20]}, "spectra": {"delta_ell": 7}}
CONFIG = SETTINGS | {
    "datasets": {
        "seen": sky(1, splits=True, simulations="suite"),
        "suite": SUITE,
        "others": sky(3, r=0.02, weights_from="seen", realisations=COUNT, simulations="suite"),
    }
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    (folder / "six.csv").write_text(SMALL_INSTRUMENT)
    write(folder / "mask.fits", galactic_mask(), column_units=None)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_steps(CONFIG, "out")
    return folder


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_the_pulls_hold_on_other_skies(folder):
    forecast, fitted = read_table(folder / "out/others/ensemble.csv", ensemble.R_NUMBERS)
    assert (forecast["likelihood"], forecast["mean_pull"], forecast["coverage_68"]) == ("residual", None, None)
    assert (fitted["likelihood"], fitted["count"], fitted["true_r"]) == ("simulated", COUNT, 0.02)
    assert abs(fitted["mean_pull"]) < 0.6 and 0.7 < fitted["scatter_pull"] < 1.4


def test_each_simulation_is_fitted_against_the_rest(folder):
    rows = read_table(folder / "out/seen/simulated_suite.csv", ("suite_realisation", "r", "sigma_r"))
    assert [row["suite_realisation"] for row in rows] == list(range(FIRST, FIRST + COUNT))
    assert 0.7 < np.std([row["r"] / row["sigma_r"] for row in rows]) < 1.3
    assert not read_table(folder / "out/others/simulated_suite.csv")


@pytest.mark.slow
def test_a_suite_has_its_own_lensing_whatever_the_fit_assumes(tmp_path):
    """The observed sky has 0.3 of the lensing and the suite all of it, and their noise is far below the difference."""
    deep = {"instrument": "pico", "sky": {"nside": 32, "lensing": 0.3}}
    suite = {"instrument": "pico", "sky": {"nside": 32, "seed": 2}, "weights_from": "seen", "realisations": 30}
    config = SETTINGS | {"data_likelihood": {"lensing": 0.3}, "spectra": {"delta_ell": 15}}
    run_steps(config | {"datasets": {"seen": deep | {"simulations": "suite"}, "suite": suite}}, tmp_path)
    (row,) = read_table(tmp_path / "seen/simulated.csv", ["r", "sigma_r"])
    assert abs(row["r"]) < 3 * row["sigma_r"]
    rows = read_table(tmp_path / "seen/simulated_suite.csv", ["r", "sigma_r"])
    assert abs(np.mean([row["r"] / row["sigma_r"] for row in rows])) < 0.6


def test_the_mean_and_covariance_are_those_of_the_bandpowers(folder):
    def column(table, name):
        return np.array([row[name] for row in read_table(folder / "out/suite" / table, [name])])

    powers = column("bandpowers.csv", "total").reshape(COUNT, -1)
    assert column(ensemble.MEAN_TABLE, "mean") == pytest.approx(powers.mean(axis=0))
    assert column(ensemble.COVARIANCE_TABLE, "covariance") == pytest.approx(np.cov(powers.T).ravel(), rel=1e-4)
    assert column(ensemble.COVARIANCE_TABLE, "correlation") == pytest.approx(np.corrcoef(powers.T).ravel(), abs=1e-6)


def test_the_variance_follows_r_as_with_splits():
    store, models = store_of(CONFIG, "out"), []
    for name in ("seen", "suite"):  # Only the first has stored the spectrum of its mask's square.
        with store.open(Job("mask", name)) as record:
            masks = read_masks(record, dataset := store.plan.datasets[name])
        models.append(BandpowerModel.of(masked_theory(dataset, masks, dataset.fit_lmax)["full"]))
    point, noise = np.array([0.03, 0.7, 1]), 2 * models[0].lensing
    variance = np.einsum("i,ijb,j->b", point, models[1].variance_form(noise, 1.5), point)
    assert variance == pytest.approx(models[0].covariance(0.03, 0.7, noise, np.array([1, 1.5])).diagonal(), rel=0.02)


def test_the_fit_waits_for_the_suite_and_holds_its_stamp():
    config = copy.deepcopy(CONFIG)
    config["datasets"]["suite"]["sky"]["r"] = 0.001
    jobs = {(job.rule_name, job.wildcards.get("dataset")): job for job in planned_jobs(config, "out")}
    assert {rule for rule, name in jobs if name == "seen"} == {"likelihood"}
    assert any(path.endswith("suite/ensemble/batch_0.h5") for path in jobs["likelihood", "seen"].input)
    stamps = {store_of(version, "out").stamp(Job("likelihood", "seen")) for version in (config, CONFIG)}
    assert len(stamps) == 2


def with_failures(folder, outdir, numbers):
    """Return a copy of the results in which some realisations of the suite failed."""
    store = store_of(CONFIG, shutil.copytree(folder / "out", outdir))
    for number in numbers:
        job = Job("recombine", "suite", number, "NILC")
        path = store.output(job) if number == FIRST else store.ensemble_path("suite", number)
        write_spectra(store, path, {job: Spectra(error="too singular")})
    jobs = [Job("likelihood", name) for name in store.plan.datasets]
    for job in jobs:
        run_step(step_of(store, job))
    join_tables(store, jobs)
    return store


@pytest.mark.usefixtures("blank_figures")
def test_failed_realisations_are_counted_and_the_report_does_without_them(folder, tmp_path):
    store = with_failures(folder, tmp_path / "out", [FIRST, FIRST + 5])
    (row,) = read_table(tmp_path / "out/seen/simulated.csv")
    assert (row["spectrum"], row["suite_used"], row["suite_failed"]) == ("total", "38", "2")
    summary = store.output(Job("summary"))
    text, paths = page.build(store, read_summary(summary), read_manifest(summary)["warnings"])
    assert "2 of the 40 realisations of its suite failed" in text and "Realisation 201." in text
    drawn = {f"{path.parent.name}/{path.stem}" for path in paths}
    assert {"seen/among_suite", "seen/excess_simulated", "suite/mean_bandpowers", "suite/correlations"} <= drawn
    (placed,) = read_table(tmp_path / "out/figures/seen/among_suite.csv")
    members = read_table(tmp_path / "out/seen/simulated_suite.csv", ["r"])
    assert (placed["likelihood"], placed["simulations"], placed["r"]) == ("simulated", "38", row["r"])
    assert int(placed["above"]) == sum(member["r"] > float(row["r"]) for member in members)


def test_a_suite_that_dwindles_fails_only_the_rows_that_need_it(folder, tmp_path, capsys):
    store = with_failures(folder, tmp_path / "out", range(FIRST, FIRST + 35))
    failed = [row for row in read_summary(tmp_path / "out/seen/summary.csv") if row["status"] == "failed"]
    assert [(row["likelihood"], row["note"]) for row in failed] == [
        ("simulated", "the suite has 5 sound realisations, and 4 bins need 10")
    ]
    conclude(store, "", succeeded=True)
    assert "of seen" not in capsys.readouterr().err


def test_one_spoilt_realisation_is_named_and_left_out(folder, tmp_path):
    without = with_failures(folder, tmp_path / "without", [FIRST + 5]).output(Job("likelihood", "seen"))
    store, job = store_of(CONFIG, shutil.copytree(folder / "out", tmp_path / "out")), Job("likelihood", "seen")
    spectra = read_realisation(store, store.plan.datasets["suite"], FIRST + 5)["NILC"]
    spectra.arrays["bandpowers/total"] *= 10
    spoilt = {Job("recombine", "suite", FIRST + 5, "NILC"): spectra}
    write_spectra(store, store.ensemble_path("suite", FIRST + 5), spoilt)
    run_step(step_of(store, job))
    row, expected = (read_summary(path)[-1] for path in (store.output(job), without))
    assert (row["likelihood"], row["note"]) == ("simulated", "outliers of the suite are left out")
    assert (row["r"], row["sigma_r"]) == (expected["r"], expected["sigma_r"])
    assert any("realisation(s) 205 of its suite" in line for line in read_manifest(store.output(job))["warnings"])


def test_maps_unlike_the_suite_are_warned_of(tmp_path):
    noisy = tmp_path / "noisy.csv"
    noisy.write_text(SMALL_INSTRUMENT.replace(",3\n", ",9\n"))
    datasets = {"seen": sky(1, simulations="suite") | {"instrument": str(noisy)}, "suite": sky(2, realisations=14)}
    run_steps(SETTINGS | {"datasets": datasets}, tmp_path)
    assert read_summary(tmp_path / "seen/summary.csv")[-1]["note"].startswith("poor fit")


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_with_splits_in_both_the_cross_spectrum_is_fitted_and_the_headline_is_placed(tmp_path):
    datasets = {"seen": sky(1, splits=True), "suite": sky(2, splits=True, realisations=10, weights_from="seen")}
    run_steps(SETTINGS | {"datasets": datasets}, tmp_path, "report")
    assert read_table(tmp_path / "seen/simulated.csv")[0]["spectrum"] == "cross"
    (placed,) = read_table(tmp_path / "figures/seen/among_suite.csv", ["above"])
    seen, *suite = (row["r"] for row in read_summary(tmp_path / "summary.csv") if row["likelihood"] == "marginal")
    assert (placed["likelihood"], placed["above"]) == ("marginal", sum(r > seen for r in suite))


def test_a_suite_of_files_with_no_true_r_is_warned_of(tmp_path):
    np.save(tmp_path / "cube.npy", np.zeros((10, 6, 2, 12 * 16**2), np.float32))
    suite = {"instrument": "six.csv", "maps": {"total": {"file": str(tmp_path / "cube.npy"), "index": "{realisation}"}}}
    suite |= {"unit": "uK_CMB", "ordering": "RING", "frame": "G", "realisations": 10, "weights_from": "seen"}
    for keys in ({}, {"true_r": 0}):
        assert any("states no `true_r`" in note for note in plan_of(suite=suite | keys).notes) == (not keys)


def plan_of(seen=(), settings=(), **suites):
    return store_of(SETTINGS | dict(settings) | {"datasets": {"seen": sky(1, **dict(seen)), **suites}}, "unused").plan


@pytest.mark.parametrize(
    ("suites", "chosen", "note"),
    [
        ({"a": SUITE, "one": sky(3, weights_from="seen"), "own": sky(4, realisations=50)}, "a", None),
        ({"a": SUITE, "b": SUITE}, None, "the suites a, b all take its weights"),
        ({"a": SUITE | {"realisations": 9}}, None, "the covariance of 4 bins needs 10"),
        ({"a": SUITE | {"mask": "mask.fits"}}, None, "a has another mask"),
        ({"a": sky(1, weights_from="seen", realisations=10)}, "a", "the same draws"),
    ],
)
def test_the_default_suite_never_stops_a_run(suites, chosen, note):
    plan = plan_of(**suites)
    assert plan.datasets["seen"].suite == chosen
    assert ("simulated" in plan.datasets["seen"].likelihoods) == bool(chosen)
    if note:
        assert any(note in line for line in plan.notes)
    else:
        assert not any("suite" in line for line in plan.notes)


def test_a_mask_is_the_same_however_it_is_spelt():
    assert plan_of({"mask": "mask.fits"}, a=SUITE | {"mask": "./mask.fits"}).datasets["seen"].suite == "a"


@pytest.mark.parametrize(
    ("suites", "settings", "message"),
    [
        ({"suit": SUITE}, {}, "no other dataset 'suite'. Did you mean 'suit'"),
        ({"suite": SUITE | {"realisations": 9}}, {}, "4 bins needs 10. Add realisations"),
        ({"suite": sky(2, nside=32, realisations=50)}, {}, "Set `lmax` to 32"),
        ({"suite": SUITE | {"mask": "mask.fits"}}, {}, "Give both the same `mask`"),
        ({"suite": SUITE | {"footprint": "mask.fits"}}, {}, "Give both the same `footprint`"),
        ({"suite": SUITE | {"weights_from": "third"}, "third": sky(3)}, {}, "Give suite `weights_from: seen`"),
        ({"suite": SUITE}, {"field": "E"}, "the field E gives no r"),
    ],
)
def test_a_named_suite_that_cannot_serve_is_refused(suites, settings, message):
    with pytest.raises(CmilcError, match=f"dataset seen: simulations: .*{message}"):
        plan_of({"simulations": "suite"}, settings, **suites)


def test_numbered_files_with_no_count_are_warned_of(tmp_path):
    np.save(tmp_path / "cube.npy", np.zeros((10, 6, 2, 12 * 16**2), np.float32))
    suite = {"instrument": "six.csv", "maps": {"total": {"file": str(tmp_path / "cube.npy"), "index": "{realisation}"}}}
    suite |= {"unit": "uK_CMB", "ordering": "RING", "frame": "G"}
    for keys in ({}, {"realisations": 1}):
        assert any("Set `realisations`" in note for note in plan_of(suite=suite | keys).notes) == (not keys)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_suite_of_another_instrument_with_the_same_draws_gets_a_warning(seed):
    suite = sky(seed, realisations=10, instrument="so_lat")
    notes = plan_of({"instrument": "so_sat", "simulations": "large"}, large=suite).notes
    assert any("the same draws" in note for note in notes) == (seed == 1)
