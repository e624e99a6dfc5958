"""Band integrals, against PySM and closed forms."""

import numpy as np
import pytest

from cmilc_hpc.io.frequency_tables import read_bandpass
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, Band, delta_band, tabulated_band, top_hat_band

PLANCK = {"LFI_BANDPASS_F030": 28.4, "HFI_BANDPASS_F100": 100, "HFI_BANDPASS_F353": 353}


def spectra(centre_ghz):
    """Yield synchrotron, dust and their moments in the spectral index, in RJ units."""
    for order in range(3):
        for sed in (lambda f: f**-3.1, lambda f: f**2.54 / np.expm1(KELVIN_PER_GHZ * f / 19.0)):
            yield sed, lambda f, sed=sed, order=order: sed(f) * np.log(f / centre_ghz) ** order


@pytest.fixture(params=["delta", "top-hat", *PLANCK])
def band_and_table(request):
    if request.param == "delta":
        return delta_band(353), np.array([353.0]), np.ones(1)
    if request.param == "top-hat":
        return top_hat_band(402, 0.3), 402 * np.linspace(0.85, 1.15, 4001), np.ones(4001)
    path = request.getfixturevalue("shared") / f"data/planck_bandpasses/{request.param}_reformat.txt"
    return read_bandpass(str(path), PLANCK[request.param]), *np.loadtxt(path).T


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bands_agree_with_pysm(band_and_table):
    pysm3 = pytest.importorskip("pysm3")
    band, freq_ghz, transmission = band_and_table
    assert len(band.weight) <= 12

    def factor(unit):
        table = (freq_ghz * pysm3.units.GHz, transmission, pysm3.units.uK_CMB)
        return pysm3.bandpass_unit_conversion(*table, input_unit=pysm3.units.Unit(unit), cut=1e-18).value

    for unit in ("K_RJ", "mK_CMB", "MJy/sr"):
        assert to_uk_cmb(parse_unit(unit), band) == pytest.approx(factor(unit), rel=1e-6)
    weights = pysm3.normalize_weights(freq_ghz, transmission) * factor("uK_RJ")
    for sed, moment in spectra(band.freq_ghz[len(band.freq_ghz) // 2] * 1.01):
        values = weights * moment(freq_ghz)
        expected = np.sum((values[1:] + values[:-1]) / 2 * np.diff(freq_ghz)) if len(values) > 1 else values[0]
        assert band.response(moment) == pytest.approx(expected, abs=1e-6 * band.response(sed), rel=0)


def test_iras_convention():
    band = top_hat_band(545, 0.3)
    ratio = to_uk_cmb(parse_unit("MJy/sr IRAS"), band) / to_uk_cmb(parse_unit("MJy/sr"), band)
    assert ratio == pytest.approx(np.log(1.15 / 0.85) / 0.3)


def test_a_noisy_band_keeps_its_negative_rows():
    freq_ghz = np.linspace(60, 130, 700)
    transmission = np.exp(-(((freq_ghz - 93) / 12) ** 6)) + np.random.default_rng(0).normal(0, 0.01, 700)
    transmission[[0, -1]] = 0
    band = tabulated_band(freq_ghz, transmission)
    every_row = Band(tuple(freq_ghz), tuple(transmission))
    assert len(band.weight) <= 24
    for _, moment in spectra(50):
        assert band.response(moment) == pytest.approx(every_row.response(moment), rel=1e-6)
