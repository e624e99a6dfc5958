"""What a FITS file of a map or of coefficients holds, from its header and from what the config adds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io import healpix_maps
from cmilc_hpc.io.hdus import Column, Hdu, open_fits
from cmilc_hpc.io.map_columns import stokes_of
from cmilc_hpc.io.map_file import MAX_NSIDE, MapFile
from cmilc_hpc.io.map_keywords import settle_keyword, settle_unit
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

# The module for the files of each pixelisation. It has NAME, EXAMPLE, `recognises`, `inspect`, `read` and `write`.
PIXELISATIONS: dict[type[Pixelisation], ModuleType] = {
    Healpix: healpix_maps,
}
_ALM_PARTS = {"the index": "^index", "the real part": "^real(part)?", "the imaginary part": "^imag(inary)?(part)?"}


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
    """Return how to read the field "T", "E", "B" or "mask" from a file.

    The keywords are what the config says. They fill what the header lacks, and may not contradict it.
    Only headers are read, and the index column of coefficients whose header gives no lmax.
    """
    with open_fits(str(path)) as hdus:
        table, file = _find(hdus, field, columns, ordering)
        beside = [column for column in table.columns if stokes_of(column.name)]
        convention = settle_keyword(table, "polarisation_convention", convention) if field in ("E", "B") else None
        if file.kind == "alm" and convention == "IAU":
            raise CmilcError(
                "the IAU convention is set for E and B coefficients, which have no U to flip. "
                "Give Q and U maps; or, if these are the sky's true E and B, mark them COSMO."
            )
        return replace(
            file,
            frame=settle_keyword(table, "frame", frame),
            convention=convention or "COSMO",
            unit=None if field == "mask" else settle_unit(table, file.columns, beside, unit),
            double=all(column.code == "D" for column in file.columns),
        )


def _find(hdus: Iterator[Hdu], field: str, names: Sequence[str] | None, ordering: str | None) -> tuple[Hdu, MapFile]:
    """Return the first HDU of a map or of coefficients, and its layout."""
    found = "no table; it may be truncated or damaged"
    for hdu in hdus:
        if hdu.header.get("NOMAP") is True:
            raise CmilcError("this holds no map, as the method that was to make it failed. Give another.")
        if _alm_columns(hdu):
            return hdu, _coefficients(hdu, hdus, field, names)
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


def _alm_columns(table: Hdu) -> list[Column]:
    """Return the index, real and imaginary columns of a table of coefficients, or none."""
    names = ["" if has_word(column.name, UNCERTAINTY) else column.name for column in table.columns]
    found = {part: [n for n, name in enumerate(names) if has_word(name, words)] for part, words in _ALM_PARTS.items()}
    if not all(found.values()):
        return []
    return [table.columns[only_column(part, names, places)] for part, places in found.items()]


def _coefficients(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None) -> MapFile:
    if field == "mask":
        raise CmilcError("this holds harmonic coefficients. Give a mask or a footprint as a map.")
    tables = [table, *(hdu for hdu in later if _alm_columns(hdu))]
    fields = [hdu.text("EXTNAME").upper().replace("ALM", "").strip("_- ") for hdu in tables]
    if not set(fields) <= {"T", "E", "B"}:
        given = [name.upper() for name in names or ()]
        usual = {1: ["T"], 3: ["T", "E", "B"]}.get(len(tables), [])
        fields = given if len(given) == len(tables) and set(given) <= {"T", "E", "B"} else usual
    if not fields or len(set(fields)) < len(fields):
        raise CmilcError(
            f"it is unclear what its {len(tables)} tables of coefficients are. "
            "Write T, E and B, or list the tables in the dataset's `columns`, as [E, B]."
        )
    wanted = ["T"] if field == "T" else ["E", "B"]
    if not set(wanted) <= set(fields):
        raise CmilcError(
            f"no {'temperature' if field == 'T' else 'polarisation'} was found, only coefficients of "
            f"{', '.join(fields)}. Give a file with a table for each of T, E and B."
        )
    tables = [tables[fields.index(name)] for name in wanted]
    triples = [_alm_columns(hdu) for hdu in tables]
    if any(len({column.size for column in triple}) > 1 or not triple[0].size for triple in triples):
        raise CmilcError("the columns of coefficients are empty or differ in length. Write them again.")
    lmax = min(_alm_lmax(hdu, triple[0]) for hdu, triple in zip(tables, triples, strict=True))
    nside = 1 << max(0, (lmax - 1).bit_length() - 1) if lmax else 1
    values = tuple(column for triple in triples for column in triple[1:])
    indices = tuple(triple[0] for triple in triples)
    return MapFile(table.path, "alm", Healpix(nside), f"alm to l = {lmax}", values, indices, alm_lmax=lmax)


def _alm_lmax(table: Hdu, index: Column) -> int:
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
