"""Maps in HEALPix tables. healpy is imported on use, as it takes a second, which planning need not pay."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.hdus import Column, Hdu, read_chunks, read_values
from cmilc_hpc.io.map_columns import choose_columns
from cmilc_hpc.io.map_file import BRIGHTEST, MAX_NSIDE, MapFile
from cmilc_hpc.io.map_keywords import settle_keyword
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

NAME = "HEALPix"
EXAMPLE = "a HEALPix table, as healpy writes"


def recognises(hdu: Hdu) -> bool:
    """Return whether this is a table that is marked as HEALPix, or that has the length of a whole sky."""
    pixel_type = hdu.text("PIXTYPE").upper()
    if not hdu.columns or pixel_type not in ("", "HEALPIX"):
        return False
    marked = pixel_type or hdu.text("ORDERING") or (hdu.text("NSIDE") and _index_column(hdu))
    return bool(marked or _whole_sky_nside(hdu.columns[0].size))


def inspect(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None, ordering: str | None) -> MapFile:
    """Return which columns hold a field, and which pixels they cover."""
    path, index = table.path, _index_column(table)
    values = [column for column in table.columns if column != index]
    if not values:
        raise CmilcError(f"{path}: the table has pixel numbers but no values. Write the map again.")
    nside = _nside(table, None if index else values[0].size)

    polar = table.get("POLAR") is True
    if index and field in ("E", "B") and not names and (pairs := _cut_sky_polarisation(table, later)):
        indices, chosen = zip(*pairs, strict=True)
    else:
        chosen = choose_columns(path, values, field, names, polar=polar)
        indices = (index,) * len(chosen) if index else ()

    first_pixel = 0
    for place, column in enumerate(chosen):
        if not indices:
            first_pixel = _first_pixel(table, column, nside)
        elif not indices[place].size == column.size <= 12 * nside**2:
            raise CmilcError(
                f"{path}: {column.name} has {column.size:,} values for {indices[place].size:,} pixel numbers "
                f"at NSIDE = {nside}. Write the map again."
            )

    ordering = settle_keyword(table, "ordering", ordering)
    if ordering is None:
        raise CmilcError(f"{path}: the header has no ORDERING. Set the dataset's `ordering` to RING or NESTED.")
    if ordering == "NESTED" and nside & (nside - 1):
        raise CmilcError(f"{path}: NESTED needs a power of two, but nside is {nside}. Correct the ordering.")
    bad_value = table.get("BAD_DATA")
    bad_value = None if bad_value is None or isinstance(bad_value, str) else float(bad_value)
    layout = f"nside {nside}, {ordering}" + (" (partial)" if indices or chosen[0].size < 12 * nside**2 else "")
    file = MapFile(path, "map", Healpix(nside), layout, chosen, indices)
    return replace(file, ordering=ordering, first_pixel=first_pixel, bad_value=bad_value)


def _whole_sky_nside(size: int) -> int | None:
    nside = math.isqrt(size // 12)
    return nside if size and 12 * nside**2 == size else None


def _index_column(table: Hdu) -> Column | None:
    columns = table.columns
    named = [column for column in columns if column.name.upper() in ("PIXEL", "PIXELS", "PIX", "IPIX")]
    if named or table.text("INDXSCHM").upper() != "EXPLICIT":
        return named[0] if named else None
    if columns[0].code in "FED":
        raise CmilcError(f"{table.path}: INDXSCHM is EXPLICIT, but there is no PIXEL column. Correct the file.")
    return columns[0]


def _nside(table: Hdu, size: int | None) -> int:
    """Return the header's nside, or else that of a whole sky of `size` pixels."""
    stated = table.text("NSIDE").removesuffix(".0")
    nside = int(stated) if stated.isdecimal() else None if stated or not size else _whole_sky_nside(size)
    if not nside:
        found = f"NSIDE = {stated}" if stated else "no NSIDE, and the pixels do not show it"
        raise CmilcError(f"{table.path}: not a HEALPix map ({found}). Put the right NSIDE in the header.")
    if nside > MAX_NSIDE:
        raise CmilcError(f"{table.path}: nside {nside} is past the limit of {MAX_NSIDE}. Degrade the map.")
    return nside


