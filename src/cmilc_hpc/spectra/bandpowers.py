"""The bandpowers of a spectrum between any two cleaned maps, under a mask."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.allowances import Allowance
from cmilc_hpc.spectra.master import Master


def group_of(field: str, main_field: str) -> str:
    """Return the group in which a file holds a field's arrays. No channel or method can have this as its key."""
    return "" if field == main_field else f"field={field}/"


def within(arrays: Mapping[str, Array], group: str) -> dict[str, Array]:
    """Return the arrays whose names start with a `group`, by the rest of their names."""
    return {name.removeprefix(group): values for name, values in arrays.items() if name.startswith(group)}


# The groups that hold the spectra of the two methods of a cross.
SIDES = ("first/", "second/")
# The group of the `Allowance.levels` that were measured on the maps that a method has cleaned.
OWN_LEVELS = "allowances/"
# The arrays that only a realisation with maps keeps. B is always the main field where it is cleaned.
MAP_ARRAYS = tuple(group_of(field, "B") + name for field in "BET" for name in ("alm/", "charts/", "pivots/"))


@dataclass(frozen=True)
class Map:
    """One cleaned component of one field. It is that of the method being measured, unless it names another's key."""

    component: str
    field: str = "B"
    method: str = ""

    def __str__(self) -> str:
        return ":".join(filter(None, [self.method, self.field, self.component]))


@dataclass(frozen=True)
class Spectrum:
    """The spectrum between two maps, under the dataset's mask (`full`) or one that a likelihood makes from it."""

    first: Map
    second: Map
    mask: str = "full"

    def __post_init__(self) -> None:
        if self.mask != "full" and self.pair != "BB":
            raise ValueError(f"only B has other masks than `full`, so {self.pair} cannot be under `{self.mask}`")

    @classmethod
    def auto(cls, component: str, field: str = "B", mask: str = "full") -> "Spectrum":
        """Return the spectrum of one map with itself."""
        return cls(Map(component, field), Map(component, field), mask)

    @property
    def pair(self) -> str:
        """Return the two fields in their usual order, such as BB or TE."""
        return "".join(sorted(self.first.field + self.second.field, key="TEB".index))

    def array_name(self, main_field: str) -> str:
        """Return the name under which its bandpowers are stored. docs/outputs.md lists the three forms."""
        first, second = self.first, self.second
        if self.mask != "full" or first.component != second.component or first.method or second.method:
            return f"spectra/{self.mask}/{' x '.join(sorted([str(first), str(second)]))}"
        if first.field != second.field:
            return f"pairs/{self.pair}/{first.component}"
        return f"{group_of(first.field, main_field)}bandpowers/{first.component}"


@dataclass(frozen=True)
class Estimator:
    """One mask's estimator. `transfer`, (2, bin), is what the `Losses` leave of the lensed CMB and of tensors.

    `squared_spectrum` is C_l of the mask's square, which the covariance of the splits' cross-spectrum needs.
    """

    master: Master
    transfer: Array
    squared_spectrum: Array | None = None

    def masked(self, alm: Array) -> Array:
        """Return the coefficients of mask × field."""
        return self.master.masked(alm, self.master.lmax)

    def bandpowers(self, first: Array, second: Array) -> Array:
        """Return D_b = Σ_l decoupling_bl · C̃_l / transfer_b in uK_CMB², for the cross-spectrum C̃ of `masked` fields."""
        return self.master.decoupled(first, second) / self.transfer[0]


@dataclass(frozen=True)
class Masks:
    """One field's estimators: that of the mask `full`, and those of the masks that the likelihoods add.

    `f_sky` and `preview` describe `full`. The main field also has the estimators of the `pairs` of fields, such as TE,
    and that of the method `robust`, which has bins of its own, and any `varied` masks. The `allowances` were
    measured on the maps.
    """

    estimators: Mapping[str, Estimator]
    f_sky: float
    preview: Array
    pairs: Mapping[str, Estimator] = field(default_factory=dict)
    robust: Estimator | None = None
    allowances: Mapping[str, Allowance] = field(default_factory=dict)
    varied: Mapping[str, Estimator] = field(default_factory=dict)


class MaskedMaps:
    """Measures any spectrum of some maps, and masks each map only once.

    `masks` is by field, with the main field first. `alm` has the maps' coefficients.
    """

    def __init__(self, masks: Mapping[str, Masks], alm: Mapping[Map, Array]) -> None:
        self._masks, self.alm = masks, alm
        self.held: dict[tuple[Map, str], Array] = {}

    def masked(self, cleaned: Map, mask: str = "full") -> Array:
        """Return the coefficients of mask × map."""
        if (cleaned, mask) not in self.held:
            self.held[cleaned, mask] = self._masks[cleaned.field].estimators[mask].masked(self.alm[cleaned])
        return self.held[cleaned, mask]

    def bandpowers(self, spectrum: Spectrum, other: "MaskedMaps | None" = None) -> Array:
        """Return a spectrum's D_l in each bin, in uK_CMB² and without the beam. Its second map may be an `other`'s."""
        first, second, mask = spectrum.first, spectrum.second, spectrum.mask
        if first.field == second.field:
            estimator = self._masks[first.field].estimators[mask]
        else:
            estimator = next(iter(self._masks.values())).pairs[spectrum.pair]
        return estimator.bandpowers(self.masked(first, mask), (other or self).masked(second, mask))


@dataclass(frozen=True)
class Spectra:
    """One method's result in one realisation. `spectra[spectrum]` gives the bandpowers of a `Spectrum`.

    `arrays` has those and all else that is stored, by the names in docs/outputs.md. `reasons` has the solver's words on
    each scale, and `notes` the labels of slight faults in this realisation's own files. A method that failed has only
    its `error`.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    reasons: tuple[str, ...] = ()
    error: str = ""
    notes: tuple[str, ...] = ()
    main_field: str = "B"

    def __getitem__(self, spectrum: Spectrum) -> Array:
        return self.arrays[spectrum.array_name(self.main_field)]

    def __contains__(self, spectrum: Spectrum) -> bool:
        return spectrum.array_name(self.main_field) in self.arrays

    def of_field(self, field: str) -> "Spectra":
        """Return one field's arrays, by the names that they would have if it were cleaned alone."""
        return replace(self, arrays=within(self.arrays, group_of(field, self.main_field)), main_field=field)

    @property
    def sides(self) -> list["Spectra"]:
        """Return the bandpowers of each of the two maps of a cross with itself. Any other method has none."""
        return [replace(self, arrays=arrays) for side in SIDES if (arrays := within(self.arrays, side))]

    def without_maps(self) -> "Spectra":
        """Return all but the cleaned fields themselves, and the diagnostic maps."""
        arrays = {name: values for name, values in self.arrays.items() if not name.startswith(MAP_ARRAYS)}
        return replace(self, arrays=arrays)
