"""What a likelihood is given, what it is, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from cmilc_hpc.common import Array, Test
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.spectra.allowances import Allowance, Allowed
from cmilc_hpc.spectra.bandpowers import OWN_LEVELS, Estimator, Spectra, Spectrum, within
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.patches import has_too_few_modes
from cmilc_hpc.spectra.templates import NO_TEMPLATE


@dataclass(frozen=True)
class MaskedTheory:
    """The lensed CMB and tensors of r = 1 through one estimator. Bins centred in `fit_lmin` to `fit_lmax` count.

    The `allowances` are what else the channels hold.
    """

    analysis: Analysis
    binning: Binning
    fit_lmax: int
    estimator: Estimator
    f_sky: float
    allowances: Mapping[str, Allowance] = field(default_factory=dict)
    fit_lmin: int = 0

    @cached_property
    def fitted(self) -> Array:
        """Return which bins enter the likelihoods."""
        return (self.fit_lmin <= self.binning.centres) & (self.binning.centres <= self.fit_lmax)

    @cached_property
    def is_too_small(self) -> bool:
        """Say whether the mask is too small for the fitted bins, so that no error that is made from them holds."""
        return has_too_few_modes(self.estimator.master, self.analysis.output_beam(), self.fitted, self.f_sky)

    @cached_property
    def spectra(self) -> Array:
        """Return C_l of the lensed CMB and of the tensors."""
        return np.array(self.analysis.spectra(2 * self.analysis.field))

    @cached_property
    def bandpowers(self) -> Array:
        """Return the bandpowers of `spectra`. Measured ones have been divided by the lensed CMB's transfer."""
        transfer = self.estimator.transfer
        return self.spectra @ self.estimator.master.windows.T * transfer / transfer[0]

    def allowed_for(self, spectra: Spectra, weights: Array) -> Allowed:
        """Return the allowances in the fitted bins, for `weights` that are (bin, 2, channel)."""
        windows = self.estimator.master.windows[self.fitted]
        return Allowed.of(self.allowances, windows, weights, within(spectra.arrays, OWN_LEVELS))


UNCONSTRAINED_SIGMA_R = 0.1


@dataclass(frozen=True)
class Fit:
    """A measurement of r. `upper_95` is the 95% point of the posterior, with a flat prior on r ≥ 0.

    `sigma_r_at_zero` is the error that the same maps would have with no tensors. A blind run shows no other.
    """

    r: float
    sigma_r: float
    upper_95: float
    sigma_r_at_zero: float | None = field(default=None, kw_only=True)

    @property
    def delta_r(self) -> float:
        """Return sqrt(r² + sigma_r²), the paper's Eq. 50."""
        return math.hypot(self.r, self.sigma_r)


@dataclass(frozen=True)
class FitSettings:
    """The delensing levels, the amplitude of the lensing B modes in the maps, and whether that is fitted too.

    A `lensing_template` is the user's `file`, which serves every level, or is `simulated` for each.
    """

    a_lens: tuple[float, ...]
    lensing: float = 1.0
    marginalise_lensing: bool = False
    lensing_template: Literal["file", "simulated"] | None = None

    def template(self, a_lens: float) -> str:
        """Return the name of a level's lensing template."""
        if self.lensing_template == "simulated":
            return repr(float(a_lens)) if a_lens < 1 else NO_TEMPLATE
        return self.lensing_template or NO_TEMPLATE

    @property
    def templates(self) -> dict[str, float]:
        """Return each template that the levels use, with the first level that does."""
        levels: dict[str, float] = {}
        for a_lens in self.a_lens:
            levels.setdefault(self.template(a_lens), a_lens)
        return levels


