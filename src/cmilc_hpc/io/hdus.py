"""FITS files, plain or gzipped, through astropy. It is imported on use, as it takes 0.3 s."""

import gzip
import io
import math
import re
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.text import opened

SIGNATURE = b"SIMPLE  ="


@dataclass(frozen=True)
class Column:
    """A column of `size` numbers, `repeat` to a row, at `place` in the extension `hdu`. `code` is TFORM's letter."""

    hdu: int
    place: int
    name: str
    unit: str
    code: str
    repeat: int
    size: int


@dataclass(frozen=True)
class Hdu:
    """astropy's HDU `raw`, its `header` with the primary's cards beneath, and its `columns` that hold numbers."""

    path: str
    raw: Any
    header: Mapping[str, Any]
    shape: tuple[int, ...]
    columns: list[Column]

    def text(self, key: str) -> str:
        return _text(self.header.get(key))

    def values(self, column: Column) -> Array:
        """Return a column whole, scaled by TSCAL and TZERO, in float64."""
        return self.raw.data.field(column.place).astype(float).ravel()


def _text(value: Any) -> str:
    # astropy keeps the quotes, and all that follows them, if a comment has no slash.
    return "" if value is None else re.sub("^'(.*?)'.*", r"\1", str(value)).strip()


@contextmanager
def open_fits(path: str) -> Iterator[Iterator[Hdu]]:
    """Yield the HDUs, each read when it is reached. Any failure in the block becomes one line that names the file."""
    from astropy.io import fits

    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        if not (start := stream.read(24)).startswith(SIGNATURE):
            found = f"it starts with {start!r}" if start else "it is empty"
            raise CmilcError(f"not a FITS file ({found}). Give a FITS file, plain or gzipped.")
        stream.seek(0)
        # Left to itself, astropy would unpack the file again at each step back, and never reach gzip's checksum.
        file = io.BytesIO(stream.read()) if isinstance(stream, gzip.GzipFile) else stream
        length = file.seek(0, io.SEEK_END)
        file.seek(0)
        try:
            with fits.open(file, uint=False, disable_image_compression=True) as hdus:
                yield (_checked(path, hdus, index, length) for index, _ in enumerate(hdus))
        except Exception as error:  # astropy's errors have no common class.
            # numpy's lack of memory is real, and has a message. Text in the place of a size gives one that has none.
            found = " ".join(str(error).split())
            if (isinstance(error, CmilcError | MemoryError) and found) or getattr(error, "errno", None):
                raise
            found = found or "an impossible size"
            raise CmilcError(f"the file is damaged or truncated ({found:.120}). Write or download it again.") from None


def _checked(path: str, hdus: Any, index: int, length: int) -> Hdu:
    hdu = hdus[index]
    for card in hdu.header.cards:
        if card.keyword != "PROVENAN":  # Our own 40 kB would take 12 ms.
            card.verify("silentfix+ignore")
    # astropy only warns of a short file, and warns alike if no more than the last padding is missing.
    start = hdu.fileinfo()["datLoc"]
    if not start <= start + hdu.size <= length:
        raise ValueError(f"its header promises {start + hdu.size:,} bytes, and it has {length:,}")
    shape = tuple(hdu.header[f"NAXIS{n}"] for n in range(hdu.header["NAXIS"], 0, -1))
    columns = _columns(hdu, index) if "TFIELDS" in hdu.header else []
    return Hdu(path, hdu, ChainMap(hdu.header, hdus[0].header), shape, columns)


def _columns(table: Any, index: int) -> list[Column]:
    header = table.header
    if header.get("ZTABLE") or header.get("ZIMAGE"):
        raise CmilcError("the data are tile-compressed. Unpack the file with funpack.")
    if header["TFIELDS"] > 999:
        raise ValueError(f"TFIELDS = {header['TFIELDS']}")
    names = [_text(header.get(f"TTYPE{n + 1}")) or f"COLUMN_{n + 1}" for n in range(header["TFIELDS"])]
    # FITS lets columns share a name, or have none. astropy does not.
    header.update({f"TTYPE{n + 1}": name if names.count(name) == 1 else f"{name} {n}" for n, name in enumerate(names)})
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
