"""The simulated skies."""

import re
import sys
import tracemalloc
import urllib.error

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support import file_dataset, require, small_config, store_of, summary_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS, pysm_presets
from cmilc_hpc.sky.foregrounds.base import Galaxy
from cmilc_hpc.sky.foregrounds.pysm import Pysm, decorrelation
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic
from cmilc_hpc.sky.simulation import Sky, cmb_alm, noise_spectrum
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix


def test_the_shipped_theory_matches_an_independent_run_of_camb(shared):
    table = np.loadtxt(shared / "data/cmb_spectra.txt")[2:501]
    for column, pair in enumerate(("TT", "EE", "BB"), 1):
        np.testing.assert_allclose(np.array(theory(pair, 500))[:, 2:], table[:, [column, column + 4]].T, rtol=5e-3)


@pytest.mark.parametrize("pair", ["TT", "EE", "BB", "TE"])
def test_the_cmb_has_its_spectra(pair):
    sky = Sky(r=0.2, seed=4)
    ell = np.arange(120, 181)
    first, second = (cmb_alm(sky, 3, field, 200) for field in pair)
    lensed, tensor = theory(pair, 200)
    ratio = sht.cross_spectrum(first, second)[ell].sum() / (lensed + 0.2 * tensor)[ell].sum()
    assert ratio == pytest.approx(1, abs=0.05)


def test_a_realisation_keeps_its_large_scales_at_any_lmax_and_differs_from_the_next():
    np.testing.assert_array_equal(sht.resize(cmb_alm(Sky(), 0, "B", 90), 40), cmb_alm(Sky(), 0, "B", 40))
    for other in (cmb_alm(Sky(), 1, "B", 40), cmb_alm(Sky(seed=2), 0, "B", 40)):
        assert abs(np.corrcoef(other.real, cmb_alm(Sky(), 0, "B", 40).real)[0, 1]) < 0.15


def test_noise_doubles_at_the_knee():
    spectrum = noise_spectrum(read_instrument("so_sat")[2], "B", 2000)
    assert spectrum[[25, 2000]] == pytest.approx(np.array([2, 1]) * (3.5 * np.pi / 10800) ** 2, rel=1e-4)


def test_the_synthetic_galaxy_is_brightest_in_the_plane_and_its_index_varies():
    emission = Synthetic(Galaxy(), 32).emission(64, polarised=True)
    height = np.abs(Healpix(32).directions(np.arange(12 * 32**2))[:, 2])
    for freq_ghz in (23.0, 353.0):
        amplitude = np.hypot(*emission(freq_ghz))
        assert np.median(amplitude[height < 0.1]) > 4 * np.median(amplitude[height > 0.7])
    index = np.log2(np.hypot(*emission(2.0)) / np.hypot(*emission(1.0)))
    assert (index.mean(), index.std()) == pytest.approx((-3, 0.06), abs=0.003)


def test_only_layered_dust_turns_its_angle_with_frequency():
    def turn(model):
        emission = FOREGROUND_MODELS[model](Galaxy(model), 16).emission(32, polarised=True)
        low, high = (q + 1j * u for q, u in (emission(800.0), emission(3000.0)))
        return np.median(np.abs(np.angle(high / low)))

    assert turn("synthetic") < 1e-3 < 0.05 < turn("line_of_sight")


@pytest.fixture
def pysm3(monkeypatch):
    """PySM with no way to download. It and healpy fetch every file through astropy."""

    def offline(url, *_, **__):
        raise urllib.error.URLError(f"no route to {url}")

    monkeypatch.setattr("astropy.utils.data.download_file", offline)
    try:
        import pysm3
    except ImportError:
        require(False, "needs the pysm extra")
    monkeypatch.setattr(pysm3.utils.data, "PREDEFINED_DATA_FOLDERS", [])
    return pysm3


@pytest.mark.slow
def test_pysm_gives_the_bias_of_the_outside_simulation(pysm3, shared, make_maps, tmp_path, monkeypatch):
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(shared / "data/pysm_d1s1"))
    files = {str(seed): file_dataset(make_maps("litebird", "--nside", "64", "--seed", str(seed))) for seed in (1, 2, 3)}
    simulated = {"instrument": "litebird", "sky": {"model": "pysm", "nside": 64}, "realisations": 8}
    rows = summary_of({"datasets": {"simulated": simulated, **files}, "methods": ["NILC"], "a_lens": [1]}, tmp_path)
    simulated_r = np.mean([row["r"] for row in rows if row["dataset"] == "simulated"])
    outside_r = np.mean([row["r"] for row in rows if row["dataset"] != "simulated"])
    assert simulated_r == pytest.approx(outside_r, rel=0.25)


