"""Instrument tables of other projects: IPAC, ECSV, fgbuster's names, and units."""

import contextlib
import io

import pytest
from astropy import units
from astropy.table import QTable
from hypothesis import given
from hypothesis import strategies as st

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.io.quantities import is_unit, unit_factor

EXPECTED = [("100", 100, 30, 1050), ("22.8", 22.8, 6, 2.25)]
ROWS = "\n100,30,1050\n22.8,6,2.25\n"
SCALED = "\n100000,0.5,1.05\n22800,0.1,0.00225\n"


def written(kind, **columns):
    columns = columns or {
        "center_frequency": [100e3, 22.8e3] * units.MHz,
        "fwhm": [0.5, 0.1] * units.deg,
        "depth_p": [1.05, 0.00225] * units.mK * units.arcmin,
    }
    QTable(columns).write(stream := io.StringIO(), format=f"ascii.{kind}")
    return stream.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("formats") / "table.txt"

    def channels(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_instrument(path)

    return channels


def numbers(channels):
    return [(c.name, c.freq_ghz, c.fwhm_arcmin, c.depth_p_uk_arcmin) for c in channels]


@pytest.mark.parametrize(
    "text",
    [
        "frequency,fwhm,depth_p,depth_i" + ROWS,
        "Table of frequency and fwhm and depth_p and name\nfrequency,fwhm,depth_p" + ROWS,
        "# frequency fwhm depth_p" + ROWS.replace(",", " "),
        "freq [MHz],fwhm (deg),depth_p [mK arcmin]" + SCALED,
        "freq [MHz] fwhm (deg) depth_p [mK arcmin]" + SCALED.replace(",", " "),
        "FREQ_MHZ,fwhm_deg,depth_p_mK_CMB_arcmin" + SCALED,
        "nu,beam,depth_p\nMHz,°,mK·arcmin" + SCALED,
        "frequency,fwhm,depth_p\n[MHz],[degrees],[mK-arcmin]" + SCALED,
        "frequency fwhm depth_p\n# MHz deg mK arcmin" + SCALED.replace(",", " "),
        "freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\nGHz,FWHM,uK/arcmin" + ROWS,
        "|frequency|fwhm|depth_p|\n|-|-|-|\n|100|30|1050|\n|22.8|6|2.25|\nSource: a note",
    ],
    ids=lambda text: ascii(text[:40]),
)
def test_names_and_units(text, read):
    assert numbers(read(text)) == EXPECTED


@pytest.mark.parametrize("kind", ["ipac", "ecsv"])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", " \r\n\r\n")])
def test_astropy_formats_as_editors_save_them(kind, encoding, end, read):
    assert numbers(read(written(kind).replace("\n", end) + "\n \n", encoding)) == EXPECTED


def test_the_simons_observatory_table(shared):
    path = shared / "data/instruments/simonsobs_instrument_parameters_2020.06.tbl"
    table = QTable.read(path, format="ascii.ipac")
    expected = [(row["tag"], row["center_frequency"].value, row["fwhm"].value, None) for row in table]
    assert numbers(read_instrument(path)) == expected


@pytest.mark.parametrize("kind", ["ipac", "ecsv"])
def test_a_unit_decides_what_a_bandwidth_is(kind, read):
    for width in ([30e3] * units.MHz, [30] * units.percent, [0.3]):
        (channel,) = read(written(kind, name=["030"], frequency=[100], fwhm=[9], bandwidth=width))
        assert (channel.name, channel.band_label) == ("030", "top-hat 30%")
        assert channel.beam_label == "9 arcmin (by fgbuster's convention)"


def test_ipac_with_no_units_and_a_null_value(read):
    text = "|frequency|fwhm|depth_p|\n|double   |int |double |\n|         |    |       |\n|-99      |-99 |-99    |\n"
    assert numbers(read(text + " 100       30   -99")) == [("100", 100, 30, None)]


def test_widths_in_radians_stop_and_real_ones_pass(read):
    for name in ("fwhm_arcmin", "fwhm"):
        for width, arcmin in ((0.02036, 70), (0.0873, 300), (0.000262, 0.901)):
            with pytest.raises(CmilcError, match=f"line 2.*radians .this would be {arcmin} arcmin.*fwhm_rad"):
                read(f"freq_ghz,{name}\n100,{width}")
    assert [c.fwhm_arcmin for c in read("freq_ghz,fwhm_arcmin\n280,0.9\n850,0.25\n90,0")] == [0.9, 0.25, 0]
    assert read("freq_ghz,fwhm_arcsec\n270,4.8")[0].fwhm_arcmin == 0.08


def test_units_are_the_same_once_pysm_has_enabled_its_equivalencies():
    with units.add_enabled_equivalencies(units.spectral()):
        assert unit_factor("MHz", "GHz") == pytest.approx(1e-3)
        with pytest.raises(CmilcError, match="cannot be converted"):
            unit_factor("mm", "GHz")


def test_other_names_are_ignored_beside_our_own(read):
    (channel,) = read("freq_ghz,frequency,fwhm_arcmin,fwhm,depth_p,tag\n100,1,9,2,3,x")
    assert numbers([channel]) == [("100", 100, 9, None)]
    assert read("frequency,fwhm_arcmin,fwhm_deg\n100,9,2")[0].fwhm_arcmin == 9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n100,9", r"no freq_ghz among the columns \(a, b\)"),
        ("Table 1\nf w\n100 9", r"no freq_ghz among the columns \(f, w\)"),
        ("# f w\n100 9", r"no freq_ghz among the columns \(f, w\)"),
        ("nu,fwhm\n100,9", "'nu': it has no unit.*GHz, MHz, Hz or cm-1"),
        ("frequency,fwhm [K]\n100,9", "'K' cannot be converted.*arcmin, arcsec, deg or rad"),
        ("frequency,fwhm\nkilocycles,grads\n100,9", "'kilocycles' cannot be converted"),
        ("freq [mm],fwhm\n3,9", "'mm' cannot be converted"),
        ("frequency,fwhm,depth_p [uK_RJ arcmin]\n100,9,1", "thermodynamic"),
        ("freq_ghz,fwhm_arcmin\nGHz,deg\n100,1", "name says arcmin, but its unit is given as deg"),
        ("name frequency fwhm\nGHz deg\na 100 1", "2 units under 3"),
        ("frequency,freq [MHz],fwhm\n1,1000,9", "given twice, as 'frequency' and 'freq .MHz.'"),
        ("frequency,fwhm_deg\n100,9 arcmin", "not a finite number"),
        ("frequency,fwhm\n1e11,9", "in GHz"),
        ("|frequency|fwhm|\n   100.0 130.5", "line 2 has text under a bar"),
        (written("ecsv").replace("0.1 ", ""), "not a valid ECSV table"),
        (written("ecsv").replace("22800.0", "-1"), r"line \d+ .*freq_ghz is -1.0 MHz"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_faulty_table(text, message, read):
    with pytest.raises(CmilcError, match=f"table.txt.*{message}"):
        read(text)


@given(
    kind=st.sampled_from(["ipac", "ecsv", "csv"]),
    freq_unit=st.sampled_from(["Hz", "MHz", "GHz", "THz", "1/cm"]),
    angle_unit=st.sampled_from(["arcsec", "arcmin", "deg", "rad"]),
    freq_ghz=st.floats(1, 1000),
    fwhm_arcmin=st.floats(0.2, 600),
)
def test_any_units_give_the_same_channel(kind, freq_unit, angle_unit, freq_ghz, fwhm_arcmin, read):
    freq, fwhm = ([freq_ghz] * units.GHz).to(freq_unit, units.spectral()), ([fwhm_arcmin] * units.arcmin).to(angle_unit)
    text = written(kind, frequency=freq, fwhm=fwhm)
    (channel,) = read(text.replace("\n", f"\n{freq_unit},{angle_unit}\n", 1) if kind == "csv" else text)
    assert (channel.freq_ghz, channel.fwhm_arcmin) == pytest.approx((freq_ghz, fwhm_arcmin), rel=1e-12)


@given(
    text=st.sampled_from([written("ipac"), written("ecsv"), "nu,fwhm (deg),depth_p\nMHz,,K arcmin" + SCALED]),
    place=st.integers(0, 300),
    length=st.integers(0, 20),
    typed=st.text('|\\#\n\t ,:{}[]"-1e', max_size=4),
)
def test_any_edit_gives_channels_or_a_clear_error(text, place, length, typed, read):
    place %= len(text)
    with contextlib.suppress(CmilcError):
        assert all(channel.freq_ghz > 0 for channel in read(text[:place] + typed + text[place + length :]))


@given(st.text(max_size=8) | st.lists(st.sampled_from([*"/*^(-10 .", "GHz", "cm", "deg", "dex", "mag"])).map("".join))
def test_any_unit_gives_a_factor_or_a_clear_error(text):
    is_unit(text)
    with contextlib.suppress(CmilcError):
        assert unit_factor(text, "GHz") > 0
