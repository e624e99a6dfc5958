"""Tables against frequency in GHz: a channel's bandpass, and a user's own spectrum to null."""

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.curves import read_curves
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column
from cmilc_hpc.sky.bands import Band, tabulated_band, trapezoid_widths
from cmilc_hpc.sky.moments import TabulatedSed

_TRANSMISSION = "trans(m|miss(ion|ivity)|mittance)?|weights?|resp(onse|onsivity)?|throughput|efficiency|tau"
# "I_nu" is a brightness, "ratio_to_30GHz" a ratio, and "frequency_response" a transmission.
_FREQUENCY = "freq(s|uency|uencies)?(ghz)?|^(nu|ν)s?(?! ?[ifb] ?(nu|ν))"
_GHZ = r"(?<!\d)(?<!\d )(freq|frequency|nu|f)?ghz"
_NOT_FREQUENCY = f"{_TRANSMISSION}|{UNCERTAINTY}|sed|spectrum|brightness|scaling"
_NOT_TRANSMISSION = f"{UNCERTAINTY}|flags?|wave ?(number|length)s?|lambda|^[kmgt]?hz$|^freq(uency)? [kmgt]?hz$"
_OTHER_UNIT = "[a-z]*(jy|jansky)(per)?(sr)?|[a-z]*cmb|[a-z]*thermo(dynamic)?|(freq|frequency|nu|f)?[kmt]?hz"
_MAX_GHZ = 1e6


def read_bandpass(path: str, freq_ghz: float) -> Band:
    """Return the band in a file, after checking that it is one of a channel at `freq_ghz`."""
    names, values = read_curves(path)
    with located(path):
        if values.shape[1] < 2 or len(values) < 2:
            raise CmilcError(
                f"{len(values)} row(s) of {values.shape[1]} column(s) were found. "
                "Give a bandpass as rows of frequency in GHz and transmission."
            )
        frequency, response = _columns(names, values)
        values = values[np.argsort(values[:, frequency], kind="stable")]
        table_ghz, transmission = values[:, frequency], values[:, response]

        if not 0 <= table_ghz[0] < table_ghz[-1] <= _MAX_GHZ:
            raise _misplaced(table_ghz[0], table_ghz[-1], freq_ghz)
        transmission = transmission / (np.abs(transmission).max() or 1)
        weight = transmission * trapezoid_widths(table_ghz) * (table_ghz > 0)
        if weight.sum() <= 0.8 * np.abs(weight).sum():
            raise CmilcError("the transmission is zero or largely negative. Give it on a linear scale, not in dB.")
        below = np.cumsum(np.abs(weight)) / np.abs(weight).sum()
        low_ghz, high_ghz = table_ghz[np.searchsorted(below, [0.01, 0.99])]
        if not 0.99 * low_ghz <= freq_ghz <= 1.01 * high_ghz:
            raise _misplaced(low_ghz, high_ghz, freq_ghz)
        return tabulated_band(table_ghz, transmission, freq_ghz)


def _columns(names: tuple[str, ...], values: Array) -> tuple[int, int]:
    """Return the places of the frequency and the transmission."""
    # Row numbers, followed by rising frequencies, would pass for a band from 0 or 1 GHz.
    steps = np.diff(values[:, :2], axis=0)
    start = int(values.shape[1] > 2 and values[0, 0] in (0, 1) and np.all((steps[:, 0] == 1) & (steps[:, 1] > 0)))
    named = _frequency_column(names)
    frequency = start if named is None else named
    others = [place for place in range(start, values.shape[1]) if place != frequency]
    hints = (_TRANSMISSION, "(band)?pass(band)?")
    # Names that say nothing may be the words of a title.
    if named is None and not any(has_word(names[place], "|".join(hints)) for place in others if names):
        return frequency, others[0]
    if not (likely := [place for place in others if not has_word(names[place], _NOT_TRANSMISSION)]):
        raise CmilcError(f"none of the columns ({', '.join(names)}) is a transmission. Name one `transmission`.")
    return frequency, only_column("the transmission", names, likely, *hints)


def _misplaced(low: float, high: float, freq_ghz: float) -> CmilcError:
    return CmilcError(
        f"the bandpass lies between {low:.4g} and {high:.4g}, which is not a band around the "
        f"channel's {freq_ghz:g} GHz. Check that it is this channel's, and that its frequencies are in GHz."
    )


def _frequency_column(names: tuple[str, ...]) -> int | None:
    """Return the column whose name says that it is the frequency, if any does."""
    named = [place for place, name in enumerate(names) if has_word(name, f"{_FREQUENCY}|{_GHZ}")]
    named = [place for place in named if not has_word(names[place], _NOT_FREQUENCY)]
    return only_column("the frequency", names, named, _FREQUENCY, _GHZ) if named else None


def read_sed(name: str, path: str) -> TabulatedSed:
    """Read a table of frequencies in GHz and Rayleigh-Jeans brightness. Column names, if any, set their order."""
    names, table = read_curves(path)
    needs = f"the spectrum '{name}' needs two columns, the frequency in GHz and the Rayleigh-Jeans brightness"
    with located(path):
        if table.shape[1] != 2:
            raise CmilcError(f"{needs}, but the table has {table.shape[1]}.")
        if foreign := next((column for column in names if has_word(column, _OTHER_UNIT)), None):
            raise CmilcError(f"{needs}, but one is headed '{foreign}'. Convert it, and rename it.")
        if _frequency_column(names) == 1:
            table = table[:, ::-1]
        freq_ghz, sed_rj = table[np.argsort(table[:, 0])].T
        if len(freq_ghz) < 2 or freq_ghz[0] <= 0 or np.any(np.diff(freq_ghz) == 0):
            raise CmilcError(f"{needs}, at two or more frequencies above 0, each listed once.")
        if not np.any(sed_rj):
            raise CmilcError(f"{needs}, but the brightness is zero in every row.")
    return TabulatedSed(name, tuple(freq_ghz.tolist()), tuple(sed_rj.tolist()))
