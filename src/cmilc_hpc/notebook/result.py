"""What `separate` returns: the cleaned maps, their spectra and r, and the weights with which to clean others."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.datasets import in_memory
from cmilc_hpc.config.schema import Config
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.tables import Row
from cmilc_hpc.notebook.arguments import in_uk_cmb, stokes_maps, transforms_for
from cmilc_hpc.notebook.fields import Field
from cmilc_hpc.notebook.tables import as_table, choose
from cmilc_hpc.pipeline import Components
from cmilc_hpc.results.rows import Rows, table_columns
from cmilc_hpc.results.summary import COLUMNS, NUMBERS, short_table
from cmilc_hpc.sphere.healpix import Healpix

if TYPE_CHECKING:
    from astropy.table import Table

# A notebook has one sky, and no files.
NEEDLESS = ("dataset", "realisation", "map")


@dataclass(frozen=True)
class Work:
    """The cleaned `fields`, the `config` that they follow, any lensing `template`, and the warnings not yet given."""

    config: Config
    fields: Sequence[Field]
    template: Array | None
    notes: list[str]

    def warn(self, stacklevel: int) -> None:
        """Give the warnings so far."""
        notes, self.notes[:] = dict.fromkeys(self.notes), []
        for note in notes:
            warnings.warn(note, stacklevel=stacklevel + 1)

    def maps(self) -> dict[str, Components]:
        """Return the maps of the methods that failed in no field."""
        first, asked, found = self.fields[0], self.config.field, {}
        hits = {one.setup.analysis.field: one.hits for one in self.fields}
        for key, method in first.setup.methods.items():
            if any(pipeline.failure(one.solved[key]) for one in self.fields):
                continue
            alm = {one.setup.analysis.field: pipeline.recombine(one.setup, one.solved[key]) for one in self.fields}
            found[method.name] = {
                name: pipeline.cleaned_maps(first.setup, [alm[asked][name]], first.hits)[0]
                if isinstance(asked, str)
                else pipeline.stokes_maps(first.setup, {field: one[name] for field, one in alm.items()}, hits)
                for name in first.setup.components
            }
        return found

    @cached_property
    def tables(self) -> dict[str, tuple[Sequence[str], Sequence[Row]]]:
        """Measure the spectra and fit r. Return each table's columns and rows."""
        dataset = in_memory([one.setup for one in self.fields], self.config, has_template=self.template is not None)
        masks = [one.estimators(dataset.binning) for one in self.fields]
        named = dict(zip(dataset.fields, zip(dataset.views, masks, strict=True), strict=True))
        masks[0] = replace(masks[0], pairs=pipeline.pair_estimators(named, dataset.binning))
        measured = [
            one.measure(made, dataset.binning, self.template) for one, made in zip(self.fields, masks, strict=True)
        ]
        results = {
            key: pipeline.join_fields(
                {field: (one[key], made) for field, one, made in zip(named, measured, masks, strict=True)},
                dataset.halves,
            )
            for key in dataset.methods
        }
        faults = dict.fromkeys(f"inputs: {fault.label}" for fault in self.fields[0].survey.inspection.faults)
        rows = Rows(dataset, masks, list(faults))
        rows.add(0, results, curves=True, maps={})
        found, columns = rows.tables(), table_columns([dataset])
        tables = {name.removesuffix(".csv"): (one, list(found.get(name, ()))) for name, one in columns.items() if one}
        blank = dict.fromkeys(COLUMNS, "") | dict.fromkeys(NUMBERS)  # As summary.csv is read back.
        return {"summary": (COLUMNS, [{**blank, **row} for row in rows.summary]), **tables}

    def table(self, name: str, stacklevel: int) -> tuple[Sequence[str], Sequence[Row]]:
        """Return one of the `tables`, and give any warnings that making them has brought."""
        found = self.tables[choose("table", name.removesuffix(".csv"), self.tables)]
        self.warn(stacklevel + 1)
        return found


