"""Finding the map in a file, and settling what its header and the config say of it. No values are read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io import array_maps, coefficients, healpix_maps
from cmilc_hpc.io.address import Address, ask_which, choices
from cmilc_hpc.io.arrays import StoredArray, format_of, image_array, indexed, open_array
from cmilc_hpc.io.hdus import Hdu, Labelled, names_of, open_fits, pick_hdu
from cmilc_hpc.io.map_columns import stokes_of
from cmilc_hpc.io.map_file import MapFile, Request
from cmilc_hpc.io.map_keywords import Overruling, settle_keyword, settle_unit, stated_frequency
from cmilc_hpc.io.maps import PIXELISATIONS
from cmilc_hpc.sphere.healpix import Healpix


def inspect_map(where: str | Path | Address | Sequence[Address], field: str, **settings: Any) -> MapFile:
    """Return how to read a field from one address, or from those of Q and of U. The `settings` are a `Request`'s."""
    where = Address.of(str(where)) if isinstance(where, str | Path) else where
    return inspect_request([where] if isinstance(where, Address) else where, Request(field, **settings))


def inspect_request(addresses: Sequence[Address], request: Request) -> MapFile:
    """Return how to read what is requested."""
    return replace(_inspect_addresses(addresses, request), addresses=tuple(addresses), request=request)


def temperature_beside(file: MapFile) -> MapFile | None:
    """Return how to read the I that is stored with a polarised map, if there is one, and it is plain which that is."""
    if file.request is None or len(file.addresses) > 1:
        return None
    (address,), request = file.addresses, replace(file.request, field="T")
    attempts = [(address, request)]
    if not file.rows and all(map(stokes_of, file.column_names)):  # The user has named Q and U, and need not name I.
        attempts.append((replace(address, columns=()), replace(request, columns=None)))
    for address, request in attempts:
        with suppress(CmilcError):
            return replace(inspect_request([address], request), verified=False)
    return None


def _inspect_addresses(addresses: Sequence[Address], request: Request) -> MapFile:
    field = request.field
    if len(addresses) == 1:
        addresses = _by_stokes(addresses[0], field)
    if len(addresses) == 1:
        return _inspect(addresses[0], request)
    if field == "lensing":  # Any unit will do.
        request = replace(request, unit=Overruling("uK_CMB"))
    q, u = (_inspect(where, replace(request, field=stokes)) for where, stokes in zip(addresses, "QU", strict=True))
    conventions = {file.convention for file in (q, u) if file.states_convention}
    if q.pixels != u.pixels or len({q.frame, u.frame} - {None}) > 1 or len(conventions) > 1:
        raise CmilcError(
            f"{q.label} ({q.describe()}) and {u.label} ({u.describe()}) differ in pixels, frame or convention. "
            "Give the Q and U of one map."
        )
    stating = q if q.states_convention else u
    q = replace(q, convention=stating.convention, states_convention=bool(conventions), frame=q.frame or u.frame)
    return replace(q, second=u, double=q.double and u.double, notes=tuple(dict.fromkeys(q.notes + u.notes)))


def _by_stokes(address: Address, field: str) -> list[Address]:
    """Return a field's extensions, if each extension is an image named for a Stokes parameter, or else `address`."""
    if address.part is None and field in ("T", "E", "B") and format_of(address.path) == "fits":
        with open_fits(address.path) as hdus:
            names = [(stokes_of(hdu.name) if hdu.is_image else None, hdu.number) for hdu in hdus if hdu.shape]
        numbers = dict(names)
        wanted = "I" if field == "T" else "QU"
        if len(numbers) == len(names) > 1 and None not in numbers and set(wanted) <= set(numbers):
            return [replace(address, part=numbers[stokes]) for stokes in wanted]
    return [address]


def _inspect(address: Address, request: Request) -> MapFile:
    field = request.field
    with _open_map(address, request) as (header, file):
        if isinstance(file.pixels, Healpix) and file.kind == "map":
            file = healpix_maps.with_ordering(file, header, request.ordering)
        polarised = field in ("E", "B", "Q", "U") or (field == "lensing" and file.kind == "map" and file.columns[1:])
        convention = settle_keyword(header, "polarisation_convention", request.convention) if polarised else None
        if file.kind == "alm" and convention == "IAU":
            raise CmilcError(
                "the IAU convention is set for E and B coefficients, which have no U to flip. "
                "Give Q and U maps; or, if these are the sky's true E and B, mark them COSMO."
            )
        stated, notes = convention is not None, file.notes
        if polarised and not stated and isinstance(header, StoredArray) and array_maps.stokes_axis(header) is not None:
            convention = "IAU"
            notes += ("a STOKES axis with no POLCCONV is read as IAU, as pixell does. Set `polarisation_convention`.",)
        stokes_columns = [column for column in getattr(header, "columns", ()) if stokes_of(column.name)]
        return replace(
            file,
            frame=settle_keyword(header, "frame", request.frame),
            convention=convention or "COSMO",
            states_convention=stated,
            unit=None
            if field in ("mask", "lensing")
            else settle_unit(header, file.columns, stokes_columns, request.unit),
            double=all(column.code == "D" for column in file.columns),
            freq=file.freq or stated_frequency(header),
            notes=notes,
        )


