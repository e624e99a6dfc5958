"""A dataset's estimators, and the spectra that they measure of one method."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.master import Master


def group_of(field: str) -> str:
    """Return where a further field's arrays lie. No channel or method can have this as its key."""
    return f"field={field}/"


# The arrays that only a realisation with maps keeps.
OF_THE_SKY = tuple(group + name for group in ("", *map(group_of, "TE")) for name in ("alm/", "charts/"))


@dataclass(frozen=True)
class Estimator:
    """One mask's estimator. `transfer`, (2, bin), is what a footprint's cut leaves of the lensed CMB and of tensors.

    `squared_spectrum` is C_l of the mask's square, which the covariance of the splits' cross-spectrum needs.
    """

    master: Master
    transfer: Array
    squared_spectrum: Array | None = None

    def bandpowers(self, alm: Array) -> Array:
        """Return a field's bandpowers, corrected for the cut."""
        return self.of_masked(self.masked(alm))

    def masked(self, alm: Array) -> Array:
        """Return the coefficients of mask × field."""
        return self.master.masked(alm, self.master.lmax)

    def of_masked(self, masked: Array, other: Array | None = None) -> Array:
        """Return the bandpowers of a field that is `masked` already, or its cross bandpowers with an `other`."""
        return self.master.decoupled(masked, masked if other is None else other) / self.transfer[0]


@dataclass(frozen=True)
class Masks:
    """The estimator of the mask `full`, and of those that the likelihoods add. The rest describes `full`.

    The first of a list of fields also has those of the `pairs`, such as TE.
    """

    estimators: Mapping[str, Estimator]
    f_sky: float
    preview: Array
    pairs: Mapping[str, Estimator] = field(default_factory=dict)


@dataclass(frozen=True)
class Spectra:
    """One method's result, by the names in docs/outputs.md. `reasons` has the solver's words on each scale.

    `notes` are the labels of slight faults in this realisation's own files.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    reasons: tuple[str, ...] = ()
    error: str = ""
    notes: tuple[str, ...] = ()

    def within(self, group: str) -> "Spectra":
        """Return the arrays of a group, by their names in it."""
        mine = {name.removeprefix(group): one for name, one in self.arrays.items() if name.startswith(group)}
        return replace(self, arrays=mine)

    def without_alm(self) -> "Spectra":
        """Return all but the cleaned fields themselves, and the charts."""
        return replace(self, arrays={name: one for name, one in self.arrays.items() if not name.startswith(OF_THE_SKY)})
