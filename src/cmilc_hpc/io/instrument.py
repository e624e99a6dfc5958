"""Instruments: a table with one row per channel, or the name of a built-in one."""

import math
import os
import re
from pathlib import Path
from typing import Any

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.io.beams import read_beam
from cmilc_hpc.io.cell_addresses import cell_address
from cmilc_hpc.io.cells import decimal_marks, parse_number
from cmilc_hpc.io.frequency_tables import WEIGHTINGS, labelled_bandpass
from cmilc_hpc.io.instrument_columns import Scale
from cmilc_hpc.io.instrument_table import ChannelRows, read_rows
from cmilc_hpc.io.observation_matrices import inspect_matrix
from cmilc_hpc.io.text import SAVE_AS_UTF8, UNDECODED
from cmilc_hpc.io.transfers import read_leakage, read_transfer
from cmilc_hpc.io.units import parse_unit
from cmilc_hpc.sky.bands import Band, delta_band, top_hat_band
from cmilc_hpc.sky.calibration import ERRORS
from cmilc_hpc.sky.channels import Channel

BUILT_IN = ("litebird", "litebird_ptep", "pico", "planck", "so_lat", "so_sat", "wmap")
MAX_CHANNELS = 200  # A convention, far above any built-in instrument.
# Between CCAT's finest beam, 0.25 arcminutes, and one of 5 degrees written in radians, 0.087.
MIN_FWHM_ARCMIN = 0.1
_BANDWIDTH_TOLERANCE = 0.01  # How far `bandwidth` and `bandwidth_ghz` may disagree, as fractions. A convention.
_DATA = Path(__file__).resolve().parents[1] / "data"
# The range of each numeric column, wide enough to catch only slips, and what a value outside it should have been.
_RANGES = {
    "freq_ghz": (0.01, 5000, "a frequency in GHz"),
    "fwhm_arcmin": (0, 3600, "a FWHM in arcminutes"),
    "depth_p_uk_arcmin": (0, 1e12, "a depth in uK_CMB·arcmin"),
    "bandwidth": (0, 0.999, "a fraction of the frequency, such as 0.3, or use bandwidth_ghz"),
    "bandwidth_ghz": (0, 5000, "a width in GHz"),
    "knee_ell": (0, 1e5, "a multipole"),
    "knee_slope": (-10, 0, "the negative exponent in 1 + (l / knee_ell)^knee_slope"),
    "map_gain": (-1000, 1000, "the factor by which the map is too bright, such as 1.02"),
    "map_angle_deg": (-180, 180, "the angle in degrees by which the map's polarisation is turned"),
    "gain_error": (0, 0.2, "one sigma as a fraction, such as 0.01, or as 1%"),
    "angle_error_deg": (0, 10, "one sigma in degrees"),
    "centre_error_ghz": (0, 50, "one sigma in GHz"),
}


def read_instrument(name_or_path: str | Path) -> tuple[Channel, ...]:
    """Return the channels in the table's order. An error lists every faulty row, one per line."""
    path = built_in_table(str(name_or_path)) or str(name_or_path)
    if not os.path.lexists(path) and not set(path) & set("./"):
        raise CmilcError(f"{path}: no such file or built-in instrument. {suggest(path, BUILT_IN)}")
    table = read_rows(path)
    rows = table.cells
    if len(rows) > MAX_CHANNELS:
        raise CmilcError(f"{path}: {len(rows)} channels is past the limit of {MAX_CHANNELS}. Combine or drop some.")
    marks = decimal_marks(cell for cells in rows.values() for column, cell in cells.items() if column in _RANGES)
    if _needs_tags(table, marks):
        rows = {line: cells | {"name": table.tags[line]} for line, cells in rows.items()}
    channels, problems = [], []
    line_of_name: dict[str, int] = {}
    for line, cells in rows.items():
        try:
            channel = _channel(cells, marks, table.scales, Path(path).parent)
            if line_of_name.setdefault(channel.name, line) != line:
                what = f"the name '{channel.name}'" if "name" in cells else f"{channel.name} GHz"
                raise CmilcError(
                    f"{what} is also on line {line_of_name[channel.name]}. "
                    "Give each channel its own entry in a `name` column, or remove the repeated row."
                )
            channels.append(channel)
        except CmilcError as error:
            label = cells.get("name") or cells.get("freq_ghz")
            problems.append(f"{path}, line {line}{f' (channel {label})' if label else ''}: {error}")
    if problems:
        raise CmilcError("\n".join(problems))
    return tuple(channels)