def pysm_emission(*presets, polarised=True, seed=0):
    return Pysm(Galaxy("pysm", presets=presets, galaxy_seed=seed), 16).emission(32, polarised=polarised)


@pytest.fixture
def stand_ins(pysm3, tmp_path, monkeypatch):
    """Write a small file, of about the right level, for each template that PySM 2's presets read."""
    rng = np.random.default_rng(0)
    folder = tmp_path / "pysm_2"
    folder.mkdir()
    levels = {"synch_beta": -3, "latvar": -3, "beta": 1.5, "temp": 20, "nu_peak": 20}
    for name in sorted(set(re.findall(r"pysm_2/([\w.]+\.fits)", str(pysm3.sky.PRESET_MODELS)))):
        level = next((level for word, level in levels.items() if word in name), 10)
        hp.write_map(folder / name, level * rng.uniform(0.95, 1.05, 48), column_units="uK_RJ" if level == 10 else "")
    commander = np.outer([1, 1, 1, 20, 20, 1, 1.5, 1.5, 0.05], np.ones(48))
    hp.write_map(folder / "COM_CompMap_dust-commander_0256_R2.00.fits", commander)
    freq_ghz, wavelength_um = np.geomspace(0.05, 3000, 50), np.geomspace(100, 1e5, 20)
    np.savetxt(folder / "emissivity.txt", np.column_stack([freq_ghz, freq_ghz**2 / (1 + (freq_ghz / 30) ** 6)]))
    for name in ("sil_fe00_2.0", "sil_fe05_2.0", "car_1.0"):
        np.savetxt(folder / f"{name}.dat", np.column_stack([wavelength_um, *[wavelength_um**-4.5] * 164]))
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(tmp_path))
    return folder


def test_every_pysm_preset_gives_a_sky_or_says_why_not(pysm3, stand_ins):
    skies, refusals = set(), {}
    for preset in pysm3.sky.PRESET_MODELS:
        try:
            emission = pysm_emission(preset, polarised=False)
            maps = np.array([emission(freq_ghz) for freq_ghz in (21.0, 140.0, 799.0)])
        except CmilcError as error:
            assert re.search(f"templates of {preset} .*PYSM_LOCAL_DATA|'{preset}' is a CMB", str(error))
            refusals[preset] = str(error)
        else:
            assert maps.shape == (3, 1, 12 * 16**2) and np.all(np.isfinite(maps)) and np.any(maps)
            skies.add(preset)
    assert skies >= {*(f"d{n}" for n in range(9)), "s0", "s1", "s2", "s3", "f1", "a1", "a2"}
    cmb_presets = {preset for preset in pysm3.sky.PRESET_MODELS if re.fullmatch(r"(c|dip)\d+", preset)}
    assert cmb_presets >= {"c1", "c2", "c3"}
    assert {preset for preset, message in refusals.items() if "is a CMB" in message} == cmb_presets


def test_presets_of_several_parts_add_up(pysm3, stand_ins):
    parts = [pysm_emission(preset)(30.0) for preset in ("a1", "a2", "d4", "f1")]
    assert [bool(np.any(part)) for part in parts] == [False, True, True, False]
    np.testing.assert_allclose(pysm_emission("a1", "a2", "d4", "f1")(30.0), sum(parts), rtol=1e-6)


def test_pysm_faults_are_explained(pysm3, stand_ins, monkeypatch):
    with pytest.raises(CmilcError, match="no preset 'dd1'"):
        pysm_emission("dd1")
    hp.write_map(stand_ins / "synch_beta.fits", np.full(12 * 16**2, np.nan), overwrite=True)
    with pytest.raises(CmilcError, match="could not make a sky of s1.*NaN"):
        pysm_emission("s1")(30.0)
    monkeypatch.setitem(sys.modules, "pixell", None)
    monkeypatch.setattr(pysm3, "Sky", lambda **_: __import__("pixell"))
    with pytest.raises(CmilcError, match="lacks a package.*pixell"):
        pysm_emission("d1")


def test_co_lines_get_a_warning(tmp_path):
    config = small_config(tmp_path, sky={"model": "pysm", "presets": ["d1", "co1"]})
    (note,) = store_of(config, tmp_path).plan.notes
    assert "'co1' has only spectral lines" in note


