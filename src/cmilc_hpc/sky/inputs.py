"""What is known of an input map besides its values, and what the first pass over it leaves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.splits import NOISE_SPLITS, SPLITS, combine
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.pixelisation import Pixelisation

FIELDS = ("total", "foregrounds", "noise")
COMPONENT_LMAX = 64


@dataclass(frozen=True)
class Origin:
    """One input. Messages call it by its `path`, and say in `role` which channel and component it is.

    `double` says whether it came in float64, and `iau` whether U's sign was changed. Harmonic
    coefficients have an `alm_lmax`. A component with no file is the weighted sum of its `parts`.
    """

    path: str
    pixels: Pixelisation
    role: str = ""
    frame: str | None = None
    double: bool = False
    alm_lmax: int | None = None
    iau: bool = False
    parts: tuple[tuple[str, float], ...] = ()

    @property
    def label(self) -> str:
        """Return its name in a message."""
        return f"{self.path} ({self.role})"

    @property
    def limit(self) -> int:
        """Return the highest l that it can hold."""
        return self.pixels.limit if self.alm_lmax is None else self.alm_lmax

    def precision(self, analysis: Analysis) -> type:
        """Return the type to hold the map in. A monopole would swamp the single precision in which the rest is held."""
        return np.float64 if self.double and analysis.field == "T" else analysis.real


def with_sums(origins: Mapping[str, Origin], weights: Sequence[float]) -> dict[str, Origin]:
    """Add the components that follow from those of files, each after its parts. `weights` are the splits'."""
    found = dict(origins)

    def add(name: str, parts: Mapping[str, float], label: str) -> None:
        if name not in found and (given := {part: weight for part, weight in parts.items() if part in found}):
            first = found[next(iter(given))]
            role = f"{first.role.rpartition(', ')[0]}, {name}"
            found[name] = replace(first, path=label.format(first.path), role=role, parts=tuple(given.items()))

    mean, summed = "the mean of {} and the other splits", "the sum of {} and the other parts"
    add("noise", noise := dict(zip(NOISE_SPLITS, weights, strict=False)), mean)
    add("total", dict(zip(SPLITS, weights, strict=False)), mean)
    add("total", dict.fromkeys(("noise", "foregrounds", "cmb"), 1.0) if "cmb" in found else {}, summed)
    for name, own in zip(SPLITS, noise, strict=False) if NOISE_SPLITS[0] in found and "total" in found else ():
        add(name, {own: 0} | {part: (part == own) - weight for part, weight in noise.items()} | {"total": 1}, summed)
    return found


@dataclass(frozen=True)
class Observed:
    """An input's harmonics in the dataset's frame, a sample of its pixels, and the directions of those filled in.

    So many of those were `wild`. `ordering` names another one in which the file would be smoother.
    """

    alm: Array
    sample: Array
    holes: Array
    wild: int = 0
    ordering: str = ""

    @classmethod
    def sum(cls, parts: Sequence["Observed"], weights: Sequence[float]) -> "Observed":
        """Return the weighted sum of some components. Their holes are counted with them."""
        alm, sample = combine(weights, [one.alm for one in parts]), combine(weights, [one.sample for one in parts])
        return cls(alm, sample, np.zeros((0, 3)))


@dataclass(frozen=True)
class ChannelSample:
    """The samples and the holes of a channel's components, and the low-l alm of its total at the output beam.

    The rest is by component too: fewer alm, and what `Observed` says of the pixels. Version 0.1.0 stored none of it.
    Splits of unequal weight have their `correlations` with the mean.
    """

    samples: Mapping[str, Array]
    holes: Mapping[str, Array]
    low_ell_alm: Array
    fields: Mapping[str, Array] = field(default_factory=dict)
    wild: Mapping[str, int] = field(default_factory=dict)
    orderings: Mapping[str, str] = field(default_factory=dict)
    correlations: Array | None = None

    @classmethod
    def of(cls, seen: Mapping[str, Observed]) -> "ChannelSample":
        """Gather a channel's components, whose alm are at the output beam."""
        lmax = min(COMPONENT_LMAX, sht.lmax_of(seen["total"].alm))
        return cls(
            samples={name: one.sample for name, one in seen.items()},
            holes={name: one.holes for name, one in seen.items()},
            low_ell_alm=seen["total"].alm,
            fields={name: sht.resize(one.alm, lmax) for name, one in seen.items() if name in FIELDS},
            wild={name: one.wild for name, one in seen.items()},
            orderings={name: one.ordering for name, one in seen.items()},
        )
