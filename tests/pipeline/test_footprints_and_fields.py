"""Part of the sky, and the fields T and E."""

import healpy as hp
import numpy as np
import pytest
import yaml
from support import ROOT, run_steps, small_config, store_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.tables import read_manifest, read_table
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sky.bands import cmb_rj
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.moments import Pivots, moment_rj
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

NUMBERS = ("ell", "total", "foregrounds", "noise", "lensed_theory", "fitted")


def bandpowers(folder, method="NILC"):
    rows = [row for row in read_table(folder / "bandpowers.csv", NUMBERS) if row["method"] == method]
    count = len({row["realisation"] for row in rows})
    return {name: np.reshape([row[name] for row in rows], (count, -1)) for name in NUMBERS}


def shipped(name, shared):
    text = (ROOT / "config" / name).read_text()
    return yaml.safe_load(text.replace("data/", f"{shared}/data/").replace(": config/", f": {ROOT}/config/"))


def observe_patch(shared, folder, mode, blank):
    """Write SO's maps of a CMB of E or of B alone, with very little noise. Return the config and the sky."""
    np.random.seed(5)  # noqa: NPY002, as healpy draws from the global generator
    lmax, hits = 383, hp.read_map(shared / "data/ground/nhits_SAT_r7.FITS")
    field = hp.synalm(theory(2 * mode, lmax)[0], lmax)
    for channel in read_instrument("so_sat"):
        alm = [field * (row == mode) for row in "TEB"]
        maps = hp.alm2map(alm, 128, fwhm=np.radians(channel.fwhm_arcmin / 60), inplace=False)
        maps += 1e-3 * np.random.standard_normal(maps.shape)  # noqa: NPY002
        maps[:, hits == 0] = blank
        hp.write_map(folder / f"{channel.name}.fits", maps, column_units="uK_CMB", dtype=np.float32)
    survey = shipped("ground.yaml", shared)["datasets"]["so"]
    dataset = {key: survey[key] for key in ("instrument", "footprint", "mask")}
    dataset["maps"] = {"total": str(folder / "{name}.fits")}
    return {"datasets": {"so": dataset}, "methods": ["NILC"], "spectra": {"lmin": 30}}, field


@pytest.mark.slow
def test_e_modes_do_not_leak_into_the_map_or_the_bandpowers(shared, tmp_path):
    config, _ = observe_patch(shared, tmp_path, "E", hp.UNSEEN)
    run_steps(config, tmp_path / "out")
    found = bandpowers(tmp_path / "out/so")
    assert np.all(np.abs(found["total"] / found["lensed_theory"])[found["ell"] < 200] < 0.01)

    cleaned, mask = hp.read_map(tmp_path / "out/so/0000/maps/NILC.fits"), hp.read_map(config["datasets"]["so"]["mask"])
    outside = hp.read_map(config["datasets"]["so"]["footprint"]) == 0
    assert np.array_equal(cleaned == hp.UNSEEN, outside)
    power = hp.anafast(np.where(outside, 0, cleaned) * mask, lmax=200) / np.mean(mask**2)
    lensing = theory("BB", 200)[0] * hp.gauss_beam(np.radians(40 / 60), 200) ** 2
    assert np.mean(power[30:] / lensing[30:]) < 0.01


