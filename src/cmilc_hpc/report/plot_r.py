"""Figures of r: the paper's bias and limits, bias against noise, and the scatter over realisations."""

from collections.abc import Iterator, Sequence
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cmilc_hpc.common import Array
from cmilc_hpc.report import style
from cmilc_hpc.report.results import Comparison, DatasetResults, MethodResult
from cmilc_hpc.report.style import GREEN, GREY, RED, Plot
from cmilc_hpc.report.traits import MARK

# The paper's reference values: Starobinsky inflation, and PICO's goal.
GUIDES = {"r = 3×10⁻³": (3e-3, "--"), "r = 5×10⁻⁴": (5e-4, "-.")}
# More dots in a row would merge, and would only make the page larger.
MOST_DOTS = 100
# A line of a title that fits over one of three panels.
TITLE_LETTERS = 30


def _extent(method: MethodResult) -> list[float]:
    r, sigma_r = method.mean("r"), method.mean("sigma_r")
    return [r - sigma_r, r + 2 * sigma_r] if method.status == "biased" else [method.mean("upper_95")]


def draw_estimate(ax: Axes, row: int, method: MethodResult, **look: Any) -> None:
    """Draw r in a row, with a thick bar of 1σ and a thin one of 2σ."""
    r, sigma_r = method.mean("r"), method.mean("sigma_r")
    ax.hlines(row, r - sigma_r, r + sigma_r, color=look["color"], lw=2.8)
    ax.plot([r - 2 * sigma_r, r, r + 2 * sigma_r], [row] * 3, markevery=[1], lw=0.9, ms=5, **look)


def _best_label(comparison: Comparison) -> str:
    return f"lowest δr without{MARK}" if comparison.passed_over else "lowest δr"


def _draw_limits(ax: Axes, comparison: Comparison) -> None:
    for row, method in enumerate(comparison.methods):
        if not method.constrained:
            style.remark(ax, row, method.status)
        elif method.status == "ok":
            upper = method.mean("upper_95")
            ax.plot([upper / 2.2, upper], [row, row], "<-", markevery=[0], color=GREEN, label="unbiased: 95% limit")
            ax.plot(upper, row, "|", color=GREEN, ms=8, mew=1.6)
        elif method.mean("r") <= 0:
            style.remark(ax, row, "biased below 0")
        else:
            draw_estimate(ax, row, method, color=RED, marker="o", mfc="white", label="biased: r ± 1σ, 2σ")
        if method is comparison.best:
            ax.axhline(row, color="#dcefe6", lw=10, solid_capstyle="butt", zorder=0, label=_best_label(comparison))


def bias_and_limits(results: DatasetResults, levels: Sequence[Comparison]) -> Iterator[Plot]:
    """Draw r for each method and delensing level, as the paper does."""
    low, high = style.log_range(end for level in levels for method in level.constrained for end in _extent(method))
    low /= 2.5
    figure, axes = style.row_panels(len(levels), results.labels.values())
    for ax, comparison in zip(axes, levels, strict=True):
        style.log_axis(ax, "x", low, high, ticks=4 if len(axes) > 1 else 7)
        ax.set(title=f"a_lens = {comparison.a_lens:g}", xlabel="r")
        _draw_limits(ax, comparison)
        for label, (r, dashes) in GUIDES.items():
            if low < r < high:
                ax.axvline(r, color=GREY, ls=dashes, lw=0.7, zorder=1, label=label)
    caption = (
        "The r that each method's residual foregrounds would fake, when delensing leaves the fraction a_lens of the "
        "lensing power. A bias of 2σ or more is a circle with 1σ (thick) and 2σ (thin) bars. Otherwise an arrow "
        "starts at the 95% upper limit."
    )
    rows = [row for level in levels for row in level.table()]
    yield Plot(*levels[0].naming("r", "Bias and limits on r"), caption + results.mean_note, figure, rows)


