"""Tables against frequency: a channel's bandpass, and a user's own spectrum to null."""

import re

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.curves import Curves, as_address, label_of, read_curves
from cmilc_hpc.io.quantities import PER_CM, bare_unit, unit_factor
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column
from cmilc_hpc.sky.bands import Band, tabulated_band, trapezoid_widths
from cmilc_hpc.sky.moments import TabulatedSed

_TRANSMISSION = "trans(m|miss(ion|ivity)|mittance)?|weights?|resp(onse|onsivity)?|throughput|efficiency|tau"
_TRANSMISSION_HINTS = (_TRANSMISSION, "(band)?pass(band)?")
# "I_nu" is a brightness, "ratio_to_30GHz" a ratio, and "frequency_response" a transmission.
_FREQUENCY = "freq(s|uency|uencies)?(ghz)?|^(nu|ν)s?(?! ?[ifb] ?(nu|ν))"
_GHZ = r"(?<!\d)(?<!\d )(freq|frequency|nu|f)?ghz"
_WAVENUMBER = "wave ?numbers?"
_OTHER_AXIS = f"{_WAVENUMBER}|^(freq|frequency|nu|f)?[kmt]?hz$"
_UNIT_IN_NAME = re.compile(rf"(?:^|freq(?:uency)?|nu|^f|[^a-z0-9])([kmgt]?hz|{PER_CM})(?![a-z])", re.IGNORECASE)
_LENGTH_IN_NAME = re.compile(r"[(\[]((?:1/)?[cmuµμn]?m(?:\^?-1)?)[)\]]$")
_NOT_FREQUENCY = f"{_TRANSMISSION}|{UNCERTAINTY}|sed|spectrum|brightness|scaling"
# LFI's RIMO spells it UNCERTAINITY.
_NOT_TRANSMISSION = (
    f"{UNCERTAINTY}|uncertainity|flags?|wave ?(number|length)s?|lambda|^[kmgt]?hz$|^freq(uency)? [kmgt]?hz$"
)
_OTHER_UNIT = "[a-z]*(jy|jansky)(per)?(sr)?|[a-z]*cmb|[a-z]*thermo(dynamic)?|(freq|frequency|nu|f)?[kmt]?hz"
_MAX_GHZ = 1e6  # A numerical guard, far above any band.
# Conventions. This share of the transmission at each end is outside the band, and its edges have this much slack.
_TAIL, _EDGE_SLACK = 0.01, 0.01
# A convention: a measured band dips below 0, but keeps more than this share of its absolute area.
_LEAST_NET_AREA = 0.8
# The bands of LFI's channels and radiometers. HFI's are called BANDPASS_F100 or BANDPASS_100-1A.
_LFI_EXTENSION = re.compile(r"BANDPASS_F?0(30|44|70)(-\d\d[MS])?", re.IGNORECASE)
LFI_AS_RADIANCE = " (LFI's, taken to weight radiance)"
WEIGHTINGS = ("radiance", "rj")


def read_bandpass(source: str | Address, freq_ghz: float, weighting: str | None = None) -> Band:
    """Return the band in a file, after checking that it is one of a channel at `freq_ghz`."""
    return labelled_bandpass(source, freq_ghz, weighting)[0]


