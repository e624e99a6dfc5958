"""FITS files, plain or gzipped, through astropy, with every failure turned into one line for the user.

astropy parses the headers and lays out the rows, but the file is streamed and not given to `fits.open`. That
unpacks all of a gzipped map to show its header (200 ms at nside 512, against 2), and holds the whole table beside
the result (1.0 GB for Q and U at nside 2048, against 0.4). astropy is imported on use, as it takes 0.3 s.
"""

import gzip
import itertools
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from io import BufferedIOBase
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.text import opened

_CHUNK_BYTES = 2**19  # stays in the processor's cache from the read to the conversion


@dataclass(frozen=True)
class Column:
    """A column of `size` numbers, `repeat` to a row: the one with TTYPE`number` in the extension `hdu`."""

    hdu: int
    number: int
    name: str
    unit: str
    code: str
    repeat: int
    size: int
    scale: float
    zero: float
    null: int | None


@dataclass(frozen=True)
class Hdu(Mapping[str, Any]):
    """The values of a header by keyword. Each is parsed on demand, as 40 kB of provenance take 12 ms."""

    path: str
    index: int
    cards: dict[str, Any]

    def __iter__(self) -> Iterator[str]:
        return iter(self.cards)

    def __len__(self) -> int:
        return len(self.cards)

    def __getitem__(self, key: str) -> Any:
        from astropy.io import fits

        card = self.cards[key]
        with _parsing(self.path):
            try:
                value = card.rawvalue
            except fits.VerifyError:  # such as text with no quotes, or a comment with no slash
                card.verify("silentfix+ignore")
                value = card.rawvalue
                value = value.split("'")[1].rstrip() if str(value).startswith("'") else value
            if str(value).startswith("=") and card.image[9] != " ":  # no space after the equals sign
                value = fits.Card.fromstring(f"{key:8}= {value[1:]}").rawvalue
        return value if isinstance(value, str | int | float) else ""

    def text(self, key: str) -> str:
        return str(self.get(key, "")).strip()

    def number(self, key: str, default: float) -> float:
        value = self.get(key, default)
        if isinstance(value, str) or not math.isfinite(value):
            raise _damaged(self.path, f"{key} = {value!r}")
        return value

    def count(self, key: str) -> int:
        value = self.get(key)
        if type(value) is not int or not 0 <= value < 2**48:
            raise _damaged(self.path, f"no {key}" if value is None else f"{key} = {value!r}")
        return value

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.count(f"NAXIS{n}") for n in range(self.count("NAXIS"), 0, -1))

    @property
    def is_table(self) -> bool:
        return self.text("XTENSION") in ("BINTABLE", "A3DTABLE", "TABLE") and len(self.shape) == 2

    @cached_property
    def row(self) -> np.dtype:
        """Return a table's row, with fields named by number, since a file may repeat or omit its own names."""
        from astropy.io import fits

        if self.get("ZTABLE") or self.get("ZIMAGE"):
            raise CmilcError(f"{self.path}: the data are tile-compressed. Unpack the file with funpack.")
        is_ascii, columns = self.text("XTENSION") == "TABLE", []
        with _parsing(self.path):
            for n in range(1, self.count("TFIELDS") + 1):
                start = self.count(f"TBCOL{n}") if is_ascii else None
                columns.append(fits.Column(str(n), self.text(f"TFORM{n}").upper(), start=start, ascii=is_ascii))
            row = fits.ColDefs(columns, ascii=is_ascii).dtype.newbyteorder(">")
        if row.itemsize > self.shape[1] or (row.itemsize < self.shape[1] and not is_ascii):
            raise _damaged(self.path, f"the columns take {row.itemsize} bytes, but NAXIS1 = {self.shape[1]}")
        return row

    @cached_property
    def columns(self) -> list[Column]:
        """Return a table's columns of numbers, and none for an image."""
        columns = []
        for n in range(1, self.count("TFIELDS") + 1) if self.is_table else ():
            code, repeat = self.text(f"TFORM{n}").upper().lstrip("0123456789")[:1], math.prod(self.row[n - 1].shape)
            if code in "LBIJKFED" and self.row[n - 1].itemsize:
                # astropy shows a byte that is not ASCII as ?, and before a K it is Latin-1's µ.
                name, unit = self.text(f"TTYPE{n}") or f"COLUMN_{n}", self.text(f"TUNIT{n}").replace("?K", "uK")
                scale, zero = self.number(f"TSCAL{n}", 1.0), self.number(f"TZERO{n}", 0.0)
                null = self.get(f"TNULL{n}") if isinstance(self.get(f"TNULL{n}"), int) else None
                columns.append(
                    Column(self.index, n, name, unit, code, repeat, repeat * self.shape[0], scale, zero, null)
                )
        return columns