def built_in_table(name: str) -> str | None:
    """Return the table of a built-in instrument, however its name is spelt, or None for any other name."""
    key = name.strip().lower().replace("-", "_")
    return str(_DATA / f"{key}.csv") if key in BUILT_IN else None


def _needs_tags(table: ChannelRows, marks: set[str]) -> bool:
    """Return whether a `tag` column must name the channels, because their frequencies would not."""
    if not all(table.tags.values()) or any("name" in cells for cells in table.cells.values()):
        return False
    try:
        scale = table.scales["freq_ghz"]
        names = {f"{_number('freq_ghz', cells.get('freq_ghz', ''), marks, scale):g}" for cells in table.cells.values()}
    except CmilcError:
        return True  # The faulty row is reported under its tag.
    return len(names) < len(table.cells)


def _channel(cells: dict[str, str], marks: set[str], scales: dict[str, Scale], folder: Path) -> Channel:
    for column, cell in cells.items():
        if UNDECODED in cell:
            raise CmilcError(f"the {column} '{cell}' is not UTF-8. {SAVE_AS_UTF8}")
    if cells.get("name", "").lower() in ("total", "totals"):
        raise CmilcError("this looks like a row of totals, not a channel. Remove it, or rename the channel.")
    numbers = {
        column: _number(column, cell, marks, scales.get(column, Scale()))
        for column, cell in cells.items()
        if column in _RANGES
    }
    if "freq_ghz" not in numbers:
        raise CmilcError("freq_ghz is empty. Fill it in, or start the row with # to leave it out.")
    if "fwhm_arcmin" not in numbers and "beam" not in cells:
        raise CmilcError("there is no beam. Give fwhm_arcmin (0 for none), or a file in the beam column.")
    if "beam" not in cells and scales["fwhm_arcmin"].factor == 1:
        _check_width(numbers["fwhm_arcmin"])
    if numbers.get("knee_ell") and not numbers.get("knee_slope"):
        raise CmilcError("knee_ell has no knee_slope. Add a negative one, such as -2.5.")
    if numbers.get("map_gain") == 0:
        raise CmilcError("map_gain is 0. It is a factor: give 1, or leave it empty, for a map with no known error.")

    beam_table = read_beam(cell_address("beam", cells["beam"], folder)) if "beam" in cells else None
    band, band_label = _band(cells, numbers, folder)
    assumed = " (by fgbuster's convention)" if scales.get("fwhm_arcmin", Scale()).assumed else ""
    return Channel(
        name=cells.get("name", ""),
        freq_ghz=numbers["freq_ghz"],
        band=band,
        fwhm_arcmin=numbers.get("fwhm_arcmin"),
        beam_table=beam_table,
        depth_p_uk_arcmin=numbers.get("depth_p_uk_arcmin"),
        knee_ell=numbers.get("knee_ell", 0.0),
        knee_slope=numbers.get("knee_slope", 0.0),
        unit=cells["unit"] if parse_unit(cells.get("unit")) else None,
        band_label=band_label,
        map_gain=numbers.get("map_gain", 1.0),
        map_angle_deg=numbers.get("map_angle_deg", 0.0),
        errors=tuple(numbers.get(column, 0.0) for column in ERRORS),
        **_filter(cells, folder),
        beam_label=beam_table.path if beam_table else f"{numbers['fwhm_arcmin']:g} arcmin{assumed}",
    )


