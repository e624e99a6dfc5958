"""Every accepted form of a map gives the clean file's values."""

import dataclasses
import gzip
import json
import pickle
import re
import subprocess
import sys
import types

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from healpix_files import IQU, NPIX, NSIDE, SKY, save, set_card, table
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import PIXELISATIONS, read_alm, read_cards, read_map, write_map, write_no_map
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sphere.healpix import Healpix

T, Q, U = SKY
HITS = np.arange(NPIX, dtype=np.int32)
NESTED = {name: hp.reorder(values, r2n=True) for name, values in IQU.items()}
SHUFFLE = np.random.default_rng(2).permutation(NPIX)
FORMS = {
    "one pixel a row": (table(), {}),
    "several a row": (table(repeat=64), {}),
    "one row": (table(repeat=NPIX), {}),
    "padded last row": (table({k: np.pad(v, (0, 32)) for k, v in IQU.items()}, repeat=100), {}),
    "nested": (table(NESTED, ORDERING="NESTED"), {}),
    "nest": (table(NESTED, ORDERING="nest"), {}),
    "ordering in config": (table(NESTED, ORDERING=None), {"ordering": "NESTED"}),
    "no nside": (table(NSIDE=None, PIXTYPE=None), {}),
    "double": (table({k: v.astype(float) for k, v in IQU.items()}), {}),
    "QU alone": (table({"Stokes Q": Q, "Stokes U": U}), {}),
    "among others": (table({"HITS": HITS, "u_stokes": U, "QQ_COV": T, "Q-pol": Q, "QU": T}), {}),
    "named in config": (table({"b": U, "a": Q}), {"columns": ["A", "B"]}),
    "POLAR": (table({"COLUMN_1": T, "COLUMN_2": Q, "COLUMN_3": U}, POLAR=True), {}),
    "IAU": (table({"Q": Q, "U": -U}, POLCCONV="IAU"), {}),
    "IAU in config": (table({"Q": Q, "U": -U}), {"convention": "IAU"}),
    "kelvin": (table({"Q": Q / 1e6, "U": U / 1e6}, unit="Kcmb"), {}),
    "unit in config": (table({"Q": Q / 1e3, "U": U / 1e3}, unit="unknown"), {"unit": "mK_CMB"}),
    "unit on T only": (table(unit=None, TUNIT1="uK"), {}),
    "BUNIT": (table(unit=None, BUNIT="uK_CMB"), {}),
    "explicit": (table({"PIXEL": SHUFFLE, "Q": Q[SHUFFLE], "U": U[SHUFFLE]}, INDXSCHM="EXPLICIT"), {}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "it's $a carté.fits"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_values(form, dtype, path):
    hdu, config = FORMS[form]
    file = inspect_map(save(path, hdu), "B", **config)
    values = read_map(file, delta_band(100), dtype)
    assert_allclose(values, SKY[1:], rtol=3e-7)
    assert values.dtype == dtype and values.flags.c_contiguous and values.flags.writeable
    assert file.double == (form == "double")
    assert pickle.loads(pickle.dumps(file)) == file
    json.dumps(dataclasses.asdict(file))


@pytest.mark.parametrize(("nside", "nest"), [(1, False), (12, False), (128, True)])
@pytest.mark.parametrize("zipped", [False, True])
def test_healpy_files(nside, nest, zipped, path):
    sky = np.random.default_rng(3).normal(size=(3, 12 * nside**2)).astype(np.float32)
    hp.write_map(path, sky, nest=nest, coord="C", column_units="uK_CMB", dtype=np.float32, fits_IDL=nside > 12)
    expected = hp.read_map(path, field=None)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes(), 0))
    assert_array_equal(read_map(inspect_map(path, "E"), None, np.float32), expected[1:])
    assert_array_equal(read_map(inspect_map(path, "T"), None, np.float32), expected[:1])
    assert inspect_map(path, "T").frame == "C"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("key", "card"),
    [
        ("ORDERING", b"ORDERING= RING / no quotes"),
        ("ORDERING", b"ORDERING='RING'"),
        ("ORDERING", b"ordering= 'RING' / \xe9\t"),
        ("TUNIT2", b"TUNIT2  = '\xb5K_CMB'"),
        ("TUNIT2", b"TUNIT2  = 'uK_CMB  ' no slash"),
        ("TTYPE1", b""),
        ("TFORM1", b"TFORM1  = '4A'"),
        ("TFORM1", b"TFORM1  = '32X'"),
        ("XTENSION", b"XTENSION= 'A3DTABLE'"),
        ("PIXTYPE", b"REMARK  = 'never closed"),
        ("GCOUNT", b""),
    ],
)
def test_headers_that_bend_the_standard(key, card, path):
    save(path, table())
    raw = path.read_bytes()
    start = raw.rindex(f"{key:<8}=".encode())
    path.write_bytes(raw[:start] + card.ljust(80) + raw[start + 80 :] + b"trailing bytes")
    assert_array_equal(read_map(inspect_map(path, "B"), None, np.float32), SKY[1:])


