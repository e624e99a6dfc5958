"""What a run found for one dataset, read back from its files and averaged over the realisations."""

import csv
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from statistics import fmean
from typing import Any

import numpy as np

from cmilc_hpc.checks.sky import Inspection
from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.records import Record
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R, Likelihood
from cmilc_hpc.likelihood.joint import JointLikelihood
from cmilc_hpc.report import style
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import finished_methods, read_realisation
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_joint_likelihood, read_survey
from cmilc_hpc.results.summary import grouped
from cmilc_hpc.spectra.bandpowers import Spectra

CHECK_NUMBERS = ("r", "sigma_r", "chi2", "dof", "pte", "r_cleaner_half", "mask_shift", "method_shift")
NOISY_POWER_RATIO = 100


@dataclass(frozen=True)
class MethodResult:
    """One method's rows of the summary for one likelihood and a_lens, a row per realisation."""

    key: str
    rows: Sequence[Row]

    @property
    def name(self) -> str:
        """Return the method's name."""
        return self.rows[0]["method"]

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
        """Return how many realisations have a fit with a warning."""
        return sum(bool(row["note"]) and row["status"] != "failed" for row in self.rows)

    @property
    def suspect(self) -> bool:
        """Say whether most realisations are biased, or most have a warning."""
        return self.status == "biased" or self.warned > len(self.rows) / 2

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
        first = next(name for name, one in LIKELIHOODS.items() if one.forecast == self.likelihood.forecast)
        return (stem, title) if self.name == first else (f"{stem}_{self.name}", f"{title} ({self.name})")

    @property
    def constrained(self) -> list[MethodResult]:
        """Return the methods that measure r."""
        return [method for method in self.methods if method.constrained]

    @property
    def best(self) -> MethodResult | None:
        """Return the method of lowest delta_r or, for an estimate, the tightest of those that pass their checks.

        There delta_r holds the signal, so choosing by it would favour an estimate that scattered low.
        """
        if self.likelihood.forecast:
            return min(self.constrained, key=lambda one: one.mean("delta_r"), default=None)
        return min(self.constrained, key=lambda one: (one.suspect, one.mean("sigma_r")), default=None)


