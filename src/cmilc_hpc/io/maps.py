"""Files of maps and of coefficients, in any format: what one holds, its values, and writing maps."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io import array_maps, car_maps, coefficients, healpix_maps
from cmilc_hpc.io.hdus import open_fits
from cmilc_hpc.io.map_file import BRIGHTEST, MapFile
from cmilc_hpc.io.text import located
from cmilc_hpc.io.units import to_uk_cmb
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.car import Car
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

# The module for the files of each pixelisation. It has NAME, EXAMPLE, `pixels_of` an array, and `write`. HEALPix is
# tried last, as a length is all that marks its arrays.
PIXELISATIONS: dict[type[Pixelisation], ModuleType] = {
    Car: car_maps,
    Healpix: healpix_maps,
}
Cards = Mapping[str, str | int | float]


def read_map(file: MapFile, band: Band | None, dtype: Any = np.float64) -> Array:
    """Return (2, npix) Q and U, or (1, npix): RING, COSMO, in uK_CMB, with NaN for every missing pixel.

    A mask is returned unscaled.
    """
    values = np.empty((len(file.column_names), file.pixels.size), dtype)
    for stored, rows in zip(file.files, np.split(values, len(file.files)), strict=True):
        with np.errstate(over="ignore"):
            (array_maps if stored.rows else healpix_maps).read(stored, rows)
        for row in rows:
            # Two reductions are cheaper than a comparison, and most maps have nothing to mark.
            if not (row.min() > -BRIGHTEST and row.max() < BRIGHTEST):
                row[~(np.abs(row) < BRIGHTEST)] = np.nan
            if (factor := _factor_to_uk_cmb(stored, band)) != 1:
                row *= factor
            if stored.ordering == "NESTED":
                import healpy  # It takes a second to import.

                row[:] = healpy.reorder(row, n2r=True)
    if file.convention == "IAU":
        values[1] *= -1
    return values


def _factor_to_uk_cmb(file: MapFile, band: Band | None) -> float:
    with located(file.path):
        return to_uk_cmb(file.unit, band) if file.unit else 1.0


def read_alm(file: MapFile, band: Band | None, lmax: int) -> Array:
    """Return (2, nalm) E and B, or (1, nalm) T, in uK_CMB and healpy's order, cut or padded to `lmax`."""
    return coefficients.read(file, lmax) * _factor_to_uk_cmb(file, band)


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
    PIXELISATIONS[type(pixels)].write(Path(path), values, pixels, names, unit, _legal_cards(cards))


def append_charts(path: Path, charts: Mapping[str, Array], frame: str | None) -> None:
    """Add HEALPix maps in RING order, of counts or of floats, to a file. Each is an extension of its name."""
    from astropy.io import fits

    with fits.open(path, mode="append") as hdus:
        for name, values in charts.items():
            column = fits.Column(name, "E" if values.dtype.kind == "f" else "I", array=values)
            table = fits.BinTableHDU.from_columns([column], name=name)
            table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=Healpix.of(values).nside, INDXSCHM="IMPLICIT")
            table.header.update({"COORDSYS": frame} if frame else {})
            hdus.append(table)


def write_no_map(path: str | Path, cards: Cards) -> None:
    """Write a header with no data, in place of the map of a method that failed."""
    from astropy.io import fits

    fits.PrimaryHDU(header=fits.Header(_legal_cards({"NOMAP": True, **cards}))).writeto(path, overwrite=True)


def _legal_cards(cards: Cards) -> Cards:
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
