"""Beams, bandpasses and spectra as a part of a file, and Planck's instrument models."""

import contextlib

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.beams import read_beam
from cmilc_hpc.io.frequency_tables import labelled_bandpass, read_bandpass, read_sed
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, cmb_rj

GHZ_CM = 29.9792458
ELL = np.arange(2, 41)
T, E, B = (hp.gauss_beam(np.radians(degrees), 40)[2:] for degrees in (1, 2, 3))
FREQ, TAU = np.array([90.0, 95, 100, 110]), np.array([1.0, 3, 2, 1])
LFI, HFI = "LFI_RIMO_R3.31.fits", "HFI_RIMO_R1.10_onlybandpasses.fits.gz"
PLANCK = {"030": 28.4, "044": 44.1, "070": 70.4} | {f"F{freq}": freq for freq in (100, 143, 217, 353, 545, 857)}


def extension(name, unit=None, **columns):
    made = [fits.Column(key, "D", unit=unit if key == "NU" else None, array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("addresses")
    cube = np.array([[ELL, B, B, B], [ELL, T, E, B]])
    hdus = [
        fits.PrimaryHDU(),
        extension("BEAM", ELL=ELL, T=T, E=E, B=B),
        extension("ALL", ELL=ELL, b90=B, b100=T, b150=E),
        extension("BAND", "MHz", other=1 / TAU, NU=1e3 * FREQ, mine=TAU),
        fits.ImageHDU(cube, name="CUBE"),
    ]
    fits.HDUList(hdus).writeto(folder / "x.fits", checksum=True)
    for name, value in (("table", T[5]), ("image", cube[1, 3, 5])):
        damaged = (folder / "x.fits").read_bytes().replace(np.array(value, ">f8").tobytes(), bytes(8))
        (folder / f"bad_{name}.fits").write_bytes(damaged)
    np.save(folder / "x.npy", cube)
    np.savez(folder / "x.npz", beam=cube[1].T, ell=ELL, bl=T, nu=FREQ, tau=TAU, band=[FREQ, TAU])
    with h5py.File(folder / "x.h5", "w") as file:
        file.update({"f100/beam": cube[1], "f100/nu": FREQ, "f100/tau": TAU})
    np.savetxt(folder / "b[1].txt", np.c_[ELL, B, T], header="ell b90 b100")
    np.savetxt(folder / "band.txt", np.c_[FREQ, TAU])
    return folder


def channel(folder, beam="", bandpass="", weighting=""):
    text = f"freq_ghz,fwhm_arcmin,beam,bandpass,band_weighting\n100,9,{beam},{bandpass},{weighting}\n"
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return read_instrument(folder / "table.csv")[0]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("x.fits[BEAM]", [T, E, B]),
        ("x.fits[1]", [T, E, B]),
        ("x.npz[beam]", [T, E, B]),
        ("x.h5[f100/beam]", [T, E, B]),
        ('"{file: x.fits, hdu: beam, column: e}"', [E, E, E]),
        ("{file: x.fits, hdu: BEAM, columns: [B, T]}", [T, B, B]),
        ("{file: 'x.fits[ALL]', columns: [b100, b90]}", [T, B, B]),
        ("{file: x.fits, hdu: CUBE, index: 1}", [T, E, B]),
        ("{file: x.npy, index: [1]}", [T, E, B]),
        ("{file: x.npz, columns: [ell, bl]}", [T, T, T]),
        ("{file: 'b[1].txt', column: b100}", [T, T, T]),
    ],
)
def test_beam_forms(cell, expected, folder):
    assert_allclose([channel(folder, cell).beam(40, field)[2:] for field in "TEB"], expected)


@pytest.mark.parametrize(
    "cell",
    [
        "x.npz[band]",
        "{file: x.fits, hdu: BAND, column: mine}",
        "{file: x.npz, columns: [tau, nu]}",
        "{file: x.h5, key: f100, columns: [nu, tau]}",
    ],
)
def test_bandpass_forms(cell, folder):
    assert channel(folder, bandpass=cell).band == channel(folder, bandpass="band.txt").band


def test_spectrum_forms(folder):
    for source in (f"{folder}/x.npz[band]", Address(f"{folder}/x.fits", "BAND", ("mine",))):
        sed = read_sed("own", source)
        assert_allclose([sed.freq_ghz, sed.sed_rj], [FREQ, TAU])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("x.fits", r"BEAM, ALL, BAND, CUBE. Choose one, as in 'x.fits\[BEAM\]'"),
        ("x.npz", "6 arrays: beam, ell"),
        ("x.fits[BAEM]", "no extension 'BAEM'.*BEAM, ALL"),
        ("x.fits[ALL]", "Choose with `column`"),
        ("x.fits[CUBE]", "with `index`"),
        ("y.fits[BEAM]", "'y.fits' is missing"),
        ("band.txt[1]", "a text file has no extensions"),
        ("bad_table.fits[BEAM]", "DATASUM"),
        ("{file: bad_image.fits, hdu: CUBE, index: 1}", "DATASUM"),
        ("{file: x.fits, hdu: BEAM, column: Q}", "Choose from: ELL, T, E, B"),
        ("{file: x.fits, hdu: BEAM, index: 0}", "this is a table"),
        ("{file: x.fits, hud: BEAM}", "unknown key 'hud'"),
        ("{file: x.fits, hdu: 1, key: 1}", "Keep one"),
        ("{file: x.npy, index: -1}", "whole number from 0"),
        ("{file: x.npz, columns: [ell, nu]}", "one length"),
        ("{file:x.fits}", "a space after each colon"),
    ],
)
def test_faulty_addresses(cell, message, folder):
    with pytest.raises(CmilcError, match=f"table.csv, line 2.*{message}"):
        channel(folder, cell)


