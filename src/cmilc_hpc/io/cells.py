"""The cells of a text table: separators, quotes, and numbers with a decimal point or comma."""

import csv
import math
import re
from collections.abc import Iterable

from cmilc_hpc.common import CmilcError

# In order of preference. A space stands for any run of white space.
SEPARATORS = (",", ";", "\t", "|", " ")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<group>[.,'’])[0-9]{3}(?:(?P=group)[0-9]{3})*(?:[.,][0-9]+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def split_cells(text: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line. Double quotes protect a separator."""
    if '"' not in text:
        cells = text.split(None if separator == " " else separator)
    else:
        text = text.replace("\t", " ").strip() if separator == " " else text
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [text]
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    cell = cell.replace("−", "-")
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that a table uses where they cannot be thousands separators."""
    marks: set[str] = set()
    for cell in cells:
        for mark in {".", ","} - marks:
            is_last_mark = cell.count(mark) == 1 and cell.rfind(mark) == max(cell.rfind("."), cell.rfind(","))
            if is_last_mark and is_number(cell) and not _AMBIGUOUS.fullmatch(cell):
                marks.add(mark)
    return marks


def parse_number(cell: str, marks: set[str]) -> float:
    """Return the finite number in `cell`. The table's decimal `marks` settle what "1,050" means."""
    text = cell.replace("−", "-")
    if _AMBIGUOUS.fullmatch(text):
        if "," in text and marks == {"."}:
            text = text.replace(",", "")
        elif ("," in text) != (marks == {","}):  # The cell's mark is not the table's decimal mark.
            whole, decimal = re.sub("[.,]", "", text), text.replace(",", ".")
            raise CmilcError(f"'{cell}' could mean {whole} or {decimal}. Write {whole} or {cell}0.")
    elif not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
        text = text.replace(grouped["group"], "")
    if _PLAIN.fullmatch(text):
        value = float(text.lower().replace(",", ".").replace("d", "e"))
        if math.isfinite(value):
            return value
    fault = f"'{cell}' is not a finite number" if cell else "a cell is empty"
    raise CmilcError(f"{fault}. Write a plain number, such as 12.5 or 1e-3.")