def trade_off(results: DatasetResults, levels: Sequence[Comparison]) -> Iterator[Plot]:
    """Draw each method's bias against its uncertainty."""
    shown = [method for level in levels for method in level.constrained]
    if not shown:
        return
    figure, axes = style.panels(len(levels), 2.7, sharey=True)
    x_range = style.log_range(method.mean("sigma_r") for method in shown)
    y_range = style.log_range((abs(method.mean("r")) for method in shown), decades=4)
    angle = np.linspace(0, np.pi / 2, 200)[1:-1]
    circle = np.array([np.cos(angle), np.sin(angle)])
    for ax, comparison in zip(axes, levels, strict=True):
        style.log_axis(ax, "x", *x_range, ticks=3)
        style.log_axis(ax, "y", *y_range)
        ax.set(title=f"a_lens = {comparison.a_lens:g}", xlabel="uncertainty σ(r)")
        if (place := ax.get_subplotspec()) and place.is_first_col():
            ax.set_ylabel("bias |r|")
        for method in comparison.constrained:
            bias = max(abs(method.mean("r")), 1.1 * y_range[0])
            ax.plot(method.mean("sigma_r"), bias, **results.look(method.key, linestyle="", ms=6, zorder=3))
        ax.plot(x_range, 2 * np.array(x_range), color=GREY, ls="--", lw=0.7, label="r = 2σ")
        if best := comparison.best:
            ax.plot(*(best.mean("delta_r") * circle), color=GREY, ls=":", lw=0.9, label=_best_label(comparison))
    caption = (
        "Each constraint trades foreground bias for noise. Methods above the dashed line are biased. The dotted "
        "curve joins the points that share the best method's δr. Unconstrained methods are left out."
    )
    rows = [row for level in levels for row in level.table()]
    yield Plot(*levels[0].naming("trade_off", "Bias against noise"), caption + results.mean_note, figure, rows)


def draw_dots(ax: Axes, samples: dict[int, Array], limits: tuple[float, float]) -> None:
    """Draw the first realisations of each row as dots. Those beyond the `limits` sit at the edge."""
    if not samples:
        return
    x = [np.clip(values[:MOST_DOTS], *limits) for values in samples.values()]
    y = [row + np.linspace(-0.35, 0.35, len(values) + 2)[1:-1] for row, values in zip(samples, x, strict=True)]
    size = 8 if len(x[0]) == 1 else 4
    ax.plot(np.concatenate(x), np.concatenate(y), ".", color=style.BLUE, ms=size, mew=0, alpha=0.7, clip_on=False)


def scatter(results: DatasetResults) -> Iterator[Plot]:
    """Draw r over the realisations, in units of its uncertainty so that all methods share an axis."""
    if results.dataset.realisations < 2 or not results.comparisons:
        return
    figure, axes = style.row_panels(len(results.comparisons), results.labels.values())
    for ax, comparison in zip(axes, results.comparisons, strict=True):
        measured = not comparison.likelihood.forecast
        truth = (results.true_r or 0.0) if measured else 0.0
        normalised = {}
        for method in comparison.methods:
            row = list(results.names).index(method.key)
            if method.constrained:
                normalised[row] = (method.values("r") - truth) / method.mean("sigma_r")
            else:
                style.remark(ax, row, method.status)
        all_values = np.concatenate([[-0.2, 2.2], *normalised.values()])
        limits = all_values.min() - 0.05 * np.ptp(all_values), all_values.max() + 0.05 * np.ptp(all_values)
        ax.set_title("\n".join(line for part in comparison.title.split(", ") for line in wrap(part, TITLE_LETTERS)))
        ax.set(xlabel="(r − true r) / σ(r)" if measured else "bias r / σ(r)", xlim=limits)
        ax.locator_params(axis="x", nbins=5)
        ax.axvspan(-2, 2, color="#f0f0f0", zorder=-1, lw=0)
        ax.axvline(0, color=GREY, lw=0.6)
        draw_dots(ax, normalised, limits)
        spreads = [values.std(ddof=int(len(values) > 1)) for values in normalised.values()]
        means = [values.mean() for values in normalised.values()]
        ax.errorbar(means, list(normalised), xerr=spreads, fmt="kD", mfc="white", ms=3.5, zorder=3)
    count = results.count
    caption = (
        f"The mean and standard deviation of r over {count} realisations of the CMB and noise, in units of the "
        f"method's mean σ(r). Dots are {'the' if count <= MOST_DOTS else f'the first {MOST_DOTS}'} realisations. "
        "The shaded band is within 2σ."
    )
    rows = [line for comparison in results.comparisons for line in comparison.table()]
    yield Plot("scatter", "Scatter over realisations", caption, figure, rows)
