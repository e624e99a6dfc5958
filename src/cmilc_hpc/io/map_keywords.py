"""The ordering, frame, convention and unit of a map, where both the header and the config may state them."""

import re
from collections.abc import Sequence

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.hdus import Column, Labelled
from cmilc_hpc.io.units import Unit, parse_unit, reconcile
from cmilc_hpc.io.words import has_word

_UNSTATED = ("", "UNKNOWN", "NONE", "N/A", "UNDEFINED")
# For each config key: the header's keywords, and the words for each value.
_KEYWORDS = {
    "ordering": (("ORDERING",), {"RING": "ring", "NESTED": "nest(ed)?"}),
    "frame": (
        ("COORDSYS", "SKYCOORD", "COORD"),
        {
            "G": "^g$|^glon car$|gal(ac(t(ic)?)?)?",
            "C": "^[cq]$|^ra car$|cel(est(ial?)?)?|eq(u(at(or(i(al)?)?)?)?)?|icrs|fk5|^j2000$",
            "E": "^e$|^elon car$|ecl(ip(t(ic)?)?)?",
        },
    ),
    "polarisation_convention": (
        ("POLCCONV", "POLCONV", "POL_CONV"),
        {"COSMO": "cosmo(logy|logical)?|healpix", "IAU": "iau"},
    ),
}
# Units that are understood well enough to know that they are not a sky brightness.
_SQUARED = re.compile(r"(\^|\*\*|k|cmb|rj|\))\s*-?2|²", re.IGNORECASE)
_OTHER_QUANTITY = "[a-z]*jy(sr|beam)?|counts?|n?hits?"


class Overruling(str):
    """A value of the config that holds whatever the header says."""


def _meaning(key: str, text: str) -> str | None:
    """Return the value with which `text` starts, unless it names another too, as "GAL to ECL" does."""
    forms = _KEYWORDS[key][1]
    named = [value for value, form in forms.items() if has_word(text, form)]
    return named[0] if len(named) == 1 and has_word(text, f"^(?:{forms[named[0]]})") else None


def parse_keyword(key: str, text: str) -> str:
    """Return the standard spelling of a value of the config's `key`, such as G for Galactic."""
    if value := _meaning(key, text.strip()):
        return value
    raise CmilcError(f"`{key}` is '{text}'. Set it to {' or '.join(_KEYWORDS[key][1])}.")


def settle_keyword(table: Labelled, key: str, configured: str | None) -> str | None:
    """Return the value of the config's `key` on which header and config agree, or None if unstated."""
    keywords, spellings = _KEYWORDS[key]
    choices = " or ".join(spellings)
    configured_value = parse_keyword(key, configured) if configured else None
    if isinstance(configured, Overruling):
        return configured_value
    keywords += ("CTYPE1",) if key == "frame" and table.text("CTYPE1").endswith("-CAR") else ()
    texts = {keyword: table.text(keyword) for keyword in keywords if table.text(keyword).upper() not in _UNSTATED}
    header_says = "the header says " + " and ".join(f"{word} = '{text}'" for word, text in texts.items())
    stated = {value for text in texts.values() if (value := _meaning(key, text))}
    if texts and len(stated) != 1 and not configured_value:
        raise CmilcError(f"{header_says}, which is not understood. Set the dataset's `{key}` to {choices}.")
    if stated and configured_value and configured_value not in stated:
        raise CmilcError(
            f"{header_says}, which contradicts `{key}: {configured}` in the config. "
            f"Remove `{key}`, or if the header is wrong, move it under the dataset's `overrule`."
        )
    return configured_value or next(iter(stated), None)


def settle_unit(table: Labelled, chosen: Sequence[Column], beside: Sequence[Column], configured: str | None) -> Unit:
    """Return the unit of the `chosen` columns. Some writers label only the first of the Stokes columns `beside`."""
    unit = parse_unit(configured)
    if unit and isinstance(configured, Overruling):
        return unit
    whole_file = [table.text(keyword) for keyword in ("BUNIT", "TUNIT", "UNITS", "UNIT")]
    stated = None
    for texts in ([column.unit for column in chosen], whole_file, [column.unit for column in beside]):
        if stated := _stated_unit(texts, have_fallback=unit is not None):
            break
    if stated is None:
        if unit is None:
            raise CmilcError(
                "the header gives no unit. Set the dataset's `unit`, such as `unit: uK_CMB`, "
                "or add a unit column to the instrument table."
            )
        return unit
    agreed = reconcile(stated, unit) if unit else stated
    if agreed is None:
        raise CmilcError(
            f"the header's unit is {stated.label}, which contradicts `unit: {configured}` in the "
            "config. Remove `unit`, or if the header is wrong, move it under the dataset's `overrule`."
        )
    return agreed


def stated_frequency(table: Labelled) -> float | None:
    """Return the number on a card such as FREQ, in whatever unit, if there is one."""
    texts = map(table.text, ("FREQ", "FREQUENCY", "FREQ_GHZ"))
    matches = (re.match(r"\d+\.?\d*(e[+-]?\d+)?", text, re.IGNORECASE) for text in texts)
    return next((float(match[0]) for match in matches if match), None)


def _stated_unit(texts: Sequence[str], *, have_fallback: bool) -> Unit | None:
    stated = None
    for text in texts:
        try:
            unit = parse_unit(text)
        except CmilcError as error:
            if _SQUARED.search(text) or has_word(text, _OTHER_QUANTITY):
                raise CmilcError(f"in the header, {error} Check that this is a sky map.") from None
            if not have_fallback:
                raise CmilcError(f"in the header, {error} Give it as the dataset's `unit`.") from None
            continue
        if unit and not (stated := reconcile(stated, unit) if stated else unit):
            listed = ", ".join(filter(None, texts))
            raise CmilcError(f"the columns differ in unit ({listed}). Write them in one unit.")
    return stated