def _filter(cells: dict[str, str], folder: Path) -> dict[str, Any]:
    """Return the fields of a channel that describe its filter."""
    given = [column for column in ("transfer", "power_transfer", "observation_matrix") if column in cells]
    if len(given) > 1:
        reason = "a matrix gives the transfer function itself"
        if "observation_matrix" not in given:
            reason = "the first multiplies the harmonic coefficients, and the second is its square"
        raise CmilcError(f"there is both a {given[0]} and a {given[1]}. Keep one: {reason}.".replace(" a o", " an o"))
    for column in given:
        address = cell_address(column, cells[column], folder)
        if column == "observation_matrix":
            return {"matrix": inspect_matrix(address.path)}
        power = column == "power_transfer"
        return {"transfer_table": read_transfer(address, power=power), "leakage": read_leakage(address, power=power)}
    return {}


def _check_width(fwhm: float) -> None:
    if 0 < fwhm < MIN_FWHM_ARCMIN:
        raise CmilcError(
            f"a beam of {fwhm:g} arcmin is too narrow to be meant. If the widths are in radians (this would be "
            f"{math.degrees(fwhm) * 60:.3g} arcmin) or degrees ({fwhm * 60:.3g} arcmin), call the column fwhm_rad or "
            "fwhm_deg. Give 0 for no beam, or use fwhm_arcsec for one that is really so narrow."
        )


def _number(column: str, cell: str, marks: set[str], scale: Scale) -> float:
    """Return a cell's number in the column's standard unit. `marks` are the table's decimal marks."""
    percent = column in ("bandwidth", "gain_error") and cell.endswith("%")
    text = cell[:-1].strip() if percent else cell
    # A cell may repeat its column's unit, or group its thousands with a space.
    if scale.factor != 1 or column.endswith(("_ghz", "m_arcmin", "_deg")):
        unit = scale.unit if scale.factor != 1 else column.rpartition("_")[2]
        text = text.lower().removesuffix(unit.lower()).removesuffix("°" if unit.startswith("deg") else "").strip()
    text = re.sub(r"^(\d{1,3}) (\d{3})(?!\d)", r"\1\2", text)
    try:
        value = parse_number(text or cell, marks) / (100 if percent else 1)
    except CmilcError as error:
        raise CmilcError(f"in {column}, {error}") from None
    if scale.factor != 1 and not percent:
        # Rounded, so that 0.1 degrees is 6 arcminutes to the last bit.
        value, cell = float(f"{value * scale.factor:.14g}"), f"{text} {scale.unit}"
    low, high, meaning = _RANGES[column]
    if not low <= value <= high:
        raise CmilcError(f"{column} is {cell}, outside {low:g} to {high:g}. Give {meaning}.")
    return value


def _band(cells: dict[str, str], numbers: dict[str, float], folder: Path) -> tuple[Band, str]:
    freq_ghz = numbers["freq_ghz"]
    weighting = cells.get("band_weighting", "").lower() or None
    if weighting not in (None, *WEIGHTINGS):
        raise CmilcError(
            f"band_weighting is '{cells['band_weighting']}'. Give radiance, or rj if the transmission "
            "multiplies the Rayleigh-Jeans temperature."
        )
    if "bandpass" in cells:
        return labelled_bandpass(cell_address("bandpass", cells["bandpass"], folder), freq_ghz, weighting)
    if weighting == "rj":
        raise CmilcError("band_weighting is rj, but there is no bandpass file. Name one, or leave this cell empty.")
    width = numbers.get("bandwidth", 0.0)
    if "bandwidth_ghz" in numbers:
        width = numbers["bandwidth_ghz"] / freq_ghz
        if width >= 1:
            raise CmilcError(f"bandwidth_ghz is {cells['bandwidth_ghz']}, past the frequency. Give it in GHz.")
        if abs(numbers.get("bandwidth", width) - width) > _BANDWIDTH_TOLERANCE:
            raise CmilcError(f"bandwidth is {cells['bandwidth']}, but bandwidth_ghz makes it {width:.3g}. Keep one.")
    if width == 0:
        return delta_band(freq_ghz), "delta"
    return top_hat_band(freq_ghz, width), f"top-hat {100 * width:.3g}%"
