"""A faulty or ambiguous map stops with its path, the fault and the cure."""

import contextlib
import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from healpix_files import IQU, NPIX, SKY, save, set_card, table
from hypothesis import given, settings
from hypothesis import strategies as st

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_alm, read_cards, read_map, write_no_map

pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyWarning")

T, Q, U = SKY
PIXELS = np.arange(NPIX)
STOPS = [
    (table({"T": T}), {}, "no polarisation.*field: T"),
    (table({"A": T, "B": Q, "C": U}), {}, "no polarisation.*`columns`"),
    (table({"Q": Q, "Q_STOKES": Q, "U": U}), {}, "several.*`columns`"),
    (table(), {"columns": ["Q_POLARIZATION", "U_POLARISATION"]}, "Did you mean 'Q_POLARISATION'"),
    (table(), {"columns": ["U_POLARISATION", "Q_POLARISATION"]}, "Q first"),
    (table(), {"columns": ["TEMPERATURE"]}, "two columns"),
    (table(unit=None), {}, "no unit.*`unit`"),
    (table(unit="furlong"), {}, "furlong.*`unit`"),
    (table(unit="K_CMB^2"), {"unit": "K_CMB"}, "sky map"),
    (table(), {"unit": "K_CMB"}, "uK_CMB.*contradicts `unit"),
    (table(), {"unit": "uK_RJ"}, "contradicts `unit"),
    (table(), {"ordering": "NESTED"}, "RING.*contradicts `ordering"),
    (table(COORDSYS="G"), {"frame": "C"}, "contradicts `frame"),
    (table(COORDSYS="Z"), {}, "not understood.*`frame`"),
    (table(POLCCONV="IAU"), {"convention": "COSMO"}, "contradicts `polarisation_convention"),
    (table(ORDERING=None), {}, "no ORDERING.*`ordering`"),
    (table(NSIDE=16), {}, "768 pixels, not 3,072"),
    (table(NSIDE=4, repeat=NPIX), {}, "768 pixels, not 192"),
    (table(NSIDE=16384), {}, "limit of 8192"),
    (table({k: v[:108] for k, v in IQU.items()}, NSIDE=3, ORDERING="NESTED"), {}, "power of two"),
    (table({"X": T[:10]}, PIXTYPE=None, ORDERING=None, NSIDE=None), {}, "not a HEALPix map"),
    (table(PIXTYPE="CAR"), {}, "not a HEALPix map"),
    (fits.ImageHDU(np.zeros((4, 4))), {}, "not a HEALPix map.*image"),
    (table({"PIXEL": PIXELS + 1} | IQU), {}, "from 1 to 768"),
    (table({"PIXEL": PIXELS // 2} | IQU), {}, "listed twice"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.fits"


def assert_stops(path, message, field="B", **config):
    with pytest.raises(CmilcError, match=message) as caught:
        file = inspect_map(path, field, **config)
        read_map(file, None, float) if file.kind == "map" else read_alm(file, None, 8)
    assert str(path) in str(caught.value) and len(str(caught.value).splitlines()) == 1


@pytest.mark.parametrize(("hdu", "config", "message"), STOPS, ids=[stop[2] for stop in STOPS])
def test_faulty_table(hdu, config, message, path):
    assert_stops(save(path, hdu), message, **config)


def test_columns_in_different_units(path):
    save(path, table())
    set_card(path, "TUNIT3", "'K_CMB'")
    assert_stops(path, "differ in unit")


def test_unreadable_files(path):
    assert_stops(path, "no such file")
    assert_stops(path.parent, "folder")
    for content in (b"", b"<html>Not found</html>"):
        path.write_bytes(content)
        assert_stops(path, "not a FITS file")


@pytest.mark.parametrize("length", [100, 2880, 2885, 4000, 9000])
def test_truncation_shows_in_the_header(length, path):
    save(path, table())
    path.write_bytes(path.read_bytes()[:length])
    for read in (read_cards, lambda path: inspect_map(path, "B")):
        with pytest.raises(CmilcError, match="truncated"):
            read(path)


@pytest.mark.parametrize(
    "cards", [{"NAXIS1": 10**18, "NAXIS2": "'4A'"}, {"NAXIS2": -300}, {"TFIELDS": 10**12}, {"TFORM1": "'I'"}]
)
def test_impossible_sizes(cards, path):
    save(path, table())
    for key, value in cards.items():
        set_card(path, key, value)
    assert_stops(path, "damaged")


def test_the_file_of_a_failed_method_is_no_map(path):
    write_no_map(path, {"METHOD": "é", "STAMP": "abc"})
    assert (read_cards(path)["METHOD"], read_cards(path)["STAMP"]) == ("\\xe9", "abc")
    assert_stops(path, "holds no map.*failed")


def test_damaged_gzip(path):
    save(path, table())
    plain = path.read_bytes()
    zipped = gzip.compress(plain, 0)
    flipped = zipped[:9000] + bytes([zipped[9000] ^ 1]) + zipped[9001:]
    for content in (zipped[:9000], gzip.compress(plain[:9000]), flipped):
        path.write_bytes(content)
        assert_stops(path, "truncated")


def test_temperature_is_not_taken_from_another_quantity(path):
    for columns in ({"Q": Q, "U": U}, {"Q_STOKES": Q}, {"HITS": T}):
        assert_stops(save(path, table(columns)), "no temperature", "T")


def test_faulty_coefficients(path):
    alm = np.ones(hp.Alm.getsize(8), complex)
    hp.write_alm(str(path), alm)
    assert_stops(path, "no polarisation", unit="uK")
    assert_stops(path, "as a map", "mask")
    hp.write_alm(str(path), [alm, alm], overwrite=True)
    assert_stops(path, "unclear.*`columns`", unit="uK")
    assert inspect_map(path, "B", unit="uK", columns=["E", "B"]).nside == 4
    hp.write_alm(str(path), [alm, alm, alm * np.nan], overwrite=True)
    assert_stops(path, "NaN", unit="uK")
    assert_stops(path, "IAU", unit="uK", convention="IAU")


KEYS = "XTENSION BITPIX NAXIS NAXIS1 NAXIS2 PCOUNT TFIELDS TFORM1 TFORM2 TTYPE2 TUNIT2 NSIDE ORDERING BAD_DATA"
VALUES = st.one_of(
    st.integers(-2, 20).map(str),
    st.integers(0, 10**19).map(str),
    st.floats().map(str),
    st.sampled_from(["T", "", "'", "'TABLE'", "'0E'", "'4A'", "'4L'", "'1J'", "'PE(3)'", "'PIXEL'", "1E999"]),
    st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=12).map("'{}'".format),
)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("headers") / "map.fits"
    save(path, table(BAD_DATA=-1.0))
    return path, path.read_bytes()


@settings(max_examples=300)
@given(
    cards=st.dictionaries(st.sampled_from(KEYS.split()), VALUES, max_size=2),
    noise=st.dictionaries(st.integers(0, 5759), st.integers(0, 255), max_size=2),
    field=st.sampled_from(["T", "B", "mask"]),
    zipped=st.booleans(),
)
def test_any_header_gives_a_map_or_a_clear_error(clean, cards, noise, field, zipped):
    path, content = clean
    path.write_bytes(content)
    for key, value in cards.items():
        set_card(path, key, value)
    raw = bytearray(path.read_bytes())
    for place, byte in noise.items():
        raw[place] = byte
    path.write_bytes(gzip.compress(raw, 0) if zipped else raw)
    with contextlib.suppress(CmilcError):
        file = inspect_map(path, field)
        assert file.nside > 64 or read_map(file, None, np.float32).shape[1] == 12 * file.nside**2


def test_a_missing_file_names_one_that_differs_by_leading_zeros(tmp_path):
    (tmp_path / "map_040.fits").touch()
    assert_stops(tmp_path / "map_40.fits", "There is map_040.fits", "{freq:03.0f}")