@given(
    file=st.sampled_from(["x.fits", "x.npz", "x.npy", "x.h5", "band.txt", "'x.fits[BAND]'"]),
    entry=st.dictionaries(
        st.sampled_from(["hdu", "key", "column", "columns", "index"]),
        st.sampled_from(
            ["BEAM", "4", "1", "[1, 1]", "[T, T]", "[]", "ELL", "f100", "[nu, tau]", "", "1.5", "[", "true"]
        ),
        max_size=3,
    ),
    column=st.sampled_from(["beam", "bandpass"]),
)
def test_any_long_form_gives_a_channel_or_a_clear_error(file, entry, column, folder):
    cell = ", ".join(f"{key}: {value}" for key, value in {"file": file, **entry}.items())
    with contextlib.suppress(CmilcError):
        assert np.isfinite(channel(folder, **{column: f"{{{cell}}}"}).beam(10, "B")).all()


@pytest.mark.parametrize(
    ("header", "ghz", "note"),
    [
        ("wavenumber [cm-1]", GHZ_CM, ""),
        ("k (cm^-1)", GHZ_CM, ""),
        ("wavenumber_GHz", 1, ""),
        ("freq_hz", 1e-9, ""),
        ("Frequency (MHz)", 1e-3, ""),
        ("wavenumber", GHZ_CM, " (wavenumber taken as cm-1)"),
        ("wavenumber", 1, " (wavenumber taken as GHz)"),
    ],
)
def test_units_of_a_bandpass(header, ghz, note, folder):
    np.savetxt(path := folder / "unit.txt", np.c_[FREQ / ghz, TAU], header=f"{header} transmission")
    band, label = labelled_bandpass(str(path), 100)
    assert_allclose(band.freq_ghz, FREQ)
    assert label == f"{path}{note}"


def test_unclear_units_of_a_bandpass(folder):
    for text, message in {
        "wavenumber tau\n1 1\n2 1\n200 1": "both of cm-1 and GHz",
        "wavenumber tau\n10 1\n20 1": "neither of cm-1 and GHz",
        "lambda[mm] tau\n2 1\n200 1": "'mm' cannot be converted",
    }.items():
        (path := folder / "unit.txt").write_text(text)
        with pytest.raises(CmilcError, match=message):
            read_bandpass(str(path), 100)


def test_a_transmission_may_weight_the_rj_temperature(folder):
    weighted = channel(folder, bandpass="band.txt", weighting="RJ")
    assert weighted.band_label.endswith("(weights RJ temperature)")
    assert weighted.band.response(np.sqrt) == pytest.approx(
        np.trapezoid(TAU * np.sqrt(FREQ), FREQ) / np.trapezoid(TAU * cmb_rj(FREQ), FREQ)
    )
    for bandpass, weighting, message in (("band.txt", "cmb", "radiance, or rj"), ("", "rj", "no bandpass file")):
        with pytest.raises(CmilcError, match=message):
            channel(folder, bandpass=bandpass, weighting=weighting)


def dust(freq_ghz):
    return freq_ghz**2.54 / np.expm1(KELVIN_PER_GHZ * freq_ghz / 19.6)


@pytest.mark.parametrize("name", PLANCK)
def test_planck_bands_against_the_trapezoid_rule(name, shared):
    hfi = name.startswith("F")
    path = shared / "data/planck" / (HFI if hfi else LFI)
    band = read_bandpass(f"{path}[BANDPASS_{name}]", PLANCK[name], None if hfi else "rj")
    table = fits.getdata(path, f"BANDPASS_{name}")
    freq_ghz = table["WAVENUMBER"].astype(float) * (GHZ_CM if hfi else 1)
    above_zero = np.maximum(freq_ghz, 1e-30)
    weight = table["TRANSMISSION"] * (freq_ghz**2 if hfi else 1)
    core = np.abs(np.log(above_zero / PLANCK[name])) < np.log(2)

    def response(sed, rows):
        signal, cmb = (np.trapezoid(weight * law(above_zero) * rows, freq_ghz) for law in (sed, cmb_rj))
        return signal / cmb

    for sed in (cmb_rj, dust, lambda freq_ghz: freq_ghz**-3.1):
        assert band.response(sed) == pytest.approx(response(sed, 1), rel=1e-6)
        # HFI's tables run from 0 to 18 THz, where these spectra are far larger than in the band.
        assert band.response(sed) == pytest.approx(response(sed, core), rel=1e-2 if name == "F857" else 2e-3)
    if published := {"F545": 58.04, "F857": 2.268}.get(name):
        assert 1e6 / to_uk_cmb(parse_unit("MJy/sr_IRAS"), band) == pytest.approx(published, rel=3e-4)


@pytest.mark.parametrize(("file", "name", "fwhm_arcmin"), [(LFI, "030X030", 32.29), (HFI, "100X100", 9.66)])
def test_planck_beams_are_not_squared(file, name, fwhm_arcmin, shared):
    path = shared / "data/planck" / file
    beam = read_beam(f"{path}[BEAMWF_{name}]")
    assert_array_equal([beam.t, beam.e, beam.b], [fits.getdata(path, f"BEAMWF_{name}").field(0)] * 3)
    assert_allclose(np.array(beam.b[:201]) / beam.b[0], hp.gauss_beam(np.radians(fwhm_arcmin / 60), 200), rtol=5e-3)
    with pytest.raises(CmilcError, match=f"BEAMWF_{name}.*Choose one"):
        read_beam(str(path))
