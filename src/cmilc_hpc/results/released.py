"""Taking up the results of version 0.1.0, whose stamps hashed the names in its code and the byte offsets in FITS files.

Its files are left as they are. Each holds its settings as provenance, which is translated here into today's
parameters, and so gives the stamp that version 0.2.0 would have written. `Store.accepts` knows those.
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
from cmilc_hpc.results.stamps import Parameters, Section, digest, stamp_of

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
    rows, columns = hdu.columns.dtype, []
    for start in ("INDEX", "REAL", "IMAG"):
        column = next(column for column in hdu.columns if column.name.upper().startswith(start))
        dtype, offset = rows.fields[column.name]
        place = {"start": hdu.fileinfo()["datLoc"], "rows": hdu.header["NAXIS2"], "row_bytes": rows.itemsize}
        form = {"dtype": dtype.base.newbyteorder(">").str, "repeat": dtype.itemsize // dtype.base.itemsize}
        scaling = {"scale": column.bscale or 1.0, "zero": column.bzero or 0.0, "null": column.null, "ascii": False}
        columns.append({"name": column.name, "unit": column.unit or "", "offset": offset} | place | form | scaling)
    return columns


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
        if digest(described | layout | {"double": all(column["dtype"] == ">f8" for column in values)}) == wanted:
            return list(chosen)
    return None


def _source(old: Mapping[str, str]) -> dict[str, Any]:
    read = _READ_AS.fullmatch(old["read_as"])
    assert read is not None
    unit, frame = parse_unit(read["unit"]), _FRAMES.get(read["frame"])
    source: dict[str, Any] = {"path": os.path.normpath(old["path"]), "fingerprint": old["fingerprint"], "frame": frame}
    source["unit"] = unit and f"{unit.prefix} {unit.kind}".strip()
    if not (unit and read["lmax"]):
        return source | {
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
    return source | {"extensions": _extensions(described, read["digest"])}


def _translated(old: dict[str, Any]) -> dict[str, Any]:
    """Return one JSON object of the old provenance, whose own objects have been translated, in today's form."""
    keys = old.keys()
    if keys == {"path", "fingerprint", "read_as"}:
        return _source(old)
    if keys == {"path", "t", "e", "b"}:
        del old["path"]
    elif keys >= {"model", "templates", "presets"}:
        of_model = {key: old[name] for key, name in _GALAXY_KEYS.get(old["model"], {}).items()}
        return {"model": old["model"], "origin": old["templates"]} | of_model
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


@lru_cache(maxsize=256)
def _digest(settings: str, method: str) -> str:
    """Return the hash of translated settings. Of a file of several methods, it is that of one."""
    sections = {
        label: Section(section, revision=1)
        for label, section in json.loads(settings, object_hook=_translated).items()
        if not method or label.split("/")[1] != "recombine" or label.endswith(f"/{method}")
    }
    return Parameters(sections).digest


def translated_stamp(provenance: Mapping[str, Any], method: str = "") -> str | None:
    """Return the stamp of a file of version 0.1.0, or of one method in it. A later file has none."""
    if "revision" in provenance or "tune" in provenance["settings"]:
        return None
    return stamp_of(_digest(json.dumps(provenance["settings"]), method), provenance["realisation"])


def mask_warnings(stored: Iterable[str]) -> list[str]:
    """Return a mask's warnings, without the one that version 0.1.0 kept there although it depends on the needlets."""
    return [warning for warning in stored if "the footprint has so few modes" not in warning]
