"""Null tests, the stability of r and errors of calibration, as a user meets them."""

import healpy as hp
import numpy as np
import pytest
from small_galaxy import BANDS, ELL, LMAX, draw, galaxy, parameters
from support import planned_jobs, run_steps, store_of

from cmilc_hpc import CmilcError, open_results
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results.verdict import read_result
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

FREQUENCIES = [round(float(np.dot(band.weight, band.freq_ghz))) for band in BANDS]
SETTINGS = {"needlets": {"peaks": [0, 20]}, "lmax": LMAX, "a_lens": [1], "methods": ["robust"]}
TENSOR = Theory().spectra("BB", LMAX)[1]


def table(folder, **columns):
    rows = [["freq_ghz", "fwhm_arcmin", "depth_p_uk_arcmin", *columns]]
    rows += [[freq, 0, 5, *columns.values()] for freq in FREQUENCIES]
    (path := folder / "channels.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return str(path)


def observed(folder, spoil=lambda splits, signal: None, **more):
    """Return a config of four splits in files. `spoil` may change their E and B, (split, channel, 2, coefficient)."""
    rng = np.random.default_rng(5)
    cmb = np.array([draw(rng, Theory().spectra(pair, LMAX)[0], 1)[0] for pair in ("EE", "BB")])
    splits = cmb + 0.03 * galaxy(parameters(0.1)) + draw(rng, 8e-6, 4, len(BANDS), 2)
    spoil(splits, draw(rng, TENSOR * (ELL > 1), 1)[0])
    for number, split in enumerate(splits):
        for freq, alm in zip(FREQUENCIES, split, strict=True):
            stokes = Healpix(32).synthesise(sht.resize(alm, LMAX))
            hp.write_map(folder / f"s{number}_{freq}.fits", stokes, column_names=["Q", "U"], column_units="uK_CMB")
    maps = {"splits": [f"{folder}/s{number}_{{freq:.0f}}.fits" for number in range(4)]}
    return SETTINGS | {"datasets": {"d": {"instrument": table(folder), "maps": maps, "check_levels": False, **more}}}


def in_two_splits(splits, signal):
    splits[:2, 3, 1] += 0.7 * signal


def test_a_signal_in_two_splits_of_one_channel_is_named(tmp_path):
    config = observed(tmp_path, in_two_splits)
    run_steps(config, tmp_path / "out")
    (result,) = read_result(tmp_path / "out/result.csv")
    assert result["verdict"] == "untrusted" and f"channel {FREQUENCIES[3]}: splits (1 less" in result["note"]
    ptes = {row["test"]: row["pte"] for row in read_table(tmp_path / "out/d/null_tests.csv", ["pte"])}
    assert ptes["all"] < 1e-4 and ptes[f"channel {FREQUENCIES[3]}: splits (1 less 2) x (3 less 4)"] > 1e-3

    run_steps(config | {"methods": ["NILC"]}, tmp_path / "out")
    assert {row["test"]: row["pte"] for row in read_table(tmp_path / "out/d/null_tests.csv", ["pte"])} == ptes
    assert set(open_results(tmp_path / "out").summary["method"]) == {"NILC"}
    assert "the splits fail their null tests" in (tmp_path / "out/summary.json").read_text()
    assert not (tmp_path / "out/result.csv").exists()


@pytest.mark.slow
def test_a_clean_sky_passes_and_its_variations_change_no_r_and_clean_no_map(tmp_path):
    config, out = observed(tmp_path), tmp_path / "out"
    run_steps(config, out)
    (before,) = read_result(out / "result.csv")
    config["datasets"]["d"]["stability"] = True
    assert not {"transform", "solve", "recombine"} & {job.rule_name for job in planned_jobs(config, out)}
    run_steps(config | {"blind": True}, out, last="report")
    assert all((out / f"figures/d/{name}.svg").is_file() for name in ("null_tests", "stability"))
    run_steps(config, out)
    (after,), rows = read_result(out / "result.csv"), read_table(out / "d/stability.csv", ["shift", "sigma_shift"])
    assert (after["r"], after["verdict"]) == (before["r"], "limit") and "15 variations agree" in after["tested"]
    assert 0.4 < np.std([row["shift"] / row["sigma_shift"] for row in rows]) < 1.7
    assert np.median([row["sigma_shift"] for row in rows]) < 0.7 * after["sigma_r"]


@pytest.mark.slow
def test_a_signal_in_one_half_of_the_sky_fails_the_variations_and_no_null_test(tmp_path):
    def in_the_north(splits, signal):
        pixels = Healpix(32)
        north = np.clip(5 * pixels.directions(np.arange(pixels.size))[:, 2], 0, 1)
        splits[:, :, 1] += 0.3 * pixels.analyse(north * pixels.synthesise(signal[None]), LMAX)[0]

    run_steps(observed(tmp_path, in_the_north, stability=True), tmp_path / "out")
    (result,) = read_result(tmp_path / "out/result.csv")
    assert "failed: stability" in result["note"] and "null tests" not in result["note"]


@pytest.mark.slow
def test_the_costs_of_calibration_add_to_sigma_r_and_a_sky_draws_them_alike_in_an_ensemble(tmp_path):
    def run(name, columns, realisations=1, **sky):
        sky |= {"nside": 32, "splits": True}
        dataset = {"instrument": table(tmp_path, **columns), "sky": sky, "realisations": realisations}
        run_steps(SETTINGS | {"datasets": {"d": dataset}, "parallel": {"ensemble_from": 2}}, tmp_path / name)
        return read_result(tmp_path / name / "result.csv")[0]

    errors = {"gain_error": "2%", "angle_error_deg": 0.5, "centre_error_ghz": 1}
    exact, allowed, drawn = run("one", {}), run("one", errors, draw_errors=False), run("two", errors)
    *each, total = (row["sigma_r"] for row in read_table(tmp_path / "one/d/calibration.csv", ["sigma_r"]))
    assert len(each) == 24 and total == pytest.approx(np.linalg.norm(each)) and total > 0.2 * exact["sigma_r"]
    assert allowed["sigma_r"] == pytest.approx(np.hypot(exact["sigma_r"], total), rel=1e-3)
    assert allowed["r"] == pytest.approx(exact["r"], abs=1e-3 * total) and abs(drawn["r"] - exact["r"]) > 0.02 * total
    assert run("many", errors, realisations=2)["r"] == pytest.approx(drawn["r"], abs=0.01 * total)


def test_stability_without_robust_names_the_cure(tmp_path):
    dataset = {"instrument": "litebird", "sky": {"nside": 16}, "stability": True}
    with pytest.raises(CmilcError, match="`stability` varies the method `robust`. List that, with `splits`"):
        store_of({"datasets": {"d": dataset}}, tmp_path)
