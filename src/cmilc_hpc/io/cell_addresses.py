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
_NUMERIC_COLUMN = {"beam": "fwhm_arcmin", "bandpass": "bandwidth"}


def cell_address(column: str, cell: str, folder: Path) -> Address:
    """Return what a cell names. Its file is looked for from the working directory and from the table's folder."""
    if path := _find_file(column, cell, folder):
        return Address(path)
    address = _long_form(column, cell) if cell.startswith("{") else Address.of(cell)
    if path := _find_file(column, address.path, folder):
        return replace(address, path=path)
    if is_number(cell):
        other = _NUMERIC_COLUMN.get(column, "map_gain")
        raise CmilcError(f"{column} is {cell}, but that column names a file. Put a number in {other}.")
    raise CmilcError(
        f"the {column} file '{address.path}' is missing: it is neither in the working directory nor in "
        f"{folder.resolve()}. Correct the path."
    )


def _long_form(column: str, cell: str) -> Address:
    subject = f"the {column} '{cell}'"
    entry = parse_yaml(cell, subject)
    if not isinstance(entry, dict) or not isinstance(entry.get("file"), str):
        raise CmilcError(f"{subject} names no file. Write it as {_EXAMPLE}, with a space after each colon.")
    for key, value in entry.items():
        if key not in _KEYS:
            raise CmilcError(f"{subject} has the unknown key '{key}'. {suggest(key, _KEYS)}")
        items = _listed(value) if key in ("columns", "index") else [value]
        if key == "index" and not all(type(item) is int and item >= 0 for item in items):
            raise CmilcError(f"in {subject}, `index` must be a whole number from 0, or a list of them.")
        if not items or not all(type(item) in (str, int) for item in items):
            raise CmilcError(f"in {subject}, `{key}` is not a name or a whole number. Write it as {_EXAMPLE}.")
    for first, second in (("hdu", "key"), ("column", "columns")):
        if first in entry and second in entry:
            raise CmilcError(f"{subject} has both `{first}` and `{second}`. Keep one.")
    columns = [str(name) for name in _listed(entry.get("columns", entry.get("column", [])))]
    return Address.of(entry["file"], entry.get("hdu", entry.get("key")), columns, _listed(entry.get("index", [])))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _find_file(column: str, name: str, folder: Path) -> str | None:
    spellings = (name, os.path.expanduser(name), name.replace("\\", "/"))  # noqa: PTH111 (never raises)
    for spelling in spellings:
        # Unlike Path.is_file, this does not raise for a name that is too long.
        paths = [path for path in (spelling, str(folder / spelling)) if os.path.isfile(path)]  # noqa: PTH113
        if len(paths) == 2 and not _same_content(*paths):
            raise CmilcError(
                f"the {column} file '{name}' could be {Path(paths[0]).resolve()} or "
                f"{Path(paths[1]).resolve()}, which differ. Give its absolute path, or remove one."
            )
        if paths:
            return paths[0]
    return None


def _same_content(first: str, second: str) -> bool:
    try:
        return Path(first).samefile(second) or filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False
