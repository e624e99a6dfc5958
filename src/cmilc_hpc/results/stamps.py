"""Stamps: the hash of all that a result depends on, so that nothing stale can pass for current."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

from cmilc_hpc import __version__

# Raise this when a change to the code changes any result. Every stored output then counts as stale.
RESULTS_REVISION = 1
LONGEST_LISTED = 64


def digest(value: Any) -> str:
    """Return the hash of JSON data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def table(values: Sequence[float]) -> list[float] | str:
    """Return a short table as it is, and a long one as its hash."""
    return list(values) if len(values) <= LONGEST_LISTED else f"{len(values)} numbers with the hash {digest(values)}"


def _meaning(value: Any) -> Any:
    """Return data with 1 for 1.0, and without the last digits, which for a band's nodes vary by machine."""
    if isinstance(value, dict):
        return {key: _meaning(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_meaning(item) for item in value]
    if isinstance(value, float):
        return int(value) if value.is_integer() else float(f"{value:.11g}")
    return value


@dataclass(frozen=True)
class Sections:
    """The settings of every step that leads to a result, and the hash of each, by the step's label."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    digests: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Mapping[str, Any], revision: int | None = None) -> "Sections":
        """Hash some steps' settings."""
        revision = revision or RESULTS_REVISION
        return cls(settings, {label: digest([revision, _meaning(one)]) for label, one in settings.items()})

    @classmethod
    def union(cls, parts: Iterable["Sections"]) -> "Sections":
        """Return the sections of all the parts."""
        return reduce(cls.__or__, parts, cls())

    def __or__(self, other: "Sections") -> "Sections":
        return Sections({**self.settings, **other.settings}, {**self.digests, **other.digests})

    @cached_property
    def _digest(self) -> str:
        return digest(self.digests)

    def stamp(self, realisation: int | None) -> str:
        """Return the stamp of one realisation's result."""
        return self._digest if realisation is None else f"{self._digest}-{realisation}"

    def provenance(self, realisation: int | None) -> dict[str, Any]:
        """Return the version, the settings and the input files behind one realisation's result."""
        return {
            "version": __version__,
            "revision": RESULTS_REVISION,
            "realisation": realisation,
            "settings": self.settings,
        }
