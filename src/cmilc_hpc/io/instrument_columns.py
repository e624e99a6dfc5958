"""What the columns of an instrument table stand for, and the units of their numbers."""

import difflib
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.cells import is_number
from cmilc_hpc.io.quantities import UNIT_CHOICES, bare_unit, is_unit, unit_factor
from cmilc_hpc.io.text import UNDECODED, located

# Each column's other spellings. Each keeps the unit, since degrees read as arcminutes would go unnoticed.
_COLUMNS = {
    "freq_ghz": ("frequency_ghz", "nu_ghz"),
    "fwhm_arcmin": ("beam_fwhm_arcmin", "beam_arcmin"),
    "beam": ("beam_file",),
    "name": ("channel_name",),
    "depth_p_uk_arcmin": ("depth_pol_uk_arcmin", "depth_p_muk_arcmin"),
    "bandwidth": ("fractional_bandwidth", "frac_bandwidth"),
    "bandwidth_ghz": (),
    "bandpass": ("bandpass_file",),
    "band_weighting": (),
    "transfer": ("transfer_file",),
    "power_transfer": ("power_transfer_file",),
    "observation_matrix": ("observation_matrix_file", "obs_matrix", "obsmat"),
    "knee_ell": ("ell_knee", "l_knee"),
    "knee_slope": ("alpha_knee",),
    "unit": ("units",),
    "map_gain": (),
    "map_angle_deg": (),
    "gain_error": ("gain_err", "gain_uncertainty", "sigma_gain"),
    "angle_error_deg": ("angle_err_deg", "angle_uncertainty_deg", "sigma_angle_deg"),
    "centre_error_ghz": ("center_error_ghz", "centre_err_ghz", "center_err_ghz"),
}
_UNITS = {
    "freq_ghz": "GHz",
    "fwhm_arcmin": "arcmin",
    "depth_p_uk_arcmin": "uK arcmin",
    "bandwidth": "",
    "bandwidth_ghz": "GHz",
    "map_angle_deg": "deg",
    "angle_error_deg": "deg",
    "centre_error_ghz": "GHz",
}
# The names that other projects use, whose unit is given apart from them.
_FOREIGN = {
    "freq_ghz": "(cent(er|re|ral))?freq(uency)?|nu|bandcent(er|re)",
    "fwhm_arcmin": "(beam)?fwhm|beam",
    "depth_p_uk_arcmin": "depthp(ol)?",
    "bandwidth_ghz": "bandwidth",
    "map_angle_deg": "mapangle",
    "angle_error_deg": "angleerr(or)?",
    "centre_error_ghz": "cent(er|re)err(or)?",
}
# These three need no unit: fgbuster's tables state none, and use the units of `_UNITS`.
_FGBUSTER = ("frequency", "fwhm", "depthp")
_BRACKETED = re.compile(r"(?P<stem>.+?)\s*(?P<unit>[(\[].*[)\]])")
# Usual columns that are spelt much like ours.
_NOT_MISSPELT = re.compile(r"depth[ti]|bandid$")
_MISSPELT_SIMILARITY = 0.8  # difflib's ratio from which a name is taken for a misspelling. A convention.


class Scale(NamedTuple):
    """The `factor` that takes a column from its `unit` to ours. It is `assumed` if the table states none."""

    factor: float = 1.0
    unit: str = ""
    assumed: bool = False


def squeezed(name: str) -> str:
    """Return a name in lower case, with only its letters and digits."""
    plain = unicodedata.normalize("NFKC", name).lower().replace("μ", "u").replace(UNDECODED + "k", "uk")
    return re.sub(r"[^a-z0-9]", "", plain)


_KNOWN = {squeezed(name): column for column, others in _COLUMNS.items() for name in (column, *others)}


def column_of(name: str, *, foreign: bool) -> str | None:
    """Return the column that a name stands for, among our own names or also among `foreign` ones."""
    return _KNOWN.get(squeezed(name)) or (_foreign(name)[0] if foreign else None)


def _foreign(name: str) -> tuple[str | None, str, str]:
    """Return the column, the stem and the unit of a name such as `fwhm`, `fwhm (deg)` or `fwhm_deg`."""
    splits = [(name, "")] + [(name[: gap.start()], name[gap.end() :]) for gap in re.finditer("[_ /,-]+", name[:40])]
    splits = [(stem, unit) for stem, unit in splits if not unit or is_unit(unit)]
    if bracketed := _BRACKETED.fullmatch(name[:80]):
        splits = [(bracketed["stem"], bracketed["unit"])]
    for stem, unit in splits:
        for column, pattern in _FOREIGN.items():
            if re.fullmatch(pattern, squeezed(stem)):
                return column, squeezed(stem), bare_unit(unit)
    return None, "", ""


