"""A small table of numbers, such as a beam or a bandpass, from text, FITS, .npy, .npz or HDF5."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address, ask_which, choices
from cmilc_hpc.io.arrays import StoredArray, format_of, image_array, indexed, open_array
from cmilc_hpc.io.hdus import Hdu, names_of, open_fits, pick_hdu
from cmilc_hpc.io.text import located, read_named_columns

_MAX_VALUES = 2 * 10**6  # A guard against reading a map as a table.
_NOT_SMALL = "this is not a small table of equally long columns. Check the path."
# The error modes of Planck's beams, which are NaN at high l.
_EIGENMODE = re.compile(r"EIGEN_?\d+", re.IGNORECASE)


class Curves(NamedTuple):
    """Values (row, column), with the columns' names and units, if any. `extension` is set if the file has several."""

    names: tuple[str, ...]
    values: Array
    units: tuple[str, ...] = ()
    extension: str = ""

    def unit(self, place: int) -> str:
        return self.units[place] if self.units else ""

    def take(self, places: list[int]) -> "Curves":
        names, units = (tuple(texts[place] for place in places if texts) for texts in (self.names, self.units))
        return Curves(names, self.values[:, places], units, self.extension)


def as_address(source: str | Address) -> Address:
    return source if isinstance(source, Address) else Address.of(source)


def label_of(address: Address) -> str:
    """Return an address in full, as `cmilc check` shows it."""
    index = f", index {list(address.index)}" if address.index else ""
    return f"{address}{index}" + (f", {'+'.join(address.columns)}" if address.columns else "")


def read_curves(source: str | Address, axis: Callable[[Curves], int | None] = lambda _: None) -> Curves:
    """Return the table at an address, whose values must all be finite.

    If the address chooses columns, the one of l or of frequency is kept too. `axis` returns its index.
    """
    address = as_address(source)
    kind = format_of(address.path)
    if kind == "fits":
        curves = _from_fits(address)
    elif kind:
        curves = _from_arrays(address, kind)
    elif address.part is not None or address.index:
        raise CmilcError(f"{address}: a text file has no extensions, keys or `index`. Choose with `column`.")
    else:
        curves = Curves(*read_named_columns(address.path))
    with located(str(address)):
        if address.columns and kind in ("fits", ""):
            places = [_column_index(name, curves.names) for name in address.columns]
            axis_column = axis(curves)
            curves = curves.take(places if axis_column is None or axis_column in places else [axis_column, *places])
        elif wanted := [place for place, name in enumerate(curves.names) if not _EIGENMODE.fullmatch(name)]:
            curves = curves.take(wanted)
        if not np.all(np.isfinite(curves.values)):
            raise CmilcError("some values are NaN or infinite. Remove those rows, or choose others with `columns`.")
    return curves


def _column_index(name: str, names: tuple[str, ...]) -> int:
    if not names:
        raise CmilcError(f"its columns have no names, so '{name}' is not found. Name them, or use `index` in an array.")
    places = [place for place, other in enumerate(names) if other == name] or [
        place
        for place, other in enumerate(names)
        if name.upper() in (other.upper(), re.split(r"[(\[]", other.upper())[0])
    ]
    if len(places) != 1:
        raise CmilcError(f"it has {len(places)} columns of numbers called '{name}'. Choose from: {choices(names)}.")
    return places[0]


def _from_fits(address: Address) -> Curves:
    with open_fits(address.path, mapped=False) as hdus:
        filled = [hdu for hdu in hdus if hdu.has_data]
        if not filled:
            raise CmilcError("it holds no table or image. Write it again.")
        if address.part is None and len(filled) > 1:
            raise ask_which(address.path, "tables or images", names_of(filled), "hdu")
        hdu = filled[0] if address.part is None else pick_hdu(filled, address)
        if hdu.text("ORDERING"):
            raise CmilcError(_NOT_SMALL)
        curves = Curves((), _rows(image_array(hdu), address)) if hdu.is_image else _table(hdu, address)
    return curves._replace(extension=hdu.name if len(filled) > 1 else "")


def _table(hdu: Hdu, address: Address) -> Curves:
    if address.index:
        raise CmilcError("`index` picks from an array, but this is a table. Choose with `column`.")
    sizes = {column.size for column in hdu.columns}
    if len(sizes) != 1 or max(sizes) > _MAX_VALUES:
        raise CmilcError(_NOT_SMALL)
    hdu.verify()
    names, units = tuple(column.name for column in hdu.columns), tuple(column.unit for column in hdu.columns)
    return Curves(names, np.transpose([hdu.values(column) for column in hdu.columns]), units)


def _from_arrays(address: Address, kind: str) -> Curves:
    """In .npz and HDF5, `columns` are arrays of their own, in the group that `key` names."""
    if kind == "npy" and address.columns:
        raise CmilcError(f"{address}: a .npy file has no named columns. Choose with `index`.")
    group = "" if address.part is None else f"{str(address.part).rstrip('/')}/"
    columns = []
    for array_address in [replace(address, part=group + name) for name in address.columns] or [address]:
        with open_array(array_address) as array:
            columns.append(_rows(array, address))
    if address.columns and {column.shape for column in columns} != {(len(columns[0]), 1)}:
        raise CmilcError(f"{address}: the `columns` are not single rows of one length. Check their names.")
    return Curves(address.columns, np.hstack(columns))


def _rows(array: StoredArray, address: Address) -> Array:
    """Return an array as (row, column). Its longer axis is that of the rows."""
    shape = indexed(array, address.index)
    if len(shape) > 2:
        raise CmilcError(f"the array has the shape {array.shape}. Pick this channel's part of it with `index`.")
    if math.prod(shape) > _MAX_VALUES:
        raise CmilcError(_NOT_SMALL)
    array.verify()
    values = np.array(array.read((*address.index, *[None] * len(shape))), float, ndmin=2)
    return values.T if len(values) < values.shape[1] else values
