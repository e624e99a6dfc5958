"""Stamps: the hash of all that a result depends on, so that nothing stale can pass for current."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cmilc_hpc import __version__

# Raise this when a change to the code changes any result. Every stored output then counts as stale.
RESULTS_REVISION = 1
# A longer table would swell the provenance of every file.
LONGEST_LISTED = 64
# The settings that stamps cover now, and did not in the releases 0.1.0 and 0.2.0, by rule. A file of those releases is
# judged by its other settings, and by what its stage says that it `holds`.
UNRECORDED = {"transform": {"scales"}, "footprint": {"noise_hits"}}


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
class Section:
    """The settings that one job has of its own in one field, as JSON."""

    settings: Mapping[str, Any]
    rule: str = ""
    dataset: str = ""
    revision: int | None = None

    @cached_property
    def digest(self) -> str:
        """Return their hash."""
        return digest([self.revision or RESULTS_REVISION, _meaning(self.settings)])

    @cached_property
    def released_digest(self) -> str:
        """Return the hash that the releases gave them."""
        if self.rule not in UNRECORDED:
            return self.digest
        return Section({key: self.settings[key] for key in self.settings.keys() - UNRECORDED[self.rule]}).digest


@dataclass(frozen=True)
class Parameters:
    """What a result depends on: a section for its own job and for each before it, by a label such as `pico/mask`."""

    sections: Mapping[str, Section] = field(default_factory=dict)

    @classmethod
    def union(cls, parts: Iterable["Parameters"]) -> "Parameters":
        """Return the sections of all the parts."""
        sections: dict[str, Section] = {}
        for part in parts:
            sections.update(part.sections)
        return cls(sections)

    @cached_property
    def digest(self) -> str:
        """Return the hash of all the sections."""
        return digest({label: section.digest for label, section in self.sections.items()})

    @cached_property
    def released_digest(self) -> str:
        """Return the hash that the releases gave them."""
        return digest({label: section.released_digest for label, section in self.sections.items()})

    def provenance(self, realisation: int | None) -> dict[str, Any]:
        """Return the version, the settings and the input files behind one realisation's result."""
        settings = {label: section.settings for label, section in self.sections.items()}
        return {"version": __version__, "revision": RESULTS_REVISION, "realisation": realisation, "settings": settings}


def stamp_of(parameters_digest: str, realisation: int | None, fingerprint: str | None = None) -> str:
    """Return the stamp of one realisation's result. In a suite, it ends with the fingerprint of that one's files."""
    return "-".join(str(part) for part in (parameters_digest, realisation, fingerprint) if part is not None)