def test_repeated_names_and_no_last_padding(path):
    save(path, table({"A": T, "B": T, "Q": Q, "U": U}))
    set_card(path, "TTYPE2", "'A'")
    path.write_bytes(path.read_bytes()[: 2 * 2880 + 16 * NPIX])
    assert_array_equal(read_map(inspect_map(path, "B"), None, np.float32), SKY[1:])


def test_a_map_in_an_ascii_table(path):
    columns = [fits.Column(name, "E16.8", "uK_CMB", array=values) for name, values in IQU.items()]
    save(path, fits.TableHDU.from_columns(columns, fits.Header({"ORDERING": "RING"})))
    assert_array_equal(read_map(inspect_map(path, "B"), None, np.float32), SKY[1:])


def test_description(path):
    file = inspect_map(save(path, table({"Q": Q, "U": U}, unit="mK", COORDSYS="GALACTIC")), "B")
    assert file.describe() == "nside 8, RING, mK (taken as CMB), Galactic, COSMO, Q+U"
    assert (file.pixels, file.column_names, file.hdus) == (Healpix(NSIDE), ("Q", "U"), (1, 1))
    assert inspect_map(path, "B", unit="mK_RJ").unit.label == "mK_RJ"


def test_missing_pixels_are_found_before_scaling(path):
    values = T.copy()
    values[:6] = hp.UNSEEN, -hp.UNSEEN, np.inf, -np.inf, np.nan, -999.9
    file = inspect_map(save(path, table({"T": values}, unit="K_CMB", BAD_DATA=-999.9)), "T")
    for dtype in (np.float32, np.float64):
        assert np.flatnonzero(np.isnan(read_map(file, None, dtype))).tolist() == list(range(6))


def test_scaled_integers(path):
    save(path, table({"T": HITS.astype(np.int16)}))
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(TNULL1=3, TSCAL1=0.5, TZERO1=10)
    expected = np.where(HITS == 3, np.nan, HITS / 2 + 10)
    assert_array_equal(read_map(inspect_map(path, "T"), None, np.float32)[0], expected)


@pytest.mark.parametrize("layout", ["healpy", "cut4", "range"])
def test_part_of_the_sky(layout, path):
    seen = (HITS >= 100) & (HITS < 300)
    if layout == "healpy":
        sky = hp.reorder(np.where(seen, SKY, hp.UNSEEN), r2n=True)
        hp.write_map(path, sky, nest=True, partial=True, column_units="uK_CMB", dtype=np.float32)
    elif layout == "cut4":
        columns = [{"PIXEL": HITS, "SIGNAL": values, "N_OBS": HITS, "SERROR": T} for values in SKY]
        save(path, *(table({k: v[seen] for k, v in each.items()}, INDXSCHM="EXPLICIT") for each in columns))
    else:
        save(path, table({k: v[seen] for k, v in IQU.items()}, OBJECT="PARTIAL", FIRSTPIX=100, LASTPIX=299))
    assert_array_equal(read_map(inspect_map(path, "B"), None, np.float32), np.where(seen, SKY[1:], np.nan))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"TEMPERATURE": T, "N_OBS": HITS}, T),
        (IQU | {"HITS": HITS}, HITS),
        ({"I_STOKES": T, "TMASK": (T > 0).astype(np.uint8)}, T > 0),
        ({"KEEP": T > 0}, T > 0),
    ],
)
def test_masks_are_unscaled(columns, expected, path):
    file = inspect_map(save(path, table(columns, unit="K")), "mask")
    assert_array_equal(read_map(file, None, np.float64)[0], expected)


@pytest.mark.parametrize("lmax", [10, 17, 30])
def test_coefficients_are_cut_or_padded(lmax, path):
    alm = np.random.default_rng(4).normal(size=(3, hp.Alm.getsize(17), 2)) @ [1, 1j]
    hp.write_alm(str(path), list(alm))
    expected = 1e3 * np.array([hp.resize_alm(each, 17, 17, lmax, lmax) for each in alm])
    for field, rows in (("T", expected[:1]), ("B", expected[1:])):
        file = inspect_map(path, field, unit="mK_CMB")
        assert (file.kind, file.alm_lmax, file.nside) == ("alm", 17, 16)
        assert (file.pixels, file.hdus) == (Healpix(16), (1,) if field == "T" else (2, 3))
        assert_allclose(read_alm(file, None, lmax), rows)