def _damaged(path: str, found: object) -> CmilcError:
    found = " ".join(str(found).split())
    return CmilcError(f"{path}: the FITS header is damaged or truncated ({found:.120}). Write or download it again.")


def _truncated(path: str, found: str) -> CmilcError:
    return CmilcError(f"{path}: the file is truncated ({found}). Copy or download it again.")


@contextmanager
def _parsing(path: str) -> Iterator[None]:
    """Silence astropy's remarks on a file's style, and name the file in its errors, which have no common class."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if isinstance(error, CmilcError) or getattr(error, "errno", None):
            raise
        raise _damaged(path, error) from None


def is_fits(path: str) -> bool:
    with opened(path) as stream:
        return stream.read(9) == b"SIMPLE  ="


def read_hdus(path: str) -> Iterator[Hdu]:
    """Yield the headers in turn. Nothing past the last one asked for is read or decompressed."""
    with opened(path) as stream:
        yield from _walk(path, stream)


def _walk(path: str, stream: BufferedIOBase) -> Iterator[Hdu]:
    """Yield each header, with the stream at the start of its data."""
    from astropy.io import fits

    length = 2**60 if isinstance(stream, gzip.GzipFile) else os.fstat(stream.fileno()).st_size
    start, first = 0, stream.read(24)
    if not first.startswith(b"SIMPLE  ="):
        found = f"it starts with {first!r}" if first else "it is empty"
        raise CmilcError(f"{path}: not a FITS file ({found}). Give a FITS file, plain or gzipped.")
    for index in itertools.count():
        stream.seek(start)
        with _parsing(path):
            header = fits.Header.fromfile(stream)
            hdu = Hdu(path, index, {card.rawkeyword.upper(): card for card in header.cards})
            values = math.prod(hdu.shape) + (hdu.count("PCOUNT") if "PCOUNT" in hdu else 0) if hdu.shape else 0
        if (bits := hdu.get("BITPIX")) not in (8, 16, 32, 64, -32, -64):
            raise _damaged(path, f"BITPIX = {bits!r}")
        end = stream.tell() + values * abs(int(bits)) // 8
        if end > length:
            raise _truncated(path, f"its header promises {end:,} bytes, and it has {min(length, end):,}")
        yield hdu
        start = stream.seek(end + -end % 2880)
        if not (first := stream.read(8)) or not b"XTENSION".startswith(first):
            return


def read_chunks(path: str, columns: Sequence[Column]) -> Iterator[tuple[int, int, Array]]:
    """Yield (place in `columns`, index of the first value, stored values), a cacheful at a time.

    The values are unscaled, in the file's byte order, and valid only until the next are yielded.
    """
    with opened(path) as stream:
        hdus = _walk(path, stream)
        for index in sorted({column.hdu for column in columns}):
            if (table := next((hdu for hdu in hdus if hdu.index == index), None)) is None:
                raise _truncated(path, f"it has no extension {index}")
            rows, row_bytes = table.shape
            step = max(1, _CHUNK_BYTES // row_bytes)
            buffer = np.empty(step * row_bytes, np.uint8)
            for first in range(0, rows, step):
                count = min(step, rows - first)
                if stream.readinto(buffer[: count * row_bytes].data) != count * row_bytes:
                    raise _truncated(path, "it ends inside its data")
                records = np.ndarray(count, table.row, buffer, strides=row_bytes)
                for place, column in enumerate(columns):
                    if column.hdu == index:
                        yield place, first * column.repeat, _decoded(path, records[str(column.number)], column)
        # gzip compares its checksum only at the end of the stream.
        while isinstance(stream, gzip.GzipFile) and stream.read(_CHUNK_BYTES):
            pass


def _decoded(path: str, stored: Array, column: Column) -> Array:
    if stored.dtype.kind != "S":
        return stored == ord("T") if column.code == "L" else stored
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


def read_image(hdu: Hdu) -> Array:
    """Return an image whole, scaled, in float64."""
    from astropy.io import fits

    with opened(hdu.path) as stream, _parsing(hdu.path):
        return np.array(fits.getdata(stream, hdu.index, memmap=False), float)
