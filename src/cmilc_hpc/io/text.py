"""Text files as people save them: any Unicode encoding, and tables of numbers in any dialect.

Tables are not left to `astropy.io.ascii`. Given the decoded text of 175 forms of our tables as editors and
spreadsheets save them, all of which are read here, astropy 8.0 gave no table of numbers for 50.
"""

import codecs
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.cells import SEPARATORS, decimal_marks, is_number, parse_number, split_cells

MAX_TEXT_BYTES = 64 * 2**20  # A guard against reading a map or another large file as text.
MAX_LINES = 10**6  # A guard on time and memory, far above any spectrum, beam or band.
_SAMPLED_ROWS = 40  # The separator is chosen on about this many rows. A convention, for speed.
UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "Save the file as UTF-8."
# What empty rows and ruled lines are made of.
FILLER = ' \t,;|"=+-:'
# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
# A spreadsheet's error values also start with #.
_COMMENT = re.compile(r"#(?!N/A\b|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|.)*?(?=(?<!\S)#|$)""")


@contextmanager
def located(place: str | Path) -> Iterator[None]:
    """Put `place`, such as a file's path, before any error of the block."""
    try:
        yield
    except CmilcError as error:
        raise CmilcError(f"{place}: {error}") from None


def damaged(cause: object) -> CmilcError:
    reason = " ".join(str(cause).split())
    return CmilcError(f"the file is damaged or truncated ({reason:.120}). Write or download it again.")


def _zero_padding_hint(path: Path) -> str:
    """Return a hint if a file beside a missing one differs from it only by leading zeros."""
    with suppress(OSError, ValueError):
        for other in path.parent.iterdir():
            if other.name != path.name and _LEADING_ZEROS.sub("", other.name) == _LEADING_ZEROS.sub("", path.name):
                return f" There is {other.name}: in a pattern, {{freq:03.0f}} and {{realisation:04d}} add such zeros."
    return ""


# The lists of those who are `noting_files`.
_NOTED: list[list[str]] = []


@contextmanager
def noting_files() -> Iterator[list[str]]:
    """Yield a list that gains the path of every file that is `opened` in the block, as all the user's inputs are."""
    _NOTED.append([])
    try:
        yield _NOTED[-1]
    finally:
        _NOTED.pop()