@dataclass(frozen=True)
class Separation:
    """What `separate` found. `print` it for r. The tables are computed when one is first asked for.

    Attributes:
        maps: `maps[method][component]` is a RING map at the input's nside, with NaN outside a footprint. With a list
            of fields it is (Stokes, pixel). The components are `total`, any of `foregrounds` and `noise`, and with
            splits `split_difference`.
        field: The field or the fields that were cleaned.
        fwhm_arcmin: The maps' beam.
        lmax: Their band limit.
        peaks: Where the needlets' windows peak.
        failed: Why each method that is absent from `maps` could not meet its constraints.
        units: Each method's unit, which is uK_CMB unless it keeps something else.
        charts: `charts[method]` has GNILC's counts of modes or MC-NILC's clusters, by names such as `MODES_B_0`.
    """

    maps: Mapping[str, Mapping[str, Array]] = dataclasses.field(repr=False)
    field: str | tuple[str, ...]
    fwhm_arcmin: float
    lmax: int
    peaks: tuple[int, ...]
    failed: Mapping[str, str]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    charts: Mapping[str, Mapping[str, Array]] = dataclasses.field(default_factory=dict, repr=False)
    _work: Work | None = dataclasses.field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        """Return the table that would end a run or, where no spectra can be measured, the settings."""
        try:
            return short_table(self._found().table("summary", stacklevel=2)[1]).strip()
        except CmilcError:
            return repr(self)

    def _found(self) -> Work:
        if self._work is None:
            raise CmilcError("this result holds no weights and no spectra. Use one that `separate` returned.")
        return self._work

    def _table(self, name: str) -> "Table":
        columns, rows = self._found().table(name, stacklevel=3)
        return as_table([column for column in columns if column not in NEEDLESS], rows)

    @property
    def summary(self) -> "Table":
        """r and its error for each method, a_lens and likelihood, as in summary.csv."""
        return self._table("summary")

    @property
    def bandpowers(self) -> "Table":
        """Each method's bandpowers under the mask, beside the theory's, as in bandpowers.csv."""
        return self._table("bandpowers")

    def table(self, name: str) -> "Table":
        """Return any table that the workflow would write, such as `spectra`, `marginal` or `posteriors`."""
        return self._table(name)

    def apply(self, maps: ArrayLike) -> "Separation":
        """Clean other maps of the same channels with these weights, such as a simulation or its noise alone.

        They are given as the first were, and at their nside. They come back as the component `total`, with bandpowers
        under the same mask. They are not checked against the sky, as they need not be one.
        """
        work, fields, transforms = self._found(), [], transforms_for(self.field)
        for one in work.fields:
            plain = in_uk_cmb("maps", maps, [one.setup.channels[key].band for key in one.rows], work.notes)
            values = stokes_maps("maps", plain, len(one.rows), one.setup.analysis.field, self.field)
            if Healpix.of(values) != one.setup.pixels:
                raise CmilcError(
                    f"`maps` must have the nside of those that gave the weights, {one.setup.pixels.nside}."
                )
            fields.append(one.applied(values, transforms, work.notes))
        work.warn(stacklevel=2)
        other = Work(work.config, fields, None, work.notes)
        return replace(self, maps=other.maps(), _work=other)


def result_of(work: Work) -> Separation:
    """Return what the user sees of some cleaned fields."""
    failed: dict[str, str] = {}
    charts: dict[str, dict[str, Array]] = {}
    for one in work.fields:
        for key, parts in one.solved.items():
            method, field = one.setup.methods[key], one.setup.analysis.field
            if error := pipeline.failure(parts):
                failed.setdefault(method.name, error)
            elif name := traits_of(method).chart:
                own = {f"{name}_{field}_{j}": part.chart for j, part in enumerate(parts) if part.chart is not None}
                charts.setdefault(method.name, {}).update(own)
    setup, asked = work.fields[0].setup, work.config.field
    analysis, units = setup.analysis, {method.name: method.unit for method in setup.methods.values()}
    settings = analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks
    return Separation(
        work.maps(), asked if isinstance(asked, str) else tuple(asked), *settings, failed, units, charts, work
    )
