"""Maps in HEALPix tables. healpy is imported on use, as it takes a second, which planning need not pay."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.arrays import StoredArray
from cmilc_hpc.io.hdus import Column, Hdu, Labelled, open_fits, tables_of
from cmilc_hpc.io.map_columns import choose_columns, choose_mask_column
from cmilc_hpc.io.map_file import BRIGHTEST, MAX_NSIDE, MapFile
from cmilc_hpc.io.map_keywords import settle_keyword
from cmilc_hpc.sphere.healpix import Healpix

NAME = "HEALPix"
EXAMPLE = "a HEALPix table, as healpy writes, or an array of 12 · nside² pixels"


def recognises(hdu: Hdu) -> bool:
    """Return whether this is a table that is marked as HEALPix, or that has the length of a whole sky."""
    pixel_type = hdu.text("PIXTYPE").upper()
    if not hdu.columns or pixel_type not in ("", "HEALPIX"):
        return False
    marked = pixel_type or hdu.text("ORDERING") or (hdu.text("NSIDE") and _index_column(hdu))
    return bool(marked or _whole_sky_nside(hdu.columns[0].size))


def inspect(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None, masked: str) -> MapFile:
    """Return which columns hold a field, and which pixels they cover. `later` are the HDUs after `table`.

    `names` are the config's `columns`. If the field is "mask", `masked` is the field that the mask is for.
    """
    index = _index_column(table)
    values = [column for column in table.columns if column != index]
    if not values:
        raise CmilcError("the table has pixel numbers but no values. Write the map again.")
    nside = _nside(table, None if index else values[0].size)
    notes: tuple[str, ...] = ()

    if index and field in ("E", "B", "lensing") and not names and (pairs := _cut_sky_polarisation(table, later)):
        indices, chosen = zip(*pairs, strict=True)
    else:
        if field == "mask" and not names:
            chosen, notes = choose_mask_column(values, masked)
        else:
            chosen = choose_columns(values, field, names, polar=table.header.get("POLAR") is True)
        indices = (index,) * len(chosen) if index else ()

    first_pixel = 0
    for place, column in enumerate(chosen):
        if not indices:
            first_pixel = _first_pixel(table, column, nside)
        elif not indices[place].size == column.size <= 12 * nside**2:
            raise CmilcError(
                f"{column.name} has {column.size:,} values for {indices[place].size:,} pixel numbers "
                f"at NSIDE = {nside}. Write the map again."
            )

    layout = f"nside {nside}" + (" (partial)" if indices or chosen[0].size < 12 * nside**2 else "")
    return MapFile(table.path, "map", Healpix(nside), layout, chosen, indices, first_pixel=first_pixel, notes=notes)


def pixels_of(array: StoredArray, skipped: int) -> tuple[Healpix, tuple[int, ...]] | None:
    """Return the pixels of an array whose longest axis, after those `skipped`, is a whole sky, and that axis."""
    axis = max(range(skipped, len(array.shape)), key=lambda axis: (array.shape[axis], axis), default=None)
    if axis is None or not _whole_sky_nside(array.shape[axis]):
        return None
    nside = _nside(array, array.shape[axis])
    if 12 * nside**2 != array.shape[axis]:
        raise CmilcError(f"NSIDE is {nside}, but the array has the shape {array.shape}. Correct it.")
    return Healpix(nside), (axis,)


def with_ordering(file: MapFile, header: Labelled, configured: str | None) -> MapFile:
    """Return a map with the ordering that its header or the config gives."""
    nside = file.nside
    ordering = settle_keyword(header, "ordering", configured)
    if ordering is None:
        raise CmilcError("the header has no ORDERING. Set the dataset's `ordering` to RING or NESTED.")
    if ordering == "NESTED" and nside & (nside - 1):
        raise CmilcError(f"NESTED needs a power of two, but nside is {nside}. Correct the ordering.")
    return replace(file, ordering=ordering, layout=file.layout.replace(str(nside), f"{nside}, {ordering}"))


def _whole_sky_nside(size: int) -> int | None:
    nside = math.isqrt(size // 12)
    return nside if size and 12 * nside**2 == size else None


def _index_column(table: Hdu) -> Column | None:
    columns = table.columns
    named = [column for column in columns if column.name.upper() in ("PIXEL", "PIXELS", "PIX", "IPIX")]
    if named or table.text("INDXSCHM").upper() != "EXPLICIT":
        return named[0] if named else None
    if columns[0].code in "FED":
        raise CmilcError("INDXSCHM is EXPLICIT, but there is no PIXEL column. Correct the file.")
    return columns[0]


def _nside(table: Labelled, size: int | None) -> int:
    """Return the header's nside, or else that of a whole sky of `size` pixels."""
    stated = table.text("NSIDE").removesuffix(".0")
    nside = int(stated) if stated.isdecimal() else None
    if size and not stated:
        nside = _whole_sky_nside(size)
    if not nside:
        fault = f"NSIDE = {stated}" if stated else "no NSIDE, and the pixels do not show it"
        raise CmilcError(f"not a HEALPix map ({fault}). Put the right NSIDE in the header.")
    if nside > MAX_NSIDE:
        raise CmilcError(f"nside {nside} is past the limit of {MAX_NSIDE}. Degrade the map.")
    return nside


