"""The table of results: its columns, its statuses, and the short form that ends a run."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R

NUMBERS = ("a_lens", "r", "sigma_r", "delta_r", "upper_95")
COLUMNS = ("dataset", "realisation", "method", "a_lens", "likelihood", *NUMBERS[1:], "status", "map", "note")
INCOMPLETE = "incomplete"
UNFINISHED = "a job that this needs did not finish"


def status(r: float, sigma_r: float, truth: float | None) -> str:
    """Return the status of a fit. Without a `truth`, no r is called biased."""
    if sigma_r > UNCONSTRAINED_SIGMA_R:
        return "unconstrained"
    return "biased" if truth is not None and abs(r - truth) >= 2 * sigma_r else "ok"


def read_summary(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a summary, with its numbers as floats or None."""
    return read_table(path, NUMBERS)


def grouped(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows by their values in `columns`, in the order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def _cell(rows: Sequence[Row]) -> str:
    fitted = [row for row in rows if row["r"] is not None]
    if not fitted:
        return rows[0]["status"]
    r, sigma_r = (fmean(row[name] for row in fitted) for name in ("r", "sigma_r"))
    if sigma_r > UNCONSTRAINED_SIGMA_R:
        return "unconstrained"
    biased = sum(row["status"] == "biased" for row in fitted) > len(fitted) / 2
    return f"{1e3 * r:.3f} +- {1e3 * sigma_r:.3f}{' *' if biased else ''}"


def _remarks(rows: Sequence[Row], count: int) -> str:
    """Return the rows' notes, each with the number of the `count` realisations that have it."""
    notes = {note: len(grouped(mine, "realisation")) for (note,), mine in grouped(rows, "note").items() if note}
    return "; ".join(note if count == 1 else f"{note} (in {times} of {count})" for note, times in notes.items())


def short_table(rows: Sequence[Row]) -> str:
    """Return r ± sigma_r of each method and a_lens as text, averaged over the realisations."""
    lines = []
    for (dataset, likelihood), block in grouped(rows, "dataset", "likelihood").items():
        count = len(grouped(block, "realisation"))
        title = LIKELIHOODS[likelihood].title if likelihood else "cleaned maps"
        by_level = likelihood and LIKELIHOODS[likelihood].forecast
        units = ", in units of 1e-3" if likelihood else ""
        lines += ["", f"{dataset}: {title}{units}{f', mean of {count} realisations' if count > 1 else ''}"]
        levels = [level for (level,) in grouped(block, "a_lens")][: None if by_level else 1]
        table = [["method", *(f"a_lens {level:g}" if by_level else "" for level in levels), ""]]
        for (method,), mine in grouped(block, "method").items():
            cells = [_cell([row for row in mine if row["a_lens"] == level]) for level in levels]
            table.append([method, *cells, _remarks(mine, count) or ("" if likelihood else mine[0]["map"])])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["  " + "   ".join(map(str.ljust, line, widths)).rstrip() for line in table]
    if any(" *" in line for line in lines):
        lines.append("  * biased by 2 sigma or more")
    return "\n".join(lines)
