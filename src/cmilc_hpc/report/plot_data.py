"""Figures of the `data` likelihood: r and its posterior, the cross bandpowers, and the checks of the fit."""

from collections.abc import Iterator
from statistics import fmean

import numpy as np
from matplotlib.lines import Line2D

from cmilc_hpc.likelihood.diagnostics import LARGEST_SHIFT, SMALLEST_PTE
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_r import draw_dots, mean_note, method_rows
from cmilc_hpc.report.plot_spectra import bandpower_rows, ell_axis, expected_cmb
from cmilc_hpc.report.results import Comparison, DatasetResults, MethodResult
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot

WIDEST_SIGMA_RATIO = 8
MOST_SPECTRA = 4


def _competitive(measurement: Comparison) -> list[MethodResult]:
    """Return the methods whose errors can share a linear axis with the tightest one's."""
    tightest = min((method.mean("sigma_r") for method in measurement.constrained), default=0.0)
    return [one for one in measurement.constrained if one.mean("sigma_r") <= WIDEST_SIGMA_RATIO * tightest]


def _r_range(results: DatasetResults, shown: list[MethodResult], sigmas: float) -> tuple[float, float]:
    ends = [method.mean("r") + side * sigmas * method.mean("sigma_r") for method in shown for side in (-1, 1)]
    ends += [0.0, results.true_r or 0.0] if shown else [-0.1, 0.1]
    margin = 0.04 * (max(ends) - min(ends))
    return min(ends) - margin, max(ends) + margin


def estimates(results: DatasetResults) -> Iterator[Plot]:
    """Draw each method's r, beside that of the cleaner half of the mask."""
    if not (measurement := results.measurement):
        return
    shown = _competitive(measurement)
    low, high = _r_range(results, shown, 2.3)
    unit, unit_label = style.unit_of((high - low) / 3)
    key = {
        "r ± 1σ, 2σ": Line2D([], [], color=BLUE, marker="o", mfc="white", lw=2),
        "biased, or with a warning": Line2D([], [], color=RED, marker="s", lw=2),
        "cleaner half of the mask": Line2D([], [], color="black", marker="x", ls=""),
    }
    if results.true_r is not None:
        key["true r"] = Line2D([], [], color=GREY, ls="--")
    figure, (ax,) = style.row_panels(1, list(style.labels_of(results.names).values()), legend=list(key))
    ax.set(xlim=(low / unit, high / unit), xlabel=f"r / {unit_label}")
    ax.axvline(0, color=GREY, lw=0.6)
    if results.true_r is not None:
        ax.axvline(results.true_r / unit, color=GREY, ls="--")
    rows = method_rows([measurement])
    halves = {name: fmean(row["r_cleaner_half"] for row in checks) for name, checks in results.checks.items()}
    for row, method in enumerate(measurement.methods):
        rows[row] = {**rows[row], "r_cleaner_half": halves.get(method.key), "warned": method.warned}
        if not method.constrained:
            style.remark(ax, row, method.status)
            continue
        r, sigma_r = method.mean("r") / unit, method.mean("sigma_r") / unit
        if method not in shown:
            style.remark(ax, row, f"off the scale: {r:z.0f} ± {sigma_r:.0f}".replace("-", "−"))
            continue
        suspect = method.status == "biased" or method.warned > len(method.rows) / 2
        colour, half_widths = RED if suspect else BLUE, sigma_r * np.array([1, 2])
        ax.hlines([row, row], r - half_widths, r + half_widths, color=colour, lw=[2.8, 0.9])
        ax.plot(r, row, "s" if suspect else "o", color=colour, mfc=colour if suspect else "white", ms=5)
        ax.plot(halves[method.key] / unit, row + 0.3, "x", color="black", mew=0.8)
    style.add_legend(figure, list(key.values()), list(key))
    caption = (
        "r from the cross-spectrum of the two splits, with no knowledge of the foregrounds. The maps are not "
        "delensed, so the result is the same for every a_lens. The errors are those of one realisation."
    )
    yield Plot("r_data", "r from the data", caption + mean_note(results), figure, rows)


