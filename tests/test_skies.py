"""The simulated skies."""

import urllib.error

import numpy as np
import pytest
from support import file_dataset, require, summary_of

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.sky.cmb import cmb_alm, theory
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.pysm import Pysm
from cmilc_hpc.sky.foregrounds.synthetic import Synthetic
from cmilc_hpc.sky.noise import noise_spectrum
from cmilc_hpc.sky.settings import Galaxy, Sky
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix


def test_the_shipped_theory_matches_an_independent_run_of_camb(shared):
    table = np.loadtxt(shared / "data/cmb_spectra.txt")[2:501]
    for column, pair in enumerate(("TT", "EE", "BB"), 1):
        np.testing.assert_allclose(np.array(theory(pair, 500))[:, 2:], table[:, [column, column + 4]].T, rtol=5e-3)


@pytest.mark.parametrize("pair", ["TT", "EE", "BB", "TE"])
def test_the_cmb_has_its_spectra(pair):
    sky, ell = Sky(r=0.2, seed=4), np.arange(120, 181)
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
def pysm3(shared, monkeypatch):
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(shared / "data/pysm_d1s1"))
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    try:
        import pysm3
    except ImportError:
        require(False, "needs the pysm extra")
    return pysm3


def test_pysm_gives_the_bias_of_the_outside_simulation(pysm3, make_maps, tmp_path):
    files = {str(seed): file_dataset(make_maps("litebird", "--nside", "64", "--seed", str(seed))) for seed in (1, 2, 3)}
    ours = {"instrument": "litebird", "sky": {"model": "pysm", "nside": 64}, "realisations": 8}
    rows = summary_of({"datasets": {"ours": ours, **files}, "methods": ["NILC"], "a_lens": [1]}, tmp_path)
    means = [np.mean([row["r"] for row in rows if (row["dataset"] == "ours") == mine]) for mine in (True, False)]
    assert means[0] == pytest.approx(means[1], rel=0.25)


def pysm_emission(*presets):
    return Pysm(Galaxy("pysm", presets=presets), 16).emission(32, polarised=True)


def test_pysm_faults_are_explained(pysm3, monkeypatch):
    with pytest.raises(CmilcError, match="no preset 'dd1'"):
        pysm_emission("dd1")
    with pytest.raises(CmilcError, match="'c1' is a CMB"):
        pysm_emission("c1")

    def offline(*_, **__):
        raise urllib.error.URLError("no route to host")

    monkeypatch.setattr(pysm3, "Sky", offline)
    with pytest.raises(CmilcError, match="online.*PYSM_LOCAL_DATA"):
        pysm_emission("d1")
