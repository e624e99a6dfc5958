"""Units and band integrals, against PySM and closed forms."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.frequency_tables import read_bandpass
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, Band, delta_band, tabulated_band, top_hat_band

SPELLINGS = {
    "K_CMB": ["Kcmb", "K CMB", "KCMB", "K_{CMB}", "Kelvin (thermodynamic)"],
    "mK_CMB": ["mK, thermodynamic", "mK,thermodynamic", "MK_CMB"],
    "uK_CMB": ["uK_CMB", "muK_cmb", "µK_CMB", "μK CMB", "microK_CMB", r"$\mu K_{\rm CMB}$"],
    "uK_RJ": ["uK_RJ", "uKrj", "uK, Rayleigh-Jeans"],
    "mK_RJ": ["mK, antenna"],
    "mK (taken as CMB)": ["mK"],
    "MJy/sr": ["MJy / sr", "MJy sr-1", "MJy.sr^-1", "MJY/SR"],
    "mJy/sr": [],
    "Jy/sr": [],
    "MJy/sr_IRAS": ["MJy/sr (IRAS)"],
}
PLANCK = {"LFI_BANDPASS_F030": 28.4, "HFI_BANDPASS_F100": 100, "HFI_BANDPASS_F353": 353}


@pytest.mark.parametrize("label", SPELLINGS)
def test_spellings(label):
    assert {parse_unit(text).label for text in [label, *SPELLINGS[label]]} == {label}


def test_blank_and_unknown_units():
    assert [parse_unit(text) for text in (None, " ", "unknown", "N/A")] == [None] * 4
    for text in ("K^2", "Jy/beam", "counts", "1e-6 K", "MJy"):
        with pytest.raises(CmilcError, match="not a known unit. Use K_CMB"):
            parse_unit(text)


@given(
    st.text()
    | st.lists(st.sampled_from(["m", "u", "µ", "M", "k", "K", "_", "CMB", "RJ", "Jy", "/", "sr", "-1", "IRAS"])).map(
        "".join
    )
)
def test_any_text_is_a_unit_or_a_clear_error(text):
    with contextlib.suppress(CmilcError):
        unit = parse_unit(text)
        assert unit is None or (parse_unit(unit.label) == unit and to_uk_cmb(unit, delta_band(100)) > 0)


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


def test_row_numbers_are_not_frequencies(tmp_path):
    np.savetxt(path := tmp_path / "band.txt", np.c_[np.arange(201), np.linspace(90, 110, 201), np.ones(201)])
    band = read_bandpass(str(path), 100)
    assert np.dot(band.freq_ghz, band.weight) == pytest.approx(100)


def test_iras_convention():
    band = top_hat_band(545, 0.3)
    ratio = to_uk_cmb(parse_unit("MJy/sr IRAS"), band) / to_uk_cmb(parse_unit("MJy/sr"), band)
    assert ratio == pytest.approx(np.log(1.15 / 0.85) / 0.3)


def test_a_noisy_band_keeps_its_negative_rows():
    freq_ghz = np.linspace(60, 130, 700)
    transmission = np.exp(-(((freq_ghz - 93) / 12) ** 6)) + np.random.default_rng(0).normal(0, 0.01, 700)
    transmission[[0, -1]] = 0
    band, whole = tabulated_band(freq_ghz, transmission), Band(tuple(freq_ghz), tuple(transmission))
    assert len(band.weight) <= 24
    for _, moment in spectra(50):
        assert band.response(moment) == pytest.approx(whole.response(moment), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("90e9 1\n100e9 1\n110e9 1", "in GHz"),
        ("3.0 1\n3.3 1\n3.6 1", "between 3 and 3.6"),
        ("50 0\n130 0\n140 1\n150 1\n160 0", "not a band around the channel's 100 GHz"),
        ("90 -30\n100 0\n110 -30", "dB"),
        ("1\n1\n1", "frequency in GHz and transmission"),
    ],
)
def test_faulty_bandpass(text, message, tmp_path):
    (path := tmp_path / "band.txt").write_text(text)
    with pytest.raises(CmilcError, match=f"band.txt: .*{message}"):
        read_bandpass(str(path), 100)
