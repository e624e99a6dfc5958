"""Instrument tables and other text files, as people save them."""

import contextlib
import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from make_planck_lookalike import write_instrument_models
from support import ROOT, store_of

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.text import read_named_columns, read_text

HEADER = "freq_ghz,fwhm_arcmin"
CLEAN = "freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n100,9.5,1050\n22.8,52,2.25\n"
FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")},
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal comma": b"sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").replace(".", ",").encode(),
    "spaces": b"# " + CLEAN.replace(",", "   ").encode(),
    "thousands": CLEAN.replace("1050", '"1,050"').encode(),
    "title": ("Télescope,,\n,,\n\n" + CLEAN.upper() + ",,\nSource: table 1\n").encode("cp1252"),
    "comment": ("# freq_ghz, fwhm_arcmin, name, unit\n" + CLEAN).encode(),
    "units": "Freq (GHz);FWHM [arcmin];Depth P (µK·arcmin)\n100 GHz;9,5;1 050\n22,8;52;2,25".encode("cp1252"),
    "extras": b'notes,depth_p_uk_arcmin,fwhm_arcmin,freq_ghz,depth_t_uk_arcmin\n"a,\nb",1050,9.5,100,1\n'
    b",2.25,52,22.8,1\n",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_channels(form, path):
    path.write_bytes(FORMS[form])
    channels = [(c.name, c.freq_ghz, c.fwhm_arcmin, c.depth_p_uk_arcmin) for c in read_instrument(str(path))]
    assert channels == [("100", 100, 9.5, 1050), ("22.8", 22.8, 52, 2.25)]


def test_built_in_instruments(shared):
    for name in ("litebird", "pico"):
        assert read_instrument(name.upper()) == read_instrument(str(shared / f"data/{name}.csv"))
    for name in ("litebird_ptep", "planck", "so_lat"):
        assert read_instrument(name) == read_instrument(shared / f"data/instruments/{name}.csv")
    assert [channel.name for channel in read_instrument("wmap")] == ["K", "Ka", "Q", "V", "W"]
    assert [channel.knee_ell for channel in read_instrument("so_sat")] == [15, 15, 25, 25, 35, 40]
    with pytest.raises(CmilcError, match="Did you mean 'litebird'"):
        read_instrument("lightbird")


@pytest.mark.parametrize("name", ["litebird_ptep", "planck", "so_lat", "wmap"])
def test_a_built_in_instrument_can_be_simulated(name, tmp_path):
    dataset = {"instrument": name, "sky": {"nside": 32}}
    assert store_of({"datasets": {"sky": dataset}, "methods": ["NILC"], "needlets": {"peaks": [0, 30]}}, tmp_path)


