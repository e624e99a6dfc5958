"""What a HEALPix FITS file holds, from its header and from what the config adds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.io.fits import Column, Hdu, read_hdus, read_values
from cmilc_hpc.io.map_columns import choose_columns, stokes_of
from cmilc_hpc.io.map_keywords import settle_keyword, settle_unit
from cmilc_hpc.io.units import Unit

MAX_NSIDE = 8192
_FRAME_NAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic", None: "frame unstated"}


@dataclass(frozen=True)
class MapFile:
    """All that is needed to read one field from a file.

    `columns` are Q and U or one column; for coefficients, the real and imaginary parts of each field.
    `indices` holds the pixel numbers of each of them (none for a whole sky), or l² + l + m + 1 of each field.
    """

    path: str
    kind: str
    nside: int
    alm_lmax: int | None
    ordering: str
    frame: str | None
    convention: str
    unit: Unit | None
    double: bool
    columns: tuple[Column, ...] = ()
    indices: tuple[Column, ...] = ()
    first_pixel: int = 0
    bad_value: float | None = None

    def describe(self) -> str:
        """Return what was understood, on one line and without the path."""
        if self.kind == "alm":
            parts = [f"alm to l = {self.alm_lmax}"]
        else:
            partial = self.indices or self.columns[0].size < 12 * self.nside**2
            parts = [f"nside {self.nside}", self.ordering + (" (partial)" if partial else "")]
        parts += [self.unit.label] if self.unit else []
        parts.append(_FRAME_NAMES[self.frame])
        if self.kind == "map":
            parts += [self.convention] if len(self.columns) == 2 else []
            parts.append("+".join(column.name for column in self.columns))
        return ", ".join(parts)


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
    path = str(path)
    hdus = read_hdus(path)
    table = _first_table(path, hdus)
    if _alm_columns(table):
        file = _coefficients(table, hdus, field, columns)
        beside: list[Column] = []
    else:
        file = _pixels(table, hdus, field, columns, ordering)
        beside = [column for column in table.columns() if stokes_of(column.name)]

    polarised = field in ("E", "B")
    convention = settle_keyword(table, "polarisation_convention", convention) if polarised else None
    if file.kind == "alm" and convention == "IAU":
        raise CmilcError(
            f"{path}: the IAU convention is set for E and B coefficients, which have no U to flip. "
            "Give Q and U maps; or, if these are the sky's true E and B, mark them COSMO."
        )
    return replace(
        file,
        frame=settle_keyword(table, "frame", frame),
        convention=convention or "COSMO",
        unit=None if field == "mask" else settle_unit(table, file.columns, beside, unit),
        double=all(column.dtype == ">f8" for column in file.columns),
    )


def _first_table(path: str, hdus: Iterator[Hdu]) -> Hdu:
    """Return the first table that may be HEALPix, with the primary header's cards beneath its own."""
    primary = next(hdus)
    found = "an image" if primary.shape else "no table; it may be truncated"
    for hdu in hdus:
        if not hdu.is_table or not (columns := hdu.columns()):
            found = "an image" if hdu.shape and not hdu.is_table else found
            continue
        table = replace(hdu, cards=primary.cards | hdu.cards)
        pixel_type = table.text("PIXTYPE").upper()
        marked = pixel_type or table.text("ORDERING") or (table.text("NSIDE") and _index_column(table))
        if pixel_type not in ("", "HEALPIX"):
            found = f"PIXTYPE = '{pixel_type}'"
        elif marked or _alm_columns(table) or _whole_sky_nside(columns[0].size):
            return table
        else:
            found = f"a table of {columns[0].size:,} values, which is not 12 nside²"
    raise CmilcError(f"{path}: not a HEALPix map (it holds {found}). Give a HEALPix table, as healpy writes.")


