"""Figures of an estimate of r: its value and posterior, the checks of the fit, and the splits' cross bandpowers."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cmilc_hpc.likelihood.diagnostics import LARGEST_SHIFT, SMALLEST_PTE
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_r import draw_dots, draw_estimate
from cmilc_hpc.report.plot_spectra import bandpower_rows, ell_axis, expected_cmb
from cmilc_hpc.report.results import CHECK_NUMBERS, Comparison, DatasetResults, MethodResult
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot
from cmilc_hpc.report.wording import delensing, scientific
from cmilc_hpc.spectra.templates import NO_TEMPLATE

# On a linear axis that holds a wider error, the tightest one would shrink to its marker.
WIDEST_SIGMA_RATIO = 8
# The methods' points stand side by side within each bin, which has room for this many.
MOST_SPECTRA = 4


def _competitive(comparison: Comparison) -> list[MethodResult]:
    """Return the methods whose errors can share a linear axis with the tightest one's."""
    tightest = min((method.mean("sigma_r") for method in comparison.constrained), default=0.0)
    return [method for method in comparison.constrained if method.mean("sigma_r") <= WIDEST_SIGMA_RATIO * tightest]


def spanning(results: DatasetResults, comparison: Comparison, count: int) -> list[str]:
    """Return the best method and others, `count` at most.

    The tightest methods null the fewest moments and look alike, so the choice spans the range.
    """
    if not (best := comparison.best):
        return []
    ranked = sorted(_competitive(comparison), key=lambda method: method.mean("sigma_r"))
    picks = np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)
    chosen = list(dict.fromkeys([best.key, *(ranked[index].key for index in picks[::-1])]))[:count]
    return [key for key in results.names if key in chosen]


def _draw_estimates(ax: Axes, results: DatasetResults, comparison: Comparison) -> list[dict[str, Any]]:
    """Draw one level, and return its table."""
    shown, checked = _competitive(comparison), results.own_table(comparison, CHECK_NUMBERS)
    ax.set(xlabel="r", title="" if comparison.a_lens is None else f"a_lens = {comparison.a_lens:g}")
    ax.locator_params(axis="x", nbins=8 if comparison.a_lens is None else 3)
    ax.axvline(0, color=GREY, lw=0.6)
    if results.true_r is not None:
        ax.axvline(results.true_r, color=GREY, ls="--", label="true r")
    r_cleaner_half = {key: fmean(row["r_cleaner_half"] for row in method_rows) for key, method_rows in checked.items()}
    other_estimates = [
        other
        for other in results.comparisons
        if comparison.likelihood.headline and other.a_lens == comparison.a_lens and other.name != comparison.name
        if not other.likelihood.forecast
    ]
    rows = comparison.table()
    for line, method in zip(rows, comparison.methods, strict=True):
        line |= {"r_cleaner_half": r_cleaner_half.get(method.key), "warned": method.warned}
        row = list(results.names).index(method.key)
        if not method.constrained:
            style.remark(ax, row, method.status)
        elif method not in shown:
            style.remark(ax, row, f"off the scale: {scientific(method.mean('r'), method.mean('sigma_r'))}")
        elif method.suspect:
            draw_estimate(ax, row, method, color=RED, marker="s", label="biased, or with a warning")
        else:
            draw_estimate(ax, row, method, color=BLUE, marker="o", mfc="white", label="r ± 1σ, 2σ")
        if method in shown and method.key in r_cleaner_half:
            ax.plot(r_cleaner_half[method.key], row + 0.3, "kx", mew=0.8, label="cleaner half of the mask")
        for other, marker in zip(other_estimates if method in shown else (), cycle("^vD")):
            for same in (candidate for candidate in other.constrained if candidate.key == method.key):
                line[f"r_{other.name}"] = same.mean("r")
                ax.plot(same.mean("r"), row + 0.3, f"k{marker}", ms=3.5, mew=0, label=f"the likelihood “{other.name}”")
    return rows


def estimates(results: DatasetResults, levels: Sequence[Comparison]) -> Iterator[Plot]:
    """Draw each method's r, beside that of the cleaner half of the mask or, for a headline, the other estimates."""
    figure, axes = style.row_panels(len(levels), results.labels.values())
    for ax in axes[1:]:
        ax.sharex(axes[0])
    rows = [row for ax, level in zip(axes, levels, strict=True) for row in _draw_estimates(ax, results, level)]
    caption = f"Each method's r under the likelihood “{levels[0].name}”. {delensing(results, levels[0])} "
    caption += "The errors are those of one realisation."
    yield Plot(f"r_{levels[0].name}", levels[0].likelihood.title, caption + results.mean_note, figure, rows)


