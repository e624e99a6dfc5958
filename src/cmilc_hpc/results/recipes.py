"""Recipes: exactly what an output depends on. Its stamp is their hash, so nothing stale can pass for current."""

import dataclasses
import hashlib
import json
from functools import cached_property
from typing import Any

from cmilc_hpc import __version__
from cmilc_hpc.config.plan import Source

# Raise this when a change to the code changes any result. Every stored output then counts as stale.
RESULTS_REVISION = 1
LONGEST_LISTED = 64


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def _plain(value: Any) -> Any:
    """Return a value as JSON data, with long tables replaced by their hash."""
    if isinstance(value, Source):
        reading = f"{value.file.describe()} ({_hash(_plain(value.file))})"
        return {"path": value.file.path, "fingerprint": value.fingerprint, "read_as": reading}
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if len(value) > LONGEST_LISTED and isinstance(value[0], float):
            return f"{len(value)} numbers with the hash {_hash(value)}"
        return [_plain(item) for item in value]
    return value


class Recipe:
    """The settings of one kind of output, and the recipes of what it is made from. All realisations share it."""

    def __init__(self, label: str, *parents: "Recipe", **settings: Any) -> None:
        self.label, self.parents, self.settings = label, parents, _plain(settings)

    @cached_property
    def digest(self) -> str:
        """Return the hash of the settings and of everything upstream."""
        return _hash([RESULTS_REVISION, self.label, self.settings, [parent.digest for parent in self.parents]])

    def stamp(self, realisation: int | None = None) -> str:
        """Return the stamp of this recipe's output for one realisation."""
        return self.digest if realisation is None else f"{self.digest}-{realisation}"

    @cached_property
    def _ancestry(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for parent in self.parents:
            found |= parent._ancestry
        return found | ({self.label: self.settings} if self.settings else {})

    def provenance(self, realisation: int | None = None) -> dict[str, Any]:
        """Return the version, and the settings and input files of every step that led to the output."""
        return {"version": __version__, "realisation": realisation, "settings": self._ancestry}
