"""The variations of a dataset side by side: variations.csv, and the one estimate of r by which they are compared."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.ilc.solvers import caveat_of
from cmilc_hpc.io.tables import Row, write_table
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.likelihood.robust import BY_MARGINAL
from cmilc_hpc.results import verdict
from cmilc_hpc.results.summary import aligned, estimate_cell, grouped

TABLE = "variations.csv"


def as_text(value: Any) -> str:
    """Return a value of `vary` as a config could spell it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def write_variations(plan: Plan) -> None:
    """Write the table that says what each variation is."""
    rows = [
        {"dataset": name, "variation_of": variation.grid}
        | {key: value if type(value) in (int, float) else as_text(value) for key, value in variation.values.items()}
        for name, variation in plan.variations.items()
    ]
    write_table(plan.outdir / TABLE, list({column: None for row in rows for column in row}), rows)


def own_warnings(plan: Plan, dataset: Dataset, warnings: Iterable[str]) -> list[str]:
    """Return a dataset's warnings under its own name. One from a shared job names the variation that ran it."""
    prefixes = [f"dataset {other.name}: " for other in plan.grid_of(dataset)]
    return [
        next((dataset.named([line.removeprefix(prefix)])[0] for prefix in prefixes if line.startswith(prefix)), line)
        for line in warnings
    ]


@dataclass(frozen=True)
class Outcome:
    """One variation: its `values`, its `rows` of the summary that are compared, and a `remark`."""

    name: str
    values: dict[str, Any]
    rows: Sequence[Row]
    true_r: float | None
    remark: str

    def mean(self, column: str) -> float:
        """Return a column's mean over the realisations, or NaN if none has it."""
        known = [row[column] for row in self.rows if row[column] is not None]
        return fmean(known) if known else math.nan


@dataclass(frozen=True)
class Grid:
    """The variations of one dataset, under one `method`, `likelihood` and `a_lens`. With no r, the first two are "".

    `a_lens` acts on a measured r only if the maps are `delensed` with a template.
    """

    name: str
    folder: str
    method: str
    likelihood: str
    a_lens: float
    outcomes: Sequence[Outcome]
    delensed: bool

    @property
    def keys(self) -> list[str]:
        """Return what is varied."""
        return list(self.outcomes[0].values)

    @property
    def is_forecast(self) -> bool:
        """Say whether r is the bias of the residual foregrounds, and not an estimate."""
        return bool(self.likelihood) and LIKELIHOODS[self.likelihood].forecast

    @property
    def title(self) -> str:
        """Return what is compared."""
        if not self.likelihood:
            return "cleaned maps, with no fit of r"
        level = f"at a_lens {self.a_lens:g}" if self.delensed or self.is_forecast else "with no delensing"
        if self.method == ROBUST:
            return f"r by the method robust, {level}"
        return f"{LIKELIHOODS[self.likelihood].title}, by {self.method} {level}"

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header, and a row of text for each variation."""
        header = [*self.keys, "r +- sigma_r, in 1e-3", "verdict" if self.method == ROBUST else "its own best method"]
        return header, [
            [*map(as_text, outcome.values.values()), estimate_cell(outcome.rows), outcome.remark]
            for outcome in self.outcomes
        ]

    def footnote(self) -> str:
        """Return what the table's stars mean, if it has any."""
        _, rows = self.table()
        return "* biased by 2 sigma or more" * any(" *" in cell for row in rows for cell in row[-2:])


def _badness(rows: Sequence[Row]) -> tuple[bool, float]:
    """Return what ranks methods: delta_r of a forecast. Of an estimate it is sigma_r, among those with no warning."""
    fitted = [row for row in rows if row["sigma_r"] is not None]
    if not fitted:
        return True, math.inf
    if LIKELIHOODS[fitted[0]["likelihood"]].forecast:
        return False, fmean(row["delta_r"] or row["sigma_r"] for row in fitted)
    return sum(bool(row["note"]) for row in fitted) > len(fitted) / 2, fmean(row["sigma_r"] for row in fitted)


def _best(rows: Iterable[Row]) -> str:
    """Return the best of the methods that give r in the most variations."""
    by_method = grouped((row for row in rows if row["sigma_r"] is not None), "method")
    ranks = {name: (-len(grouped(own, "dataset")), _badness(own)) for (name,), own in by_method.items()}
    return min(ranks, key=ranks.__getitem__, default="")


def _grid(plan: Plan, name: str, folder: str, summary: Sequence[Row], result: Sequence[Row]) -> Grid:
    """Compare by `robust`, or else by a forecast, which does not scatter, or else by the first likelihood."""
    datasets, a_lens = plan.grids[name], plan.a_lens[0]
    names = {dataset.name for dataset in datasets}
    caveated = {method.name for dataset in datasets for method in dataset.methods.values() if caveat_of(method)}
    rows = [row for row in summary if row["dataset"] in names and row["a_lens"] == a_lens and row["likelihood"]]
    rows = [row for row in rows if row["method"] not in caveated] or rows
    by_likelihood = {likelihood: own for (likelihood,), own in grouped(rows, "likelihood").items()}
    likelihood = min(
        (known for known in headlines_first() if known in by_likelihood),
        key=lambda known: (
            -len(grouped(by_likelihood[known], "dataset")),
            known != ROBUST,
            not LIKELIHOODS[known].forecast,
        ),
        default="",
    )
    by_dataset = grouped(by_likelihood.get(likelihood, ()), "dataset")
    method, outcomes = _best(by_likelihood.get(likelihood, ())), []
    verdicts = grouped(result, "dataset", "a_lens")
    for dataset in datasets:
        own = by_dataset.get((dataset.name,), [])
        if likelihood == ROBUST:
            remark = verdict.count_verdicts(verdicts.get((dataset.name, a_lens), ()))
            if by_nilc := sum(BY_MARGINAL in row["note"] for row in own):
                how_many = f"{by_nilc} " if by_nilc < len(own) else ""
                remark += f" ({how_many}by NILC's marginal fit)"
        else:
            best = _best(own)
            remark = best if best in (method, "") else f"{best}: {estimate_cell(grouped(own, 'method')[best,])}"
        compared = [row for row in own if row["method"] == method]
        outcomes.append(Outcome(dataset.name, plan.variations[dataset.name].values, compared, dataset.true_r, remark))
    delensed = any(dataset.fit_settings.lensing_template for dataset in datasets)
    return Grid(name, folder, method, likelihood if method else "", a_lens, outcomes, delensed)


def compare(plan: Plan, summary: Sequence[Row]) -> Iterator[Grid]:
    """Yield each dataset that has a `vary`."""
    result = verdict.read_result(plan.outdir / verdict.TABLE) if plan.has_result and plan.grids else []
    for name, folder in zip(plan.grids, file_names(plan.grids), strict=True):
        yield _grid(plan, name, folder, summary, result)


def lines(plan: Plan, summary: Sequence[Row]) -> Iterator[str]:
    """Yield the tables with which a run ends."""
    for grid in compare(plan, summary):
        header, rows = grid.table()
        columns = [[heading, *aligned(cells)] for heading, cells in zip(header, zip(*rows, strict=True), strict=True)]
        widths = [max(map(len, column)) for column in columns]
        yield from ("", f"{grid.name}: {grid.title}")
        yield from ("  " + "   ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*columns, strict=True))
        if footnote := grid.footnote():
            yield f"  {footnote}"
