"""Units of frequencies, angles and depths, as tables spell them. astropy converts them, and is imported on use."""

import re
import unicodedata
import warnings

from cmilc_hpc.common import CmilcError

# Whatever its case, "mhz" is no millihertz and "MK" no megakelvin.
_WORDS = {
    **{unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz", "THz", "K", "mK", "uK", "nK", "%")},
    **dict.fromkeys(("muk", "microk"), "uK"),
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("arcmin", "arcmins", "arcminute", "arcminutes", "amin", "'", "′"), "arcmin"),
    **dict.fromkeys(("arcsec", "arcsecs", "arcsecond", "arcseconds", "''", "′′"), "arcsec"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    "percent": "%",
    "icm": "cm-1",
}
PER_CM = r"(?:1\s*/\s*cm|cm[\s_]*(?:\^|\*\*)?[({]?[-−⁻][1¹][)}]?|(?:inv|per|i)[\s_]*cm)"
_UNSTATED = ("", "-", "--", "–", "—", "1", "n/a", "na", "none", "null", "unknown")
UNIT_CHOICES = {
    "GHz": "GHz, MHz, Hz or cm-1",
    "arcmin": "arcmin, arcsec, deg or rad",
    "deg": "deg, arcmin or rad",
    "uK arcmin": "uK arcmin, K arcmin or uK deg, in thermodynamic temperature",
    "": "%, or none",
}


def bare_unit(text: str) -> str:
    """Return a unit without its brackets, or "" for the ways of saying that there is none."""
    text = re.sub(r"^[(\[](.*)[)\]]$", r"\1", text.strip()).strip()
    return "" if text.lower() in _UNSTATED else text


def _words(text: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", bare_unit(text)).replace("μ", "u")
    plain = re.sub(r"(?i)(?<=k)[_ ]?cmb", " ", re.sub(f"(?i){PER_CM}", " icm ", plain))
    return re.sub(r"[_·⋅*×]|[.-](?!\d)|(?<=[kK])(?=arc|deg|['′])", " ", plain).split()


def is_unit(text: str) -> bool:
    """Return whether `text` is one of the usual units. astropy knows too many: it would see minutes in freq_min."""
    words = _words(text)
    return bool(words) and all(word.lower() in _WORDS for word in words)


def unit_factor(text: str, target: str) -> float:
    """Return the factor from the unit `text` to `target`. A wavenumber counts as a frequency."""
    spelt = " ".join(_WORDS.get(word.lower(), word) for word in _words(text))
    if spelt == target:
        return 1.0
    from astropy import constants, units

    try:
        with warnings.catch_warnings(action="ignore"):
            unit = units.Unit(spelt)
            # None turns off the equivalencies that PySM enables globally, under which a wavelength would convert.
            size = unit * constants.c.si if unit.is_equivalent("1/m", equivalencies=None) else 1 * unit
            factor = float(size.to_value(target, equivalencies=None))
    except (ValueError, TypeError, ArithmeticError):
        factor = 0.0
    if not 0 < factor < float("inf"):
        raise CmilcError(
            f"the unit '{bare_unit(text)}' cannot be converted to {target or 'a fraction'}. Use {UNIT_CHOICES[target]}."
        )
    return factor
