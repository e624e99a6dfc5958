"""The method `robust`, crosses and local pivots, through the workflow and in a notebook."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from sky_files import galactic_mask, write
from support import (
    assert_same_fits,
    command,
    file_dataset,
    largest_shift,
    planned_jobs,
    run_steps,
    small_config,
    store_of,
    summary_of,
    write_config,
)

from cmilc_hpc import CmilcError, open_results, separate
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results import variations
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.verdict import read_result
from cmilc_hpc.spectra.bandpowers import Spectrum

BOTH = {"name": "both", "cross": ["NILC", "cMILC03"]}
LOCAL = {"name": "local", "base": "cMILC03", "local_pivots": True}


def config_of(methods, *, sky=None, realisations=1, **more):
    dataset = {"instrument": "litebird", "sky": {"nside": 16, "splits": True, **(sky or {})}}
    datasets = {"d": dataset | {"realisations": realisations}}
    return {"datasets": datasets, "methods": methods, "needlets": {"peaks": [0, 20]}, "a_lens": [1], **more}


def rules(config, outdir):
    return {job.rule_name for job in planned_jobs(config, outdir)}


def of_method(rows, *names):
    return [row for row in rows if row["method"] in names]


@pytest.mark.slow
def test_robust_is_added_to_a_folder_with_no_map_made_again_and_no_number_changed(tmp_path):
    before = summary_of(config_of(["NILC"]), tmp_path)
    config = config_of(["NILC", "robust"])
    assert "robust" in rules(config, tmp_path) and "recombine" not in rules(config, tmp_path)
    after = summary_of(config, tmp_path)
    assert of_method(after, "NILC") == before
    (row,), (result,) = of_method(after, "robust"), read_result(tmp_path / "result.csv")
    assert (result["r"], result["sigma_r"], result["verdict"]) == (row["r"], row["sigma_r"], "limit")
    assert "Verdict: limit" in str(open_results(tmp_path)) and len(open_results(tmp_path).result) == 1
    assert summary_of(config_of(["NILC"]), tmp_path) == before
    assert not (tmp_path / "result.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("footprint", [False, True])
def test_an_ensemble_gives_what_single_skies_do(tmp_path, footprint):
    methods = ["robust", BOTH, LOCAL, {"name": "mixed", "cross": ["NILC", "local"]}]
    config = config_of(methods, sky={"splits": 3, "lensing_template": True}, realisations=2, a_lens=[1, 0.5])
    if footprint:
        write(tmp_path / "hits.fits", galactic_mask(), column_units=None)
        config["datasets"]["d"]["footprint"] = str(tmp_path / "hits.fits")
    single = summary_of(config, tmp_path / "single")
    assert largest_shift(summary_of(config | {"parallel": {"ensemble_from": 1}}, tmp_path / "many"), single) < 1e-3
    assert {row["method"] for row in single} == {"robust", "both", "local", "mixed"}


@pytest.mark.slow
def test_files_and_a_notebook_give_one_result(make_maps, tmp_path):
    folder = make_maps("litebird", "--nside", "16", "--splits")
    settings = {"methods": ["robust", BOTH, LOCAL], "needlets": {"peaks": [0, 20]}, "a_lens": [1]}
    rows = summary_of({"datasets": {"d": file_dataset(folder, ["splits"])}, **settings}, tmp_path)
    halves = [
        [hp.read_map(path, field=(1, 2)) for path in sorted(folder.glob(f"half{number}_*.fits"))] for number in (1, 2)
    ]
    mask = hp.read_map(folder / "mask.fits")
    found = separate(None, folder / "instrument.csv", splits=np.array(halves), mask=mask, **settings)
    assert largest_shift(list(found.summary), rows) < 1e-3
    (result,) = read_result(tmp_path / "result.csv")
    assert found.result["verdict"][0] == result["verdict"] and "the inputs (no fault)" in result["tested"]
    assert f"Verdict: {result['verdict']}" in str(found) and set(found.maps) == {"both", "local"}
    assert set(found.apply(halves[0]).maps) == {"both"}


def test_large_tensors_are_a_detection_and_the_line_ends_the_run(tmp_path):
    write_config(tmp_path, config_of(["robust"], sky={"r": 0.1}))
    last = command("cmilc", "run", "config.yaml", "summary", cwd=tmp_path).stdout.splitlines()[-1]
    assert last.startswith("d: r = (") and "Verdict: detection. Tested: the residuals" in last and "NILC alone" in last
    (row,) = read_result(tmp_path / "results/result.csv")
    assert abs(row["r"] - 0.1) < 3 * row["sigma_r"]


def test_with_few_channels_it_says_that_r_is_nilcs(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16, "splits": True}, methods=["cMILC03", "robust"], a_lens=[1])
    (marginal,) = (row for row in of_method(summary_of(config, tmp_path), "NILC") if row["likelihood"] == "marginal")
    (result,) = read_result(tmp_path / "result.csv")
    assert (result["r"], result["upper_95"]) == (marginal["r"], marginal["upper_95"])
    assert "fewer than 7 channels" in result["note"] and "r against that of the cross" in result["tested"]


def test_with_few_channels_the_cross_stands_in_for_a_marginal_fit_that_is_far_from_it(tmp_path, monkeypatch):
    monkeypatch.setattr("cmilc_hpc.likelihood.diagnostics.LARGEST_SHIFT", 0.1)
    config = small_config(tmp_path, sky={"nside": 16, "splits": True}, methods=["robust"], a_lens=[1])
    (marginal,) = (row for row in of_method(summary_of(config, tmp_path), "NILC") if row["likelihood"] == "marginal")
    (result,) = read_result(tmp_path / "result.csv")
    assert result["r"] != marginal["r"] and abs(result["r"]) < 3 * result["sigma_r"]
    assert "r is that of the cross" in result["note"]


@pytest.mark.slow
def test_shallow_channels_that_join_a_survey_do_not_widen_its_error(tmp_path):
    """With thirteen channels it would take the cross, whose error is twice as large, if it only counted them."""
    channels = [*read_instrument("so_sat"), *read_instrument("planck")]
    rows = "".join(f"{each.freq_ghz},{each.fwhm_arcmin},{each.depth_p_uk_arcmin}\n" for each in channels)
    (tmp_path / "both.csv").write_text(f"freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n{rows}")
    write(tmp_path / "hits.fits", galactic_mask(32) ** 4, column_units=None)
    names = [f"{each.freq_ghz:g}" for each in channels]
    both = {"instrument": str(tmp_path / "both.csv"), "sky": {"nside": 32, "splits": True}}
    both["footprint"] = {"file": str(tmp_path / "hits.fits"), "channels": names[:6]}
    config = {"datasets": {"alone": both | {"leave_out": names[6:]}, "both": both}, "methods": ["robust"]}
    config |= {"a_lens": [1], "spectra": {"lmin": 20}}
    (note,) = (note for note in store_of(config, tmp_path).plan.notes if "masked_weight: 0.001" in note)
    assert note.startswith("dataset both:")
    run_steps(config, tmp_path)
    alone, joined = read_result(tmp_path / "result.csv")
    assert "r is that of NILC_deep" in joined["note"] and joined["sigma_r"] < 1.1 * alone["sigma_r"]


def test_robust_is_a_default_only_with_splits_and_a_users_method_keeps_its_name(tmp_path):
    def plan(methods, **sky):
        return store_of(config_of(methods, sky=sky), tmp_path).plan

    assert plan(None).has_result and not plan(None, splits=False).has_result and not plan(["NILC"]).has_result
    assert any("it needs `splits`" in note for note in plan(["robust"], splits=False).notes)
    own = plan([{"name": "robust", "moments": ["dust"]}])
    assert list(own.datasets["d"].methods) == ["robust"] and not own.has_result


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([{"name": "robust", "ilc_bias": 0.1}], "has no settings"),
        ([{"name": "x", "base": "robust"}], "is no base"),
        ([{"name": "x", "cross": ["NILC", "cMILC6"]}], "unknown method 'cMILC6'. Did you mean 'cMILC06'"),
        ([{"name": "x", "cross": ["NILC", "nilc"]}], "with itself"),
        ([{"name": "x", "cross": ["NILC", "GNILC"]}], "no map of the CMB"),
        ([BOTH, {"name": "x", "cross": ["NILC", "both"]}], "a cross itself"),
        ([BOTH | {"moments": ["dust"]}], "no use for `moments`"),
        ([{"name": "x", "keep": "dust", "local_pivots": True}], "keep only the CMB"),
    ],
)
def test_faulty_definitions(methods, message, tmp_path):
    with pytest.raises(CmilcError, match=message):
        store_of(config_of(methods), tmp_path)


def test_a_cross_costs_no_solve_and_lies_between_its_maps(tmp_path):
    config = small_config(tmp_path, sky={"nside": 16, "splits": True}, a_lens=[1])
    run_steps(config, tmp_path / "out")
    config["methods"].append(BOTH)
    assert rules(config, tmp_path / "out") == {"recombine", "likelihood", "summary"}
    store = run_steps(config, tmp_path / "out")
    rows = read_table(tmp_path / "out/summary.csv")
    assert [row["likelihood"] for row in of_method(rows, "both")] == ["residual", "data"]
    spectra = read_realisation(store, store.plan.datasets["small"], 0, with_alm=True)
    with store.open(Job("mask", "small")) as record:
        master = read_masks(record, store.plan.datasets["small"]).estimators["full"].master
    first, second = (master.masked(spectra[name].arrays["alm/total"], master.lmax) for name in BOTH["cross"])
    assert spectra["both"][Spectrum.auto("total")] == pytest.approx(master.decoupled(first, second))


@pytest.mark.slow
def test_the_cross_of_two_like_methods_is_their_own_spectrum(tmp_path):
    twin = {"name": "twin", "base": "NILC"}
    methods = ["NILC", twin, {"name": "both", "cross": ["NILC", "twin"]}]
    config = config_of(methods, sky={"lensing_template": True}, a_lens=[1, 0.4], spectra={"edges": [2, 6, 12]})
    rows = [row for row in summary_of(config, tmp_path) if row["likelihood"] != "marginal"]
    assert_same_fits(of_method(rows, "both"), of_method(rows, "NILC"))


@pytest.mark.slow
def test_local_pivots_lower_the_residual_keep_the_cmb_and_are_saved(tmp_path):
    config = config_of(["cMILC03", LOCAL], sky={"nside": 32, "beta_dust": [1.6, 0.1]})
    config["datasets"]["d"]["instrument"] = "pico"
    store = run_steps(config, tmp_path)
    plain, local = read_realisation(store, store.plan.datasets["d"], 0, with_alm=True).values()
    assert abs(local[Spectrum.auto("foregrounds")].sum()) < plain[Spectrum.auto("foregrounds")].sum() / 2
    cmb = [alm["alm/total"] - alm["alm/foregrounds"] - alm["alm/noise"] for alm in (plain.arrays, local.arrays)]
    assert np.linalg.norm(cmb[0] - cmb[1]) < 1e-5 * np.linalg.norm(cmb[0])
    beta_dust = fits.getdata(tmp_path / "d/0000/maps/local.fits", "BETA_DUST").field(0)
    assert np.median(beta_dust) == pytest.approx(1.6, abs=0.06)


@pytest.mark.slow
def test_local_pivots_on_two_ranks_and_in_a_list_of_fields(tmp_path):
    config = config_of([LOCAL, {"name": "qu", "base": "PILC", "local_pivots": True}, BOTH, "robust"])
    alone = summary_of(config, tmp_path / "alone")
    write_config(tmp_path, config | {"field": ["T", "E", "B"], "parallel": {"solve_ranks": 2}})
    result = command("cmilc", "run", "config.yaml", "summary", "--cores", "2", cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert "2 ranks" in (tmp_path / "results/logs/solve/d/0000/0.log").read_text()
    assert largest_shift(list(open_results(tmp_path / "results").summary), alone) < 1e-3


@pytest.mark.parametrize(("template", "level"), [(False, "with no delensing"), (True, "at a_lens 0.4")])
def test_a_design_says_whether_it_was_delensed_and_which_rows_are_nilcs(tmp_path, template, level):
    sky = {"nside": 16, "splits": True, "lensing_template": template}
    config = small_config(tmp_path, sky=sky, methods=["robust"], a_lens=[0.4])
    config["datasets"]["small"]["vary"] = {"depth_scale": [1, 2]}
    rows = summary_of(config, tmp_path)
    _, title, _, *table = variations.lines(store_of(config, tmp_path).plan, rows)
    assert title == f"small: r by the method robust, {level}"
    by_nilc = ["r is that of NILC" in row["note"] for row in of_method(rows, "robust")]
    assert any(by_nilc) and ["NILC's marginal fit" in line for line in table[:2]] == by_nilc
    by_cross = [row | {"realisation": 1, "note": ""} for row in of_method(rows, "robust")]
    _, _, _, *table = variations.lines(store_of(config, tmp_path).plan, [*rows, *by_cross])
    assert ["(1 by NILC's marginal fit)" in line for line in table[:2]] == by_nilc
