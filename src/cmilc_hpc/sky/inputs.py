"""What is known of an input map besides its values, and what its transform leaves for the checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.splits import NOISE_SPLITS, combine, own_weights
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.pixelisation import Pixelisation
from cmilc_hpc.sphere.scan_filter import ObservationMatrix

# The checks compare the large scales of these components, up to this l. The limit is a convention.
FIELDS = ("total", "foregrounds", "noise")
COMPONENT_LMAX = 64


@dataclass(frozen=True)
class Origin:
    """Where one input map comes from. Messages call it by its `path`, and by its `role`: its channel and component.

    `double` says whether it came in float64, and `iau` whether U's sign was changed. An input of harmonic coefficients
    has an `alm_lmax`. A component with no file is the weighted sum of its `parts`, which are (component, weight).
    A map may have passed through a `matrix`.
    """

    path: str
    pixels: Pixelisation
    role: str = ""
    frame: str | None = None
    double: bool = False
    alm_lmax: int | None = None
    iau: bool = False
    parts: tuple[tuple[str, float], ...] = ()
    matrix: ObservationMatrix | None = None

    @property
    def label(self) -> str:
        """Return its name in a message."""
        return f"{self.path} ({self.role})"

    @property
    def limit(self) -> int:
        """Return the highest l that it can hold."""
        return self.pixels.limit if self.alm_lmax is None else self.alm_lmax

    def precision(self, analysis: Analysis) -> type:
        """Return the type to hold the map in. T that came in float64 stays so, as its monopole may swamp a float32."""
        return np.float64 if self.double and analysis.field == "T" else analysis.real


def with_sums(origins: Mapping[str, Origin], weights: Sequence[float]) -> dict[str, Origin]:
    """Add the components that have no file but are sums of others. Each comes after its parts.

    With the splits' `weights` w:

        noise = Σ w_k noise_split_k
        total = Σ w_k split_k, or else noise + foregrounds + cmb
        split_k = total + noise_split_k − Σ w_j noise_split_j
    """
    components = dict(origins)

    def add_sum(name: str, parts: Mapping[str, float], label: str) -> None:
        """Add the sum of those `parts` that there are, unless the component is there already."""
        present = {part: weight for part, weight in parts.items() if part in components}
        if present and name not in components:
            first = components[next(iter(present))]
            role = f"{first.role.rpartition(', ')[0]}, {name}"
            components[name] = replace(first, path=label.format(first.path), role=role, parts=tuple(present.items()))

    mean_label = "the mean of {} and the other splits"
    sum_label = "the sum of {} and the other parts"
    noise_weights = own_weights(origins, weights, NOISE_SPLITS)
    add_sum("noise", noise_weights, mean_label)
    add_sum("total", own_weights(origins, weights), mean_label)
    if "cmb" in components:
        add_sum("total", {"noise": 1.0, "foregrounds": 1.0, "cmb": 1.0}, sum_label)
    if "total" in components:
        for split_noise in noise_weights:
            # The split's own noise comes first, as the first part gives the sum its label.
            parts = {split_noise: 1 - noise_weights[split_noise]}
            parts |= {other: -weight for other, weight in noise_weights.items() if other != split_noise}
            add_sum(split_noise.removeprefix("noise_"), parts | {"total": 1}, sum_label)
    return components


@dataclass(frozen=True)
class Observed:
    """One input map after its transform.

    `alm`, (1 or 2, coefficient), is in the dataset's frame. `sample`, (1 or 2, pixel), holds some of the map's pixels.
    `holes`, (hole, 3), are the directions of the pixels that were filled in, and `wild` counts those that were outliers
    and not missing. `ordering` names another HEALPix ordering in which the file would be smoother, if there is one.
    """

    alm: Array
    sample: Array
    holes: Array
    wild: int = 0
    ordering: str = ""

    @classmethod
    def sum(cls, parts: Sequence["Observed"], weights: Sequence[float]) -> "Observed":
        """Return the weighted sum of some components. It lists no holes, as each part lists its own."""
        alm = combine(weights, [part.alm for part in parts])
        sample = combine(weights, [part.sample for part in parts])
        return cls(alm, sample, holes=np.zeros((0, 3)))


@dataclass(frozen=True)
class ChannelSample:
    """What the checks need of one channel. Each mapping is by component, and gathers what `Observed` holds.

    `low_ell_alm` is that of `total`, and `fields` has the alm of the FIELDS up to COMPONENT_LMAX, all at the output
    beam. Splits of unequal weight have their `correlations` with the mean. Any splits give `low_ell_noise`, their first
    difference in the form of `low_ell_alm`. The releases did not store all the fields that have a default.
    """

    samples: Mapping[str, Array]
    holes: Mapping[str, Array]
    low_ell_alm: Array
    fields: Mapping[str, Array] = field(default_factory=dict)
    wild: Mapping[str, int] = field(default_factory=dict)
    orderings: Mapping[str, str] = field(default_factory=dict)
    correlations: Array | None = None
    low_ell_noise: Array | None = None

    @classmethod
    def of(cls, components: Mapping[str, Observed]) -> "ChannelSample":
        """Gather a channel's components, whose alm are at the output beam."""
        lmax = min(COMPONENT_LMAX, sht.lmax_of(components["total"].alm))
        return cls(
            samples={name: observed.sample for name, observed in components.items()},
            holes={name: observed.holes for name, observed in components.items()},
            low_ell_alm=components["total"].alm,
            fields={name: sht.resize(observed.alm, lmax) for name, observed in components.items() if name in FIELDS},
            wild={name: observed.wild for name, observed in components.items()},
            orderings={name: observed.ordering for name, observed in components.items()},
        )
