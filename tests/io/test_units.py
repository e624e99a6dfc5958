"""The spellings of units, and the files of bandpasses."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.frequency_tables import read_bandpass
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.sky.bands import delta_band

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


def test_row_numbers_are_not_frequencies(tmp_path):
    np.savetxt(path := tmp_path / "band.txt", np.c_[np.arange(201), np.linspace(90, 110, 201), np.ones(201)])
    band = read_bandpass(str(path), 100)
    assert np.dot(band.freq_ghz, band.weight) == pytest.approx(100)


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