def labelled_bandpass(source: str | Address, freq_ghz: float, weighting: str | None = None) -> tuple[Band, str]:
    """Return a band, and a label that says how it was read.

    `weighting` says what the transmission multiplies: "radiance", or "rj" for the Rayleigh-Jeans temperature, which is
    the radiance over ν². The default is "rj" for LFI's RIMO, as in Commander, and otherwise "radiance", as in PySM.
    """
    address = as_address(source)
    curves = read_curves(address, lambda table: _frequency_column(table) if len(address.columns) == 1 else None)
    values = curves.values
    label = label_of(address)
    with located(str(address)):
        if values.shape[1] < 2 or len(values) < 2:
            raise CmilcError(
                f"{len(values)} row(s) of {values.shape[1]} column(s) were found. "
                "Give a bandpass as rows of frequency in GHz and transmission."
            )
        frequency = _frequency_column(curves)
        chose_one = address.columns and len(curves.names) == 2
        response = 1 - frequency if chose_one else _transmission_column(curves, frequency)
        axis, transmission = values[np.argsort(values[:, frequency], kind="stable")][:, [frequency, response]].T
        transmission = transmission / (np.abs(transmission).max() or 1)

        unit = _frequency_unit(curves, frequency)
        if unit is None:
            unit = _wavenumber_unit(axis, transmission, freq_ghz)
            label += f" (wavenumber taken as {unit})"
        table_ghz = axis * unit_factor(unit, "GHz")
        low_ghz, high_ghz = _extent(table_ghz, transmission)
        if table_ghz[-1] > _MAX_GHZ or not _contains(low_ghz, high_ghz, freq_ghz):
            raise CmilcError(
                f"the bandpass lies between {low_ghz:.4g} and {high_ghz:.4g}, which is not a band around the "
                f"channel's {freq_ghz:g} GHz. Check that it is this channel's, and that its frequencies are in GHz, "
                "or in a unit that the column states, as in `freq [MHz]` or `wavenumber [cm-1]`."
            )
        if weighting is None and _LFI_EXTENSION.fullmatch(curves.extension):
            label += LFI_AS_RADIANCE
        if weighting == "rj":
            transmission = transmission * (freq_ghz / np.where(table_ghz > 0, table_ghz, np.inf)) ** 2
            label += " (weights RJ temperature)"
        return tabulated_band(table_ghz, transmission, freq_ghz), label


def _extent(axis: Array, transmission: Array) -> tuple[float, float]:
    """Return the range that holds all of the transmission but its tails."""
    if not 0 <= axis[0] < axis[-1]:
        raise CmilcError(f"the frequencies run from {axis[0]:g} to {axis[-1]:g}. Give a range of them, none below 0.")
    weight = transmission * trapezoid_widths(axis) * (axis > 0)
    if weight.sum() <= _LEAST_NET_AREA * np.abs(weight).sum():
        raise CmilcError("the transmission is zero or largely negative. Give it on a linear scale, not in dB.")
    cumulative = np.cumsum(np.abs(weight)) / np.abs(weight).sum()
    low, high = axis[np.searchsorted(cumulative, [_TAIL, 1 - _TAIL])]
    return low, high


def _contains(low_ghz: float, high_ghz: float, freq_ghz: float) -> bool:
    return (1 - _EDGE_SLACK) * low_ghz <= freq_ghz <= (1 + _EDGE_SLACK) * high_ghz


def _wavenumber_unit(axis: Array, transmission: Array, freq_ghz: float) -> str:
    """Return the one unit in which the band holds the channel's frequency. LFI's wavenumbers are in GHz."""
    low, high = _extent(axis, transmission)
    fitting = [unit for unit in ("cm-1", "GHz") if _contains(low, high, freq_ghz / unit_factor(unit, "GHz"))]
    if len(fitting) != 1:
        raise CmilcError(
            f"the wavenumber, from {low:.4g} to {high:.4g}, has no unit, and the channel's {freq_ghz:g} GHz lies in "
            f"the band for {'both' if fitting else 'neither'} of cm-1 and GHz. Check that it is this channel's, and "
            "state the unit, as in `wavenumber [cm-1]` or TUNITn."
        )
    return fitting[0]


def _first_data_column(values: Array) -> int:
    """Return 1 if the first column holds row numbers, which would pass for a band from 0 or 1 GHz, or else 0."""
    steps = np.diff(values[:, :2], axis=0)
    return int(values.shape[1] > 2 and values[0, 0] in (0, 1) and np.all((steps[:, 0] == 1) & (steps[:, 1] > 0)))


