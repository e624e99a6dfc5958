"""Maps in plain arrays: which axis is the channel's, the Stokes parameter's and the pixel's, and reading one map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.arrays import StoredArray, indexed, open_array
from cmilc_hpc.io.hdus import Column
from cmilc_hpc.io.map_columns import NO_POLARISATION, choose_columns
from cmilc_hpc.io.map_file import CubeRow, MapFile
from cmilc_hpc.sphere.pixelisation import Pixelisation

LOSSY = (
    "its compression rounded the values, which adds noise that may be far above the instrument's. If you have the "
    "original, give that, or compress it with `fpack -g -q 0`."
)
_USUAL_ROWS = {1: ("MAP",), 2: ("Q", "U"), 3: ("I", "Q", "U")}
_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}  # The values along a FITS axis called STOKES.


@dataclass(frozen=True)
class _Axes:
    """How to index one channel: the `fixed` index of some axes, and the axis of the Stokes parameters, if any."""

    fixed: dict[int, int]
    stokes: int | None
    note: str = ""
    freq: float | None = None


def stokes_axis(array: StoredArray) -> int | None:
    """Return the axis that the header calls STOKES."""
    ndim = len(array.shape)
    return next((axis for axis in range(ndim) if array.text(f"CTYPE{ndim - axis}").upper() == "STOKES"), None)


def _axes(array: StoredArray, pixel_axes: Sequence[int], index: Sequence[int], cube: CubeRow | None) -> _Axes:
    shape = array.shape
    stokes = stokes_axis(array)
    fixed = {axis: 0 for axis, size in enumerate(shape) if size == 1 and axis != stokes} | dict(enumerate(index))
    free = [axis for axis in range(len(shape)) if axis not in (*fixed, *pixel_axes)]
    if cube is None:
        if len(free) > 1:
            raise CmilcError(
                f"the array has the shape {shape}, with more axes than (Stokes, pixel). Pick along the first with "
                "`index`. If it holds all channels, name it once, with no {freq} or {name}."
            )
        return _Axes(fixed, free[0] if free else None)
    candidates = [axis for axis in free if shape[axis] in cube and axis != stokes]
    too_long = {axis for axis in free if shape[axis] > len(_STOKES_CODES)}  # to be the axis of the Stokes parameters
    candidates = [axis for axis in candidates if too_long <= {axis}] or candidates
    if len(free) > 2 or not candidates:
        raise CmilcError(
            f"the array has the shape {shape}, but one that holds all channels is (channel, Stokes, pixel), with "
            f"{' or '.join(map(str, cube))} channels. Pick along a further axis with `index`; or, for a file of each "
            "channel, put {freq} or {name} in its name."
        )
    channel_axis, *rivals = candidates
    note = "two axes could be the channels'. The first is taken, as in (channel, Stokes, pixel)." if rivals else ""
    row = cube[shape[channel_axis]]
    freq = array.freqs[row] if len(array.freqs) == shape[channel_axis] else None
    return _Axes(fixed | {channel_axis: row}, next((axis for axis in free if axis != channel_axis), None), note, freq)


def _row_names(array: StoredArray, axis: int | None, field: str, given: Sequence[str]) -> Sequence[str]:
    count = 1 if axis is None else array.shape[axis]
    if given and len(given) != count:
        raise CmilcError(f"`columns` names {len(given)} rows, but the array, of shape {array.shape}, has {count}.")
    if given:
        return given
    if field == "mask" and count > 1:
        raise CmilcError(f"the array, of shape {array.shape}, holds {count} maps. Choose one with `index`, from 0.")
    if axis is not None and axis == stokes_axis(array):
        number = len(array.shape) - axis
        reference, value, step = (float(array.header.get(f"{key}{number}", 1)) for key in ("CRPIX", "CRVAL", "CDELT"))
        return [_STOKES_CODES.get(round(value + (row + 1 - reference) * step), "?") for row in range(count)]
    if count not in _USUAL_ROWS or (field == "lensing" and count == 3):
        raise CmilcError(
            f"it is unclear what the {count} rows of the array, of shape {array.shape}, are. Name them all in "
            "`columns`, as [I, Q, U] or [T, E, B], or choose one with `index`."
        )
    return _USUAL_ROWS[count]


def inspect(
    array: StoredArray,
    pixels: Pixelisation,
    pixel_axes: Sequence[int],
    address: Address,
    field: str,
    cube: CubeRow | None,
) -> MapFile:
    """Return which rows of an array hold a field. The address's `columns` name all the rows of its Stokes axis."""
    indexed(array, address.index, len(pixel_axes))
    axes = _axes(array, pixel_axes, address.index, cube)
    names = _row_names(array, axes.stokes, field, address.columns)
    if field in ("E", "B") and len(names) == 1:
        raise CmilcError(
            f"{NO_POLARISATION} in the array, of shape {array.shape}, and {field} modes need Q and U. Give an array "
            "that has both, or {stokes} in the name if they are apart, or set `field: T`."
        )
    code = "D" if array.dtype.itemsize == 8 else "E"
    rows = [Column(0, index, name, "", code, 1, pixels.size) for index, name in enumerate(names)]
    chosen = choose_columns(rows, field, None, polar=False)
    row_indices = [axes.fixed | ({} if axes.stokes is None else {axes.stokes: row.place}) for row in chosen]
    selections = tuple(
        tuple(None if axis in pixel_axes else index[axis] for axis in range(len(array.shape))) for index in row_indices
    )
    notes = tuple(filter(None, [axes.note, LOSSY if array.lossy else ""]))
    file = MapFile(array.path, "map", pixels, pixels.describe(), chosen)
    return replace(file, part=array.part, rows=selections, notes=notes, freq=axes.freq)


def read(file: MapFile, values: Array) -> None:
    """Fill `values`, (row, pixel), with the numbers as they are stored."""
    with open_array(Address(file.path, file.part)) as array:
        if file.verified:
            array.verify()
        for row, selection in zip(values, file.rows, strict=True):
            stored = array.read(selection)
            row.reshape(stored.shape)[:] = stored
            if isinstance(bad_value := array.header.get("BAD_DATA"), int | float):
                row[stored.ravel() == bad_value] = np.nan
