"""The tables of a blind report: each method's error, and the tests of its fits."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from cmilc_hpc.likelihood import headlines_first
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.wording import GOODNESS, Table, counted_warnings, failures, goodness, scientific
from cmilc_hpc.results.summary import grouped

SHIFTS = {"mask_shift": "Shift with the mask", "method_shift": "Shift with the method"}
FIT_TABLES = {"marginal": "marginal.csv", "data": "diagnostics.csv", "simulated": "simulated.csv"}


def answers(everything: Sequence[DatasetResults]) -> Iterator[Table]:
    """Yield for each dataset the error of every method, under each likelihood, at the first a_lens."""
    for results in everything:
        a_lens = results.store.plan.a_lens[0]
        fitted = (row for row in results.rows if row["a_lens"] == a_lens and row["sigma_r"] is not None)
        fits = grouped(fitted, "method", "likelihood")
        if names := [name for name in headlines_first() if any(name == likelihood for _, likelihood in fits)]:
            errors = {key: scientific(fmean(row["sigma_r"] for row in rows)) for key, rows in fits.items()}
            cells = [
                [results.titles[key], *(errors.get((method, name), "") for name in names)]
                for key, method in results.names.items()
            ]
            title = f"{results.dataset.name}: σ(r) under each likelihood, at a_lens = {a_lens:g}."
            yield Table(title, ["Method", *names], cells)


def notices(results: DatasetResults) -> Iterator[Table]:
    """Yield the methods that failed, and the tests of each likelihood's fits."""
    yield from failures(results)
    first = results.store.plan.a_lens[0]
    for likelihood, file in FIT_TABLES.items():
        shifts, rows = SHIFTS if likelihood == "data" else {}, []
        for key, fits in results.table(file, ["a_lens", "chi2", "dof", "pte", *shifts]).items():
            if fits := [row for row in fits if row.get("a_lens", first) == first]:
                sizes = ([row[name] for row in fits if row[name] is not None] for name in shifts)
                cells = [f"{fmean(sigmas):z.1f}σ" if sigmas else "not run" for sigmas in sizes]
                rows.append([results.titles[key], *goodness(fits), *cells, counted_warnings(fits)])
        if rows:
            yield Table(
                f"Checks of the likelihood “{likelihood}”", ["Method", *GOODNESS, *shifts.values(), "Warnings"], rows
            )
