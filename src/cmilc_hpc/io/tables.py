"""The CSV tables that a run writes, and the JSON file beside a summary that says what made it."""

import csv
import hashlib
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmilc_hpc.io.atomic import write_text

Row = Mapping[str, Any]
_FORMULA_STARTS = ("=", "+", "-", "@")


def _cell(value: Any) -> str:
    if isinstance(value, str):  # An apostrophe keeps a spreadsheet from running a user's name as a formula.
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    if value is None:
        return ""
    return repr(float(f"{value:.9g}")) if isinstance(value, float) else str(value)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    """Write a CSV file atomically. A column that a row lacks is left empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def read_table(path: Path, numbers: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Read what `write_table` wrote. The columns `numbers` become floats, or None where they are empty."""

    def value(column: str, text: str) -> Any:
        if column in numbers:
            return float(text) if text else None
        return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text

    with path.open(encoding="utf-8", newline="") as stream:
        return [{column: value(column, text) for column, text in row.items()} for row in csv.DictReader(stream)]


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_manifest(output: Path, stamp: str, provenance: Row, others: Sequence[Path] = (), **details: Any) -> None:
    """Record beside `output` what made it, with the checksums of it and of the `others` that the job wrote."""
    files = {str(path.relative_to(output.parent)): _digest(path) for path in (output, *others)}
    manifest = {"stamp": stamp, **details, "files": files, **provenance}
    write_text(output.with_suffix(".json"), json.dumps(manifest, indent=1) + "\n")


def listed_files(output: Path) -> list[Path]:
    """Return the files that the manifest of `output` lists, whether or not they have changed."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        paths = [output.parent / name for name in json.loads(output.with_suffix(".json").read_text())["files"]]
        return [path for path in paths if path.resolve().is_relative_to(output.parent.resolve())]
    return []


def remove_outputs(output: Path) -> None:
    """Delete the files that the manifest of `output` lists, and none that the user put beside them."""
    for path in listed_files(output):
        with suppress(OSError):
            path.unlink()


def read_manifest(output: Path) -> dict[str, Any]:
    """Return the manifest of `output`, or {} if there is none or any of its files has changed."""
    try:
        manifest = json.loads(output.with_suffix(".json").read_text())
        unchanged = all(_digest(output.parent / name) == digest for name, digest in manifest["files"].items())
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return manifest if unchanged else {}
