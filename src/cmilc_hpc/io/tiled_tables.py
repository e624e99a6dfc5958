"""Tables that `fpack -table` has compressed (FITS 4.0, section 10.3). astropy unpacks images, but not these."""

import io
import re
import zlib
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError

_COMPRESSION_CARDS = re.compile(
    r"Z(TABLE|TILELEN|NAXIS[12]|PCOUNT|THEAP|FORM\d+|CTYP\d+|HECKSUM|DATASUM)|THEAP|CHECKSUM|DATASUM"
)


def original_table(packed: Any, rows: bytes = b"") -> Any:
    """Return the table as it was before compression. Without its `rows`, only its header and columns may be used."""
    from astropy.io import fits

    stored = packed.header
    header = fits.Header([card for card in stored.copy().cards if not _COMPRESSION_CARDS.fullmatch(card.keyword)])
    header.update(NAXIS1=stored["ZNAXIS1"], NAXIS2=stored["ZNAXIS2"], PCOUNT=0)
    header.update({f"TFORM{n}": stored[f"ZFORM{n}"] for n in range(1, stored["TFIELDS"] + 1)})
    return fits.BinTableHDU.fromstring(header.tostring().encode() + rows, uint=False)


def unpacked_table(packed: Any) -> Any:
    """Return the table with its values."""
    header = packed.header
    row = original_table(packed).columns.dtype
    if header.get("ZPCOUNT"):
        raise CmilcError("the compressed table has columns of variable length. Unpack the file with funpack.")
    rows = np.empty((header["ZNAXIS2"], row.itemsize), np.uint8)
    step = header["ZTILELEN"]
    if len(packed.data) * step < len(rows):
        raise ValueError("too few tiles")
    for place, name in enumerate(row.names):
        dtype, offset = row.fields[name][:2]
        for number, tile in enumerate(packed.data.field(place)):
            part = rows[number * step : (number + 1) * step, offset : offset + dtype.itemsize]
            method = header.get(f"ZCTYP{place + 1}", "GZIP_2")
            decoded = _decoded(np.asarray(tile).view(np.uint8), method, dtype.base.itemsize, part.size)
            part[:] = decoded.reshape(part.shape)
    return original_table(packed, rows.tobytes())


def _decoded(tile: Array, method: str, width: int, size: int) -> Array:
    """Return the `size` bytes of one column in one tile, whose numbers are `width` bytes each."""
    if method == "RICE_1":
        return _rice(tile, width, size // width)
    values = np.frombuffer(zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(tile.tobytes(), size + 1), np.uint8)
    # GZIP_2 stores the first byte of every number, then the second, and so on.
    return values.reshape(width, -1).T if method == "GZIP_2" else values


def _rice(tile: Array, width: int, count: int) -> Array:
    """Decode a Rice-compressed tile, by giving it to astropy as an image of one tile, which is coded alike."""
    from astropy.io import fits

    image = fits.BinTableHDU.from_columns([fits.Column("COMPRESSED_DATA", "1PB", array=[tile])])
    image.header.update(ZIMAGE=True, ZCMPTYPE="RICE_1", ZBITPIX=8 * width, ZNAXIS=1, ZNAXIS1=count, ZTILE1=count)
    image.header.update(ZNAME1="BLOCKSIZE", ZVAL1=32, ZNAME2="BYTEPIX", ZVAL2=width)
    stream = io.BytesIO()
    image.writeto(stream)
    stream.seek(0)
    return fits.getdata(stream).astype(f">i{width}").view(np.uint8)
