"""Units of maps: their many spellings, and the factor to uK_CMB."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.sky.bands import Band

_SPELLINGS = "K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ, MJy/sr or MJy/sr_IRAS"
_UNSTATED = {"", "unknown", "none", "na", "null", "undefined", "unspecified", "?"}
_PREFIXES = {"": "", "m": "m", "milli": "m", "u": "u", "mu": "u", "micro": "u", "n": "n", "nano": "n"}
_SCALES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
_TEMPERATURE = re.compile(
    r"(?P<prefix>milli|micro|nano|mu|m|u|n|)(?:kelvins?|k)"
    r"(?:(?P<cmb>t?cmb|thermo(?:dynamic)?|therm|td)|(?P<rj>t?rj|rayleighjeans|antenna|ant|a|brightness|b))?"
    r"(?:temp(?:erature)?)?"
)
_RADIANCE = re.compile(r"(?P<prefix>mega|m|k|)(?:jy|jansky)(?:per)?(?:sr|ster|steradian)1?(?P<iras>iras)?")
# 2 k ν² / c² at 1 GHz.
_JY_SR_PER_K_RJ = 2 * 1.380649e-23 * 1e18 / 299792458.0**2 * 1e26


@dataclass(frozen=True)
class Unit:
    """An SI prefix and a kind: "CMB" or "RJ" for kelvin, "radiance" or "IRAS" for Jy/sr.

    `assumed` marks a kind that the text left open, so that another source may settle it.
    """

    prefix: str
    kind: str
    assumed: bool = False

    @property
    def is_temperature(self) -> bool:
        return self.kind in ("CMB", "RJ")

    @property
    def label(self) -> str:
        if self.is_temperature:
            return f"{self.prefix}K (taken as CMB)" if self.assumed else f"{self.prefix}K_{self.kind}"
        return f"{self.prefix}Jy/sr" + ("_IRAS" if self.kind == "IRAS" else "")


def parse_unit(text: str | None) -> Unit | None:
    """Return the unit that `text` spells, or None if it is blank or says that the unit is unknown."""
    plain = unicodedata.normalize("NFKC", text or "").replace("μ", "u").replace("−", "-")
    plain = re.sub(r"\\(?:mathrm|rm|text)|\(taken as CMB\)", "", plain)
    squeezed = re.sub(r"[\s_,.:;/*^()\[\]{}$\\'\"-]", "", plain)
    word = squeezed.lower()
    if word in _UNSTATED:
        return None
    if match := _TEMPERATURE.fullmatch(word):
        stated = match["cmb"] or match["rj"]
        return Unit(_PREFIXES[match["prefix"]], "RJ" if match["rj"] else "CMB", assumed=not stated)
    if match := _RADIANCE.fullmatch(word):
        # Only the exact SI spelling means milli: "mjy/sr" is MJy/sr that lost its case.
        prefix = "m" if squeezed.startswith("mJy") else {"m": "M", "mega": "M"}.get(match["prefix"])
        kind = "IRAS" if match["iras"] else "radiance"
        return Unit(prefix or match["prefix"], kind, assumed=not match["iras"])
    raise CmilcError(f"'{text}' is not a known unit. Use {_SPELLINGS}.")


def reconcile(first: Unit, second: Unit) -> Unit | None:
    """Return the more specific of two statements of one unit, or None if they contradict each other."""
    if (first.prefix, first.is_temperature) != (second.prefix, second.is_temperature):
        return None
    if first.assumed:
        return second
    return first if second.assumed or first.kind == second.kind else None


def to_uk_cmb(unit: Unit, band: Band | None) -> float:
    """Return the factor that takes a map in `unit` to uK_CMB. Only thermodynamic units need no band.

    Over a band, RJ and Jy/sr follow PySM: the value is that of a source, flat in that unit, that gives
    the same signal. IRAS, which is Planck's convention, takes a source with ν · I_ν constant, quoted at
    the band's nominal frequency.
    """
    to_micro = 1e6 * _SCALES[unit.prefix]
    if unit.kind == "CMB":
        return 1.0 if unit.prefix == "u" else to_micro
    if band is None:
        raise CmilcError(f"{unit.label} cannot be converted without a frequency. Give the map in uK_CMB.")
    if unit.kind == "RJ":
        return to_micro * band.response(np.ones_like)
    if unit.kind == "radiance":
        return to_micro / _JY_SR_PER_K_RJ * band.response(lambda freq_ghz: freq_ghz**-2)
    nominal_ghz = band.nominal_ghz or float(np.dot(band.freq_ghz, band.weight))
    return to_micro / _JY_SR_PER_K_RJ * band.response(lambda freq_ghz: nominal_ghz * freq_ghz**-3)