def _first_pixel(table: Hdu, column: Column, nside: int) -> int:
    """Return the pixel at which a column with no pixel numbers starts, after checking its length."""
    npix = 12 * nside**2
    # The last row may be padded, but a longer whole sky means that NSIDE is wrong.
    if column.size == npix or (0 < column.size - npix < column.repeat and not _whole_sky_nside(column.size)):
        return 0
    if table.text("OBJECT").upper() == "PARTIAL":
        first, last = int(table.number("FIRSTPIX", -1)), int(table.number("LASTPIX", -1))
        if 0 <= first <= last < npix and last - first + 1 == column.size:
            return first
    raise CmilcError(
        f"{table.path}: not a HEALPix map of NSIDE = {nside}: it has {column.size:,} pixels, not {npix:,}. "
        "Correct the header, or write the map again."
    )


def _cut_sky_polarisation(table: Hdu, later: Iterator[Hdu]) -> list[tuple[Column, Column]]:
    """Return (index, values) of Q and U in HEALPix's cut-sky layout: a table for each of I, Q and U."""
    if [column.name.upper() for column in table.columns][:4] != ["PIXEL", "SIGNAL", "N_OBS", "SERROR"]:
        return []
    tables = [hdu for hdu in later if hdu.is_table]
    alike = all(hdu.text(key) in ("", table.text(key)) for hdu in tables for key in ("NSIDE", "ORDERING"))
    pairs = [hdu.columns[:2] for hdu in tables]
    if not alike or [[column.name.upper() for column in pair] for pair in pairs] != [["PIXEL", "SIGNAL"]] * 2:
        return []
    return [(index, signal) for index, signal in pairs]


def read(file: MapFile, factors: Sequence[float], dtype: Any) -> Array:
    """Return each column times its factor, in RING order, with NaN for every missing pixel."""
    npix = file.pixels.size
    values = np.empty((len(file.columns), npix), dtype)
    if file.indices or min(column.size for column in file.columns) < npix:
        values.fill(np.nan)
    pixels = [_pixel_numbers(file, index) for index in read_values(file.path, file.indices)] if file.indices else []

    with np.errstate(invalid="ignore", over="ignore"):
        for place, first, stored in read_chunks(file.path, file.columns):
            chunk = _physical(stored, file.columns[place], file.bad_value, values.dtype)
            if factors[place] != 1:
                chunk *= factors[place]
            if pixels:
                values[place, pixels[place][first : first + chunk.size]] = chunk
            else:
                target = values[place, file.first_pixel + first :][: chunk.size]
                target[:] = chunk[: target.size]
    if file.ordering == "NESTED":
        import healpy

        for row in values:
            row[:] = healpy.reorder(row, n2r=True)
    return values


def _physical(stored: Array, column: Column, bad_value: float | None, dtype: Any) -> Array:
    """Return a flat copy of stored values, in the column's unit, with NaN for each mark of a missing one."""
    chunk = stored.astype(np.result_type(stored.dtype, dtype), order="C").ravel()
    # Two reductions are cheaper than a comparison, and most chunks have nothing to mark.
    if not (chunk.min() > -BRIGHTEST and chunk.max() < BRIGHTEST):
        chunk[~(np.abs(chunk) < BRIGHTEST)] = np.nan
    if column.null is not None and stored.dtype.kind in "iu":
        chunk[chunk == column.null] = np.nan
    if bad_value is not None and abs(bad_value) < BRIGHTEST:
        chunk[stored.ravel() == bad_value] = np.nan
    if (column.scale, column.zero) != (1, 0):
        chunk = chunk.astype(float) * column.scale + column.zero
    return chunk


def _pixel_numbers(file: MapFile, index: Array) -> Array:
    if not np.all((index >= 0) & (index < 12 * file.nside**2)):
        raise CmilcError(
            f"{file.path}: the pixel numbers run from {index.min():.0f} to {index.max():.0f}, outside "
            f"a sky of NSIDE = {file.nside}. Correct NSIDE, or number the pixels from 0."
        )
    if np.any(np.diff(np.sort(index, kind="stable")) == 0):
        raise CmilcError(f"{file.path}: a pixel number is listed twice. Write each pixel once.")
    return index.astype(np.int64)


def write(
    path: Path, values: Array, pixels: Pixelisation, names: Sequence[str], unit: str | None, cards: Mapping[str, Any]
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
