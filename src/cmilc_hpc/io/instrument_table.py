"""The layout of an instrument table: its header row, its row of units, and its rows as text.

`text.py` says why only IPAC and ECSV are left to astropy.
"""

import re
from contextlib import suppress
from typing import NamedTuple

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.astropy_tables import Grid, read_grid, table_format
from cmilc_hpc.io.cells import SEPARATORS, is_number, split_cells
from cmilc_hpc.io.instrument_columns import Scale, column_of, find_columns, squeezed, with_units
from cmilc_hpc.io.quantities import is_unit
from cmilc_hpc.io.text import FILLER, Line, is_comment, located, read_lines

MAX_TABLE_BYTES = 2**20  # Some 5,000 for each of the most channels that an instrument may have.
_MISSING = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null")
# A separator does not end a cell inside the long form of a file's address, or inside a unit.
_MAPPING = re.compile(r"\{(?=[^{}]*\bfile\W?\s*:)[^{}]*\}")
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|(?<![a-z])(?:mu|[mnuµμ])?K(?:_?CMB)? +(?:arcmin|deg)\b")
_HEADER_LINES = 200  # The header is looked for in so many lines. A convention, for speed.
# Characters of Unicode's private use area, which stand in for the separators that must not split a cell.
_STAND_INS = {separator: chr(0xE000 + place) for place, separator in enumerate(SEPARATORS)}


class ChannelRows(NamedTuple):
    """Each channel's filled cells by line and column, the scales of the columns, and any `tag` column by line."""

    cells: dict[int, dict[str, str]]
    scales: dict[str, Scale]
    tags: dict[int, str]


class _Header(NamedTuple):
    line: Line
    separator: str
    names: list[str]


def read_rows(path: str) -> ChannelRows:
    """Return the channels of a table as text. Titles, comments, notes and unknown columns are left out."""
    lines = read_lines(path, ' \t,;"', MAX_TABLE_BYTES)  # In IPAC, a row of bars alone says that there are no units.
    filled = [line for line in lines if line.text.strip(FILLER)]
    grid, columns = _read_ipac_or_ecsv(path, lines) or _read_delimited(path, filled)
    with located(path):
        columns, scales = with_units(grid.names, columns, grid.units)
        if not grid.rows:
            raise CmilcError("there are no channels below the header. Add one row for each.")
    cells = {line: _filled_cells(columns, row) for line, row in grid.rows.items()}
    tag = ["tag" if squeezed(name) == "tag" else None for name in grid.names]
    return ChannelRows(cells, scales, {line: _filled_cells(tag, row).get("tag", "") for line, row in grid.rows.items()})


def _filled_cells(columns: list[str | None], cells: list[str]) -> dict[str, str]:
    pairs = zip(columns, cells, strict=False)
    return {column: cell for column, cell in pairs if column and cell.lower() not in _MISSING}


def _read_ipac_or_ecsv(path: str, lines: list[Line]) -> tuple[Grid, list[str | None]] | None:
    """Return an IPAC or ECSV table and its columns, or None for a table that is read as plain text."""
    if not (kind := table_format(lines)):
        return None
    with located(path):
        try:
            grid = read_grid(lines, kind)
        except CmilcError:
            # Our own names hold their units, so the table does not need the header that astropy refuses.
            if _native_header(lines) and kind == "ecsv":
                return None
            raise
        with suppress(CmilcError):
            return grid, find_columns(grid.names, foreign=False)
        return grid, find_columns(grid.names, foreign=True)


def _read_delimited(path: str, lines: list[Line]) -> tuple[Grid, list[str | None]]:
    # A table that is complete in our own names is read by those alone: its other columns may be anything.
    native_header = _native_header(lines)
    with located(path):
        header = native_header or _find_header(lines, foreign=True) or _unknown_header(lines)
        columns = find_columns(header.names, foreign=not native_header)
    names, separator = header.names, header.separator
    units = [""] * len(names)
    rows: dict[int, list[str]] = {}
    for line in (line for line in lines if line.number > header.line.number):
        cells = _split(re.sub(r'\s+#\s[^"]*$', "", line.text), separator, _MAPPING)
        if cells == names:
            continue
        with located(f"{path}, line {line.number}"):
            if not rows and not any(units) and (stated := _row_of_units(line, header, strict=not native_header)):
                units = stated
            elif not is_comment(line) and not _is_note(cells, columns):
                if any(cells[len(names) :]) or (separator == " " and len(cells) < len(names)):
                    raise CmilcError(
                        f"{len(cells)} cells under {len(names)} column names. Give each column "
                        "one cell (- if empty), and put quotes around any that holds the separator."
                    )
                rows[line.number] = cells
    return Grid(names, units, rows), columns