def test_the_planck_table_names_the_extensions_of_the_real_models(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_instrument_models(shared / "data/planck", tmp_path / "data/planck")
    channels = read_instrument(ROOT / "config/planck.csv")
    assert [channel.name for channel in channels] == ["030", "044", "070", "100", "143", "217", "353", "545", "857"]
    assert ["RJ" in channel.band_label for channel in channels] == [True] * 3 + [False] * 6
    assert [channel.unit for channel in channels] == [None] * 7 + ["MJy/sr_IRAS"] * 2
    config = (ROOT / "config/planck.yaml").read_text()
    assert "353-psb" in config and "BANDPASS_PSB353" in channels[6].band_label
    assert "ringhalf" not in config


def test_wmaps_gaussian_beams_have_its_solid_angles():
    sigma_deg = np.array([channel.fwhm_arcmin for channel in read_instrument("wmap")]) / 60 / np.sqrt(8 * np.log(2))
    assert np.sqrt(2 * np.pi) * sigma_deg == pytest.approx([0.88, 0.66, 0.51, 0.35, 0.22], rel=3e-3)


def test_a_huge_table_is_refused_before_it_is_parsed(path):
    path.write_text(HEADER + "\n100,9" * 200_000)
    with pytest.raises(CmilcError, match="over 1 MB"):
        read_instrument(path)
    path.write_text(f"{HEADER},bandpass\n100,9,band.txt")
    (path.parent / "band.txt").write_text("100 1\n" * 1_000_001)
    with pytest.raises(CmilcError, match="over 1,000,000 lines"):
        read_instrument(path)


def test_bands_beams_and_names(path):
    (path.parent / "my beam.txt").write_text("1\n0.9\n0.8\n")
    (path.parent / "band.txt").write_text("90 1\n100 1\n110 1\n")
    path.write_text(
        f"name,{HEADER},beam,bandwidth,bandwidth_ghz,bandpass,unit\n"
        "a,100,9,,30%\nb,100,9,,,30\nc,100,,my beam.txt,,,band.txt,K_RJ\n"
    )
    a, b, c = channels = read_instrument(str(path))
    assert a.band == b.band and a.band_label == "top-hat 30%"
    assert (c.band.weight, c.beam(2, "B").tolist(), c.unit) == ((0.25, 0.5, 0.25), [1, 0.9, 0.8], "K_RJ")
    assert pickle.loads(pickle.dumps(channels)) == channels
    json.dumps(dataclasses.asdict(c))


def test_a_file_in_both_folders_must_be_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "maps").mkdir()
    (folder / "table.csv").write_text("freq_ghz,beam\n100,beam.txt\n")
    for place in (tmp_path, folder):
        (place / "beam.txt").write_text("1\n0.9\n0.8\n")
        assert read_instrument("maps/table.csv")[0].beam_label == "beam.txt"
    (folder / "beam.txt").write_text("1\n0.9\n0.7\n")
    with pytest.raises(CmilcError, match="which differ"):
        read_instrument("maps/table.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("100,9\n", "no header row"),
        (HEADER, "no channels"),
        ("freq_ghz\n100", "no fwhm_arcmin or beam"),
        ("freq_ghz,fwhm_x\n100,1", "Did you mean 'fwhm_arcmin'"),
        (f"{HEADER},bandwith\n100,9,0.3", "Did you mean 'bandwidth'"),
        (f"{HEADER},Freq GHz\n100,9,100", "given twice"),
        (f"{HEADER}\n100,9\n100.0,8", "line 3.*also on line 2.*`name`"),
        (f"name,{HEADER}\na,100,9\na,140,8", "'a' is also on line 2"),
        (f"name,{HEADER}\na,100,9\nb 140 8", "line 3"),
        (f"name,{HEADER}\na,100,9\nTotal,100,9", "row of totals"),
        (f"name,{HEADER}\né,100,9", "UTF-8"),
        (f"{HEADER}\n100,9,5", "3 cells under 2"),
        (f"{HEADER}\n1e11,9\n90,x", "line 2.*in GHz.\n.*line 3 .channel 90.*'x'"),
        (f"{HEADER}\n100,", "no beam"),
        (f'{HEADER}\n100,"1,050"', "could mean 1050 or 1.050"),
        (f"{HEADER},bandwidth\n100,9,30", "fraction"),
        (f"{HEADER},bandwidth,bandwidth_ghz\n100,9,0.3,10", "Keep one"),
        (f"{HEADER},knee_ell\n100,9,30", "knee_slope"),
        (f"{HEADER},unit\n100,9,volt", "not a known unit"),
        (f"{HEADER},bandpass\n100,9,absent.txt", "'absent.txt' is missing"),
        ("freq_ghz,beam\n100,9", "fwhm_arcmin"),
        (HEADER + "".join(f"\n{n},9" for n in range(1, 202)), "limit of 200"),
        ("PK\x03\x04", "Save it as CSV"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_faulty_table(text, message, path):
    path.write_bytes(text.encode("cp1252"))
    with pytest.raises(CmilcError, match=f"table.csv.*{message}"):
        read_instrument(str(path))


@pytest.mark.parametrize(
    "text",
    [
        "10 0.5\n20.5 1e-3",
        "My 2 bands\nnu, value\n\n10, 0.5 # peak\n20.5, 1D-3,\nEnd of table",
        "% note\n10,0\t0,5\n20,5\t0,001",
        ",nu,value\n0,10,0.5\n1,20.5,0.001",
        "10 0,5\n20,5 1E-3",
        "nu;value;remark\n10;0,5;good\n20,5;0,001;",
    ],
)
def test_columns(text, path):
    path.write_text(text)
    assert read_named_columns(path)[1].tolist() == [[10, 0.5], [20.5, 0.001]]


@pytest.mark.parametrize("row", ["1 O.5", "1 nan", "1", "1 2 3", "#DIV/0! 2"])
@pytest.mark.parametrize("line", [1, 3, 5])
def test_a_faulty_row_is_never_skipped(row, line, path):
    rows = ["1 2"] * 5
    rows[line - 1] = row
    path.write_text("\n".join(rows))
    with pytest.raises(CmilcError, match=f"line {line}"):
        read_named_columns(path)


def test_a_code_page_is_accepted_only_in_comments(path):
    path.write_bytes("a: 1 # été\r\nunit: µK\r\n".encode("cp1252"))
    assert read_text(path) == "a: 1 # \ufffdt\ufffd\nunit: µK\n"
    for line in ("maps: été.fits", 'maps: "a #é"'):
        path.write_bytes(f"a: 1\n{line}".encode("cp1252"))
        with pytest.raises(CmilcError, match="line 2.*UTF-8"):
            read_text(path)


PIECES = [
    *',;\t\n\n" #%.-|~²',
    *["1", "100", "0.3", "1,050", "1e999", "nan", "GHz", "name", "beam", "bandwidth", "bandpass", "unit"],
]


@settings(max_examples=300)
@given(
    start=st.sampled_from(["", HEADER, HEADER + "\n", CLEAN]),
    rest=st.binary() | st.text().map(str.encode) | st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode),
)
def test_any_table_gives_values_or_a_clear_error(start, rest, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "any_table.csv"
    path.write_bytes(start.encode() + rest)
    with contextlib.suppress(CmilcError):
        assert all(channel.freq_ghz > 0 for channel in read_instrument(str(path)))
    with contextlib.suppress(CmilcError):
        assert np.isfinite(read_named_columns(path)[1]).all()
    with contextlib.suppress(CmilcError):
        assert "\r" not in read_text(path)