def find_columns(names: Sequence[str], *, foreign: bool) -> list[str | None]:
    """Return the column that each name stands for, or None for one that is ignored.

    A `foreign` name counts only where the table lacks our own name for that column.
    """
    native = [column_of(name, foreign=False) for name in names]
    recognised = [column_of(name, foreign=foreign) for name in names]
    columns = [exact or (None if loose in native else loose) for exact, loose in zip(native, recognised, strict=True)]
    absent = {spelling: column for spelling, column in _KNOWN.items() if column not in columns}
    for name, column in zip(names, columns, strict=True):
        if column and columns.count(column) > 1:
            rivals = " and ".join(f"'{rival}'" for rival, same in zip(names, columns, strict=True) if same == column)
            raise CmilcError(f"the column {column} is given twice, as {rivals}. Keep one.")
        if not column and (meant := _misspelling(name, absent, columns)):
            raise CmilcError(
                f"the column '{name}' is not known. Did you mean '{meant}'? Rename it (with its "
                "values in that unit), or start its name with 'note' to have it ignored."
            )
    listed = ", ".join(filter(None, names))[:400]
    if "freq_ghz" not in columns:
        raise CmilcError(f"there is no freq_ghz among the columns ({listed}). Add it, or rename the frequency's.")
    if "fwhm_arcmin" not in columns and "beam" not in columns:
        raise CmilcError(f"there is no fwhm_arcmin or beam among the columns ({listed}). Add one.")
    return columns


def _misspelling(name: str, absent: dict[str, str], columns: list[str | None]) -> str | None:
    word = squeezed(name)
    if not word or word.startswith("note") or is_number(name) or _NOT_MISSPELT.match(word):
        return None
    stems = {"freq": "freq_ghz", "fwhm": "fwhm_arcmin", "bandwidth": "bandwidth", "bandpass": "bandpass"}
    for stem, column in stems.items():
        if word.startswith(stem) and not any(present and present.startswith(stem) for present in columns):
            return column
    if re.match("(power)?transferf(unc|n)", word) and not {"transfer", "power_transfer"} & set(columns):
        return "power_transfer" if word.startswith("power") else "transfer"
    close = difflib.get_close_matches(word, absent, n=1, cutoff=_MISSPELT_SIMILARITY)
    swapped = [spelling for spelling in absent if sorted(spelling) == sorted(word) and spelling[0] == word[0]]
    return absent[(close or swapped)[0]] if close or swapped else None


def with_units(
    names: Sequence[str], columns: Sequence[str | None], units: Sequence[str]
) -> tuple[list[str | None], dict[str, Scale]]:
    """Return the columns, and the scale of each that has a unit. `units` are those stated apart from the names."""
    settled, scales = list(columns), {}
    for place, (name, column, unit) in enumerate(zip(names, columns, map(bare_unit, units), strict=True)):
        # Only its unit tells a width in GHz from a fraction, or a beam's width from its file.
        if column == "bandwidth" and _factor(unit, "GHz") and "bandwidth_ghz" not in columns:
            settled[place] = column = "bandwidth_ghz"
        if column == "beam" and _factor(unit, "arcmin") and "fwhm_arcmin" not in columns:
            settled[place] = column = "fwhm_arcmin"
        if column in _UNITS:
            with located(f"the column '{name}'"):
                scales[column] = _scale(name, column, unit)
    return settled, scales


def _factor(unit: str, target: str) -> float | None:
    try:
        return unit_factor(unit, target) if is_unit(unit) else None
    except CmilcError:
        return None


def _scale(name: str, column: str, stated: str) -> Scale:
    target = _UNITS[column]
    if column == "bandwidth":
        return Scale(_factor(stated, target) or 1.0, stated)
    if column_of(name, foreign=False) == column:
        # The name has the unit. The row below may be a remark, so only another unit of this kind contradicts it.
        stem, in_name = "", target
        stated = stated if _factor(stated, target) else ""
    else:
        _, stem, in_name = _foreign(name)
    if not in_name and not stated:
        if stem not in _FGBUSTER:
            raise CmilcError(f"it has no unit. Write it as '{name} [{target}]', with one of {UNIT_CHOICES[target]}.")
        return Scale(1.0, target, assumed=True)
    factor = unit_factor(stated or in_name, target)
    if in_name and not math.isclose(factor, unit_factor(in_name, target)):
        raise CmilcError(f"its name says {in_name}, but its unit is given as {stated}. Correct one of them.")
    return Scale(factor, stated or in_name)
