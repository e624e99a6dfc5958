"""A name counts by its whole words, and where several columns fit, the choices are listed."""

import numpy as np
import pytest
from healpix_files import SKY, save, set_card, table
from numpy.testing import assert_allclose

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.beams import read_beam
from cmilc_hpc.io.frequency_tables import read_bandpass, read_sed
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.map_keywords import parse_keyword

T, Q, U = SKY
# Frequency, the wanted values, others, multipoles, and two beams.
COLUMNS = {
    "f": [90, 100, 110],
    "y": [1, 2, 1],
    "x": [3, 3.3, 3.7],
    "l": [0, 1, 2],
    "a": [1, 0.9, 0.8],
    "b": [1, 1, 0.9],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def text_table(path, header, order):
    np.savetxt(path, np.transpose([COLUMNS[letter] for letter in order]), header=header)
    return str(path)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("freq_ghz wavenumber response_function", "fxy"),
        ("frequency_response freq_ghz", "yf"),
        ("nu transmission_err transmission", "fxy"),
        ("nu translation transmission", "fxy"),
        ("freq_hz freq_ghz weight", "xfy"),
        ("WAVENUMBER TRANSMISSION UNCERTAINTY FLAG", "fyxx"),
        ("bandpass_weights bandpass_frequency_ghz", "yf"),
        ("FreqGHz sigma T", "fxy"),
        ("GHz phase Passband", "fxy"),
        ("freq response_100GHz", "fy"),
        ("Measured in vacuum", "fyx"),
    ],
)
def test_bandpass_columns(header, order, path):
    assert read_bandpass(text_table(path, header, order), 100) == read_bandpass(text_table(path, "", "fy"), 100)


@pytest.mark.parametrize(
    ("header", "order", "message"),
    [
        ("freq trans_a trans_b", "fyx", "transmission could be .* 'trans_a', 'trans_b'"),
        ("freq left right", "fyx", "transmission could be .* 'left', 'right'"),
        ("freq_lo freq_hi trans", "ffy", "frequency could be .* 'freq_lo', 'freq_hi'"),
        ("freq wavenumber error", "fxx", "none of the columns"),
    ],
)
def test_unclear_bandpass_columns(header, order, message, path):
    with pytest.raises(CmilcError, match=message):
        read_bandpass(text_table(path, header, order), 100)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("brightness obs_freq", "yf"),
        ("I_nu nu", "yf"),
        ("frequency_scaling GHz", "yf"),
        ("x frequency_scaling", "fy"),
        ("x ratio_to_30GHz", "fy"),
        ("nu nu_I_nu", "fy"),
        ("freq thermostat", "fy"),
    ],
)
def test_spectrum_columns(header, order, path):
    sed = read_sed("own", text_table(path, header, order))
    assert (sed.freq_ghz, sed.sed_rj) == ((90, 100, 110), (1, 2, 1))


@pytest.mark.parametrize("header", ["nu W_per_Hz", "nu uKcmb", "nu MJYSR", "nu K_thermo", "nu freq"])
def test_spectra_in_other_units_or_with_two_frequencies(header, path):
    with pytest.raises(CmilcError, match="headed|could be"):
        read_sed("own", text_table(path, header, "fy"))


@pytest.mark.parametrize(
    ("header", "order", "factor"),
    [("freqMHz T", "fy", 1e-3), ("T nu_Hz", "yf", 1e-9), ("THz T", "fy", 1e3), ("k [1/cm] T", "fy", 29.9792458)],
)
def test_the_unit_of_a_spectrum_s_frequency(header, order, factor, path):
    assert_allclose(read_sed("own", text_table(path, header, order)).freq_ghz, factor * np.array(COLUMNS["f"]))


def test_beam_columns(path):
    for header in ("ell degraded_beam", "ell triangle", "l beam_2_1", "l B_l"):
        assert_allclose(read_beam(text_table(path, header, "la")).b, COLUMNS["a"])
    for header in ("ell beamE beamT", "l B_ell_E B_ell_T", "l E-mode TEMP"):
        assert_allclose(read_beam(text_table(path, header, "lab")).t, COLUMNS["b"])
    for header, message in {
        "l T TEMP": "T, TEMP name the same",
        "l x bl_squared": "squared",
        "l x bl²": "squared",
    }.items():
        path.write_text(f"{header}\n0 1 1\n1 1 1\n2 1 1\n", encoding="utf-8")
        with pytest.raises(CmilcError, match=message):
            read_beam(str(path))


@pytest.mark.parametrize("name", ["WHITE_NOISE", "RECOVERED_CMB", "MASKED_CMB", "T_OBS"])
def test_a_lone_column_is_a_temperature(name, path):
    assert inspect_map(save(path, table({name: T})), "T").column_names == (name,)


@pytest.mark.parametrize("name", ["NHITS", "N_OBS", "II_COV", "IVAR", "TMASK", "SERROR", "POL_INTENSITY", "QU"])
def test_a_lone_column_of_another_quantity_is_not(name, path):
    with pytest.raises(CmilcError, match="no temperature"):
        inspect_map(save(path, table({name: T})), "T")


def test_map_columns(path):
    assert inspect_map(save(path, table({"UNMASKED": T, "GALMASK": Q})), "mask").column_names == ("GALMASK",)
    assert inspect_map(save(path, table({"INDEX": T, "REALISATION": Q, "IMAGE": U})), "mask").kind == "map"
    assert inspect_map(save(path, table(unit="whitened")), "T", unit="uK_CMB").unit.label == "uK_CMB"
    with pytest.raises(CmilcError, match="real part could be .* 'REAL_E', 'REAL_B'"):
        inspect_map(save(path, table({"INDEX": T, "REAL_E": Q, "REAL_B": Q, "IMAG": U})), "T")
    save(path, table({"A": T, "B": Q, "C": U}))
    set_card(path, "TTYPE3", "'B'")
    with pytest.raises(CmilcError, match="2 columns are called 'B'"):
        inspect_map(path, "B", columns=["A", "B"])


def test_frames(path):
    spellings = {"Galactic": "G", "CELESTIAL": "C", "equ": "C", "Equatorial (J2000)": "C", "ECLIPTIC J2000": "E"}
    assert {text: parse_keyword("frame", text) for text in spellings} == spellings
    for text in ("GALACTOCENTRIC", "EQUINOX", "CELL", "GAL to ECL", "super galactic"):
        with pytest.raises(CmilcError, match="G or C or E"):
            parse_keyword("frame", text)
    save(path, table(COORDSYS="C", SKYCOORD="Galactic"))
    with pytest.raises(CmilcError, match="COORDSYS = 'C' and SKYCOORD = 'Galactic'.*`frame`"):
        inspect_map(path, "B")
    assert inspect_map(path, "B", frame="C").frame == "C"