def posteriors(results: DatasetResults) -> Iterator[Plot]:
    """Draw the first realisation's posterior of r."""
    curves = {
        key: np.array([[row["r"], row["posterior"]] for row in rows]).T for key, rows in results.posteriors.items()
    }
    shown = [one.key for one in _competitive(results.measurement) if one.key in curves] if results.measurement else []
    if not shown:
        return
    labels = style.labels_of(results.names)
    high = max(curves[key][0][curves[key][1] > 0.02 * curves[key][1].max()].max() for key in shown)
    unit, unit_label = style.unit_of(high / 3)
    figure, (ax,) = style.panels(1, 2.3, legend=[labels[key] for key in shown])
    handles = []
    for key in shown:
        r, density = curves[key]
        look = style.curve_style(list(labels).index(key), len(r) // 3)
        handles += ax.plot(r / unit, density / density.max(), **look)
    if results.true_r is not None:
        ax.axvline(results.true_r / unit, color=GREY, ls="--")
    ax.set(xlim=(0, high / unit), ylim=(0, 1.05), xlabel=f"r / {unit_label}", ylabel="posterior / its peak")
    style.add_legend(figure, handles, [labels[key] for key in shown])
    caption = "The posterior of r, with a flat prior on r ≥ 0"
    caption += ", in the first realisation." if results.dataset.realisations > 1 else "."
    if left_out := [results.names[key] for key in curves if key not in shown]:
        caption += f" Too wide to draw, but in the table: {style.listed(left_out)}."
    rows = [row for block in results.posteriors.values() for row in block]
    yield Plot("posteriors", "Posterior of r", caption, figure, rows)


def cross_spectra(results: DatasetResults) -> Iterator[Plot]:
    """Draw the splits' cross bandpowers of the best few methods, and their distance from the expected CMB."""
    if "split_difference" not in results.dataset.components or not results.usable:
        return
    labels, keys = style.labels_of(results.names), results.usable
    if results.measurement and (best := results.measurement.best):
        ranked = sorted(_competitive(results.measurement), key=lambda one: one.mean("sigma_r"))
        # The tightest methods null the fewest moments and look alike, so the choice spans the range.
        picks = np.linspace(0, len(ranked) - 1, MOST_SPECTRA - 1).round().astype(int)
        keys = [key for key in labels if key in {best.key, *(ranked[index].key for index in picks)}]
    keys = keys[:MOST_SPECTRA]
    first = results.bandpowers[keys[0]]
    ell, fitted = first["ell"], first["fitted"] > 0
    theory_label, theory = expected_cmb(results)
    with_errors = bool(np.isfinite(first["cross_sigma"]).any())
    legend = [*(labels[key] for key in keys), theory_label]
    figure, axes = style.panels(1 + with_errors, 2.3, legend=legend)
    handles = []
    for place, key in enumerate(keys):
        columns = results.bandpowers[key]
        x = ell[fitted] + (place - (len(keys) - 1) / 2) * results.dataset.binning.delta_ell / (len(keys) + 2)
        cross, sigma = columns["cross"][fitted], columns["cross_sigma"][fitted]
        look = style.line_style(list(labels).index(key), linestyle="", ms=3.5)
        handles += axes[0].plot(x, cross, **look)
        if with_errors:
            axes[0].vlines(x, cross - sigma, cross + sigma, color=look["color"], lw=0.7)
            axes[1].plot(x, (cross - theory[fitted]) / sigma, **look)
    handles += axes[0].plot(ell[fitted], theory[fitted], color="black", zorder=1)
    axes[0].set_title("cross bandpowers")
    style.label_power(axes[0])
    if with_errors:
        axes[1].set(title="distance from the black curve", ylabel="difference / error")
        axes[1].axhspan(-2, 2, color="#f0f0f0", zorder=-1, lw=0)
        axes[1].axhline(0, color="black", lw=0.8, zorder=1)
    for ax in axes:
        ell_axis(ax, ell[fitted], log=False)
    style.add_legend(figure, handles, legend)
    caption = "The cross-spectrum of the two cleaned splits, corrected for the ILC bias. It holds no noise bias."
    caption += " The bars are the 1σ errors of one realisation." * with_errors
    caption += " The table has every method." * (len(keys) < len(results.bandpowers))
    rows = bandpower_rows(results, ("cross", "cross_sigma", "split_noise", "ilc_share"))
    yield Plot("cross_spectra", "Cross bandpowers", caption + mean_note(results), figure, rows)


def checks(results: DatasetResults) -> Iterator[Plot]:
    """Draw the goodness of fit, and how far r moves with the mask and the method."""
    if not results.checks:
        return
    figure, axes = style.row_panels(3, list(style.labels_of(results.names).values()))
    reach = 2 * LARGEST_SHIFT
    layout = (
        ("pte", "goodness of fit", "probability of a worse χ²", (SMALLEST_PTE / 20, 1.3), [SMALLEST_PTE]),
        ("mask_shift", "r against the cleaner half", "shift / σ", (-reach, reach), [-LARGEST_SHIFT, LARGEST_SHIFT]),
        ("method_shift", "r against other methods", "largest excess / σ", (-0.5, reach), [LARGEST_SHIFT]),
    )
    for ax, (column, title, label, limits, thresholds) in zip(axes, layout, strict=True):
        if column == "pte":
            style.log_axis(ax, "x", *limits, ticks=4)
        ax.set(title=title, xlabel=label, xlim=limits)
        for threshold in thresholds:
            ax.axvline(threshold, color=RED, ls="--", lw=0.8)
        samples = {}
        for row, key in enumerate(results.names):
            if key in results.checks:
                samples[row] = np.array([check[column] for check in results.checks[key]])
            else:
                style.remark(ax, row, "failed")
        draw_dots(ax, samples, limits)
    caption = (
        "Three signs of residual foregrounds that need no truth, with a dot for each realisation. A dot beyond a "
        "dashed line raises a warning, and one beyond the axis sits on its edge. Passing does not prove a map "
        "clean: a residual that is shaped like tensors and is even over the sky escapes the first two."
    )
    rows = [row for block in results.checks.values() for row in block]
    yield Plot("checks", "Goodness of fit and stability", caption, figure, rows)