@dataclass(frozen=True)
class Result:
    """What a likelihood makes of one method in one realisation.

    `fits` has, for each a_lens, the fit (None if it failed) and a note for its row, or is empty if the result is only
    tables. `columns` go into bandpowers.csv. `rows` has the rows of the likelihood's own tables, and `curves` those
    that are written only for realisations that keep their maps. With a `covariance` of the fitted bins, the column
    `cross` goes into a SACC file. Each a_lens's `saved` arrays go into an HDF5 file in the folder of the likelihood's
    name. Both go with the maps. Each a_lens's `tests` decide the verdict, where there is one.
    """

    fits: Mapping[float, tuple[Fit | None, str]] = field(default_factory=dict)
    columns: Mapping[str, Array] = field(default_factory=dict)
    rows: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)
    curves: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)
    covariance: Array | None = None
    saved: Mapping[float, Mapping[str, Array]] = field(default_factory=dict)
    tests: Mapping[float, Sequence[Test]] = field(default_factory=dict)


def at_each_level(settings: FitSettings, fit: Callable[[float], Result]) -> Result:
    """Fit once for each lensing template, and give each a_lens the result of its own. `fit` gives one level's.

    Each row of a table gets the column `a_lens`.
    """
    by_template = {template: (level, fit(level)) for template, level in settings.templates.items()}
    parts: dict[str, dict[Any, Any]] = {name: {} for name in ("fits", "saved", "tests", "rows", "curves")}
    for a_lens in settings.a_lens:
        level, result = by_template[settings.template(a_lens)]
        for name in ("fits", "saved", "tests"):
            parts[name] |= {a_lens: getattr(result, name)[level]} if level in getattr(result, name) else {}
        for name in ("rows", "curves"):
            for table, rows in getattr(result, name).items():
                parts[name].setdefault(table, []).extend(row | {"a_lens": a_lens} for row in rows)
    return Result(**parts)  # type: ignore[arg-type]


def rows_of(**columns: Array) -> list[dict[str, Any]]:
    """Return the rows of a table that has these columns."""
    lists = (values.tolist() for values in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


@dataclass(frozen=True)
class Suite:
    """The `size` simulations of a dataset. `read` yields each one's number and, by name, the methods that did not fail.

    They were made with `true_r` and an amplitude of `lensing`. The suite `borrows` one sky's weights, or each has its
    own. It is `crossed` if it and the dataset both have splits. If it is `fitted_too`, each of its skies gets an r.
    """

    read: Callable[[], Iterable[tuple[int, Mapping[str, Spectra]]]]
    size: int
    true_r: float
    lensing: float
    borrows: bool
    crossed: bool
    fitted_too: bool = False


@dataclass(frozen=True)
class Likelihood(ABC):
    """A likelihood of r, set up for one dataset. It runs wherever the maps that it needs are cleaned.

    Attributes:
        title: Its heading in the tables and the report.
        spectra: The spectra that it reads. They are measured for every method.
        other_methods: The names of any methods whose spectra it reads, besides those that it `suits`.
        needs: Any further components that the dataset must have.
        needs_suite: Whether it runs only where the dataset has a `suite`.
        delenses: Whether it uses the lensing templates.
        forecast: Whether it gives the bias on r at each a_lens, and not an estimate of r itself.
        headline: Whether it is shown first.
        masks: Makes each further mask that it fits under, from the dataset's and the foregrounds' level.
        files: What it writes in the dataset's folder: tables with their columns, and folders with none.
    """

    theory: Mapping[str, MaskedTheory]
    settings: FitSettings
    suite: Suite | None = None
    title: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()
    other_methods: ClassVar[tuple[str, ...]] = ()
    needs_suite: ClassVar[bool] = False
    delenses: ClassVar[bool] = True
    forecast: ClassVar[bool] = False
    headline: ClassVar[bool] = False
    masks: ClassVar[Mapping[str, Callable[[Array, Array], Array]]] = {}
    spectra: ClassVar[tuple[Spectrum, ...]] = ()
    files: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    @staticmethod
    def suits(method: Method) -> bool:
        """Say whether it can fit a method: by default, any that gives one map of the CMB."""
        return method.keeps_cmb and not method.cross

    @abstractmethod
    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        """Fit every method of one realisation, by its name. One that is left out gets no row."""

    def warnings(self) -> list[str]:
        """Return what the run should say of all the fits together."""
        return []