def _split(text: str, separator: str, unsplit: re.Pattern[str]) -> list[str]:
    """Return the cells of a line, without dividing what `unsplit` matches."""
    shielded = unsplit.sub(lambda match: match[0].replace(separator, _STAND_INS[separator]), text)
    return [cell.replace(_STAND_INS[separator], separator) for cell in split_cells(shielded, separator)]


def _row_of_units(line: Line, header: _Header, *, strict: bool) -> list[str] | None:
    """Return the cells of a row of units, or None for any other row.

    Where the names do not settle the units, the reading is `strict`: a row that may hold units is never passed over.
    """
    cells = _split(line.text.lstrip("#%! "), header.separator, _UNIT)
    width = len(header.names)
    if any(re.match(r"[+−.,-]?\d", cell) and cell != "1" and not is_unit(cell) for cell in cells):
        return None
    under_known = [cell for cell, name in zip(cells, header.names, strict=False) if column_of(name, foreign=True)]
    if is_comment(line):
        is_units = all(is_unit(cell) or cell.lower() in _MISSING for cell in under_known) and any(map(is_unit, cells))
    else:
        is_units = any(map(is_unit, under_known)) or (strict and sum(map(bool, cells)) > 1 and "1" not in cells)
    if is_units and (any(cells[width:]) or (header.separator == " " and len(cells) < width)):
        if strict:
            raise CmilcError(f"{len(cells)} units under {width} column names. Give each column one (- if none).")
        return None
    return (cells + [""] * width)[:width] if is_units else None


def _is_note(cells: list[str], columns: list[str | None]) -> bool:
    """Tell a footnote from a channel, which has a number or a file in it."""
    known = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell}
    if sum(map(bool, cells)) == 1:
        # Mostly numbers means a channel that was typed with another separator, which must not vanish.
        words = re.findall(r"[^\s,;|]+", "".join(cells).lower().replace("ghz", ""))
        return 2 * sum(map(is_number, words)) <= len(words)
    return not any(re.search(r"\d", cell) for cell in known.values()) and "beam" not in known


def _names(line: Line, separator: str, *, foreign: bool) -> list[str]:
    text = line.text.lstrip("#%!") if is_comment(line) else line.text
    text = re.sub(r" +(?=[(\[])", "", text) if separator == " " else text
    return _split(text, separator, _UNIT) if foreign and separator == " " else split_cells(text, separator)


def _native_header(lines: list[Line]) -> _Header | None:
    """Return the header if our own names make it complete."""
    with suppress(CmilcError):
        if header := _find_header(lines, foreign=False):
            find_columns(header.names, foreign=False)
            return header
    return None


def _find_header(lines: list[Line], *, foreign: bool) -> _Header | None:
    """Return the line, and the separator, that give the most known column names."""
    best, best_score = None, (False, 0, False)
    for line in lines[:_HEADER_LINES]:
        for separator in SEPARATORS:
            names = _names(line, separator, foreign=foreign)
            known = {column_of(name, foreign=foreign) for name in names} - {None}
            if not known:
                continue
            count = len(known) + ("freq_ghz" in known)
            # A comment or a title that describes the columns may name more of them than the header does.
            prose = is_comment(line) or (foreign and not _heads_a_row(line, separator, len(names), lines))
            score = (count > 2 and not prose, count, not prose)
            if score > best_score:
                best, best_score = _Header(line, separator, names), score
    return best


def _heads_a_row(line: Line, separator: str, width: int, lines: list[Line]) -> bool:
    """Return whether a line could be the header of the next one that has a number, by their counts of cells."""
    below = (_split(row.text, separator, _MAPPING) for row in lines if row.number > line.number and not is_comment(row))
    first = next((cells for cells in below if any(map(is_number, cells))), [])
    return len(first) > 1 and (separator != " " or len(first) == width)


def _unknown_header(lines: list[Line]) -> _Header:
    """Return the line that looks like a header, though no name in it is known, so that the error can list them."""
    content = [line for line in lines[:_HEADER_LINES] if not is_comment(line)]
    separator = max(SEPARATORS, key=lambda mark: sum(len(split_cells(line.text, mark)) > 1 for line in content))
    candidates = [_Header(line, separator, _names(line, separator, foreign=True)) for line in lines[:_HEADER_LINES]]
    numeric = (place for place, row in enumerate(candidates) if 2 * sum(map(is_number, row.names)) > len(row.names))
    if above := candidates[: next(numeric, len(candidates))]:
        return max(above, key=lambda row: (row.line in content, not any(map(is_number, row.names)), len(row.names)))
    start = f"it starts with '{lines[0].text[:60]}'" if lines else "it is empty"
    raise CmilcError(
        f"no header row was found ({start}). "
        "Name the columns in the first row, as in: freq_ghz,fwhm_arcmin,depth_p_uk_arcmin"
    )
