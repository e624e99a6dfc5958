"""The file that a cell of an instrument table names: its short or long form, and where it is found."""

import filecmp
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.cells import is_number
from cmilc_hpc.io.yaml_text import parse_yaml

_KEYS = ("file", "hdu", "key", "column", "columns", "index")
_EXAMPLE = "{file: x.fits, hdu: BEAM, column: T}"
_FOR_NUMBERS = {"beam": "fwhm_arcmin", "bandpass": "bandwidth"}


def cell_address(column: str, cell: str, folder: Path) -> Address:
    """Return what a cell names. Its file is looked for from the working directory and from the table's folder."""
    if path := _find(column, cell, folder):
        return Address(path)
    address = _long_form(column, cell) if cell.startswith("{") else Address.of(cell)
    if path := _find(column, address.path, folder):
        return replace(address, path=path)
    if is_number(cell):
        other = _FOR_NUMBERS.get(column, "map_gain")
        raise CmilcError(f"{column} is {cell}, but that column names a file. Put a number in {other}.")
    raise CmilcError(
        f"the {column} file '{address.path}' is missing: it is neither in the working directory nor in "
        f"{folder.resolve()}. Correct the path."
    )


def _long_form(column: str, cell: str) -> Address:
    place = f"the {column} '{cell}'"
    entry = parse_yaml(cell, place)
    if not isinstance(entry, dict) or not isinstance(entry.get("file"), str):
        raise CmilcError(f"{place} names no file. Write it as {_EXAMPLE}, with a space after each colon.")
    for key, value in entry.items():
        if key not in _KEYS:
            raise CmilcError(f"{place} has the unknown key '{key}'. {suggest(key, _KEYS)}")
        items = _listed(value) if key in ("columns", "index") else [value]
        if key == "index" and not all(type(item) is int and item >= 0 for item in items):
            raise CmilcError(f"in {place}, `index` must be a whole number from 0, or a list of them.")
        if not items or not all(type(item) in (str, int) for item in items):
            raise CmilcError(f"in {place}, `{key}` is not a name or a whole number. Write it as {_EXAMPLE}.")
    for first, second in (("hdu", "key"), ("column", "columns")):
        if first in entry and second in entry:
            raise CmilcError(f"{place} has both `{first}` and `{second}`. Keep one.")
    columns = [str(name) for name in _listed(entry.get("columns", entry.get("column", [])))]
    return Address.of(entry["file"], entry.get("hdu", entry.get("key")), columns, _listed(entry.get("index", [])))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _find(column: str, name: str, folder: Path) -> str | None:
    spellings = (name, os.path.expanduser(name), name.replace("\\", "/"))  # noqa: PTH111 (never raises)
    for spelling in spellings:
        # Unlike Path.is_file, this does not raise for a name that is too long.
        found = [path for path in (spelling, str(folder / spelling)) if os.path.isfile(path)]  # noqa: PTH113
        if len(found) == 2 and not _same(*found):
            raise CmilcError(
                f"the {column} file '{name}' could be {Path(found[0]).resolve()} or "
                f"{Path(found[1]).resolve()}, which differ. Give its absolute path, or remove one."
            )
        if found:
            return found[0]
    return None


def _same(first: str, second: str) -> bool:
    try:
        return Path(first).samefile(second) or filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False