def _first_pixel(table: Hdu, column: Column, nside: int) -> int:
    """Return the pixel at which a column with no pixel numbers starts, after checking its length."""
    npix = 12 * nside**2
    # The last row may be padded, but a longer whole sky means that NSIDE is wrong.
    if column.size == npix or (0 < column.size - npix < column.repeat and not _whole_sky_nside(column.size)):
        return 0
    if table.text("OBJECT").upper() == "PARTIAL":
        first, last = int(table.header.get("FIRSTPIX", -1)), int(table.header.get("LASTPIX", -1))
        if 0 <= first <= last < npix and last - first + 1 == column.size:
            return first
    raise CmilcError(
        f"not a HEALPix map of NSIDE = {nside}: it has {column.size:,} pixels, not {npix:,}. "
        "Correct the header, or write the map again."
    )


def _cut_sky_polarisation(table: Hdu, later: Iterator[Hdu]) -> list[tuple[Column, Column]]:
    """Return (index, values) of Q and U in HEALPix's cut-sky layout: a table for each of I, Q and U."""
    if [column.name.upper() for column in table.columns][:4] != ["PIXEL", "SIGNAL", "N_OBS", "SERROR"]:
        return []
    tables = [hdu for hdu in later if hdu.columns]
    alike = all(hdu.text(key) in ("", table.text(key)) for hdu in tables for key in ("NSIDE", "ORDERING"))
    pairs = [hdu.columns[:2] for hdu in tables]
    if not alike or [[column.name.upper() for column in pair] for pair in pairs] != [["PIXEL", "SIGNAL"]] * 2:
        return []
    return [(index, signal) for index, signal in pairs]


def read(file: MapFile, values: Array) -> None:
    """Fill `values`, (column, pixel), with the numbers as they are stored, and with NaN where the file has none."""
    npix = file.pixels.size
    with open_fits(file.path) as hdus:
        tables = tables_of(hdus, file.columns)
        for table in {table.number: table for table in tables if file.verified}.values():
            table.verify()
        for place, (table, row, column) in enumerate(zip(tables, values, file.columns, strict=True)):
            stored = _with_nan_for_missing(table, column)
            if column.size == npix and not file.indices:
                row.reshape(stored.shape)[:] = stored
            else:
                pixels = np.arange(min(column.size, npix)) + file.first_pixel
                if file.indices:
                    pixels = _pixel_numbers(table.values(file.indices[place]), file.nside)
                row[:] = np.nan
                row[pixels] = stored.ravel()[:npix]
        # On closing, astropy would copy every column that still has its array: 10 ms at nside 512.
        for definition in (definition for table in tables for definition in table.table.columns):
            del definition.array


def _with_nan_for_missing(table: Hdu, column: Column) -> Array:
    """Return a column with NaN for TNULL and BAD_DATA, which are values as stored, before TSCAL and TZERO."""
    values, definition = table.table.data.field(column.place), table.table.columns[column.place]
    for marker in (definition.null, table.header.get("BAD_DATA")):
        # UNSEEN is left to `read_map`, which takes any huge value as missing.
        if isinstance(marker, int | float) and abs(marker) < BRIGHTEST:
            values = np.where(values == marker * (definition.bscale or 1) + (definition.bzero or 0), np.nan, values)
    return values


def _pixel_numbers(index: Array, nside: int) -> Array:
    if not np.all((index >= 0) & (index < 12 * nside**2)):
        raise CmilcError(
            f"the pixel numbers run from {index.min():.0f} to {index.max():.0f}, outside "
            f"a sky of NSIDE = {nside}. Correct NSIDE, or number the pixels from 0."
        )
    if np.any(np.diff(np.sort(index, kind="stable")) == 0):
        raise CmilcError("a pixel number is listed twice. Write each pixel once.")
    return index.astype(np.int64)


def write(
    path: Path, values: Array, pixels: Healpix, names: Sequence[str], unit: str | None, cards: Mapping[str, Any]
) -> None:
    """Write a float32 table in RING order, with UNSEEN for NaN."""
    import healpy

    rows = [row.astype(np.float32, copy=False) for row in values]
    rows = [row if np.isfinite(row).all() else np.where(np.isfinite(row), row, healpy.UNSEEN) for row in rows]
    healpy.write_map(
        path,
        rows,
        dtype=np.float32,
        fits_IDL=False,  # astropy takes nearly twice as long over rows of 1024 pixels
        column_names=list(names),
        column_units=unit,
        extra_header=[("BAD_DATA", healpy.UNSEEN), *cards.items()],
        overwrite=True,
    )
