"""Harmonic coefficients in tables of index, real and imaginary parts, as healpy writes them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.hdus import Column, Hdu, open_fits, tables_of
from cmilc_hpc.io.map_file import BRIGHTEST, MAX_NSIDE, MapFile
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column
from cmilc_hpc.sphere.healpix import Healpix

_PARTS = {"the index": "^index", "the real part": "^real(part)?", "the imaginary part": "^imag(inary)?(part)?"}


def parts(table: Hdu) -> list[Column]:
    """Return the index, real and imaginary columns of a table of coefficients, or none."""
    names = ["" if has_word(column.name, UNCERTAINTY) else column.name for column in table.columns]
    matches = {part: [i for i, name in enumerate(names) if has_word(name, words)] for part, words in _PARTS.items()}
    if not all(matches.values()):
        return []
    return [table.columns[only_column(part, names, places)] for part, places in matches.items()]


def inspect(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None) -> MapFile:
    """Return which tables hold T, or E and B. `later` are the HDUs after `table`; `names` the config's `columns`."""
    if field == "mask":
        raise CmilcError("this holds harmonic coefficients. Give a mask or a footprint as a map.")
    if field in ("Q", "U"):
        raise CmilcError("this holds harmonic coefficients, which have no Q and U. Give T, E and B in one file.")
    tables = [table, *(hdu for hdu in later if parts(hdu))]
    fields = [hdu.text("EXTNAME").upper().replace("ALM", "").strip("_- ") for hdu in tables]
    if not set(fields) <= {"T", "E", "B"}:
        given = [name.upper() for name in names or ()]
        usual = {1: ["B" if field == "lensing" else "T"], 3: ["T", "E", "B"]}.get(len(tables), [])
        fields = given if len(given) == len(tables) and set(given) <= {"T", "E", "B"} else usual
    if not fields or len(set(fields)) < len(fields):
        raise CmilcError(
            f"it is unclear what its {len(tables)} tables of coefficients are. Write T, E and B, or "
            + ("B alone." if field == "lensing" else "list the tables in the dataset's `columns`, as [E, B].")
        )
    wanted = {"T": ["T"], "lensing": ["B"]}.get(field, ["E", "B"])
    if not set(wanted) <= set(fields):
        raise CmilcError(
            f"no {'temperature' if field == 'T' else 'polarisation'} was found, only coefficients of "
            f"{', '.join(fields)}. Give a file with a table for each of T, E and B."
        )
    tables = [tables[fields.index(name)] for name in wanted]
    part_columns = [parts(hdu) for hdu in tables]
    if any(len({column.size for column in columns}) > 1 or not columns[0].size for columns in part_columns):
        raise CmilcError("the columns of coefficients are empty or differ in length. Write them again.")
    lmax = min(_lmax(hdu, columns[0]) for hdu, columns in zip(tables, part_columns, strict=True))
    nside = 1 << max(0, (lmax - 1).bit_length() - 1) if lmax else 1  # The least power of two with 2 nside ≥ lmax.
    values = tuple(column for columns in part_columns for column in columns[1:])
    indices = tuple(columns[0] for columns in part_columns)
    return MapFile(table.path, "alm", Healpix(nside), f"alm to l = {lmax}", values, indices, alm_lmax=lmax)


def _lmax(table: Hdu, index: Column) -> int:
    limit = 2 * MAX_NSIDE
    lmax = table.header.get("MAX-LPOL")
    if index.size > (limit + 1) * (limit + 2) // 2:
        lmax = limit + 1
    elif type(lmax) is not int or lmax < 0:
        largest = table.values(index).max()
        if not 1 <= largest < math.inf:
            raise CmilcError("the index column is not l² + l + m + 1. Write it as healpy does.")
        lmax = math.isqrt(int(largest) - 1)
    if lmax > limit:
        raise CmilcError(f"the coefficients go past the limit of l = {limit}. Cut them there.")
    return lmax


def read(file: MapFile, lmax: int) -> Array:
    """Return a_lm (field, coefficient) in the file's unit and healpy's order, cut or padded to `lmax`."""
    alm = np.zeros((len(file.indices), (lmax + 1) * (lmax + 2) // 2), complex)
    with open_fits(file.path) as hdus:
        for place, table in enumerate(tables_of(hdus, file.indices)):
            if file.verified:
                table.verify()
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
    return alm