def _whole_sky_nside(size: int) -> int | None:
    nside = math.isqrt(size // 12)
    return nside if size and 12 * nside**2 == size else None


def _index_column(table: Hdu) -> Column | None:
    columns = table.columns()
    named = [column for column in columns if column.name.upper() in ("PIXEL", "PIXELS", "PIX", "IPIX")]
    if named or table.text("INDXSCHM").upper() != "EXPLICIT":
        return named[0] if named else None
    if not columns or "f" in columns[0].dtype:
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


def _pixels(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None, ordering: str | None) -> MapFile:
    path, index = table.path, _index_column(table)
    values = [column for column in table.columns() if column != index]
    if not values:
        raise CmilcError(f"{path}: the table has pixel numbers but no values. Write the map again.")
    nside = _nside(table, None if index else values[0].size)

    polar = table.cards.get("POLAR") is True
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
    bad_value = table.cards.get("BAD_DATA")
    bad_value = None if bad_value is None or isinstance(bad_value, str) else float(bad_value)
    return MapFile(
        path,
        "map",
        nside,
        None,
        ordering,
        None,
        "COSMO",
        None,
        False,
        chosen,
        indices,
        first_pixel,
        bad_value,
    )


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
    if [column.name.upper() for column in table.columns()][:4] != ["PIXEL", "SIGNAL", "N_OBS", "SERROR"]:
        return []
    tables = [hdu for hdu in later if hdu.is_table]
    alike = all(hdu.text(key) in ("", table.text(key)) for hdu in tables for key in ("NSIDE", "ORDERING"))
    pairs = [hdu.columns()[:2] for hdu in tables]
    if not alike or [[column.name.upper() for column in pair] for pair in pairs] != [["PIXEL", "SIGNAL"]] * 2:
        return []
    return [(index, signal) for index, signal in pairs]


def _alm_columns(table: Hdu) -> list[Column]:
    """Return the index, real and imaginary columns of a table of coefficients, or none."""
    columns = table.columns()
    found = [[c for c in columns if c.name.upper().startswith(start)] for start in ("INDEX", "REAL", "IMAG")]
    return [matches[0] for matches in found] if all(found) else []


def _coefficients(table: Hdu, later: Iterator[Hdu], field: str, names: Sequence[str] | None) -> MapFile:
    path = table.path
    if field == "mask":
        raise CmilcError(f"{path}: this holds harmonic coefficients. Give a mask or a footprint as a map.")
    tables = [table, *(hdu for hdu in later if hdu.is_table and _alm_columns(hdu))]
    fields = [hdu.text("EXTNAME").upper().replace("ALM", "").strip("_- ") for hdu in tables]
    if not set(fields) <= {"T", "E", "B"}:
        given = [name.upper() for name in names or ()]
        usual = {1: ["T"], 3: ["T", "E", "B"]}.get(len(tables), [])
        fields = given if len(given) == len(tables) and set(given) <= {"T", "E", "B"} else usual
    if not fields:
        raise CmilcError(
            f"{path}: it is unclear what its {len(tables)} tables of coefficients are. "
            "Write T, E and B, or list the tables in the dataset's `columns`, as [E, B]."
        )
    wanted = ["T"] if field == "T" else ["E", "B"]
    if not set(wanted) <= set(fields):
        raise CmilcError(
            f"{path}: no {'temperature' if field == 'T' else 'polarisation'} was found, only coefficients of "
            f"{', '.join(fields)}. Give a file with a table for each of T, E and B."
        )
    tables = [tables[fields.index(name)] for name in wanted]
    triples = [_alm_columns(hdu) for hdu in tables]
    if any(len({column.size for column in triple}) > 1 or not triple[0].size for triple in triples):
        raise CmilcError(f"{path}: the columns of coefficients are empty or differ in length. Write them again.")
    lmax = min(_alm_lmax(hdu, triple[0]) for hdu, triple in zip(tables, triples, strict=True))
    nside = 1 << max(0, (lmax - 1).bit_length() - 1) if lmax else 1
    values = tuple(column for triple in triples for column in triple[1:])
    indices = tuple(triple[0] for triple in triples)
    return MapFile(path, "alm", nside, lmax, "RING", None, "COSMO", None, False, values, indices)


def _alm_lmax(table: Hdu, index: Column) -> int:
    limit = 2 * MAX_NSIDE
    lmax = table.cards.get("MAX-LPOL")
    if index.size > (limit + 1) * (limit + 2) // 2:
        lmax = limit + 1
    elif type(lmax) is not int or lmax < 0:
        largest = read_values(table.path, [index])[0].max()
        if not 1 <= largest < math.inf:
            raise CmilcError(f"{table.path}: the index column is not l² + l + m + 1. Write it as healpy does.")
        lmax = math.isqrt(int(largest) - 1)
    if lmax > limit:
        raise CmilcError(f"{table.path}: the coefficients go past the limit of l = {limit}. Cut them there.")
    return lmax
