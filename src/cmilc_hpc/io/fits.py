"""The part of FITS that HEALPix files use: headers, tables and images, plain or gzipped.

astropy is not used because importing it takes 0.35 s, three times as long as numpy, and a run starts
some 45 short processes that read or write a map.
"""

import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.io.cards import BLOCK, CARD, Cards, parse_cards
from cmilc_hpc.io.text import unreadable

_MAX_HEADER_BLOCKS = 5000
_CHUNK_BYTES = 2**19  # stays in the processor's cache from the read to the conversion
_TABLE_TYPES = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BYTES = {"X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}
_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class Column:
    """Where a column of numbers lies in a file. `start` is the table's first byte; `offset` is in a row."""

    name: str
    unit: str
    dtype: str
    start: int
    rows: int
    row_bytes: int
    offset: int
    repeat: int
    scale: float = 1.0
    zero: float = 0.0
    null: int | None = None
    ascii: bool = False

    @property
    def size(self) -> int:
        return self.rows * self.repeat


@dataclass(frozen=True)
class Hdu:
    """A header, with the position and length of its data."""

    path: str
    cards: Cards
    start: int
    shape: tuple[int, ...]

    @property
    def is_table(self) -> bool:
        return self.text("XTENSION") in ("BINTABLE", "A3DTABLE", "TABLE") and len(self.shape) == 2

    def text(self, key: str) -> str:
        return str(self.cards.get(key, "")).strip()

    def number(self, key: str, default: float) -> float:
        value = self.cards.get(key, default)
        if isinstance(value, str) or not math.isfinite(value):
            raise _damaged(self.path, f"{key} = {value!r}")
        return value

    def columns(self) -> list[Column]:
        """Return the table's columns of numbers."""
        if self.cards.get("ZTABLE") or self.cards.get("ZIMAGE"):
            raise CmilcError(f"{self.path}: the data are tile-compressed. Unpack the file with funpack.")
        rows, row_bytes = self.shape
        is_ascii = self.text("XTENSION") == "TABLE"
        columns, offset = [], 0
        for n in range(1, _count(self.path, self.cards, "TFIELDS") + 1):
            form = self.text(f"TFORM{n}").upper()
            if is_ascii and (match := re.fullmatch(r"([AIFED])([1-9]\d{0,2})(\.\d+)?", form)):
                offset, repeat, width = _count(self.path, self.cards, f"TBCOL{n}") - 1, 1, int(match[2])
                dtype = None if match[1] == "A" else f"S{width}"
            elif not is_ascii and (match := re.match(r"(\d{0,12})([LBIJKEDXACMPQ])", form)):
                repeat, dtype = int(match[1] or 1), _TABLE_TYPES.get(match[2])
                width = math.ceil(repeat * (np.dtype(dtype).itemsize if dtype else _OTHER_BYTES[match[2]]))
            else:
                raise _damaged(self.path, f"TFORM{n} = '{form}'")
            if not 0 <= offset <= row_bytes - width:
                raise _damaged(self.path, f"column {n} does not fit in NAXIS1 = {row_bytes}")
            if dtype and repeat:
                null = self.cards.get(f"TNULL{n}")
                place = (self.start, rows, row_bytes, offset, repeat)
                scaling = (self.number(f"TSCAL{n}", 1.0), self.number(f"TZERO{n}", 0.0))
                name, unit = self.text(f"TTYPE{n}") or f"COLUMN_{n}", self.text(f"TUNIT{n}")
                null = null if isinstance(null, int) else None
                columns.append(Column(name, unit, dtype, *place, *scaling, null, is_ascii))
            offset += width
        if not is_ascii and offset != row_bytes:
            raise _damaged(self.path, f"the columns take {offset} bytes, but NAXIS1 = {row_bytes}")
        return columns

    def image(self) -> Column:
        """Return the image as one column, in C order."""
        dtype = _IMAGE_TYPES[int(self.cards["BITPIX"])]
        place = (self.start, math.prod(self.shape), np.dtype(dtype).itemsize, 0, 1)
        return Column("", "", dtype, *place, self.number("BSCALE", 1.0), self.number("BZERO", 0.0))


def _damaged(path: str, found: str) -> CmilcError:
    return CmilcError(f"{path}: the FITS header is damaged ({found}). Write or download the file again.")


def _truncated(path: str, found: str) -> CmilcError:
    return CmilcError(f"{path}: the file is truncated ({found}). Copy or download it again.")


def _count(path: str, cards: Cards, key: str, default: int | None = None) -> int:
    value = cards.get(key, default)
    if type(value) is not int or not 0 <= value < 2**48:
        raise _damaged(path, f"no {key}" if value is None else f"{key} = {value!r}")
    return value


@contextmanager
def _open(path: str) -> Iterator[io.BufferedIOBase]:
    if "\0" in path:
        raise unreadable(path, FileNotFoundError())
    try:
        with Path(path).open("rb") as stream:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(path, error) from None


def is_fits(path: str) -> bool:
    with _open(path) as stream:
        return stream.read(9) == b"SIMPLE  ="


def read_hdus(path: str) -> Iterator[Hdu]:
    """Yield the headers in turn. Nothing past the last one asked for is read or decompressed."""
    with _open(path) as stream:
        length = math.inf if isinstance(stream, gzip.GzipFile) else os.fstat(stream.fileno()).st_size
        block = stream.read(BLOCK)
        if not block.startswith(b"SIMPLE  ="):
            found = f"it starts with {block[:24]!r}" if block else "it is empty"
            raise CmilcError(f"{path}: not a FITS file ({found}). Give a FITS file, plain or gzipped.")
        while block and b"XTENSION".startswith(block[:8]) or block.startswith(b"SIMPLE  ="):
            cards = _read_header(path, stream, block)
            axes = range(min(_count(path, cards, "NAXIS"), 999), 0, -1)
            hdu = Hdu(path, cards, stream.tell(), tuple(_count(path, cards, f"NAXIS{n}") for n in axes))
            if (bits := cards.get("BITPIX")) not in _IMAGE_TYPES:
                raise _damaged(path, f"BITPIX = {bits!r}")
            values = math.prod(hdu.shape) + _count(path, cards, "PCOUNT", 0) if hdu.shape else 0
            end = hdu.start + values * abs(int(bits)) // 8
            if end > min(length, 2**60):
                raise _truncated(path, f"its header promises {end:,} bytes, and it has {length:,}")
            yield hdu
            stream.seek(end + -end % BLOCK)
            block = stream.read(BLOCK)


def _read_header(path: str, stream: io.BufferedIOBase, block: bytes) -> Cards:
    lines: list[str] = []
    for _ in range(_MAX_HEADER_BLOCKS):
        if len(block) < BLOCK:
            raise _truncated(path, "it ends inside a header")
        text = block.decode("latin-1")
        for start in range(0, BLOCK, CARD):
            if text.startswith("END     ", start):
                return parse_cards(lines)
            lines.append(text[start : start + CARD])
        block = stream.read(BLOCK)
    raise _damaged(path, "no END card")


def read_chunks(path: str, columns: Sequence[Column]) -> Iterator[tuple[int, int, Array]]:
    """Yield (place in `columns`, index of the first value, stored values), a cacheful at a time.

    The values are (row, repeat), in the file's byte order, and valid only until the next are yielded.
    """
    with _open(path) as stream:
        for start in sorted({column.start for column in columns}):
            group = [(place, column) for place, column in enumerate(columns) if column.start == start]
            rows, row_bytes = group[0][1].rows, group[0][1].row_bytes
            step = max(1, _CHUNK_BYTES // row_bytes)
            buffer = np.empty(step * row_bytes, np.uint8)
            stream.seek(start)
            for row in range(0, rows, step):
                count = min(step, rows - row)
                if stream.readinto(buffer[: count * row_bytes].data) != count * row_bytes:
                    raise _truncated(path, "it ends inside its data")
                for place, column in group:
                    dtype = np.dtype(column.dtype)
                    strides = (row_bytes, dtype.itemsize)
                    stored = np.ndarray((count, column.repeat), dtype, buffer, column.offset, strides)
                    yield place, row * column.repeat, _decoded(path, stored, column)
        # gzip compares its checksum only at the end of the stream.
        while isinstance(stream, gzip.GzipFile) and stream.read(_CHUNK_BYTES):
            pass


def _decoded(path: str, stored: Array, column: Column) -> Array:
    if not column.ascii:
        return stored == b"T" if stored.dtype.kind == "S" else stored
    try:
        return np.char.replace(np.char.upper(stored.astype(str)), "D", "E").astype(float)
    except ValueError:
        raise CmilcError(f"{path}: column {column.name} holds more than numbers. Write it again.") from None


def read_values(path: str, columns: Sequence[Column]) -> list[Array]:
    """Return each column whole, scaled, in float64."""
    parts: list[list[Array]] = [[np.empty(0)] for _ in columns]
    with np.errstate(invalid="ignore", over="ignore"):
        for place, _, stored in read_chunks(path, columns):
            parts[place].append(stored.astype(float).ravel() * columns[place].scale + columns[place].zero)
    return [np.concatenate(part) for part in parts]
