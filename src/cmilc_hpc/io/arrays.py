"""Arrays in .npy, .npz, HDF5 and FITS images. Only the part that is asked for is held, and nothing is unpickled."""

import errno
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import h5py
import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.address import Address, ask_which, choices
from cmilc_hpc.io.hdus import SIGNATURE, Hdu, Labelled, names_of, open_fits, pick_hdu
from cmilc_hpc.io.text import damaged, opened

# An index for each axis, or None for the whole axis.
Selection = tuple[int | None, ...]
BLOCK_VALUES = 1 << 21  # How many values are read at once. A convention, which bounds the memory.
_SIGNATURES = {SIGNATURE: "fits", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"\x89HDF": "hdf5"}
_PICKLE_SIGNATURES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")  # Protocols 2 to 5.
_FREQUENCIES = re.compile(r"(freq(s|uency|uencies)?|nus?)(_?ghz)?(\.npy)?", re.IGNORECASE)
_NO_PICKLES = "are never unpickled, as that can run any code. Save the numbers themselves, with numpy.save."


@dataclass(frozen=True)
class StoredArray(Labelled):
    """An array in an open file, at the extension or key `part`. `verify` raises an error if a checksum fails.

    `freqs` come from a list of frequencies in the same file, in any unit. `lossy` says that compression quantised it.
    """

    part: str | int | None
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Selection], Array]
    verify: Callable[[], None] = lambda: None
    freqs: tuple[float, ...] = ()
    lossy: bool = False


def format_of(path: str) -> str:
    """Return "fits", "npy", "npz", "hdf5", or "" for any other file. Its content decides, not its name."""
    with opened(path) as stream:
        start = stream.read(16)
        if start.startswith(_PICKLE_SIGNATURES):
            raise CmilcError(f"this is a pickle. Files {_NO_PICKLES}")
    kind = next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), "")
    if kind == "npz":
        with opened(path) as stream, _reporting_damage(), zipfile.ZipFile(stream) as archive:
            # A spreadsheet is a zip file too.
            return kind if any(name.endswith(".npy") for name in archive.namelist()) else ""
    return kind or ("hdf5" if h5py.is_hdf5(path) else "")


@contextmanager
def open_array(address: Address) -> Iterator[StoredArray]:
    """Yield the array at an address, or the only one in its file. Any error of the block names the file."""
    opener = {"fits": _open_image, "npy": _open_npy, "npz": _open_npz, "hdf5": _open_hdf5}[format_of(address.path)]
    with opener(address) as array:
        if array.dtype.hasobject:
            raise CmilcError(f"it holds Python objects, which {_NO_PICKLES}")
        if array.dtype.kind not in "fiub" or not array.shape or not all(array.shape):
            raise CmilcError(f"the array is of {array.dtype} and shape {array.shape}. Give an array of real numbers.")
        yield array


def indexed(array: StoredArray, index: Sequence[int], kept: int = 1) -> tuple[int, ...]:
    """Return the shape that `index` leaves, which must have `kept` axes or more."""
    if len(index) > len(array.shape) - kept or any(n >= size for n, size in zip(index, array.shape, strict=False)):
        raise CmilcError(f"`index` is {list(index)}, but the array has the shape {array.shape}. Count from 0.")
    return array.shape[len(index) :]


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, EOFError, RuntimeError, OSError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        raise damaged(error) from None


def _pick(address: Address, keys: Sequence[str]) -> str:
    if not keys:
        raise CmilcError("it holds no array. Write it again.")
    if address.part is None and len(keys) > 1:
        raise ask_which(address.path, "arrays", keys, "key")
    key = keys[0] if address.part is None else str(address.part).strip("/")
    if key not in keys:
        raise CmilcError(f"it has no array '{key}'. Choose from: {choices(keys)}.")
    return key