def write_stand_ins(folder, preset, nside=4):
    """Write a small file for each template of one of PySM 3's presets, of the kind and unit that its key asks for."""
    (entry,) = pysm_presets.components(preset)
    for key in (key for key, value in entry.items() if ".fits" in str(value)):
        for layer in range(entry.get("num_layers", 1)):
            path = folder / entry[key].format(nside=2048, layer=layer + 1)
            is_index = re.search("index|modulation|curvature|beta_Td", key)
            unit = "K" if "mbb_temperature" in key else "" if is_index else "uK_RJ"
            path.parent.mkdir(parents=True, exist_ok=True)
            if "_cl" in key:
                spectra = np.outer([1, 1, 1, 0], np.full(50, 1e-5))
                hp.write_cl(path, spectra if unit == "uK_RJ" else spectra[0], overwrite=True)
                unit = unit and f"{unit}2"
            elif "alm" in key:
                alm = np.eye(1, 15, dtype=complex)[0] * (70 if unit == "K" else 4)
                hp.write_alm(path, [alm, 0 * alm, 0 * alm], overwrite=True)
            else:
                hp.write_map(path, np.full((4, 12 * nside**2), 20 if unit == "K" else 1, np.float32), overwrite=True)
            with fits.open(path) as hdus:
                for column in range(1, hdus[1].header["TFIELDS"] + 1):
                    hdus[1].header[f"TUNIT{column}"] = "K" if (key[-2:], column) == ("Td", 2) else unit
                copied = fits.HDUList([hdu.copy() for hdu in hdus])
            copied.writeto(path, overwrite=True)


@pytest.mark.parametrize("preset", ["d6", "d11", "s6"])
def test_a_random_preset_follows_the_galaxys_seed_alone(pysm3, stand_ins, tmp_path, preset):
    if preset != "d6":
        write_stand_ins(tmp_path, preset)
    emission = pysm_emission(preset)
    first = emission(100.0)
    np.testing.assert_allclose(emission(100.001), first, rtol=1e-3)
    np.testing.assert_array_equal(pysm_emission(preset)(100.0), first)
    assert not np.allclose(pysm_emission(preset, seed=1)(100.0), first, rtol=1e-4)


def test_the_decorrelation_has_pysms_mean_and_covariance(pysm3):
    freq_ghz, ghz = np.array([25.0, 140.0, 800.0]), pysm3.units.GHz
    root, mean = pysm3.models.dust.get_decorrelation_matrix(353 * ghz, freq_ghz * ghz, pysm3.units.Quantity(5.0))
    ours = np.array([[decorrelation(freq, 353, 5, draws) for freq in freq_ghz] for draws in np.eye(31, 30)])
    np.testing.assert_allclose(ours[-1], mean.ravel(), rtol=1e-7)
    np.testing.assert_allclose((ours - ours[-1]).T @ (ours - ours[-1]), root @ root.T, rtol=1e-6)


def test_only_a_random_preset_has_the_seed_in_its_stamp(pysm3, tmp_path):
    def stamp(preset, seed):
        config = small_config(tmp_path, sky={"model": "pysm", "presets": [preset], "galaxy_seed": seed})
        return store_of(config, tmp_path).stamp(Job("foregrounds", "small"))

    assert stamp("s6", 0) != stamp("s6", 1)
    assert Pysm(Galaxy("pysm"), 16).used_keys == ("presets",)
    with pytest.raises(CmilcError, match="only PySM's presets d6, d11, s6"):
        stamp("d1", 1)


@pytest.mark.parametrize("preset", ["a2", "d5", "d10", "d11", "d12", "s6", "s7"])
def test_fetching_gets_every_file_that_a_sky_reads(pysm3, stand_ins, tmp_path, monkeypatch, preset):
    if preset not in ("a2", "d5"):
        write_stand_ins(tmp_path, preset)
    asked, get = set(), pysm3.utils.RemoteData.get
    monkeypatch.setattr(pysm3.utils.RemoteData, "get", lambda self, name: asked.add(name) or get(self, name))
    pysm_emission(preset)(100.0)
    read = asked.copy()
    asked.clear()
    if preset != "d5":  # Only that has to be built.
        monkeypatch.setattr(hp, "read_map", None)
    Pysm(Galaxy("pysm", presets=(preset,)), 16).fetch()
    assert asked == read != set()


def test_the_memory_that_is_asked_for_covers_the_reading_of_a_template(pysm3, stand_ins, tmp_path):
    write_stand_ins(tmp_path, "s4", nside=128)
    tracemalloc.start()
    pysm_emission("s4")
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6 * (2048 / 128) ** 2
    tracemalloc.stop()
    store = store_of(small_config(tmp_path, sky={"model": "pysm", "presets": ["s4"]}), tmp_path)
    assert peak_mb < store.size(Job("foregrounds", "small")).own_mb < 2 * peak_mb
