"""FITS files of maps and of coefficients: what one holds, its values, and writing maps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io import coefficients, healpix_maps
from cmilc_hpc.io.hdus import Hdu, open_fits
from cmilc_hpc.io.map_columns import stokes_of
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_keywords import settle_keyword, settle_unit, stated_frequency
from cmilc_hpc.io.text import located
from cmilc_hpc.io.units import to_uk_cmb
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

# The module for the files of each pixelisation. It has NAME, EXAMPLE, `recognises`, `inspect`, `read` and `write`.
PIXELISATIONS: dict[type[Pixelisation], ModuleType] = {
    Healpix: healpix_maps,
}
Cards = Mapping[str, str | int | float]


def inspect_map(
    path: str | Path,
    field: str,
    *,
    unit: str | None = None,
    ordering: str | None = None,
    frame: str | None = None,
    convention: str | None = None,
    columns: Sequence[str] | None = None,
) -> MapFile:
    """Return how to read the field "T", "E", "B", "mask" or "lensing" from a file. The last two need no unit.

    The keywords are what the config says. They fill what the header lacks, and may not contradict it.
    Only headers are read, and the index column of coefficients whose header gives no lmax.
    """
    with open_fits(str(path)) as hdus:
        table, file = _find(hdus, field, columns, ordering)
        beside = [column for column in table.columns if stokes_of(column.name)]
        polarised = field in ("E", "B") or (field == "lensing" and file.kind == "map" and len(file.columns) == 2)
        convention = settle_keyword(table, "polarisation_convention", convention) if polarised else None
        if file.kind == "alm" and convention == "IAU":
            raise CmilcError(
                "the IAU convention is set for E and B coefficients, which have no U to flip. "
                "Give Q and U maps; or, if these are the sky's true E and B, mark them COSMO."
            )
        return replace(
            file,
            frame=settle_keyword(table, "frame", frame),
            convention=convention or "COSMO",
            unit=None if field in ("mask", "lensing") else settle_unit(table, file.columns, beside, unit),
            double=all(column.code == "D" for column in file.columns),
            freq=stated_frequency(table),
        )


def _find(hdus: Iterator[Hdu], field: str, names: Sequence[str] | None, ordering: str | None) -> tuple[Hdu, MapFile]:
    """Return the first HDU of a map or of coefficients, and its layout."""
    found = "no table; it may be truncated or damaged"
    for hdu in hdus:
        if hdu.header.get("NOMAP") is True:
            raise CmilcError("this holds no map, as the method that was to make it failed. Give another.")
        if coefficients.parts(hdu):
            return hdu, coefficients.inspect(hdu, hdus, field, names)
        for module in PIXELISATIONS.values():
            if module.recognises(hdu):
                return hdu, module.inspect(hdu, hdus, field, names, ordering)
        if hdu.columns:
            found = f"a table of {hdu.columns[0].size:,} values, with PIXTYPE = '{hdu.text('PIXTYPE')}'"
        elif hdu.shape and hdu.raw.is_image:
            found = "an image"
    known = " or ".join(module.NAME for module in PIXELISATIONS.values())
    examples = ", or ".join(module.EXAMPLE for module in PIXELISATIONS.values())
    raise CmilcError(f"not a {known} map (it holds {found}). Give {examples}.")


def read_map(file: MapFile, band: Band | None, dtype: Any = np.float64) -> Array:
    """Return (2, npix) Q and U, or (1, npix): RING, COSMO, in uK_CMB, with NaN for every missing pixel.

    A mask is returned unscaled.
    """
    factor = _factor(file, band)
    factors = (factor, -factor if file.convention == "IAU" else factor)
    return PIXELISATIONS[type(file.pixels)].read(file, factors, dtype)


def _factor(file: MapFile, band: Band | None) -> float:
    with located(file.path):
        return to_uk_cmb(file.unit, band) if file.unit else 1.0


def read_alm(file: MapFile, band: Band | None, lmax: int) -> Array:
    """Return (2, nalm) E and B, or (1, nalm) T, in uK_CMB and healpy's order, cut or padded to `lmax`."""
    return coefficients.read(file, lmax) * _factor(file, band)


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
