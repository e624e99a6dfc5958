"""Addresses that hold {realisation}, and so name a map for each realisation of a suite."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_headers import Request, inspect_request

REALISATION = re.compile(r"\{reali[sz]ation(?::([^{}]*))?\}", re.IGNORECASE)
# It stands for the realisation in an address's `index`.
THE_REALISATION = 10**9
INCOMPLETE = "incomplete-"


def _fill(text: str, number: int) -> str:
    def value(match: re.Match[str]) -> str:
        if not re.fullmatch(r"(0?\d{1,2})?d?", match[1] or ""):
            raise CmilcError(f"'{match[0]}' in {text} is not a format. Use one like {{realisation:04d}}.")
        return format(number, match[1] or "")

    return REALISATION.sub(value, text)


def _at(address: Address, number: int) -> Address:
    return replace(
        address,
        path=_fill(address.path, number),
        part=_fill(address.part, number) if isinstance(address.part, str) else address.part,
        columns=tuple(_fill(name, number) for name in address.columns),
        index=tuple(number if place == THE_REALISATION else place for place in address.index),
    )


@dataclass(frozen=True)
class Place:
    """Where a map is in any realisation, and what the config says of it."""

    addresses: tuple[Address, ...]
    request: Request

    @property
    def is_numbered(self) -> bool:
        """Say whether the map differs from one realisation to the next."""
        return any(_at(one, 0) != _at(one, 1) for one in self.addresses)

    def paths(self, number: int) -> list[str]:
        """Return a realisation's files."""
        return [_fill(one.path, number) for one in self.addresses]

    def inspect(self, number: int) -> MapFile:
        """Read a realisation's headers."""
        return inspect_request([_at(one, number) for one in self.addresses], self.request)


def fingerprint_of(places: Iterable[Place], number: int) -> str:
    """Return a hash of the sizes and times of a realisation's files, none of which is opened.

    It starts with INCOMPLETE if any is absent.
    """
    found: list[object] = []
    for path in dict.fromkeys(path for place in places for path in place.paths(number)):
        try:
            status = os.stat(path)  # noqa: PTH116 (a Path would double the time of planning)
            found.append((status.st_size, status.st_mtime_ns))
        except (OSError, ValueError):
            found.append(None)
    return INCOMPLETE * (None in found) + hashlib.sha256(repr(found).encode()).hexdigest()[:12]