def test_every_shared_map_agrees_with_healpy(shared):
    paths = [path for path in (shared / "data").rglob("*") if path.suffix.lower() == ".fits"]
    maps = [path for path in paths if re.search("ground|pysm|wmap_|nside_|Mask", str(path.relative_to(shared)))]
    assert len(maps) >= 30
    for path in maps:
        expected = np.atleast_2d(hp.read_map(path, field=None, dtype=float))
        expected[hp.mask_bad(expected)] = np.nan
        assert_array_equal(read_map(inspect_map(path, "mask"), None, float), expected[:1])
        if len(expected) in (2, 3):
            file = inspect_map(path, "B", unit="uK_CMB")
            assert_array_equal(read_map(file, None, float), expected[-2:])
        if path.parent.name == "wmap9":
            assert_allclose(read_map(inspect_map(path, "T"), None, float), 1e3 * expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nside", [1, NSIDE, 12, 80])
def test_written_maps_are_standard(nside, path):
    values = np.random.default_rng(5).normal(size=(2, 12 * nside**2))
    values[0, 3] = np.nan
    cards = {"METHOD": "it's " * 40 + "long", "SEED": 3, "FWHM": 1e-5, "REALISATION": 2, "DATASET": "é\n"}
    write_map(path, values, names=["B", "NOISE"], unit="uK_CMB", frame="G", cards=cards)
    expected = np.nan_to_num(values, nan=hp.UNSEEN).astype(np.float32)
    assert_array_equal(hp.read_map(path, field=None), expected)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for header in (hdus[1].header, read_cards(path)):
            assert {key: header[key] for key in cards} == cards | {"DATASET": "\\xe9\\n"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["it's", "it's é / a' /b: 1 & '' &" * 9], ids=len)
def test_provenance_survives_wherever_its_lines_break(text, path):
    for shift in range(70):
        provenance = {"x" * shift: text}
        write_no_map(path, {"PROVENAN": json.dumps(provenance), "STAMP": "012", "METHOD": "x: 1"})
        cards = read_cards(path)
        assert (json.loads(cards["PROVENAN"]), cards["STAMP"], cards["METHOD"]) == (provenance, "012", "x: 1")


def test_written_cards(path):
    write_map(path, SKY[1:], names=["Q", "U"], unit="uK_CMB", frame="C", pixels=Healpix(NSIDE))
    expected = {"TUNIT2": "uK_CMB", "COORDSYS": "C", "POLCCONV": "COSMO", "BAD_DATA": hp.UNSEEN, "TFIELDS": 2}
    assert {key: read_cards(path)[key] for key in expected} == expected
    with pytest.raises(ValueError, match="not maps of"):
        write_map(path, SKY[1:], names=["Q", "U"], unit=None, frame=None, pixels=Healpix(4))


def test_a_new_pixelisation_needs_only_its_line_in_the_table(path, monkeypatch):
    class Strip(Healpix):
        size = 5

    module = types.SimpleNamespace(
        pixels_of=lambda array, skipped: (Strip(1), (1,)) if array.shape == (1, 5) else None,
        write=lambda path, values, pixels, names, unit, cards: fits.writeto(path, values, fits.Header(cards)),
    )
    monkeypatch.setitem(PIXELISATIONS, Strip, module)
    write_map(path, np.ones(5), names=["T"], unit=None, frame="C", pixels=Strip(1))
    file = inspect_map(path, "T", unit="mK_CMB", ordering="RING")
    assert file.frame == read_cards(path)["COORDSYS"] == "C"
    assert_array_equal(read_map(file, None), np.full((1, 5), 1e3))


def test_planning_does_not_import_healpy(path, tmp_path):
    save(path, table(NESTED, ORDERING="NESTED"))
    fits.writeto(tmp_path / "beam.fits", np.linspace(1, 0.5, 9))
    (tmp_path / "table.csv").write_text("freq_ghz,beam\n100,beam.fits\n")
    code = (
        "import sys; from cmilc_hpc.io import instrument, map_headers, maps;"
        "map_headers.inspect_map(sys.argv[1], 'B'); maps.read_cards(sys.argv[1]);"
        "instrument.read_instrument(sys.argv[2]); sys.exit('healpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, path, tmp_path / "table.csv"], check=True)