@pytest.mark.slow
def test_b_modes_come_back_unbiased(shared, tmp_path):
    config, field = observe_patch(shared, tmp_path, "B", 0.0)
    run_steps(config, tmp_path / "out")
    mask = hp.read_map(config["datasets"]["so"]["mask"]).astype(float)
    truth = hp.alm2map(hp.resize_alm(field, 383, 383, 256, 256), 128, fwhm=np.radians(40 / 60), pol=False)
    cleaned = np.where(mask > 1e-4, hp.read_map(tmp_path / "out/so/0000/maps/NILC.fits"), truth)
    ratio = hp.anafast(cleaned * mask, lmax=205)[30:] / hp.anafast(truth * mask, lmax=205)[30:]
    np.testing.assert_allclose(ratio.reshape(-1, 16).mean(axis=1), 1, atol=0.03)
    found = bandpowers(tmp_path / "out/so")
    assert np.mean(found["total"] / found["lensed_theory"]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_simulated_survey_gives_the_cmb_plus_its_residuals(shared, tmp_path):
    config = shipped("ground.yaml", shared)
    survey = config["datasets"]["so"]
    survey["sky"]["nside"], survey["realisations"] = 64, 12
    store = run_steps(config | {"datasets": {"so": survey}, "methods": ["NILC"], "spectra": {"lmin": 30}}, tmp_path)
    found = bandpowers(tmp_path / "so")
    excess = found["total"] / (found["lensed_theory"] + found["foregrounds"] + found["noise"]) - 1
    assert abs(excess.mean()) < 0.06
    assert {row["likelihood"] for row in read_summary(tmp_path / "summary.csv") if row["r"]} == {
        "residual",
        "data",
        "marginal",
    }
    assert not read_manifest(tmp_path / "summary.csv")["warnings"]

    hits = hp.ud_grade(hp.read_map(survey["footprint"]), 64).astype(float)
    planned = store.plan.datasets["so"]
    telescope = Telescope(planned.sky, planned.analysis, planned.pixels, hits)
    noise = telescope.components(planned.channels["93"], 0, telescope.cmb(0), 0)["noise"]
    # B is not local, so only its small scales follow the hits from place to place.
    power = Healpix(64).synthesise(sht.filtered(noise, 1.0 * (np.arange(129) > 60))[None])[0] ** 2
    deep, shallow = hits > 0.6 * hits.max(), (hits > 0.1 * hits.max()) & (hits < 0.2 * hits.max())
    assert 3 < power[shallow].mean() / power[deep].mean() < 7


def test_scales_that_the_patch_cannot_see_get_a_warning(shared, tmp_path):
    survey = shipped("ground.yaml", shared)["datasets"]["so"]
    survey["sky"] |= {"nside": 32, "splits": False}
    run_steps({"datasets": {"so": survey | {"realisations": 1}}, "methods": ["NILC"]}, tmp_path)
    assert "Raise spectra.lmin" in read_manifest(tmp_path / "summary.csv")["warnings"][0]


def test_methods_that_six_channels_cannot_carry(tmp_path):
    config = {"datasets": {"so": {"instrument": "so_sat", "sky": {"nside": 32}}}}
    plan = store_of(config, tmp_path).plan
    assert "cMILC08" in plan.datasets["so"].methods
    assert "cMILC09" not in plan.datasets["so"].methods
    assert "cMILC09" in " ".join(plan.notes)
    with pytest.raises(CmilcError, match="cMILC09"):
        store_of(config | {"methods": ["cMILC09"]}, tmp_path)


def test_wmap_gives_a_clean_map_and_the_first_peak(shared, tmp_path):
    run_steps(shipped("wmap.yaml", shared), tmp_path)
    row = next(row for row in read_summary(tmp_path / "summary.csv") if row["method"] == "NILC")
    assert (row["likelihood"], row["r"], row["status"]) == ("", None, "ok")
    cleaned = hp.read_map(tmp_path / row["map"])
    latitude = np.abs(hp.pix2ang(128, np.arange(len(cleaned)), lonlat=True)[1])
    assert cleaned[latitude < 5].std() < 1.5 * cleaned[latitude > 30].std()
    found = bandpowers(tmp_path / "wmap")
    peak = np.abs(found["ell"] - 220) < 25
    assert found["total"][peak].mean() / found["lensed_theory"][peak].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("field", ["T", "E"])
def test_simulated_t_and_e_return_the_cmbs_spectrum(tmp_path, field):
    run_steps(small_config(tmp_path, sky={"nside": 64}, field=field), tmp_path / "out")
    found = bandpowers(tmp_path / "out/small", "cMILC03")
    assert np.mean((found["total"] / found["lensed_theory"])[:, 1:]) == pytest.approx(1, abs=0.08)


def test_temperature_loses_its_dipole_sz_and_a_spectrum_of_the_users(tmp_path):
    config, rng = small_config(tmp_path, field="T"), np.random.default_rng(3)
    freq_ghz = np.array([channel.freq_ghz for channel in read_instrument(tmp_path / "instrument.csv")])
    own = np.exp(-(np.log(freq_ghz / 40) ** 2))
    np.savetxt(tmp_path / "own.txt", np.column_stack([freq_ghz, own]))
    (tmp_path / "instrument.csv").write_text("freq_ghz,fwhm_arcmin\n" + "".join(f"{f},0\n" for f in freq_ghz))
    cmb, *amplitudes = (
        Healpix(32).synthesise(sht.filtered(sht.white_alm(rng, 40), 1.0 * (np.arange(41) > 1))[None])[0]
        for _ in range(4)
    )
    seds = np.array([moment_rj("tsz", Pivots(), freq_ghz), moment_rj("free_free", Pivots(), freq_ghz), own])
    x = hp.pix2vec(32, np.arange(len(cmb)))[0]
    for freq, sed in zip(freq_ghz, (seds / seds.max(axis=1, keepdims=True) / cmb_rj(freq_ghz)).T, strict=True):
        values = cmb + 100 * sed @ amplitudes + 2.7e6 + 3e3 * x + 1e-3 * rng.standard_normal(len(cmb))
        hp.write_map(tmp_path / f"{freq:g}.fits", values, column_units="uK_CMB", dtype=np.float64)
    config["datasets"] = {
        "t": {"instrument": str(tmp_path / "instrument.csv"), "maps": {"total": str(tmp_path / "{freq}.fits")}}
    }
    method = {"name": "all", "moments": ["tsz", "free_free", "own"]}
    run_steps(
        config | {"methods": [method], "seds": {"own": str(tmp_path / "own.txt")}, "fwhm_arcmin": 0}, tmp_path / "out"
    )
    assert np.std(hp.read_map(tmp_path / "out/t/0000/maps/all.fits") - cmb) < 0.04 * cmb.std()
