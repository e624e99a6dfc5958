"""The values of FITS files: maps and coefficients in, maps out."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.hdus import open_fits, tables_of
from cmilc_hpc.io.map_file import BRIGHTEST, MapFile
from cmilc_hpc.io.map_header import PIXELISATIONS
from cmilc_hpc.io.text import located
from cmilc_hpc.io.units import to_uk_cmb
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

Cards = Mapping[str, str | int | float]


def read_map(file: MapFile, band: Band | None, dtype: Any = np.float64) -> Array:
    """Return (2, npix) Q and U, or (1, npix): RING, COSMO, in uK_CMB, with NaN for every missing pixel.

    A mask is returned unscaled.
    """
    if file.kind != "map":
        raise CmilcError(f"{file.path}: this holds harmonic coefficients, where a map is needed. Give a map.")
    factor = _factor(file, band)
    factors = (factor, -factor if file.convention == "IAU" else factor)
    return PIXELISATIONS[type(file.pixels)].read(file, factors, dtype)


def _factor(file: MapFile, band: Band | None) -> float:
    with located(file.path):
        return to_uk_cmb(file.unit, band) if file.unit else 1.0


def read_alm(file: MapFile, band: Band | None, lmax: int) -> Array:
    """Return (2, nalm) E and B, or (1, nalm) T, in uK_CMB and healpy's order, cut or padded to `lmax`."""
    if file.kind != "alm":
        raise CmilcError(f"{file.path}: this is a map, where harmonic coefficients are needed.")
    alm = np.zeros((len(file.indices), (lmax + 1) * (lmax + 2) // 2), complex)
    with open_fits(file.path) as hdus:
        for place, table in enumerate(tables_of(hdus, file.indices)):
            index, real, imaginary = map(table.values, (file.indices[place], *file.columns[2 * place : 2 * place + 2]))
            ell = np.floor(np.sqrt(np.maximum(index - 1, 0)))
            m = index - 1 - ell * (ell + 1)
            if not np.all(m >= 0):
                raise CmilcError("the index column is not l² + l + m + 1 with m ≥ 0. Write it as healpy does.")
            kept = ell <= lmax
            values = real[kept] + 1j * imaginary[kept]
            if not np.all(np.abs(values) < BRIGHTEST):
                raise CmilcError(
                    "some coefficients are NaN or huge, as from a map with missing pixels. "
                    "Give the map itself, or fill its holes before the transform."
                )
            alm[place, (m * (2 * lmax + 1 - m) / 2 + ell)[kept].astype(np.int64)] = values
    alm *= _factor(file, band)
    return alm


def write_map(
    path: str | Path,
    values: Array,
    *,
    names: Sequence[str],
    unit: str | None,
    frame: str | None,
    cards: Cards | None = None,
    pixels: Pixelisation | None = None,
) -> None:
    """Write `values` (column, pixel), in the COSMO convention, as float32. The `pixels` are HEALPix by default."""
    values = np.atleast_2d(values)
    pixels = pixels or Healpix.of(values)
    if values.shape != (len(names), pixels.size):
        raise ValueError(f"values of shape {values.shape} are not maps of {pixels} for the columns {names}")
    cards = {"POLCCONV": "COSMO", **({"COORDSYS": frame} if frame else {}), **(cards or {})}
    PIXELISATIONS[type(pixels)].write(Path(path), values, pixels, names, unit, _legal(cards))


def write_no_map(path: str | Path, cards: Cards) -> None:
    """Write a header alone, in the place of the map of a method that failed."""
    from astropy.io import fits

    fits.PrimaryHDU(header=fits.Header(_legal({"NOMAP": True, **cards}))).writeto(path, overwrite=True)


def _legal(cards: Cards) -> Cards:
    """Return cards that FITS allows: text is escaped as in Python, and long keys and strings are declared."""
    legal: dict[str, str | int | float] = {"LONGSTRN": "OGIP 1.0"}
    for key, value in cards.items():
        if isinstance(value, str):
            value = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), value)
            # astropy takes ' / for the start of a comment, and a last & for a continuation. JSON reads these escapes.
            value = re.sub(r"'(?= */)|&$", lambda match: f"\\u{ord(match[0]):04x}", value)
        legal[key.upper() if len(key) <= 8 else f"HIERARCH {key.upper()}"] = value
    return legal


def read_cards(path: str | Path) -> Cards:
    """Return the header of a file's first table or image, or the one that `write_no_map` wrote."""
    with open_fits(str(path)) as hdus:
        for hdu in hdus:
            if hdu.shape or hdu.header.get("NOMAP") is True:
                return hdu.header
        raise CmilcError("the file has no table, and may be truncated. Write it again.")
