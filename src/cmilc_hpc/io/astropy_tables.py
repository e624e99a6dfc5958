"""Tables in IPAC and ECSV format, through astropy. It is imported on use, as it takes 0.3 s."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.text import Line

_IPAC_TYPES = re.compile(r"(\|[ -]*(c(har)?|i(nt(eger)?)?|l(ong)?|d(ouble|ate)?|f(loat)?|r(eal)?)[ -]*)+\|", re.I)


class Grid(NamedTuple):
    """A table as text: its columns' names and units, and the cells of each row, by line number."""

    names: list[str]
    units: list[str]
    rows: dict[int, list[str]]


def table_format(lines: list[Line]) -> str | None:
    """Return "ecsv", "ipac", or None for any other text. The content decides, not the file's name."""
    if any(re.match(r"#\s*%ECSV", line.text.strip()) for line in lines[:20]):
        return "ecsv"
    body = [line.text.strip() for line in lines if not line.text.strip().startswith(("\\", "#"))]
    if len(body) < 2 or not re.fullmatch(r"\|.*\|", body[0]):
        return None
    if _IPAC_TYPES.fullmatch(body[1]):
        return "ipac"
    # A table in Markdown also starts with a bar, but its numbers are between bars too.
    return None if any("|" in text and re.search(r"(^|\|)\s*\d", text) for text in body[1:]) else "ipac"


def read_grid(lines: list[Line], kind: str) -> Grid:
    """Return a table that is in the format `kind`. A missing value becomes an empty cell."""
    from astropy.table import Table

    if kind == "ecsv":
        lines = lines[next(place for place, line in enumerate(lines) if "%ECSV" in line.text) :]
        texts = [line.text.rstrip(" ") for line in lines]
    else:
        lines = [line for line in lines if not line.text.lstrip().startswith("#")]
        texts = [line.text.rstrip().expandtabs() for line in lines]
        _check_alignment(lines, texts)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(texts, format=f"ascii.{kind}", guess=False)
            units = [str(getattr(column, "unit", None) or "") for column in table.itercols()]
            values = [getattr(column, "value", column) for column in table.itercols()]
            rows = [[_cell(column[row]) for column in values] for row in range(len(table))]
    except Exception as error:  # astropy's errors have no common class.
        reason = " ".join(str(error).split())
        raise CmilcError(f"not a valid {kind.upper()} table ({reason:.200}). Mend it, or save it as CSV.") from None
    content = [line.number for line in lines if not line.text.lstrip().startswith(("#", "\\", "|"))]
    line_numbers = content[len(content) - len(rows) :] if len(content) >= len(rows) else range(1, len(rows) + 1)
    return Grid(list(table.colnames), units, dict(zip(line_numbers, rows, strict=True)))


def _cell(value: object) -> str:
    return "" if value is np.ma.masked else str(value).strip()


def _check_alignment(lines: list[Line], texts: list[str]) -> None:
    """Stop at a value that runs under a bar of the header, where astropy would drop a digit in silence."""
    header = next(text for text in texts if text.lstrip().startswith("|"))
    bars = [place for place, character in enumerate(header) if character == "|"]
    for line, text in zip(lines, texts, strict=True):
        outside = text[: bars[0]] + "".join(text[place : place + 1] for place in bars) + text[bars[-1] :]
        if outside.strip(" |") and not text.lstrip().startswith(("\\", "|")):
            raise CmilcError(
                f"line {line.number} has text under a bar of the IPAC header, or outside the bars. "
                "Keep each value between its column's bars, or start the line with \\ if it is a comment."
            )