@contextmanager
def opened(path: str | Path) -> Iterator[BufferedIOBase]:
    """Yield a file's bytes, unpacked if it is gzipped. Any error of the block, or of the reading, names the file."""
    try:
        if "\0" in str(path):
            raise FileNotFoundError
        with located(path), Path(path).open("rb") as stream:
            for paths in _NOTED:
                paths.append(str(path))
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
    except (FileNotFoundError, NotADirectoryError):
        start = "" if Path(path).is_absolute() else f" Relative paths start at {Path.cwd()}."
        hint = _zero_padding_hint(Path(path)) or start
        raise CmilcError(f"{path}: no such file, so this input is missing. Check the path.{hint}") from None
    except IsADirectoryError:
        raise CmilcError(f"{path}: this is a folder. Give the path of a file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise CmilcError(f"{path}: the gzip file is truncated or damaged. Copy or download it again.") from None
    except (OSError, UnicodeEncodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise CmilcError(f"{path}: cannot be read ({reason}). Check the path and its permissions.") from None


def read_text(path: str | Path) -> str:
    """Return a file's text with "\\n" line ends.

    A legacy code page cannot be told from another, so it is accepted in `#` comments only.
    """
    text = read_text_loosely(path)
    if UNDECODED in text:
        for number, line in enumerate(text.split("\n"), 1):
            content = _BEFORE_COMMENT.match(line)
            if content and UNDECODED in content[0]:
                raise CmilcError(f"{path}, line {number}: '{line.strip()}' is not UTF-8. {SAVE_AS_UTF8}")
    return text


def read_text_loosely(path: str | Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, with UNDECODED for each character of a legacy code page."""
    with opened(path) as stream:
        raw = stream.read(most_bytes + 1)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise CmilcError(f"{path}: this is a spreadsheet or an archive, not text. Save it as CSV.")
    if len(raw) > most_bytes:
        raise CmilcError(f"{path}: over {most_bytes >> 20} MB, too large for a text input of its kind. Check the path.")
    if max(raw.count(b"\n"), raw.count(b"\r")) > MAX_LINES:
        raise CmilcError(f"{path}: over {MAX_LINES:,} lines, too many for a text input. Check the path, or thin it.")
    # Micro and the no-break space have the same bytes in all the usual Windows code pages.
    text = raw.decode(_encoding(raw), "surrogateescape" if _encoding(raw) == "utf-8" else "replace")
    text = re.sub("[\udc80-\udcff]", UNDECODED, text.replace("\udcb5K", "µK").replace("\udca0", " "))
    text = re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")
    if "\0" in text:
        raise CmilcError(f"{path}: this is a binary file, not text. Check the path.")
    return text


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the first ASCII characters show the width and the byte order.
    zeros = "".join("0" if byte == 0 else "x" for byte in raw[:4])
    unmarked = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return unmarked.get(zeros, "utf-8")


class Line(NamedTuple):
    """A line of a table, numbered from 1."""

    number: int
    text: str


def read_lines(path: str | Path, filler: str = FILLER, most_bytes: int = MAX_TEXT_BYTES) -> list[Line]:
    """Return the lines that hold more than `filler`. Comments are kept: a header may be one."""
    text = re.sub("[\u200b-\u200f\u2060]", "", read_text_loosely(path, most_bytes))
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = enumerate(re.sub("[\u00a0\u2009\u202f]", " ", text).split("\n"), 1)
    return [Line(number, line) for number, line in lines if line.strip(filler)]


def is_comment(line: Line) -> bool:
    text = line.text.lstrip(' \t"')
    return text.startswith(("%", "!", "//")) or bool(_COMMENT.match(text))


def read_named_columns(path: str | Path) -> tuple[tuple[str, ...], Array]:
    """Return the column names (none if there is no header) and the values (row, column) of a table."""
    lines = read_lines(path)
    content = [line for line in lines if not is_comment(line)]
    sample = content[:: len(content) // _SAMPLED_ROWS + 1]
    separator = max(SEPARATORS, key=lambda mark: sum(_all_numbers(_cells(line.text, mark)) for line in sample))
    rows = [(line, _cells(line.text, separator)) for line in content]
    numeric = [index for index, (_, cells) in enumerate(rows) if _all_numbers(cells)]
    if not numeric:
        raise CmilcError(f"{path}: no rows of numbers were found. Give a table with one row per line.")

    width = Counter(len(rows[index][1]) for index in numeric).most_common(1)[0][0]
    # Text above and below the numbers is a title or a note, unless it looks like a mistyped row.
    table = [
        (line, cells)
        for index, (line, cells) in enumerate(rows)
        if numeric[0] <= index <= numeric[-1] or _resembles_row(cells, width, separator)
    ]
    marks = decimal_marks(cell for _, cells in table for cell in cells)
    values = []
    for line, cells in table:
        with located(f"{path}, line {line.number}"):
            values.append([parse_number(cell, marks) for cell in cells])
            if len(cells) < width and (remarks := _cells(line.text, separator, remarks=True)[len(cells) :]):
                parse_number(remarks[0], marks)  # What passed for a remark stands in the place of a number.
            if len(cells) != width:
                raise CmilcError(
                    f"other rows have {width} values, but this has {len(cells)}. "
                    "Complete the row, or start it with # if it is a comment."
                )
    above = [line for line in lines if line.number < table[0][0].number]
    columns = np.array(values)
    # pandas writes its row numbers first, under no name.
    unnamed_first = bool(above) and above[-1].text.startswith((separator.strip() or ",", '""'))
    if unnamed_first and width > 2 and np.array_equal(columns[:, 0], np.arange(len(columns))):
        columns = columns[:, 1:]
    return _names(above, separator, columns.shape[1]), columns


def _cells(text: str, separator: str, *, remarks: bool = False) -> list[str]:
    """Return a row's cells, without the empty columns at its ends. Text after its numbers is kept with `remarks`."""
    cells = split_cells(_COMMENT.split(text)[0], separator)
    first_remark = next((index for index, cell in enumerate(cells) if cell and not is_number(cell)), len(cells))
    if not remarks and sum(map(bool, cells[:first_remark])) >= 2 and not any(map(is_number, cells[first_remark:])):
        cells = cells[:first_remark]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _all_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(map(is_number, cells))


def _resembles_row(cells: list[str], width: int, separator: str) -> bool:
    numeric = [is_number(cell) or cell.lower().lstrip("+-") in ("nan", "inf") for cell in cells]
    # Split at spaces, a title such as "Band 100" has a number too, so there the first cell decides.
    return len(cells) == width and any(numeric) and (numeric[0] or separator != " " or cells[0][0] in "0123456789#")


def _names(above: list[Line], separator: str, width: int) -> tuple[str, ...]:
    """Return the column names on the last line above the numbers, or on the line before that."""
    for line in reversed(above[-2:]):
        text = re.sub(r"\s+(?=[(\[])", "", line.text.lstrip("#%!/ \t"))
        for candidate in (separator, *SEPARATORS):
            names = _cells(text, candidate)
            # Names past the last number head columns of remarks; but spaces also split a title into words.
            if len(names) == width or (len(names) > width and candidate == separator != " "):
                return tuple(names[:width])
    return ()
