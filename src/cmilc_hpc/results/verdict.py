"""The result: the r of the method `robust`, its verdict, and the line that says both."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood.base import Fit, Test
from cmilc_hpc.results.summary import grouped, short_table

TABLE = "result.csv"
NUMBERS = ("a_lens", "r", "sigma_r", "upper_95")
COLUMNS = ("dataset", "realisation", *NUMBERS, "verdict", "note", "tested")
# A convention of the field.
DETECTION_SIGMAS = 3.0


def result_cells(fit: Fit | None, note: str, tests: Sequence[Test]) -> dict[str, Any]:
    """Return the cells of one row. Nothing here knows the true sky. With no `fit`, the `note` says why."""
    if fit is None:
        return dict.fromkeys(NUMBERS[1:]) | {"verdict": "untrusted", "note": note, "tested": ""}
    failed = [f"failed: {test}" for test in tests if test.passed is False]
    verdict = "untrusted" if failed else "detection" if fit.r >= DETECTION_SIGMAS * fit.sigma_r else "limit"
    numbers = {"r": fit.r, "sigma_r": fit.sigma_r, "upper_95": fit.upper_95, "sigma_r_at_zero": fit.sigma_r_at_zero}
    words = {"note": "; ".join(filter(None, [*failed, note])), "tested": "; ".join(map(str, tests))}
    return numbers | {"verdict": verdict} | words


def read_result(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a result.csv, or none if there is no such file."""
    return read_table(path, NUMBERS) if path.is_file() else []


def count_verdicts(rows: Sequence[Row]) -> str:
    """Return the verdict of one sky, or how many of several have each."""
    counts = Counter(row["verdict"] for row in rows)
    return ", ".join(f"{verdict} in {count}" if len(rows) > 1 else verdict for verdict, count in counts.items())


def _estimate(rows: Sequence[Row]) -> str:
    if rows[0]["r"] is None:
        return f"(blind +- {1e3 * fmean(row['sigma_r'] for row in rows):.2f})e-3"
    r, sigma_r = (1e3 * fmean(row[name] for row in rows) for name in ("r", "sigma_r"))
    return f"({r:z.2f} +- {sigma_r:.2f})e-3"


def _of_one_sky(row: Row) -> str:
    limit = f", r < {1e3 * row['upper_95']:.2f}e-3 at 95%" if row["verdict"] != "detection" and row["upper_95"] else ""
    note = f" ({row['note']})" if row["note"] else ""
    return f"r = {_estimate([row])}{limit}. Verdict: {row['verdict']}{note}. Tested: {row['tested']}."


def _of_several(rows: Sequence[Row], fitted: Sequence[Row]) -> str:
    verdicts = count_verdicts(rows)
    if mildest_note := min((row["note"] for row in fitted), key=len):
        verdicts += f" ({mildest_note})"
    subjects = "; ".join(test.partition(" (")[0] for test in fitted[0]["tested"].split("; ") if "(not run" not in test)
    return (
        f"r = {_estimate(fitted)}, as the mean of {len(fitted)} realisations. Verdict: {verdicts}. Tested: {subjects}."
    )


def result_lines(result: Sequence[Row], summary: Sequence[Row]) -> Iterator[str]:
    """Yield the line of each dataset, and of each level if the maps were delensed. NILC's own r stands beside it."""
    plain = grouped((row for row in summary if row["r"] is not None), "dataset", "a_lens", "method", "likelihood")
    for (dataset,), of_dataset in grouped(result, "dataset").items():
        levels = grouped(of_dataset, "a_lens")
        is_delensed = len({tuple(row["sigma_r"] for row in rows) for rows in levels.values()}) > 1
        for (a_lens,), rows in list(levels.items())[: None if is_delensed else 1]:
            if not (fitted := [row for row in rows if row["sigma_r"] is not None]):
                line = f"no r. Verdict: untrusted ({rows[0]['note']})."
            else:
                line = _of_one_sky(rows[0]) if len(rows) == 1 else _of_several(rows, fitted)
            if nilc := plain.get((dataset, a_lens, "NILC", "data")):
                line += f" NILC alone, with no allowance for its residual, gives {_estimate(nilc)}."
            yield f"{dataset}{f' at a_lens {a_lens:g}' if is_delensed else ''}: {line}"


def whole_text(result: Sequence[Row], summary: Sequence[Row]) -> str:
    """Return the table of all methods, and then the result's lines, as a notebook prints them."""
    return "\n".join([short_table(summary), "", *result_lines(result, summary)]).strip()
