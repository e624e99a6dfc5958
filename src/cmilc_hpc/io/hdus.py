"""FITS files, plain or gzipped, through astropy. It is imported on use, as it takes 0.3 s."""

import gzip
import io
import math
import re
import warnings
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import IO, Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io import tiled_tables
from cmilc_hpc.io.address import Address, ask_which, choices
from cmilc_hpc.io.text import damaged, opened

SIGNATURE = b"SIMPLE  ="
SUMMED_BYTES = 1 << 22  # A checksum reads this much at once. A convention, which bounds the memory.
_BLOCK_BYTES, _MAX_COLUMNS = 2880, 999  # The FITS standard's.


@dataclass(frozen=True)
class Column:
    """The column at index `place` in the extension `hdu`: `size` numbers, `repeat` to a row, of TFORM type `code`."""

    hdu: int
    place: int
    name: str
    unit: str
    code: str
    repeat: int
    size: int


@dataclass(frozen=True)
class Labelled:
    """A part of the file at `path` that has a `header`: FITS cards, or the attributes of another format."""

    path: str
    header: Mapping[str, Any]

    def text(self, key: str) -> str:
        return _text(self.header.get(key))


@dataclass(frozen=True)
class Hdu(Labelled):
    """The HDU of this `number`, whose header falls back on the primary's. `columns` are a table's numeric ones.

    `stored` is astropy's HDU as it is in the `stream`. `raw` is the same, or its uncompressed form if it is tiled.
    """

    number: int
    stream: IO[bytes]
    stored: Any
    raw: Any
    shape: tuple[int, ...]
    columns: list[Column]

    @property
    def name(self) -> str:
        return _text(self.raw.header.get("EXTNAME") or self.raw.header.get("DESCR"))  # NaMaster's files use DESCR.

    @property
    def is_image(self) -> bool:
        return bool(self.shape and self.raw.is_image)

    @property
    def has_data(self) -> bool:
        return bool(self.shape) and all(self.shape)

    @cached_property
    def table(self) -> Any:
        """Return astropy's table, with its values."""
        return tiled_tables.unpacked_table(self.stored) if self.stored.header.get("ZTABLE") else self.raw

    def values(self, column: Column) -> Array:
        """Return a column whole, scaled by TSCAL and TZERO, in float64."""
        return self.table.data.field(column.place).astype(float).ravel()

    def verify(self) -> None:
        """Stop if the header has a DATASUM that the data do not give. astropy's test would hold a whole cube."""
        stated = _text(self.stored.header.get("DATASUM"))
        if not stated.isdecimal():
            return
        total, size = 0, self.stored.size
        self.stream.seek(self.stored.fileinfo()["datLoc"])
        for start in range(0, size, SUMMED_BYTES):
            block = self.stream.read(min(SUMMED_BYTES, size - start))
            total += int(np.frombuffer(block + bytes(-len(block) % 4), ">u4").sum(dtype=np.uint64))
        if self.stored.header.get("XTENSION") == "TABLE":  # Text is padded with spaces, which count.
            total += sum(ord(" ") << 8 * (3 - place % 4) for place in range(size, size + -size % _BLOCK_BYTES))
        if (total - int(stated)) % (2**32 - 1):  # The sum is in ones' complement.
            raise CmilcError(
                f"the data of extension {self.number} do not give its checksum, DATASUM, so the file is damaged. "
                "Copy or download it again. If the data were changed on purpose, remove that card."
            )


def _text(value: Any) -> str:
    # astropy keeps the quotes, and all that follows them, if a comment has no slash.
    return "" if value is None else re.sub("^'(.*?)'.*", r"\1", str(value)).strip()


@contextmanager
def open_fits(path: str, *, mapped: bool = True) -> Iterator[Iterator[Hdu]]:
    """Yield the HDUs, each read when it is reached. Any failure in the block becomes one line that names the file.

    With `mapped`, a plain file is memory-mapped, which suits a table's columns but not a part of an image.
    """
    from astropy.io import fits

    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        if not (start := stream.read(24)).startswith(SIGNATURE):
            content = f"it starts with {start!r}" if start else "it is empty"
            raise CmilcError(f"not a FITS file ({content}). Give a FITS file, plain or gzipped.")
        stream.seek(0)
        # Left to itself, astropy would unpack the file again at each step back, and never reach gzip's checksum.
        file = io.BytesIO(stream.read()) if isinstance(stream, gzip.GzipFile) else stream
        length = file.seek(0, io.SEEK_END)
        file.seek(0)
        try:
            with fits.open(file, uint=False, memmap=None if mapped else False, disable_image_compression=True) as hdus:
                yield (_checked_hdu(path, hdus, index, file, length) for index, _ in enumerate(hdus))
        except Exception as error:  # astropy's errors have no common class.
            # numpy's lack of memory is real, and has a message. Text in the place of a size gives one that has none.
            reason = str(error).strip()
            if (isinstance(error, CmilcError | MemoryError) and reason) or getattr(error, "errno", None):
                raise
            raise damaged(reason or "an impossible size") from None


