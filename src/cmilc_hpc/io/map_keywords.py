"""The ordering, frame, convention and unit of a map, where both the header and the config may state them."""

import re
from collections.abc import Sequence

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.hdus import Column, Hdu
from cmilc_hpc.io.units import Unit, parse_unit, reconcile

_UNSTATED = ("", "UNKNOWN", "NONE", "N/A", "UNDEFINED")
# For each config key: the header's keywords, and a pattern for the spellings of each value.
_KEYWORDS = {
    "ordering": (("ORDERING",), {"RING": "RING", "NESTED": "NEST(ED)?"}),
    "frame": (
        ("COORDSYS", "SKYCOORD", "COORD"),
        {"G": "G|GAL.*", "C": "C|Q|CEL.*|EQ.*|ICRS|FK5|J2000", "E": "E|ECL.*"},
    ),
    "polarisation_convention": (
        ("POLCCONV", "POLCONV", "POL_CONV"),
        {"COSMO": "COSMO.*|HEALPIX", "IAU": "IAU"},
    ),
}
# Units that are understood well enough to know that they are not a sky brightness.
_OTHER_QUANTITY = re.compile(r"(\^|\*\*|k|cmb|rj|\))\s*-?2|jy|count|hit", re.IGNORECASE)


def _meaning(key: str, text: str) -> str | None:
    return next((value for value, form in _KEYWORDS[key][1].items() if re.fullmatch(form, text.upper())), None)


def parse_keyword(key: str, text: str) -> str:
    """Return the standard spelling of a value of the config's `key`, such as G for Galactic."""
    if value := _meaning(key, text.strip()):
        return value
    raise CmilcError(f"`{key}` is '{text}'. Set it to {' or '.join(_KEYWORDS[key][1])}.")


def settle_keyword(table: Hdu, key: str, configured: str | None) -> str | None:
    """Return the value of the config's `key` on which header and config agree, or None if unstated."""
    keywords, spellings = _KEYWORDS[key]
    choices = " or ".join(spellings)
    try:
        wanted = parse_keyword(key, configured) if configured else None
    except CmilcError as error:
        raise CmilcError(f"{table.path}: {error}") from None
    keyword = next((word for word in keywords if table.text(word).upper() not in _UNSTATED), None)
    if keyword is None:
        return wanted
    found = f"{table.path}: the header says {keyword} = '{table.text(keyword)}'"
    stated = _meaning(key, table.text(keyword))
    if not stated and not wanted:
        raise CmilcError(f"{found}, which is not understood. Set the dataset's `{key}` to {choices}.")
    if stated and wanted and stated != wanted:
        raise CmilcError(
            f"{found}, which contradicts `{key}: {configured}` in the config. "
            f"Remove `{key}`, or correct whichever is wrong."
        )
    return stated or wanted


def settle_unit(table: Hdu, chosen: Sequence[Column], beside: Sequence[Column], configured: str | None) -> Unit:
    """Return the unit of the `chosen` columns. Some writers label only the first of those `beside` them."""
    path = table.path
    try:
        unit = parse_unit(configured)
    except CmilcError as error:
        raise CmilcError(f"{path}: in the config's `unit`, {error}") from None

    whole_file = [table.text(keyword) for keyword in ("BUNIT", "TUNIT", "UNITS", "UNIT")]
    stated = None
    for texts in ([column.unit for column in chosen], whole_file, [column.unit for column in beside]):
        if stated := _stated_unit(path, texts, have_fallback=unit is not None):
            break
    if stated is None:
        if unit is None:
            raise CmilcError(
                f"{path}: the header gives no unit. Set the dataset's `unit`, such as `unit: uK_CMB`, "
                "or add a unit column to the instrument table."
            )
        return unit
    agreed = reconcile(stated, unit) if unit else stated
    if agreed is None:
        raise CmilcError(
            f"{path}: the header's unit is {stated.label}, which contradicts `unit: {configured}` in the "
            "config. Remove `unit`, or correct whichever is wrong."
        )
    return agreed


def _stated_unit(path: str, texts: Sequence[str], *, have_fallback: bool) -> Unit | None:
    stated = None
    for text in texts:
        try:
            unit = parse_unit(text)
        except CmilcError as error:
            if _OTHER_QUANTITY.search(text):
                raise CmilcError(f"{path}: in the header, {error} Check that this is a sky map.") from None
            if not have_fallback:
                raise CmilcError(f"{path}: in the header, {error} Give it as the dataset's `unit`.") from None
            continue
        if unit and not (stated := reconcile(stated, unit) if stated else unit):
            listed = ", ".join(filter(None, texts))
            raise CmilcError(f"{path}: the columns differ in unit ({listed}). Write them in one unit.")
    return stated
