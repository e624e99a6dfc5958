"""Addresses that hold {realisation}, and so name a map for each realisation of a suite."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.map_file import MapFile, Request
from cmilc_hpc.io.map_headers import inspect_request

REALISATION = re.compile(r"\{reali[sz]ation(?::([^{}]*))?\}", re.IGNORECASE)
# It stands for {realisation} in an address's `index`, and is larger than any real index.
THE_REALISATION = 10**9
INCOMPLETE = "incomplete-"


def fill_number(text: str, number: int) -> str:
    """Return a pattern with a realisation's number in it."""

    def value(match: re.Match[str]) -> str:
        if not re.fullmatch(r"(0?\d{1,2})?d?", match[1] or ""):
            raise CmilcError(f"'{match[0]}' in {text} is not a format. Use one like {{realisation:04d}}.")
        return format(number, match[1] or "")

    return REALISATION.sub(value, text)


def _in_realisation(address: Address, number: int) -> Address:
    return replace(
        address,
        path=fill_number(address.path, number),
        part=fill_number(address.part, number) if isinstance(address.part, str) else address.part,
        columns=tuple(fill_number(name, number) for name in address.columns),
        index=tuple(number if place == THE_REALISATION else place for place in address.index),
    )


@dataclass(frozen=True)
class Place:
    """Where a map is, as patterns of {realisation}, and what the config says of it."""

    addresses: tuple[Address, ...]
    request: Request

    @property
    def is_numbered(self) -> bool:
        """Say whether the map differs from one realisation to the next."""
        return any(_in_realisation(address, 0) != _in_realisation(address, 1) for address in self.addresses)

    def paths(self, number: int) -> list[str]:
        """Return a realisation's files."""
        return [fill_number(address.path, number) for address in self.addresses]

    def inspect(self, number: int) -> MapFile:
        """Read a realisation's headers."""
        return inspect_request([_in_realisation(address, number) for address in self.addresses], self.request)


def fingerprint_of(places: Iterable[Place], number: int) -> str:
    """Return the `fingerprint_of_paths` of a realisation's files."""
    return fingerprint_of_paths(path for place in places for path in place.paths(number))


def fingerprint_of_paths(paths: Iterable[str]) -> str:
    """Return a hash of the sizes and times of some files, none of which is opened.

    It starts with INCOMPLETE if any is absent.
    """
    sizes_and_times: list[object] = []
    for path in dict.fromkeys(paths):
        try:
            status = os.stat(path)  # noqa: PTH116 (a Path would double the time of planning)
            sizes_and_times.append((status.st_size, status.st_mtime_ns))
        except (OSError, ValueError):
            sizes_and_times.append(None)
    digest = hashlib.sha256(repr(sizes_and_times).encode()).hexdigest()[:12]
    return INCOMPLETE + digest if None in sizes_and_times else digest