@contextmanager
def _open_map(address: Address, request: Request) -> Iterator[tuple[Labelled, MapFile]]:
    """Yield the header of the map at an address, and its layout."""
    if format_of(address.path) not in ("fits", ""):
        with open_array(address) as array:
            yield array, _inspect_array(array, address, request)
        return
    with open_fits(address.path) as unread_hdus:
        hdus = list(unread_hdus)
        if any(hdu.header.get("NOMAP") is True for hdu in hdus):
            raise CmilcError("this holds no map, as the method that was to make it failed. Give another.")
        chosen = hdus if address.part is None else [pick_hdu(hdus, address)]
        if tables := [hdu for hdu in chosen if coefficients.parts(hdu) or healpix_maps.recognises(hdu)]:
            yield tables[0], _inspect_tables(tables, hdus, address, request)
        else:
            array = image_array(_only_image(chosen, address))
            yield array, _inspect_array(array, address, request)


def _not_a_map(content: str) -> CmilcError:
    modules = list(PIXELISATIONS.values())[::-1]
    known = " map, nor a ".join(module.NAME for module in modules)
    examples = "; or ".join(module.EXAMPLE for module in modules)
    return CmilcError(f"not a {known} map (it holds {content}). Give {examples}.")


def _only_image(hdus: Sequence[Hdu], address: Address) -> Hdu:
    images = [hdu for hdu in hdus if hdu.is_image]
    if not images:
        if table := next((hdu for hdu in hdus if hdu.columns), None):
            raise _not_a_map(f"a table of {table.columns[0].size:,} values, with PIXTYPE = '{table.text('PIXTYPE')}'")
        raise _not_a_map("no table; it may be truncated or damaged")
    if len(images) == 1:
        return images[0]
    raise ask_which(address.path, "images", names_of(images), "hdu")


def _inspect_array(array: StoredArray, address: Address, request: Request) -> MapFile:
    indexed(array, address.index)
    for module in PIXELISATIONS.values():
        if grid := module.pixels_of(array, len(address.index)):
            pixels, pixel_axes = grid
            return array_maps.inspect(array, pixels, pixel_axes, address, request.field, request.cube)
    raise _not_a_map(f"an image or array of shape {array.shape}, with no celestial axes")


def _inspect_tables(tables: Sequence[Hdu], hdus: Sequence[Hdu], address: Address, request: Request) -> MapFile:
    """Return the first table's map. Other tables that could be meant get a note, not an error, for older configs."""
    names, first = address.columns or request.columns, tables[0]
    if request.cube is not None:
        columns = choices([column.name for column in first.columns])
        parts = f"the extensions {choices(names_of(tables))}" if len(tables) > 1 else f"the columns {columns}"
        raise CmilcError(
            "this has no {freq} or {name}. Add one, or list a file for each channel. If it holds all channels, "
            f"put one in its `hdu` or `columns`, as in 'maps.fits[{{name}}]'. It has {parts}."
        )
    if address.index:
        raise CmilcError("`index` is for arrays, and this is a table. Choose with `hdu` or `columns`.")
    if coefficients.parts(first):
        return coefficients.inspect(first, iter(hdus[first.number + 1 :]), request.field, names)

    def inspect(table: Hdu) -> MapFile:
        return healpix_maps.inspect(table, iter(hdus[table.number + 1 :]), request.field, names, request.masked)

    rivals = []
    for table in tables[1:]:
        with suppress(CmilcError):
            if inspect(table).hdus[0] == table.number:
                rivals.append(table)
    try:
        file = inspect(first)
    except CmilcError as error:
        if len(tables) == 1:
            raise
        raise CmilcError(f"in its first table, {error} Or choose an extension: {choices(names_of(tables))}.") from None
    if rivals and not (file.indices and file.column_names[0].upper() == "SIGNAL"):  # The cut-sky layout has three.
        listed = names_of([first, *rivals])
        note = f"of the extensions {choices(listed)}, the first is used. Choose with 'FILE[{listed[0].split()[0]}]'."
        return replace(file, notes=(*file.notes, note))
    return file if address.part is None else replace(file, part=first.number)