def _frequency_column(curves: Curves) -> int:
    """Return the index of the column of frequencies."""
    names = curves.names
    first = _first_data_column(curves.values)
    if (named := _named_frequency(names)) is not None:
        return named
    if names and has_word(names[first], _NOT_FREQUENCY):
        return next((place for place, name in enumerate(names) if has_word(name, _OTHER_AXIS)), first)
    return first


def _transmission_column(curves: Curves, frequency: int) -> int:
    """Return the index of the column of transmissions. `frequency` is that of the frequencies."""
    names = curves.names
    others = [place for place in range(_first_data_column(curves.values), curves.values.shape[1]) if place != frequency]
    hinted = any(has_word(names[place], "|".join(_TRANSMISSION_HINTS)) for place in others if names)
    # Names that say nothing may be the words of a title.
    if _named_frequency(names) is None and not hinted:
        return others[0]
    if not (likely := [place for place in others if not has_word(names[place], _NOT_TRANSMISSION)]):
        raise CmilcError(f"none of the columns ({', '.join(names)}) is a transmission. Name one `transmission`.")
    return only_column("the transmission", names, likely, *_TRANSMISSION_HINTS)


def _named_frequency(names: tuple[str, ...]) -> int | None:
    """Return the column whose name says that it is the frequency, if any does."""
    named = [place for place, name in enumerate(names) if has_word(name, f"{_FREQUENCY}|{_GHZ}")]
    named = [place for place in named if not has_word(names[place], _NOT_FREQUENCY)]
    return only_column("the frequency", names, named, _FREQUENCY, _GHZ) if named else None


def _frequency_unit(curves: Curves, place: int) -> str | None:
    """Return the unit of the frequency, which is GHz unless it is stated, or None for a wavenumber that has none."""
    name = curves.names[place] if curves.names else ""
    if stated := bare_unit(curves.unit(place)):
        return stated
    if frequency_unit := _UNIT_IN_NAME.search(name):
        return frequency_unit[1]
    if length_unit := _LENGTH_IN_NAME.search(name):
        return length_unit[1]
    return None if has_word(name, _WAVENUMBER) else "GHz"


def read_sed(name: str, source: str | Address) -> TabulatedSed:
    """Read a table of frequencies and Rayleigh-Jeans brightness. Column names, if any, set their order."""
    address = as_address(source)
    curves = read_curves(address, lambda table: _frequency_column(table) if len(address.columns) == 1 else None)
    needs = f"the spectrum '{name}' needs two columns, the frequency in GHz and the Rayleigh-Jeans brightness"
    with located(str(address)):
        if curves.values.shape[1] != 2:
            raise CmilcError(f"{needs}, but the table has {curves.values.shape[1]}.")
        frequency = _frequency_column(curves)
        curves = curves.take([frequency, 1 - frequency])
        headings = (*curves.names[1:], curves.unit(1))
        if misnamed := next((text for text in headings if has_word(text, _OTHER_UNIT)), None):
            raise CmilcError(f"{needs}, but one is headed '{misnamed}'. Convert it, and rename it.")
        if (unit := _frequency_unit(curves, 0)) is None:
            raise CmilcError(f"{needs}, but its wavenumber has no unit. State cm-1 or GHz, as in `wavenumber [cm-1]`.")
        axis, sed_rj = curves.values[np.argsort(curves.values[:, 0])].T
        freq_ghz = axis * unit_factor(unit, "GHz")
        if len(freq_ghz) < 2 or freq_ghz[0] <= 0 or np.any(np.diff(freq_ghz) == 0):
            raise CmilcError(f"{needs}, at two or more frequencies above 0, each listed once.")
        if not np.any(sed_rj):
            raise CmilcError(f"{needs}, but the brightness is zero in every row.")
    return TabulatedSed(name, tuple(freq_ghz.tolist()), tuple(sed_rj.tolist()))
