"""What PySM's table of presets says of each: its templates, their size, and whether it draws anything at random."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Component = Mapping[str, Any]
"""The arguments of one of PySM's models, and its `class`."""

DECORRELATED = "DecorrelatedModifiedBlackBody"
# The classes that take `seeds`, and how many: one for the amplitude and one for each spectral parameter.
SEED_COUNTS = {"ModifiedBlackBodyRealization": 3, "PowerLawRealization": 2}
# These work out some of their files' names themselves.
_OWN_FILES = ("HensleyDraine2017", "COLines", "InterpolatingComponent", "WebSkyCIB", "WebSkyRadioGalaxies")
_SUFFIXES = (".fits", ".fits.gz", ".txt", ".dat", ".h5")
# How many maps a class reads from one file, where they are not I, Q and U.
_MAPS_READ = {"SimpleSZ": 1, "WebSkyCIB": 1, "PointSourceCatalog": 0} | dict.fromkeys(SEED_COUNTS, 4)
_PYSM_2_NSIDE = 512
_PLANE_NSIDE = 2048  # Assumed of the Galactic plane's map, the only one that the classes with seeds read.


@cache
def table() -> dict[str, Any]:
    """Return PySM's presets, or none if it is absent. This does not import it, which takes seconds."""
    if not ((spec := find_spec("pysm3")) and spec.origin):
        return {}
    return tomllib.loads((Path(spec.origin).parent / "data/presets.cfg").read_text(encoding="utf-8"))


def components(preset: str) -> list[Component]:
    """Return a preset's components, or none if it is unknown."""
    entry = table().get(preset, {})
    return [entry] if "class" in entry else list(entry.values())


def is_random(preset: str) -> bool:
    """Say whether a preset draws something for which it states no seed."""
    return any(component["class"] in (DECORRELATED, *SEED_COUNTS) for component in components(preset))


def _template_nside(component: Component, nside: int) -> int:
    if available := component.get("available_nside"):
        return min(available, key=lambda offered: abs(offered - nside))
    return _PLANE_NSIDE if component["class"] in SEED_COUNTS else component.get("max_nside", _PYSM_2_NSIDE)


def files(component: Component, nside: int) -> list[str] | None:
    """Return the templates that a component reads for a sky of this nside, or None if only PySM can tell."""
    if component["class"] in _OWN_FILES:
        return None
    names = (value for value in component.values() if isinstance(value, str) and value.endswith(_SUFFIXES))
    layers = range(1, component.get("num_layers", 1) + 1)
    return [name.format(nside=_template_nside(component, nside), layer=layer) for name in names for layer in layers]


def values_read(component: Component, nside: int) -> int:
    """Return how many values a component reads at once. PySM reads a template whole, and only then degrades it."""
    return _MAPS_READ.get(component["class"], 3) * 12 * _template_nside(component, nside) ** 2