def _checked_hdu(path: str, hdus: Any, index: int, stream: Any, length: int) -> Hdu:
    from astropy.io import fits

    hdu = hdus[index]
    for card in hdu.header.cards:
        if card.keyword != "PROVENAN":  # Our own 40 kB would take 12 ms.
            card.verify("silentfix+ignore")
    # astropy only warns of a short file, and warns alike if no more than the last padding is missing.
    start = hdu.fileinfo()["datLoc"]
    if not start <= start + hdu.size <= length:
        raise ValueError(f"its header promises {start + hdu.size:,} bytes, and it has {length:,}")
    if hdu.header.get("ZIMAGE"):
        raw = fits.CompImageHDU(bintable=hdu)
    elif hdu.header.get("ZTABLE"):
        _name_columns(hdu.header)
        raw = tiled_tables.original_table(hdu)
    else:
        raw = hdu
    shape = tuple(raw.header[f"NAXIS{n}"] for n in range(raw.header["NAXIS"], 0, -1))
    columns = _columns(raw, index) if "TFIELDS" in raw.header else []
    return Hdu(path, ChainMap(raw.header, hdus[0].header), index, stream, hdu, raw, shape, columns)


def _name_columns(header: Any) -> list[str]:
    """Return the columns' names, and make them unique in the header: FITS allows repeats, and astropy does not."""
    if header["TFIELDS"] > _MAX_COLUMNS:
        raise ValueError(f"TFIELDS = {header['TFIELDS']}")
    names = [_text(header.get(f"TTYPE{n + 1}")) or f"COLUMN_{n + 1}" for n in range(header["TFIELDS"])]
    distinct = {f"TTYPE{n + 1}": name if names.count(name) == 1 else f"{name} {n}" for n, name in enumerate(names)}
    header.update({key: name for key, name in distinct.items() if header.get(key) != name})
    return names


def _columns(table: Any, index: int) -> list[Column]:
    header, names = table.header, _name_columns(table.header)
    row = table.columns.dtype
    if row.itemsize > header["NAXIS1"] or (row.itemsize < header["NAXIS1"] and header["XTENSION"] != "TABLE"):
        raise ValueError(f"the columns take {row.itemsize} bytes, but NAXIS1 = {header['NAXIS1']}")
    columns = []
    for place, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        code, repeat = column.format.format, math.prod(row[place].shape)
        if code in "LBIJKFED" and repeat:
            # astropy shows a byte that is not ASCII as ?, and before a K it is Latin-1's µ.
            unit = _text(column.unit).replace("?K", "uK")
            columns.append(Column(index, place, name, unit, code, repeat, repeat * header["NAXIS2"]))
    return columns


def tables_of(hdus: Iterator[Hdu], columns: Sequence[Column]) -> list[Hdu]:
    """Return the table of each column, reading no further than the last of them."""
    tables = list(islice(hdus, 1 + max(column.hdu for column in columns)))
    return [tables[column.hdu] for column in columns]


def names_of(hdus: Sequence[Hdu]) -> list[str]:
    """Return how to ask for each of some extensions: by its name if that is unique, or else by its number."""
    counts = Counter(hdu.name.upper() for hdu in hdus)
    numbered = (f"{hdu.number} ({hdu.name})" if hdu.name else str(hdu.number) for hdu in hdus)
    pairs = zip(hdus, numbered, strict=True)
    return [hdu.name if hdu.name and counts[hdu.name.upper()] == 1 else by_number for hdu, by_number in pairs]


def pick_hdu(hdus: Sequence[Hdu], address: Address) -> Hdu:
    """Return the extension that an address names. The primary HDU is number 0."""
    text = str(address.part)
    filled = [hdu for hdu in hdus if hdu.has_data]
    named = [hdu for hdu in filled if hdu.name.upper() == text.upper()]
    numbered = [hdu for hdu in filled if text == str(hdu.number)]
    if len(named) > 1:
        raise ask_which(address.path, f"extensions called {text}", names_of(named), "hdu")
    if address.short and named and numbered and named[0] is not numbered[0]:
        raise CmilcError(
            f"[{text}] may be the extension of that number, or number {named[0].number}, which has that name. "
            f"Write {{file: ..., hdu: {text}}} for the number, or put quotes around that {text} for the name."
        )
    if matches := (numbered + named if isinstance(address.part, int) else named + numbered):
        return matches[0]
    raise CmilcError(
        f"it has no extension '{text}' that holds data. Choose from: {choices(names_of(filled)) or 'none'}."
    )
