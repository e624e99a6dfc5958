"""The table of results: its columns, its statuses, and the short form that ends a run."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R

NUMBERS = ("a_lens", "r", "sigma_r", "delta_r", "upper_95")
COLUMNS = ("dataset", "realisation", "method", "a_lens", "likelihood", *NUMBERS[1:], "status", "map", "note")
# Planck's temperature spectrum puts r below about 0.2. This leaves room for simulations of that.
LARGEST_R, IMPOSSIBLE_SIGMAS = 0.3, 5
IMPOSSIBLE = "no sky has this r, so check the inputs"
SMALL_PATCH = "the patch is too small for the bins, so sigma_r does not hold"
INCOMPLETE = "incomplete"
BAD_FILES = "its files: "
UNFINISHED = "a job that this needs did not finish"


def is_impossible(r: float, sigma_r: float) -> bool:
    """Say whether an estimate is far below 0, or clearly above what the CMB's temperature alone allows."""
    return r < -IMPOSSIBLE_SIGMAS * sigma_r or r - 2 * sigma_r > LARGEST_R


def status(r: float, sigma_r: float, truth: float | None) -> str:
    """Return the status of a fit. Without a `truth`, only an impossible r is called biased."""
    if sigma_r > UNCONSTRAINED_SIGMA_R:
        return "unconstrained"
    return "biased" if (is_impossible(r, sigma_r) if truth is None else abs(r - truth) >= 2 * sigma_r) else "ok"


def read_summary(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a summary, with its numbers as floats or None."""
    return read_table(path, NUMBERS)


def grouped(rows: Iterable[Row], *columns: str) -> dict[tuple[Any, ...], list[Row]]:
    """Return the rows by their values in `columns`, in the order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    return groups


def estimate_cell(rows: Sequence[Row]) -> str:
    """Return the mean r and sigma_r of some rows as text, in units of 1e-3, with a star if most are biased."""
    fitted = [row for row in rows if row["sigma_r"] is not None]
    if not fitted:
        return rows[0]["status"] if rows else ""
    if (sigma_r := fmean(row["sigma_r"] for row in fitted)) > UNCONSTRAINED_SIGMA_R:
        return "unconstrained"
    if fitted[0]["r"] is None:
        return f"blind +- {1e3 * sigma_r:.3f}"
    r = fmean(row["r"] for row in fitted)
    biased = sum(row["status"] == "biased" for row in fitted) > len(fitted) / 2
    return f"{1e3 * r:.3f} +- {1e3 * sigma_r:.3f}{' *' if biased else ''}"


def aligned(cells: Sequence[str]) -> list[str]:
    """Pad a column's numbers, so that their decimal points stand under one another."""
    width = max(cell.find(" +- ") for cell in cells)
    return [" " * (width - cell.find(" +- ")) + cell if " +- " in cell else cell for cell in cells]


def _remarks(rows: Sequence[Row], count: int) -> str:
    """Return the rows' remarks, each with the number of the `count` realisations that have it."""
    seen: dict[str, set[str]] = {}
    for row in rows:
        # A fit's note is a list of remarks, and a failure's is one message.
        for remark in filter(None, [row["note"]] if row["sigma_r"] is None else row["note"].split("; ")):
            seen.setdefault(remark, set()).add(row["realisation"])
    return "; ".join(f"{remark} (in {len(seen[remark])} of {count})" if count > 1 else remark for remark in seen)


def _block(title: str, rows: Sequence[Row], columns: Mapping[str, Sequence[Row]]) -> list[str]:
    """Return a line for each method, with a cell for each of the `columns`' rows, and then the notes."""
    every = len(grouped(rows, "realisation"))
    # The run lists the realisations with bad files once, at its end.
    rows = [row for row in rows if not row["note"].startswith(BAD_FILES)] or rows
    count, table = len(grouped(rows, "realisation")), [["method", *columns, ""]]
    fitted = bool(rows[0]["likelihood"])
    for (method,), of_method in grouped(rows, "method").items():
        cells = [estimate_cell([row for row in column if row["method"] == method]) for column in columns.values()]
        notes = {name: _remarks(fits, count) for (name,), fits in grouped(of_method, "likelihood").items()}
        named = len(set(notes.values())) > 1
        remarks = dict.fromkeys(f"{name}: {note}" if named else note for name, note in notes.items() if note)
        table.append([method, *cells, ". ".join(remarks) or ("" if fitted else of_method[0]["map"])])
    names, *numbers, ends = zip(*table, strict=True)
    shown = [names, *map(aligned, numbers), ends]
    widths = [max(map(len, column)) for column in shown]
    if fitted:
        title += ", in units of 1e-3"
    if count > 1:
        title += f", mean of {count} realisations"
    if count < every:
        title += f", without {every - count} that failed"
    return ["", title, *("  " + "   ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*shown, strict=True))]


def _blocks(dataset: str, rows: Sequence[Row]) -> Iterator[list[str]]:
    """Yield a dataset's tables. The other estimates of r stand beside a headline, with a table for each real level."""
    by_likelihood = {name: fits for (name,), fits in grouped(rows, "likelihood").items()}
    if "" in by_likelihood:
        yield _block(f"{dataset}: cleaned maps", by_likelihood[""], {"": by_likelihood[""]})
    names = [name for name in headlines_first() if name in by_likelihood]
    while names:
        first = LIKELIHOODS[names[0]]
        shown = [name for name in names if name == names[0] or (first.headline and not LIKELIHOODS[name].forecast)]
        names = [name for name in names if name not in shown]
        levels = grouped((row for name in shown for row in by_likelihood[name]), "a_lens")
        if first.forecast:
            columns = {f"a_lens {level:g}": at_level for (level,), at_level in levels.items()}
            yield _block(f"{dataset}: {first.title}", by_likelihood[shown[0]], columns)
            continue
        delensed = len({tuple(row["sigma_r"] for row in at_level) for at_level in levels.values()}) > 1
        for (level,), at_level in list(levels.items())[: None if delensed else 1]:
            columns = {
                name if len(shown) > 1 else "": fits for (name,), fits in grouped(at_level, "likelihood").items()
            }
            title = f"{dataset}: {first.title if len(shown) == 1 else 'r from the data'}"
            yield _block(f"{title} at a_lens {level:g}" if delensed else title, at_level, columns)


def short_table(rows: Sequence[Row]) -> str:
    """Return r ± sigma_r of each method and a_lens as text, averaged over the realisations.

    `robust` is left to `verdict.result_lines`.
    """
    rows = [row for row in rows if row["likelihood"] != ROBUST]
    blocks = (block for (dataset,), group in grouped(rows, "dataset").items() for block in _blocks(dataset, group))
    lines = [line for block in blocks for line in block]
    if any(" *" in line for line in lines):
        lines.append("  * biased by 2 sigma or more")
    return "\n".join(lines)
