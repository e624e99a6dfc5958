"""What a run found for one dataset, read back from its files and averaged over the realisations."""

import csv
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from cmilc_hpc.checks.sky import Inspection
from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.solvers import caveat_of
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R, Likelihood
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.report import style
from cmilc_hpc.report.traits import MARK, mark_of
from cmilc_hpc.report.views import Patch
from cmilc_hpc.results import fields
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods, read_realisation
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_level, read_screened
from cmilc_hpc.results.summary import grouped
from cmilc_hpc.spectra.bandpowers import Spectra

# A likelihood's table of checks is known by these columns.
CHECK_NUMBERS = ("r", "sigma_r", "chi2", "dof", "pte", "r_cleaner_half", "mask_shift", "method_shift")
# A convention: a map with this many times the quietest one's power would flatten the others on a shared axis.
NOISY_POWER_RATIO = 100


@dataclass(frozen=True)
class MethodResult:
    """One method's rows of the summary for one likelihood and a_lens, a row per realisation."""

    key: str
    rows: Sequence[Row]
    caveat: str = ""

    @property
    def name(self) -> str:
        """Return the method's name."""
        return self.rows[0]["method"]

    @property
    def title(self) -> str:
        """Return its name as the page gives it."""
        return self.name + MARK if self.caveat else self.name

    def values(self, column: str) -> Array:
        """Return a column over the realisations that have a fit."""
        return np.array([row[column] for row in self.rows if row[column] is not None])

    def mean(self, column: str) -> float:
        """Return a column's mean. The method must have a fit."""
        return fmean(self.values(column))

    def count(self, status: str) -> int:
        """Return how many realisations have a status."""
        return sum(row["status"] == status for row in self.rows)

    @property
    def warned(self) -> int:
        """Return how many realisations have a fit with a warning. The caveat, which opens each note, is none."""
        return sum(row["note"] not in ("", self.caveat) and row["status"] != "failed" for row in self.rows)

    @property
    def is_warned_of(self) -> bool:
        """Say whether most realisations have a warning."""
        return self.warned > len(self.rows) / 2

    @property
    def suspect(self) -> bool:
        """Say whether most realisations are biased, or most have a warning."""
        return self.status == "biased" or self.is_warned_of

    @cached_property
    def status(self) -> str:
        """Return the status of all realisations together: `biased` if most of them are."""
        fitted = len(self.values("r"))
        if not fitted:
            return "failed"
        if self.mean("sigma_r") > UNCONSTRAINED_SIGMA_R:
            return "unconstrained"
        return "biased" if self.count("biased") > fitted / 2 else "ok"

    @property
    def constrained(self) -> bool:
        """Say whether the method measures r at all."""
        return self.status in ("ok", "biased")

    def as_row(self) -> dict[str, Any]:
        """Return the means, the scatter of r and the counts, for a table."""
        row = {name: self.rows[0][name] for name in ("method", "likelihood")}
        row["a_lens"] = None
        for name in ("r", "sigma_r", "delta_r", "upper_95"):
            row[name] = None if self.status == "failed" else self.mean(name)
        r = self.values("r")
        row |= {"r_scatter": float(r.std(ddof=1)) if len(r) > 1 else None, "status": self.status}
        return row | {"realisations": len(self.rows), "biased": self.count("biased"), "failed": self.count("failed")}


