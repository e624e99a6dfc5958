"""The values of HEALPix files: maps and coefficients in, maps out."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.io.cards import BLOCK, Cards, format_header
from cmilc_hpc.io.fits import Column, read_chunks, read_hdus, read_values
from cmilc_hpc.io.map_header import MapFile
from cmilc_hpc.io.units import to_uk_cmb
from cmilc_hpc.sky.bands import Band

UNSEEN = -1.6375e30
# No sky is this bright in any unit, while UNSEEN is, even after a change of sign or from uK to K.
_LARGEST = 1e23
_CHUNK_PIXELS = 2**16


def read_map(file: MapFile, band: Band | None, dtype: Any = np.float64) -> Array:
    """Return (2, npix) Q and U, or (1, npix): RING, COSMO, in uK_CMB, with NaN for every missing pixel.

    A mask is returned unscaled.
    """
    if file.kind != "map":
        raise CmilcError(f"{file.path}: this holds harmonic coefficients, where a map is needed. Give a map.")
    factor = _factor(file, band)
    factors = (factor, -factor if file.convention == "IAU" else factor)
    npix = 12 * file.nside**2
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
    return _nested_to_ring(values, file.nside) if file.ordering == "NESTED" else values


def _factor(file: MapFile, band: Band | None) -> float:
    try:
        return to_uk_cmb(file.unit, band) if file.unit else 1.0
    except CmilcError as error:
        raise CmilcError(f"{file.path}: {error}") from None


def _physical(stored: Array, column: Column, bad_value: float | None, dtype: Any) -> Array:
    """Return a flat copy of stored values, in the column's unit, with NaN for each mark of a missing one."""
    chunk = stored.astype(np.result_type(stored.dtype, dtype), order="C").ravel()
    # Two reductions are cheaper than a comparison, and most chunks have nothing to mark.
    if not (chunk.min() > -_LARGEST and chunk.max() < _LARGEST):
        chunk[~(np.abs(chunk) < _LARGEST)] = np.nan
    if column.null is not None and stored.dtype.kind in "iu":
        chunk[chunk == column.null] = np.nan
    if bad_value is not None and abs(bad_value) < _LARGEST:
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


def _nested_to_ring(nested: Array, nside: int) -> Array:
    base, ring = Healpix_Base(nside, "RING"), np.empty_like(nested)
    for start in range(0, nested.shape[1], _CHUNK_PIXELS):
        stop = min(start + _CHUNK_PIXELS, nested.shape[1])
        source = base.ring2nest(np.arange(start, stop))
        for row in range(len(nested)):
            ring[row, start:stop] = nested[row, source]
    return ring


def read_alm(file: MapFile, band: Band | None, lmax: int) -> Array:
    """Return (2, nalm) E and B, or (1, nalm) T, in uK_CMB and healpy's order, cut or padded to `lmax`."""
    if file.kind != "alm":
        raise CmilcError(f"{file.path}: this is a map, where harmonic coefficients are needed.")
    alm = np.zeros((len(file.indices), (lmax + 1) * (lmax + 2) // 2), complex)
    columns = read_values(file.path, file.indices + file.columns)
    indices, parts = columns[: len(alm)], columns[len(alm) :]
    for row, index, real, imaginary in zip(alm, indices, parts[::2], parts[1::2], strict=True):
        ell = np.floor(np.sqrt(np.maximum(index - 1, 0)))
        m = index - 1 - ell * (ell + 1)
        if not np.all(m >= 0):
            raise CmilcError(
                f"{file.path}: the index column is not l² + l + m + 1 with m ≥ 0. Write it as healpy does."
            )
        kept = ell <= lmax
        values = real[kept] + 1j * imaginary[kept]
        if not np.all(np.abs(values) < _LARGEST):
            raise CmilcError(
                f"{file.path}: some coefficients are NaN or huge, as from a map with missing pixels. "
                "Give the map itself, or fill its holes before the transform."
            )
        row[(m * (2 * lmax + 1 - m) / 2 + ell)[kept].astype(np.int64)] = values
    alm *= _factor(file, band)
    return alm


def write_map(
    path: str | Path,
    values: Array,
    *,
    names: Sequence[str],
    unit: str | None,
    frame: str | None,
    cards: Mapping[str, str | int | float] | None = None,
) -> None:
    """Write `values` (column, npix), RING and COSMO, as a float32 HEALPix table with UNSEEN for NaN."""
    values = np.atleast_2d(values)
    count, npix = values.shape
    nside = round((npix / 12) ** 0.5)
    if 12 * nside**2 != npix or len(names) != count:
        raise ValueError(f"values of shape {values.shape} are not HEALPix maps for the columns {names}")
    repeat = 1024 if npix % 1024 == 0 else 1
    header: Cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 4 * repeat * count}
    header |= {"NAXIS2": npix // repeat, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": count}
    for n, name in enumerate(names, 1):
        header |= {f"TTYPE{n}": name, f"TFORM{n}": f"{repeat}E"} | ({f"TUNIT{n}": unit} if unit else {})
    header |= {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "FIRSTPIX": 0, "LASTPIX": npix - 1}
    header |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "BAD_DATA": UNSEEN, "POLCCONV": "COSMO"}
    header |= {"LONGSTRN": "OGIP 1.0"} | ({"COORDSYS": frame} if frame else {})
    extra = {key.upper(): value for key, value in (cards or {}).items()}
    if clashes := [key for key in extra if header.get(key, extra[key]) != extra[key]]:
        raise ValueError(f"the cards {clashes} would change the table's own")

    with Path(path).open("wb") as stream:
        stream.write(format_header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}))
        stream.write(format_header(header | extra))
        for start in range(0, npix, _CHUNK_PIXELS):
            chunk = values[:, start : start + _CHUNK_PIXELS].astype(np.float32)
            chunk[~np.isfinite(chunk)] = UNSEEN
            stream.write(chunk.reshape(count, -1, repeat).swapaxes(0, 1).astype(">f4", order="C").data)
        stream.write(bytes(-4 * values.size % BLOCK))


def read_cards(path: str | Path) -> Cards:
    """Return the header of a file's first table, by upper-case key."""
    for hdu in read_hdus(str(path)):
        if hdu.is_table:
            return hdu.cards
    raise CmilcError(f"{path}: the file has no table, and may be truncated. Write it again.")