def _in_blocks(block: Callable[[tuple[int, ...], slice], Array], shape: Sequence[int], selection: Selection) -> Array:
    """Return a selection of a C-ordered array. `block(fixed, rows)` reads what `array[(*fixed, rows)]` would be."""
    axis = selection.index(None)
    fixed = tuple(place or 0 for place in selection[:axis])
    rest = _slices(selection[axis:])
    step = max(1, BLOCK_VALUES // math.prod(shape[axis + 1 :]))
    if all(place is None for place in selection[axis:]):
        return block(fixed, slice(0, shape[axis]))
    starts = range(0, shape[axis], step)
    return np.concatenate([block(fixed, slice(start, min(start + step, shape[axis])))[rest].copy() for start in starts])


def _slices(selection: Selection) -> tuple[int | slice, ...]:
    return tuple(slice(None) if place is None else place for place in selection)


def _npy_array(path: str, part: str | None, stream: IO[bytes]) -> StoredArray:
    """Return the array in a .npy stream, to be read in parts. numpy would read all of one that is in an archive."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    start = stream.tell()
    stored_shape = shape[::-1] if fortran else shape

    def block(fixed: tuple[int, ...], rows: slice) -> Array:
        block_shape = (rows.stop - rows.start, *stored_shape[len(fixed) + 1 :])
        first = np.ravel_multi_index((*fixed, rows.start, *[0] * (len(block_shape) - 1)), stored_shape)
        stream.seek(start + int(first) * dtype.itemsize)
        return np.frombuffer(stream.read(math.prod(block_shape) * dtype.itemsize), dtype).reshape(block_shape)

    def read(selection: Selection) -> Array:
        values = _in_blocks(block, stored_shape, selection[::-1] if fortran else selection)
        return values.T if fortran else values

    def verify() -> None:  # An archive compares its checksum when the end is reached.
        stream.seek(start + max(math.prod(shape) * dtype.itemsize - 1, 0) if part is None else 0)
        while stream.read(BLOCK_VALUES):
            pass
        if stream.tell() < start + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"too short for the shape {shape}")

    return StoredArray(path, {}, part, shape, dtype, read, verify)


@contextmanager
def _open_npy(address: Address) -> Iterator[StoredArray]:
    with opened(address.path) as stream, _reporting_damage():
        if address.part is not None:
            raise CmilcError(f"a .npy file holds one array, with no name. Remove '{address.part}', or use `index`.")
        yield _npy_array(address.path, None, stream)  # type: ignore[arg-type]


@contextmanager
def _open_npz(address: Address) -> Iterator[StoredArray]:
    with opened(address.path) as stream, _reporting_damage(), zipfile.ZipFile(stream) as archive:
        key = _pick(address, [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")])
        with archive.open(f"{key}.npy") as member:
            array = _npy_array(address.path, key, member)
            for name in filter(_FREQUENCIES.fullmatch, archive.namelist()):
                with archive.open(name) as listed:
                    array = replace(array, freqs=_freqs(_npy_array(address.path, name, listed)))
            yield array


def _freqs(array: StoredArray) -> tuple[float, ...]:
    usable = len(array.shape) == 1 and 0 < array.shape[0] < BLOCK_VALUES and array.dtype.kind in "fiu"
    return tuple(array.read((None,)).tolist()) if usable else ()


def _hdf5_array(path: str, key: str, data: h5py.Dataset) -> StoredArray:
    return StoredArray(path, {}, key, data.shape, data.dtype, lambda places: data[_slices(places)])


def _as_header(values: Any) -> dict[str, Any]:
    """Return the single values of a mapping as a header."""
    items = ((key.upper(), np.asarray(values[key]).ravel()) for key in values)
    plain = {key: value.tolist()[0] for key, value in items if value.size == 1}
    return {key: value.decode(errors="replace") if isinstance(value, bytes) else value for key, value in plain.items()}


@contextmanager
def _open_hdf5(address: Address) -> Iterator[StoredArray]:
    """Yield an array whose header is its attributes, its group's and its file's, and pixell's group `wcs`."""
    with opened(address.path), _reporting_damage(), h5py.File(address.path, "r", locking=False) as file:
        keys: list[str] = []
        if address.part is not None and isinstance(file.get(str(address.part)), h5py.Dataset):
            keys = [str(address.part).strip("/")]
        else:
            file.visititems(lambda key, item: keys.append(key) if getattr(item, "ndim", 0) else None)
        key = _pick(address, keys)
        data = file[key]
        if data.file != file or data.is_virtual or data.external:
            raise CmilcError(f"'{key}' is kept in other files, whose changes would go unnoticed. Name those instead.")
        header = _as_header(file.attrs) | _as_header(data.parent.attrs) | _as_header(data.attrs)
        if isinstance(wcs := data.parent.get("wcs"), h5py.Group):
            header |= _as_header(wcs)
        if "NEST" in header:
            header.setdefault("ORDERING", "NESTED" if header["NEST"] in (1, "True") else "RING")
        neighbours = (data.parent.get(name) for name in filter(_FREQUENCIES.fullmatch, data.parent))
        listed = next((neighbour for neighbour in neighbours if getattr(neighbour, "ndim", 0)), None)
        freqs = () if listed is None else _freqs(_hdf5_array(address.path, "", listed))
        yield replace(_hdf5_array(address.path, key, data), header=header, freqs=freqs)


def image_array(hdu: Hdu) -> StoredArray:
    """Return a FITS image, scaled by BSCALE and BZERO, and with NaN for BLANK."""
    read = partial(_in_blocks, lambda fixed, rows: hdu.raw.section[(*fixed, rows)], hdu.shape)
    dtype = np.dtype(np.float64 if hdu.header["BITPIX"] == -64 else np.float32)
    lossy = any(column.upper() == "ZSCALE" for column in getattr(getattr(hdu.stored, "columns", None), "names", ()))
    return StoredArray(hdu.path, hdu.header, hdu.number, hdu.shape, dtype, read, hdu.verify, lossy=lossy)


@contextmanager
def _open_image(address: Address) -> Iterator[StoredArray]:
    with open_fits(address.path, mapped=False) as unread_hdus:
        hdus = list(unread_hdus)
        images = [hdu for hdu in (hdus if address.part is None else [pick_hdu(hdus, address)]) if hdu.is_image]
        if len(images) != 1:
            raise ask_which(address.path, "images", names_of(images), "hdu") if images else CmilcError("no image.")
        yield image_array(images[0])
