"""The figures of the null tests, of the stability of r, and of what errors of calibration cost. None shows r."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood import nulls
from cmilc_hpc.likelihood.diagnostics import SMALLEST_PTE
from cmilc_hpc.likelihood.robust import CALIBRATION, STABILITY
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot
from cmilc_hpc.results.summary import grouped

# Smaller probabilities are drawn at this one.
SMALLEST_DRAWN = 1e-5
ERROR_TITLES = {"gain_error": "gain", "angle_error_deg": "angle", "centre_error_ghz": "band centre"}


def _first_rows(results: DatasetResults, table: str, numbers: Sequence[str]) -> list[Row]:
    """Return a table's rows of the first realisation that has any, at the first a_lens."""
    path = results.store.plan.outdir / results.dataset.folder / table
    rows = read_table(path, numbers) if path.is_file() else []
    return [row for row in rows if all(row.get(key) == rows[0].get(key) for key in ("realisation", "a_lens"))]


def _labels(names: Sequence[str]) -> list[str]:
    return list(style.labels_of({f"row {index + 1}": name for index, name in enumerate(names)}).values())


def _null_tests(rows: Sequence[Row], bins: Sequence[Row]) -> Plot:
    *tests, overall = rows
    parts = [dict(zip(("map", "kind"), row["test"].rsplit(": ", 1), strict=True), **row) for row in tests]
    maps = list(dict.fromkeys(part["map"] for part in parts))
    figure, (left, right) = style.row_panels(2, _labels(maps))
    for index, ((kind,), of_kind) in enumerate(grouped(parts, "kind").items()):
        look = style.curve_style(index, linestyle="none")
        places = [maps.index(part["map"]) for part in of_kind]
        left.plot([max(part["pte"], SMALLEST_DRAWN) for part in of_kind], places, label=kind, **look)
        for place, part in zip(places, of_kind, strict=True):
            sigmas = [row["sigmas"] for row in bins if row["test"] == part["test"]]
            heights = place + 0.6 * (np.arange(len(sigmas)) / max(len(sigmas) - 1, 1) - 0.5)
            right.plot(sigmas, heights, markersize=2.5, **look)
    style.log_axis(left, "x", SMALLEST_DRAWN / 2, 1.5)
    left.axvline(SMALLEST_PTE / len(tests), color=RED, ls=":", lw=1)
    left.set(xlabel="probability of a larger χ²", title=f"the whole set: p = {overall['pte']:.2g}")
    right.axvspan(-2, 2, color=GREY, alpha=0.12, lw=0)
    right.set(xlabel="bandpower / its error", title="each bin, with ℓ rising downwards")
    caption = (
        "Spectra that must be zero. The set fails at about the dotted line, which allows for the number of tests. "
        f"A probability under {style.power_of_ten(SMALLEST_DRAWN)} is drawn there. The band is ±2σ."
    )
    return Plot("null_tests", "Null tests", caption, figure, rows)


def _stability(rows: Sequence[Row]) -> Plot:
    figure, (left, right) = style.row_panels(2, _labels([row["variation"] for row in rows]))
    for place, row in enumerate(rows):
        colour = RED if row["pte"] < SMALLEST_PTE / len(rows) else BLUE
        left.errorbar(1e3 * row["shift"], place, xerr=1e3 * row["sigma_shift"], fmt="o", color=colour, lw=0.9)
        right.plot(row["shift"] / (row["sigma_shift"] or np.inf), place, "o", color=colour)
    left.axvline(0, color=GREY, lw=0.8)
    right.axvspan(-2, 2, color=GREY, alpha=0.12, lw=0)
    left.set_xlabel("shift of r / 10⁻³")
    right.set_xlabel("shift / its error")
    caption = (
        "How far each variation moves the r of the cross in robust. The bars are 1σ of that difference, not of r. "
        "Red is beyond chance for so many variations, and the band is ±2σ."
    )
    return Plot("stability", "The stability of r", caption, figure, rows)


def _calibration(rows: Sequence[Row]) -> Plot:
    *each, total = rows
    channels, kinds = list(dict.fromkeys(row["channel"] for row in each)), grouped(each, "error")
    figure, axes = style.row_panels(len(kinds), _labels(channels))
    for ax, ((kind,), of_kind) in zip(axes, kinds.items(), strict=True):
        places = [channels.index(row["channel"]) for row in of_kind]
        ax.barh(places, [1e3 * row["sigma_r"] for row in of_kind], 0.6, color=BLUE)
        ax.set(title=ERROR_TITLES[kind], xlabel="error of r / 10⁻³")
        ax.set_xlim(0, 1.1e3 * max(row["sigma_r"] for row in each))
    caption = (
        "What each channel's uncertainty adds to sigma_r, in quadrature. "
        f"Together they add {1e3 * total['sigma_r']:.2f} × 10⁻³. The table has the size of each."
    )
    return Plot("calibration_costs", "The cost of errors of calibration", caption, figure, rows)


def figures(results: DatasetResults) -> Iterator[Plot]:
    """Draw whichever of the three tables the dataset has, for its first realisation."""
    dataset = results.dataset
    if dataset.robust and (rows := _first_rows(results, nulls.TABLE, ["chi2", "pte"])):
        yield _null_tests(rows, _first_rows(results, nulls.BANDPOWERS, ["sigmas"]))
    if dataset.stability and (rows := _first_rows(results, STABILITY, ["shift", "sigma_shift", "pte"])):
        yield _stability(rows)
    if dataset.has_result and dataset.has_errors and (rows := _first_rows(results, CALIBRATION, ["size", "sigma_r"])):
        yield _calibration(rows)
