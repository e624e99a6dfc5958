"""What `separate` returns: the cleaned maps, their spectra and r, and the weights with which to clean others."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

from numpy.typing import ArrayLike

from cmilc_hpc.checks.observing import observe_template
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.datasets import in_memory
from cmilc_hpc.config.schema import Config
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.tables import Row
from cmilc_hpc.notebook.arguments import in_uk_cmb, stokes_maps
from cmilc_hpc.notebook.fields import Field
from cmilc_hpc.notebook.tables import as_table, choose
from cmilc_hpc.pipeline.cleaning import failure
from cmilc_hpc.pipeline.driver import CleanedRealisation, Driver, Realisation
from cmilc_hpc.pipeline.inputs import shared_transforms
from cmilc_hpc.pipeline.maps import cleaned_maps
from cmilc_hpc.pipeline.masks import with_pairs
from cmilc_hpc.pipeline.setup import Components
from cmilc_hpc.results.findings import Findings
from cmilc_hpc.results.rows import Rows, table_columns
from cmilc_hpc.results.summary import COLUMNS, NUMBERS
from cmilc_hpc.results.verdict import whole_text
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra.bandpowers import Map
from cmilc_hpc.sphere.healpix import Healpix

if TYPE_CHECKING:
    from astropy.table import Table

# A notebook has one sky, and no files.
NEEDLESS = ("dataset", "realisation", "map")


@dataclass(frozen=True)
class Work:
    """The `config`, its `fields` and their `cleaned` skies, any lensing `template`, and the warnings not yet given."""

    config: Config
    fields: Mapping[str, Field]
    cleaned: Mapping[str, CleanedRealisation]
    template: Array | None
    notes: list[str]

    def warn(self, stacklevel: int) -> None:
        """Give the warnings so far."""
        notes, self.notes[:] = dict.fromkeys(self.notes), []
        for note in notes:
            warnings.warn(note, stacklevel=stacklevel + 1)

    @property
    def main(self) -> Field:
        """Return the main field."""
        return self.fields[self.config.fields[0]]

    def maps(self) -> dict[str, Components]:
        """Return the maps of the methods that failed in no field."""
        setup, stokes = self.main.setup, not isinstance(self.config.field, str)
        hits, driver = {name: field.hits for name, field in self.fields.items()}, Driver(self.fields)

        def pixels(key: str, component: str) -> Array:
            alm = {name: driver.alm(self.cleaned, Map(component, name, key)) for name in self.fields}
            maps = cleaned_maps(setup, cast(dict[str, Array], alm), hits, stokes=stokes)
            return maps if stokes else maps[0]

        return {
            method.name: {component: pixels(key, component) for component in setup.components}
            for key, method in setup.methods.items()
            if not self.failure(key)
        }

    def failure(self, key: str) -> str:
        """Return why a method failed in some field, or "" if it did not."""
        parts = (sky.scales[part] for sky in self.cleaned.values() for part in self.main.setup.parts_of(key))
        return next(filter(None, map(failure, parts)), "")

    def _with_template(self) -> Mapping[str, CleanedRealisation]:
        if self.template is None:
            return self.cleaned
        analysis, origin = self.main.setup.analysis, Origin("`lensing_template`", Healpix.of(self.template))
        templates = {"file": observe_template(self.template.astype(analysis.real), origin, analysis, self.main.hits)}
        sky = self.cleaned["B"]
        return {**self.cleaned, "B": replace(sky, realisation=replace(sky.realisation, lensing_templates=templates))}

    @cached_property
    def tables(self) -> dict[str, tuple[Sequence[str], Sequence[Row]]]:
        """Measure the spectra and fit r. Return each table's columns and rows."""
        setups = {name: field.setup for name, field in self.fields.items()}
        datasets = in_memory(setups, self.config, has_template=self.template is not None)
        masks = with_pairs(setups, {name: field.masks for name, field in self.fields.items()})
        self.main.masks = masks[self.config.fields[0]]
        results = dict(Driver(self.fields).measure(self._with_template(), self.main.setup.reported))
        rows = Rows(datasets, masks, Findings.of(self.main.screened))
        rows.add(0, results, curves=True, maps={})
        self.notes.extend(rows.warnings())
        filled = rows.tables()
        tables = {
            name.removesuffix(".csv"): (columns, list(filled.get(name, ())))
            for name, columns in table_columns(datasets.values()).items()
            if columns
        }
        blank = dict.fromkeys(COLUMNS, "") | dict.fromkeys(NUMBERS)  # As summary.csv is read back.
        return {"summary": (COLUMNS, [{**blank, **row} for row in rows.summary]), **tables}

    def table(self, name: str, stacklevel: int) -> tuple[Sequence[str], Sequence[Row]]:
        """Return one of the `tables`, and give any warnings that making them has brought."""
        table = self.tables[choose("table", name.removesuffix(".csv"), self.tables)]
        self.warn(stacklevel + 1)
        return table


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
            work = self._kept_work()
            summary = work.table("summary", stacklevel=2)[1]
            return whole_text(work.tables["result"][1] if "result" in work.tables else [], summary)
        except CmilcError:
            return repr(self)

    def _kept_work(self) -> Work:
        if self._work is None:
            raise CmilcError("this result holds no weights and no spectra. Use one that `separate` returned.")
        return self._work

    def _table(self, name: str) -> "Table":
        columns, rows = self._kept_work().table(name, stacklevel=3)
        return as_table([column for column in columns if column not in NEEDLESS], rows)

    @property
    def result(self) -> "Table":
        """The r to publish and its verdict, for each a_lens, as in result.csv. It needs `splits`, and `robust`."""
        return self._table("result")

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
        work, fields = self._kept_work(), {}
        for name, field in work.fields.items():
            cleaned, scales = work.cleaned[name].scales, field.setup.analysis.needlets.scales
            fields[name] = field.with_weights([{key: cleaned[key][scale] for key in cleaned} for scale in scales])
        transforms = shared_transforms(fields)

        def read(name: str) -> Realisation:
            setup, rows = fields[name].setup, fields[name].rows
            plain = in_uk_cmb("maps", maps, [setup.channels[key].band for key in rows], work.notes)
            values = stokes_maps("maps", plain, len(rows), name, self.field)
            if Healpix.of(values) != setup.pixels:
                raise CmilcError(f"`maps` must have the nside of those that gave the weights, {setup.pixels.nside}.")
            return fields[name].read_unchecked(values, transforms)

        other = Work(work.config, fields, Driver(fields).clean(read, work.main.setup.methods), None, work.notes)
        work.warn(stacklevel=2)
        return replace(self, maps=other.maps(), _work=other)


def result_of(work: Work) -> Separation:
    """Return what the user sees of some cleaned fields."""
    setup, asked = work.main.setup, work.config.field
    failed = {method.name: error for key, method in setup.methods.items() if (error := work.failure(key))}
    charts = {
        method.name: {
            f"{name}_{field}_{index}": scale.chart
            for field, sky in work.cleaned.items()
            for index, scale in enumerate(sky.scales[key])
            if scale.chart is not None
        }
        for key, method in setup.methods.items()
        if (name := traits_of(method).chart) and method.name not in failed
    }
    analysis, units = setup.analysis, {method.name: method.unit for method in setup.methods.values()}
    settings = analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks
    return Separation(
        work.maps(), asked if isinstance(asked, str) else tuple(asked), *settings, failed, units, charts, work
    )