def posteriors(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the first realisation's posterior of r."""
    firsts = results.first_rows(comparison, ("r", "posterior"))
    curves = {key: np.array([[row["r"], row["posterior"]] for row in rows]).T for key, rows in firsts.items()}
    shown = [method.key for method in _competitive(comparison) if method.key in curves]
    if not shown:
        return
    high = max(curves[key][0][curves[key][1] > 0.02 * curves[key][1].max()].max() for key in shown)
    figure, (ax,) = style.panels(1, 2.9)
    for key in shown:
        r, density = curves[key]
        ax.plot(r, density / density.max(), **results.look(key, len(r) // 3))
    if results.true_r is not None:
        ax.axvline(results.true_r, color=GREY, ls="--")
    ax.set(xlim=(0, high), ylim=(0, 1.05), xlabel="r", ylabel="posterior / its peak")
    caption = "The posterior of r, with a flat prior on r ≥ 0"
    caption += f", at a_lens = {comparison.a_lens:g}" if comparison.a_lens is not None else ""
    caption += f", in realisation {results.shown}." if results.dataset.realisations > 1 else "."
    if left_out := [results.titles[key] for key in curves if key not in shown]:
        caption += f" Too wide to draw, but in the table: {style.listed(left_out)}."
    rows = [row for method_rows in firsts.values() for row in method_rows]
    yield Plot(*comparison.naming("posteriors", "Posterior of r"), caption, figure, rows)


def cross_spectra(results: DatasetResults) -> Iterator[Plot]:
    """Draw the splits' cross bandpowers of the best few methods, and their distance from the expected CMB."""
    if "split_difference" not in results.dataset.components or not results.usable:
        return
    estimate = next((comparison for comparison in results.comparisons if not comparison.likelihood.forecast), None)
    keys = (estimate and spanning(results, estimate, MOST_SPECTRA)) or results.usable[:MOST_SPECTRA]
    first = results.bandpowers[keys[0]]
    ell, fitted = first["ell"], first["fitted"] > 0
    theory_label, theory = expected_cmb(results)
    with_errors = bool(np.isfinite(first["cross_sigma"]).any())
    figure, axes = style.panels(2 if with_errors else 1, 3.0)
    for place, key in enumerate(keys):
        columns = results.bandpowers[key]
        x = ell[fitted] + (place - (len(keys) - 1) / 2) * results.dataset.binning.widths[fitted] / (len(keys) + 2)
        cross, sigma = columns["cross"][fitted], columns["cross_sigma"][fitted]
        look = results.look(key, linestyle="", ms=3.5)
        axes[0].plot(x, cross, **look)
        if with_errors:
            axes[0].vlines(x, cross - sigma, cross + sigma, color=look["color"], lw=0.7)
            axes[1].plot(x, (cross - theory[fitted]) / sigma, **look)
    axes[0].plot(ell[fitted], theory[fitted], color="black", zorder=1, label=theory_label)
    axes[0].set_title("cross bandpowers")
    style.label_power(axes[0])
    if with_errors:
        axes[1].set(title="distance from the black curve", ylabel="difference / error")
        axes[1].axhspan(-2, 2, color="#f0f0f0", zorder=-1, lw=0)
        axes[1].axhline(0, color="black", lw=0.8, zorder=1)
    for ax in axes:
        ell_axis(ax, ell[fitted], log=False)
    caption = "The cross-spectrum of the cleaned splits, corrected for the ILC bias. It holds no noise bias."
    templates = results.dataset.fit_settings.templates
    if next(iter(templates)) != NO_TEMPLATE:
        caption += " It is delensed, with the lensing that should have gone put back."
    if with_errors:
        caption += " The bars are the 1σ errors of one realisation."
    if len(keys) < len(results.bandpowers):
        caption += " The table has every method."
    rows = bandpower_rows(results, ("cross", "cross_sigma", "split_noise", "ilc_share"))
    yield Plot("cross_spectra", "Cross bandpowers", caption + results.mean_note, figure, rows)


def checks(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the goodness of fit, and how far r moves with the mask and the method."""
    if not (checked := results.own_table(comparison, CHECK_NUMBERS)):
        return
    figure, axes = style.row_panels(3, results.labels.values())
    reach = 2 * LARGEST_SHIFT
    layout = (
        ("pte", "goodness of fit", "probability of a worse χ²", (SMALLEST_PTE / 20, 1.3), [SMALLEST_PTE]),
        ("mask_shift", "r against the cleaner half", "shift / σ", (-reach, reach), [-LARGEST_SHIFT, LARGEST_SHIFT]),
        ("method_shift", "r against other methods", "largest excess / σ", (-0.5, reach), [LARGEST_SHIFT]),
    )
    for ax, (column, title, label, limits, thresholds) in zip(axes, layout, strict=True):
        if column == "pte":
            style.log_axis(ax, "x", *limits, ticks=4)
        else:
            ax.locator_params(axis="x", nbins=4, integer=True)
        ax.set(title=title, xlabel=label, xlim=limits)
        for threshold in thresholds:
            ax.axvline(threshold, color=RED, ls="--", lw=0.8)
        samples = {}
        for row, key in enumerate(results.names):
            if values := [check[column] for check in checked.get(key, ()) if check[column] is not None]:
                samples[row] = np.array(values)
            else:
                style.remark(ax, row, "not run" if key in checked else "failed")
        draw_dots(ax, samples, limits)
    caption = (
        "Three signs of residual foregrounds that need no truth, with a dot for each realisation. A dot beyond a "
        "dashed line raises a warning, and one beyond the axis sits on its edge. Passing does not prove a map "
        "clean: a residual that is shaped like tensors and is even over the sky escapes the first two."
    )
    rows = [row for method_rows in checked.values() for row in method_rows]
    yield Plot(*comparison.naming("checks", "Goodness of fit and stability"), caption, figure, rows)
