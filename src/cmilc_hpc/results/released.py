"""Taking up the results of version 0.1.0, whose stamps hashed the names in its code and the byte offsets in FITS files.

Its files are left as they are. Each holds its settings as provenance, which is translated here into today's
parameters, and so gives the stamp that the file would carry now.
"""

import itertools
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

from cmilc_hpc.io.units import parse_unit
from cmilc_hpc.results.stamps import Sections, digest

_READ_AS = re.compile(
    r"(?:nside \d+, (?P<ordering>RING|NESTED)(?: \(partial\))?|alm to l = (?P<lmax>\d+)), "
    r"(?:(?P<unit>[^,]*(?:K|Jy)[^,]*), )?"
    r"(?P<frame>Galactic|equatorial|ecliptic|frame unstated)(?:, (?P<convention>COSMO|IAU))?(?:, (?P<columns>.*))? "
    r"\((?P<digest>\w+)\)"
)
_FRAMES = {"Galactic": "G", "equatorial": "C", "ecliptic": "E"}
_SYNTHETIC = {"galaxy_seed": "seed", "beta_dust": "beta_dust", "temp_dust_k": "temp_dust_k", "beta_sync": "beta_sync"}
_GALAXY_KEYS = {
    "synthetic": _SYNTHETIC,
    "line_of_sight": _SYNTHETIC | {"layers": "layers"},
    "pysm": {"presets": "presets"},
}


def _alm_columns(hdu: Any) -> list[dict[str, Any]]:
    """Return the index, real and imaginary columns of a table, as version 0.1.0 described them."""
    rows, found = hdu.columns.dtype, []
    for start in ("INDEX", "REAL", "IMAG"):
        column = next(one for one in hdu.columns if one.name.upper().startswith(start))
        dtype, offset = rows.fields[column.name]
        place = {"start": hdu.fileinfo()["datLoc"], "rows": hdu.header["NAXIS2"], "row_bytes": rows.itemsize}
        form = {"dtype": dtype.base.newbyteorder(">").str, "repeat": dtype.itemsize // dtype.base.itemsize}
        scaling = {"scale": column.bscale or 1.0, "zero": column.bzero or 0.0, "null": column.null, "ascii": False}
        found.append({"name": column.name, "unit": column.unit or "", "offset": offset} | place | form | scaling)
    return found


def _extensions(described: dict[str, Any], wanted: str) -> list[int] | None:
    """Return which tables of a file of coefficients were read. Only the hash of their byte offsets tells."""
    from astropy.io import fits

    tables = {}
    with suppress(OSError), fits.open(described["path"]) as hdus:
        for number, hdu in enumerate(hdus):
            with suppress(StopIteration, AttributeError):
                tables[number] = _alm_columns(hdu)
    for chosen in (*itertools.permutations(tables, 2), *itertools.permutations(tables, 1)):
        values = [column for number in chosen for column in tables[number][1:]]
        layout = {"columns": values, "indices": [tables[number][0] for number in chosen]}
        if digest(described | layout | {"double": all(one["dtype"] == ">f8" for one in values)}) == wanted:
            return list(chosen)
    return None


def _source(old: Mapping[str, str]) -> dict[str, Any]:
    read = _READ_AS.fullmatch(old["read_as"])
    assert read is not None
    unit, frame = parse_unit(read["unit"]), _FRAMES.get(read["frame"])
    found: dict[str, Any] = {"path": os.path.normpath(old["path"]), "fingerprint": old["fingerprint"], "frame": frame}
    found["unit"] = unit and f"{unit.prefix} {unit.kind}".strip()
    if not (unit and read["lmax"]):
        return found | {
            "ordering": read["ordering"],
            "convention": read["convention"] or "COSMO",
            "columns": read["columns"],
        }
    lmax = int(read["lmax"])
    described = {
        "path": old["path"],
        "kind": "alm",
        "nside": 1 << max(0, (lmax - 1).bit_length() - 1),
        "alm_lmax": lmax,
    }
    described |= {"ordering": "RING", "frame": frame, "convention": "COSMO", "first_pixel": 0, "bad_value": None}
    described |= {"unit": {"prefix": unit.prefix, "kind": unit.kind, "assumed": unit.assumed}}
    return found | {"extensions": _extensions(described, read["digest"])}


def _translated(old: dict[str, Any]) -> dict[str, Any]:
    """Return one JSON object of the old provenance, whose own objects have been translated, in today's form."""
    keys = old.keys()
    if keys == {"path", "fingerprint", "read_as"}:
        return _source(old)
    if keys == {"path", "t", "e", "b"}:
        del old["path"]
    elif keys >= {"model", "templates", "presets"}:
        own = {key: old[name] for key, name in _GALAXY_KEYS.get(old["model"], {}).items()}
        return {"model": old["model"], "origin": old["templates"]} | own
    elif keys >= {"automatic", "moments", "pivots"}:
        old["solver"] = "auto" if old.pop("automatic") else "constrained"
    elif keys >= {"depth_p_uk_arcmin", "band_label"}:
        return {key: old[key] for key in ("name", "depth_p_uk_arcmin", "knee_ell", "knee_slope")}
    elif keys >= {"needlets", "pixel_window"}:
        old |= old.pop("needlets")
    elif keys >= {"galaxy", "channels"}:
        old["channels"] = {
            key: {"band": band, "beam": beam or fwhm} for key, (band, fwhm, beam) in old["channels"].items()
        }
    elif keys >= {"binning", "splits"}:
        old["further_masks"] = ["cleaner"] if old.pop("splits") else []
    return old


@lru_cache(maxsize=64)
def _sections(settings: str) -> Sections:
    return Sections.of(json.loads(settings, object_hook=_translated), revision=1)


def stamps_now(provenance: Mapping[str, Any], methods: Iterable[str] = ("",)) -> dict[str, str]:
    """Return the stamp that a file of version 0.1.0 would carry today, under "", or that of each of its `methods`."""
    if "revision" in provenance or "tune" in provenance["settings"]:
        return {}
    whole, found = _sections(json.dumps(provenance["settings"])), {}
    for method in methods:
        labels = [
            one for one in whole.digests if not method or one.split("/")[1] != "recombine" or one.endswith(f"/{method}")
        ]
        found[method] = Sections(digests={one: whole.digests[one] for one in labels}).stamp(provenance["realisation"])
    return found


def mask_warnings(stored: Iterable[str]) -> list[str]:
    """Return a mask's warnings, without the one that version 0.1.0 kept there although it depends on the needlets."""
    return [warning for warning in stored if "the footprint has so few modes" not in warning]
