"""The HDF5 files: named arrays, each with a checksum, under a stamp that says what made them."""

import copy
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cmilc_hpc import __version__
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.atomic import atomic

FORMAT_VERSION = 1
RINGS_PER_CHUNK = 16
CHUNK_VALUES = 1 << 17
# A file is written once, under a temporary name, so HDF5's locks add nothing, and some file systems refuse them.
_OPTIONS: dict[str, Any] = {"locking": False, "rdcc_nbytes": 0}
# h5py raises the same classes for a failing system as for a damaged file, so HDF5's own words must tell them apart.
_ERRNO = re.compile(r"errno = (\d+)")
_DAMAGE = re.compile(
    r"checksum|filter returned failure|signature|truncated|addr overflow|exceeds EOA|\((bad|wrong|unknown) "
)


class UnusableRecord(CmilcError):
    """A file is missing, damaged, or not the one that the plan calls for. Its job has to run again."""


def _system_failure(error: Exception) -> str | None:
    """Return the system's reason for an error, such as a stale handle, or None if the system did not fail."""
    stated = _ERRNO.search(str(error))
    if number := getattr(error, "errno", None) or (stated and int(stated[1])):
        return os.strerror(number)
    return "Cannot allocate memory" if "allocation failed" in str(error) else None


def _unreadable(path: Path, error: Exception) -> CmilcError:
    return CmilcError(
        f"{path} cannot be read ({_system_failure(error) or error}). It shows no sign of damage, and was left alone. "
        "Check the file system and the permissions, and run the same command again."
    )


class RecordWriter:
    """Collects the arrays of one file. `details` is stored with them as JSON."""

    def __init__(self, file: h5py.File) -> None:
        self._file, self._group = file, ""
        self.details: dict[str, Any] = {}

    def within(self, group: str) -> "RecordWriter":
        """Return the writer of a group, which has `details` of its own. The group "" is the whole."""
        inner = copy.copy(self)
        inner._group, inner.details = group, self.details.setdefault(group, {}) if group else self.details
        return inner

    def __setitem__(self, name: str, values: Array) -> None:
        """Store an array. Real 2-D arrays, such as needlet maps, are chunked by ring."""
        name, values = self._group + name, np.atleast_1d(values)
        if values.size == 0:
            self._file[name] = values
            return
        chunks: tuple[int, ...]
        if values.ndim == 2 and values.dtype.kind == "f":
            chunks = (min(RINGS_PER_CHUNK, len(values)), values.shape[1])
        else:
            pieces = -(-values.shape[-1] // CHUNK_VALUES)
            chunks = (*[1] * (values.ndim - 1), -(-values.shape[-1] // pieces))
        self._file.create_dataset(name, data=values, chunks=chunks, fletcher32=True)


@contextmanager
def writing(path: Path, stamp: str, provenance: Mapping[str, Any]) -> Iterator[RecordWriter]:
    """Write a record atomically."""
    with atomic(path) as partial:
        # From this version of the format on, HDF5 checksums its own structure too.
        file = h5py.File(partial, "w", libver=("v110", "v110"), **_OPTIONS)
        try:
            writer = RecordWriter(file)
            yield writer
            file.attrs["format_version"] = FORMAT_VERSION
            texts = {"version": __version__, "stamp": stamp}
            texts |= {"provenance": json.dumps(provenance), "details": json.dumps(writer.details)}
            for name, text in texts.items():
                file.attrs[name] = np.bytes_(text)  # Strings of variable length would have no checksum.
        except BaseException:
            with suppress(Exception):
                file.close()
            raise
        try:
            file.close()
        except RuntimeError as error:
            raise OSError(str(error)) from None


class Record:
    """An open record. With a `stamp`, it must have been made with exactly those settings."""

    def __init__(self, path: Path, stamp: str | None = None) -> None:
        self.path, self._group = path, ""
        self._arrays: dict[str, h5py.Dataset] = {}
        with ExitStack() as on_failure:
            try:
                self._file = on_failure.enter_context(h5py.File(path, "r", **_OPTIONS))
                attributes = self._file.attrs
                version = int(attributes["format_version"])
                if version > FORMAT_VERSION:
                    raise CmilcError(
                        f"{path} has format version {version}, from a later cmilc-hpc than this one. Upgrade, or "
                        "choose another outdir."
                    )
                self.stamp: str = attributes["stamp"].decode()
                self.details: dict[str, Any] = json.loads(attributes["details"].decode())
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise UnusableRecord(f"{path} is missing. Run the same command again to make it.") from None
            except (OSError, KeyError, RuntimeError, ValueError, AttributeError) as error:
                if _system_failure(error):
                    raise _unreadable(path, error) from None
                raise UnusableRecord(f"{path} is damaged ({error}). Run the same command again to remake it.") from None
            if stamp is not None and self.stamp != stamp:
                raise UnusableRecord(f"{path} was made with other settings. Run the same command again to remake it.")
            on_failure.pop_all()

    def within(self, group: str) -> "Record":
        """Return what `RecordWriter.within` wrote. Closing it closes the file."""
        inner = copy.copy(self)
        inner._group, inner.details, inner._arrays = group, self.details[group] if group else self.details, {}
        return inner

    def __enter__(self) -> "Record":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    @cached_property
    def provenance(self) -> dict[str, Any]:
        """Return the settings and inputs that made the file."""
        with self._guarded():
            return json.loads(self._file.attrs["provenance"].decode())

    def __contains__(self, name: str) -> bool:
        """Return whether there is an array or a group of this name."""
        with self._guarded():
            return self._group + name in self._file

    def _item(self, name: str) -> Any:
        if name not in self:
            raise CmilcError(f"{self.path} holds no '{name}'. If it should, delete the file and run the command again.")
        return self._file[self._group + name]

    def __getitem__(self, name: str) -> Array:
        """Return a whole array."""
        return self.rows(name, slice(None))

    def rows(self, name: str, rows: slice) -> Array:
        """Return some rows of an array, reading no others."""
        with self._guarded():
            if name not in self._arrays:
                self._arrays[name] = self._item(name)
            return self._arrays[name][rows]

    def group(self, name: str, skip: tuple[str, ...] = ()) -> dict[str, Array]:
        """Return the arrays under a group by their paths from there, but for those that start with `skip`."""
        arrays: dict[str, Array] = {}

        def read(key: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and not key.startswith(skip):
                arrays[key] = item[()]

        with self._guarded():
            self._item(name).visititems(read)
        return arrays

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Set a file aside if it fails a checksum or its structure is corrupt, so that the next run remakes it."""
        try:
            yield
        except (OSError, KeyError, RuntimeError) as error:
            if _system_failure(error) or not _DAMAGE.search(str(error)):
                raise _unreadable(self.path, error) from None
            with suppress(OSError):
                self.path.replace(self.path.with_suffix(".damaged"))
            raise UnusableRecord(
                f"{self.path} is damaged ({error}), and has been set aside. Run the same command again to remake it."
            ) from None
