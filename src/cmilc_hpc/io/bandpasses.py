"""Tabulated bandpasses: frequency in GHz, and transmission."""

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.curves import TRANSMISSION, frequency_column, read_curves
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column
from cmilc_hpc.sky.bands import Band, tabulated_band, trapezoid_widths

_NOT_TRANSMISSION = f"{UNCERTAINTY}|flags?|wave ?(number|length)s?|lambda|^[kmgt]?hz$|^freq(uency)? [kmgt]?hz$"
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
    named = frequency_column(names)
    frequency = start if named is None else named
    others = [place for place in range(start, values.shape[1]) if place != frequency]
    hints = (TRANSMISSION, "(band)?pass(band)?")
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