class DatasetResults:
    """Reads each part of a dataset's results when it is first asked for. Methods go by their safe keys."""

    def __init__(self, store: Store, dataset: Dataset, summary: Sequence[Row]) -> None:
        self.store, self.dataset = store, dataset
        self.names = {key: method.name for key, method in dataset.methods.items() if method.keeps_cmb}
        self.labels = style.labels_of(self.names)
        self.rows = [row for row in summary if row["dataset"] == dataset.name]
        sound = sorted({int(row["realisation"]) for row in self.rows if row["status"] != "failed" or row["map"]})
        # Where a figure has room for one realisation, it shows the first that did not fail.
        self.count, self.shown = len(sound), sound[0] if sound else dataset.numbers[0]
        self.keeps_maps = store.plan.keeps_maps(dataset, self.shown)
        # The sentences that end a caption, on the realisations that its figure shows.
        self.mean_note = f" Means over {self.count} realisations." * (self.count > 1)
        self.first_note = f" Realisation {self.shown}." * (dataset.realisations > 1)
        self.true_r = dataset.true_r
        self._folder = store.plan.outdir / dataset.folder

    def look(self, key: str, points: int = 1, **changes: Any) -> dict[str, Any]:
        """Return the label and the look of a method's curve, which are the same in every figure."""
        return style.curve_style(list(self.names).index(key), points, label=self.labels[key], **changes)

    def _by_method(self, rows: Sequence[Row]) -> dict[str, list[Row]]:
        groups = grouped(rows, "method")
        return {key: groups[name,] for key, name in self.names.items() if (name,) in groups}

    def under(self, name: str) -> list[Comparison]:
        """Return a likelihood at each a_lens. An estimate comes once, unless each level has a template of its own."""
        delensed = LIKELIHOODS[name].delenses and self.dataset.fit_settings.lensing_template == "simulated"
        by_level, found = LIKELIHOODS[name].forecast or delensed, []
        for (a_lens,), rows in grouped((row for row in self.rows if row["likelihood"] == name), "a_lens").items():
            methods = [MethodResult(key, block) for key, block in self._by_method(rows).items()]
            found.append(Comparison(name, a_lens if by_level else None, methods))
        return found if by_level else found[:1]

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Return those of every likelihood, in the page's order."""
        return [one for name in headlines_first() for one in self.under(name)]

    @cached_property
    def failures(self) -> dict[str, str]:
        """Return why each method that failed in any realisation did so."""
        failed = self._by_method([row for row in self.rows if row["status"] == "failed"])
        return {key: rows[0]["note"] for key, rows in failed.items()}

    @cached_property
    def bandpowers(self) -> dict[str, dict[str, Array]]:
        """Return the columns of bandpowers.csv as means over the realisations, by method."""
        path = self._folder / "bandpowers.csv"
        if not path.is_file():
            return {}
        sums: dict[str, Any] = {}
        counts: Counter[str] = Counter()
        # A large ensemble has a million rows, too many to hold as dicts.
        with path.open(encoding="utf-8", newline="") as stream:
            reader = csv.reader(stream)
            columns = next(reader)[2:]
            for (_, cell), lines in groupby(reader, key=lambda line: line[:2]):
                block = np.array([[float(text or "nan") for text in line[2:]] for line in lines])
                sums[cell] = sums.get(cell, 0) + block
                counts[cell] += 1
        # `write_table` puts an apostrophe before a name that looks like a formula.
        cells = {key: name if name in sums else f"'{name}" for key, name in self.names.items()}
        return {
            key: dict(zip(columns, sums[cell].T / counts[cell], strict=True))
            for key, cell in cells.items()
            if cell in sums
        }

    @property
    def theory(self) -> dict[str, Array]:
        """Return one method's bandpowers, for the columns that all share: the multipoles and the theory."""
        return next(iter(self.bandpowers.values()))

    @cached_property
    def usable(self) -> list[str]:
        """Return the methods that may set an axis or a colour scale: all but those that noise swamps."""
        if measured := {method.key for one in self.comparisons for method in one.constrained}:
            return [key for key in self.names if key in measured]
        power = {key: abs(float(np.median(columns["total"]))) for key, columns in self.bandpowers.items()}
        return [key for key in power if power[key] <= NOISY_POWER_RATIO * min(power.values())]

    @property
    def best(self) -> str | None:
        """Return the method to show where there is room for only one."""
        winners = [one.best.key for one in self.comparisons if one.best]
        return next(iter([*winners, *self.usable]), None)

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
        return {key: mine for key, rows in table.items() if (mine := [r for r in rows if r["realisation"] == shown])}

    def table(self, name: str, numbers: Sequence[str]) -> dict[str, list[Row]]:
        """Return by method the rows, if any, of one of the dataset's tables."""
        return self._by_method(read_table(path, numbers)) if (path := self._folder / name).is_file() else {}

    def joint_likelihood(self, comparison: Comparison, key: str) -> JointLikelihood:
        """Return the function that a method's fit of the first realisation saved."""
        return read_joint_likelihood(
            self.store.saved_path(comparison.name, Job("recombine", self.dataset.folder, self.shown, key)),
            comparison.a_lens,
        )

    @cached_property
    def first(self) -> Mapping[str, Spectra]:
        """Return the first realisation's results of the methods that did not fail, without their alm."""
        found = read_realisation(self.store, self.dataset, self.shown)
        return {key: spectra for key, spectra in found.items() if key in self.names and not spectra.error}

    def each_alm(self) -> Iterator[tuple[str, dict[str, Array]]]:
        """Yield the first realisation's alm by component, a method at a time so that memory stays low."""
        paths = finished_methods(self.store, self.dataset, self.shown)
        for key in self.first:
            with Record(paths[key]) as record:
                alm = record.group(f"{key}/alm")
            yield key, alm

    @cached_property
    def inspection(self) -> Inspection:
        """Return what the checks found in a dataset of files."""
        if self.dataset.sky:
            return Inspection()
        with self.store.open(Job("screen", self.dataset.folder)) as record:
            return read_survey(record).inspection

    def stored(self, rule: str, name: str) -> Array:
        """Return an array of the dataset's `mask` or `footprint` job."""
        job = Job(rule, self.dataset.folder)
        with self.store.open(job) as record:
            return record[name]