@dataclass(frozen=True)
class Comparison:
    """All methods under one likelihood of `LIKELIHOODS`. `a_lens` is None if the levels are all alike."""

    name: str
    a_lens: float | None
    methods: Sequence[MethodResult]

    @property
    def likelihood(self) -> type[Likelihood]:
        """Return the likelihood's class."""
        return LIKELIHOODS[self.name]

    @property
    def title(self) -> str:
        """Return a heading."""
        return self.likelihood.title + (f", a_lens = {self.a_lens:g}" if self.a_lens is not None else "")

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each method."""
        best = self.best
        return [method.as_row() | {"a_lens": self.a_lens, "best": int(method is best)} for method in self.methods]

    def naming(self, stem: str, title: str) -> tuple[str, str]:
        """Return a figure's name and title. Only the table's first forecast and first estimate get no suffix."""
        first = next(
            name for name, likelihood in LIKELIHOODS.items() if likelihood.forecast == self.likelihood.forecast
        )
        return (stem, title) if self.name == first else (f"{stem}_{self.name}", f"{title} ({self.name})")

    @property
    def constrained(self) -> list[MethodResult]:
        """Return the methods that measure r."""
        return [method for method in self.methods if method.constrained]

    @property
    def passed_over(self) -> list[MethodResult]:
        """Return the methods that measure r but have a caveat. They can be the best only if there is no other."""
        marked = [method for method in self.constrained if method.caveat]
        return marked if len(marked) < len(self.constrained) else []

    @property
    def best(self) -> MethodResult | None:
        """Return the method of lowest delta_r or, for an estimate, the tightest of those that have no warning.

        There delta_r holds the signal, so choosing by it would favour an estimate that scattered low. Nor may the true
        r choose, as real data have none.
        """
        passed_over = {method.key for method in self.passed_over}
        rivals = [method for method in self.constrained if method.key not in passed_over]
        if self.likelihood.forecast:
            return min(rivals, key=lambda method: method.mean("delta_r"), default=None)
        return min(rivals, key=lambda method: (method.is_warned_of, method.mean("sigma_r")), default=None)


class DatasetResults:
    """Reads each part of a dataset's results when it is first asked for. Methods go by their safe keys.

    It has the methods that keep the CMB, and its `others` has the rest. A method's `names` are for the CSV files, its
    `titles` for the page and its `labels` for the figures.
    """

    def __init__(self, store: Store, dataset: Dataset, summary: Sequence[Row], *, of_cmb: bool = True) -> None:
        self.store, self.dataset, self._summary = store, dataset, summary
        self.fields = store.plan.fields[dataset.folder]
        methods = {key: method for key, method in dataset.methods.items() if method.keeps_cmb == of_cmb}
        self.names = {key: method.name for key, method in methods.items()}
        self.titles = {key: method.name + mark_of(method) for key, method in methods.items()}
        self.labels = {key: label + mark_of(methods[key]) for key, label in style.labels_of(self.names).items()}
        own_names = set(self.names.values())
        self.rows = [row for row in summary if row["dataset"] == dataset.name and row["method"] in own_names]
        succeeded = sorted({int(row["realisation"]) for row in self.rows if row["status"] != "failed" or row["map"]})
        # Where a figure has room for one realisation, it shows the first that did not fail.
        self.count, self.shown = len(succeeded), succeeded[0] if succeeded else dataset.numbers[0]
        self.keeps_maps = store.plan.keeps_maps(dataset, self.shown)
        # The sentences that end a caption, on the realisations that its figure shows.
        self.mean_note = f" Means over {self.count} realisations." if self.count > 1 else ""
        self.first_note = f" Realisation {self.shown}." if dataset.realisations > 1 else ""
        self.true_r = dataset.true_r
        self._folder = store.plan.outdir / dataset.folder

    @cached_property
    def others(self) -> "DatasetResults":
        """Return the results of the methods that do not keep the CMB."""
        return DatasetResults(self.store, self.dataset, self._summary, of_cmb=False)

    def look(self, key: str, points: int = 1, **changes: Any) -> dict[str, Any]:
        """Return the label and the look of a method's curve, which are the same in every figure."""
        return style.curve_style(list(self.names).index(key), points, label=self.labels[key], **changes)

    def _by_method(self, rows: Sequence[Row]) -> dict[str, list[Row]]:
        groups = grouped(rows, "method")
        return {key: groups[name,] for key, name in self.names.items() if (name,) in groups}

    def under(self, name: str) -> list[Comparison]:
        """Return a likelihood at each a_lens. An estimate comes once, unless each level has a template of its own."""
        if self.store.plan.blind:
            return []
        delensed = LIKELIHOODS[name].delenses and self.dataset.fit_settings.lensing_template == "simulated"
        by_level, levels = LIKELIHOODS[name].forecast or delensed, []
        for (a_lens,), rows in grouped((row for row in self.rows if row["likelihood"] == name), "a_lens").items():
            methods = [
                MethodResult(key, method_rows, caveat_of(self.dataset.methods[key]))
                for key, method_rows in self._by_method(rows).items()
            ]
            levels.append(Comparison(name, a_lens if by_level else None, methods))
        return levels if by_level else levels[:1]

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Return those of every likelihood, in the page's order."""
        return [comparison for name in headlines_first() for comparison in self.under(name)]

    @cached_property
    def failures(self) -> dict[str, str]:
        """Return why each method that failed in any realisation did so."""
        failed = self._by_method([row for row in self.rows if row["status"] == "failed"])
        return {key: rows[0]["note"] for key, rows in failed.items()}

    def _means(self, file: str, *parts: str) -> dict[tuple[str, ...], dict[str, Array]]:
        """Return a table's columns as means over the realisations, by the method's key and the columns `parts`."""
        if not self.names or not (path := self._folder / file).is_file():
            return {}
        sums: dict[tuple[str, ...], Any] = {}
        counts: Counter[tuple[str, ...]] = Counter()
        # `write_table` puts an apostrophe before a name that looks like a formula.
        keys = {f"'{name}": key for key, name in self.names.items()} | {name: key for key, name in self.names.items()}
        start = 2 + len(parts)
        # A large ensemble has a million rows, too many to hold as dicts.
        with path.open(encoding="utf-8", newline="") as stream:
            reader = csv.reader(stream)
            columns = next(reader)[start:]
            for (_, cell, *rest), lines in groupby(reader, key=lambda line: line[:start]):
                if cell in keys:
                    block = np.array([[float(text or "nan") for text in line[start:]] for line in lines])
                    group = (keys[cell], *rest)
                    sums[group] = sums.get(group, 0) + block
                    counts[group] += 1
        ordered = sorted(sums, key=lambda group: list(self.names).index(group[0]))
        return {group: dict(zip(columns, sums[group].T / counts[group], strict=True)) for group in ordered}

    @cached_property
    def bandpowers(self) -> dict[str, dict[str, Array]]:
        """Return the columns of bandpowers.csv as means over the realisations, by method."""
        return {key: columns for (key,), columns in self._means("bandpowers.csv").items()}

    @cached_property
    def spectra(self) -> dict[str, dict[str, dict[str, Array]]]:
        """Return the mean bandpowers of every auto- and cross-spectrum, by method and then by a name such as TE."""
        if not self.dataset.stokes:
            return {key: {2 * self.dataset.analysis.field: columns} for key, columns in self.bandpowers.items()}
        by_method: dict[str, dict[str, dict[str, Array]]] = {}
        for (key, pair), columns in self._means(fields.TABLE, "spectrum").items():
            by_method.setdefault(key, {})[pair] = columns
        return by_method

    @property
    def theory(self) -> dict[str, Array]:
        """Return one method's bandpowers, for the columns that all share: the multipoles and the theory."""
        return next(iter(self.bandpowers.values()))

    @cached_property
    def usable(self) -> list[str]:
        """Return the methods that may set an axis or a colour scale: all but those that noise swamps."""
        if measured := {method.key for comparison in self.comparisons for method in comparison.constrained}:
            return [key for key in self.names if key in measured]
        power = {key: abs(float(np.median(columns["total"]))) for key, columns in self.bandpowers.items()}
        return [key for key in power if power[key] <= NOISY_POWER_RATIO * min(power.values())]

    @property
    def best_shown(self) -> str:
        """Return the method of `first` to show where there is room for only one."""
        winners = [comparison.best.key for comparison in self.comparisons if comparison.best]
        keys = (key for key in (*winners, *self.usable, *self.first) if key in self.first)
        return min(keys, key=lambda key: bool(caveat_of(self.dataset.methods[key])))

    def own_table(self, comparison: Comparison, numbers: Sequence[str]) -> dict[str, list[Row]]:
        """Return by method the rows, if any, of the likelihood's table that has the columns `numbers`.

        A table with no column of a_lens describes the first level.
        """
        first = self.dataset.fit_settings.a_lens[0]
        for name, columns in comparison.likelihood.files.items():
            if set(numbers) <= set(columns) and (self._folder / name).is_file():
                rows = read_table(self._folder / name, [*numbers, *{"a_lens"} & {*columns}])
                level = first if comparison.a_lens is None else comparison.a_lens
                return self._by_method([row for row in rows if row.get("a_lens", first) == level])
        return {}

    def first_rows(self, comparison: Comparison, numbers: Sequence[str]) -> dict[str, list[Row]]:
        """Return those rows of `own_table` that are of the realisation that is shown."""
        table, shown = self.own_table(comparison, numbers), str(self.shown)
        of_shown = {key: [row for row in rows if row["realisation"] == shown] for key, rows in table.items()}
        return {key: rows for key, rows in of_shown.items() if rows}

    def table(self, name: str, numbers: Sequence[str]) -> dict[str, list[Row]]:
        """Return by method the rows, if any, of one of the dataset's tables."""
        return self._by_method(read_table(path, numbers)) if (path := self._folder / name).is_file() else {}

    def joint_likelihood(self, comparison: Comparison, key: str) -> JointLikelihood:
        """Return the function that a method's fit of the first realisation saved."""
        path = self.store.saved_path(comparison.name, Job("recombine", self.dataset.folder, self.shown, key))
        return JointLikelihood(**read_level(path, comparison.a_lens, "cross", place=str(path)))

    @cached_property
    def first(self) -> Mapping[str, Spectra]:
        """Return the first realisation's results of the methods that did not fail, without their alm."""
        by_method = read_realisation(self.store, self.dataset, self.shown) if self.names else {}
        return {key: spectra for key, spectra in by_method.items() if key in self.names and not spectra.error}

    @cached_property
    def _paths(self) -> dict[str, Path]:
        return finished_methods(self.store, self.dataset, self.shown)

    def of_each_field(self, key: str, name: str) -> dict[str, Array]:
        """Return by field one of a method's arrays of the sky in the first realisation, such as `alm/total`."""
        with Record(self._paths[key]) as record:
            return {field: record[f"{key}/{dataset.group}{name}"] for field, dataset in self.fields.items()}

    @property
    def local_pivots(self) -> dict[str, Array]:
        """Return by name the parameters that the first method with local pivots fitted in the first realisation."""
        for key, path in self._paths.items():
            with Record(path) as record:
                if f"{key}/pivots" in record:
                    return record.group(f"{key}/pivots")
        return {}

    def each_alm(self) -> Iterator[tuple[str, dict[str, Array]]]:
        """Yield the first realisation's alm by component, a method at a time so that memory stays low."""
        for key in self.first:
            with Record(self._paths[key]) as record:
                alm = record.group(f"{key}/alm")
            yield key, alm

    @cached_property
    def inspections(self) -> dict[str, Inspection]:
        """Return what the checks found in each field of a dataset of files."""
        if self.dataset.sky:
            return {}
        with self.store.open(Job("screen", self.dataset.folder)) as record:
            return {
                field: read_screened(record.within(dataset.group)).inspection for field, dataset in self.fields.items()
            }

    @cached_property
    def hits(self) -> Array | None:
        """Return the hit map, if there is a footprint."""
        return self.stored("footprint", "hits") if self.dataset.has_footprint else None

    @cached_property
    def patch(self) -> Patch | None:
        """Return the part of the sky that the pictures show, unless that is all of it."""
        return Patch.of(self.hits)

    def stored(self, rule: str, name: str) -> Array:
        """Return an array of the dataset's `mask` or `footprint` job."""
        job = Job(rule, self.dataset.folder)
        with self.store.open(job) as record:
            return record[name]
