"""What all figures share: their look, their layout in inches, and labels that stay text.

Margins are set by hand, and there are no minor ticks, because a layout pass would double the report's time.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from cmilc_hpc.common.types import Array
from cmilc_hpc.io.tables import Row

WIDTH = 7.2  # Inches: two columns of a journal's page.
FONT = "DejaVu Sans"
LONGEST_LABEL = 26
RED, GREEN, BLUE, GREY = "#c0392b", "#00795c", "#0061a8", "#666666"
RC: dict[Any, Any] = {
    "font.size": 8,
    "font.sans-serif": [FONT, "Verdana", "Arial"],  # The others are for browsers that lack it.
    "mathtext.default": "regular",
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "text.parse_math": False,  # A dollar in a user's name is a dollar.
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.fonttype": "none",
    "svg.hashsalt": "cmilc",
}
_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#7f8c1d")
_MARKERS = "osD^vP<X>*h"
_DASHES = ("-", "--", "-.", (0, (1, 1)))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Plot:
    """A figure with its numbers. `name` is its files' stem. A `raster` one is mostly pictures."""

    name: str
    title: str
    caption: str
    figure: Figure
    rows: Sequence[Row]
    raster: bool = False


def labels_of(names: Mapping[str, str]) -> dict[str, str]:
    """Return short, distinct labels for names by their keys. A name that the font lacks goes by its key."""
    half, glyphs = LONGEST_LABEL // 2, font_manager.get_font(font_manager.findfont(FONT)).get_charmap()
    texts = [name if all(ord(letter) in glyphs for letter in name) else key for key, name in names.items()]
    texts = [text if len(text) <= LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}" for text in texts]
    return {
        key: text if texts.count(text) == 1 else f"{text} ({index + 1})"
        for index, (key, text) in enumerate(zip(names, texts, strict=True))
    }


def text_width(texts: Iterable[str]) -> float:
    """Return the inches that the longest of some labels needs."""
    widths = (
        sum(0.105 if letter in "MWmw@%…" else 0.074 if letter.isupper() else 0.066 for letter in text) for text in texts
    )
    return max(widths, default=0.0)


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """Return the look of the index-th curve. Marker and dashes tell 44 curves apart without colour."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markeredgewidth": 0,
        **changes,
    }


def curve_style(index: int, points: int) -> dict[str, Any]:
    """Return `line_style` with a few markers, staggered from curve to curve."""
    every = max(points // 5, 1)
    return line_style(index, markevery=(index % every, every))


def _legend_shape(labels: Sequence[str]) -> tuple[int, int]:
    columns = max(1, min(len(labels), int((WIDTH - 0.1) / (text_width(labels) + 0.52))))
    return -(-len(labels) // columns), columns


def panels(
    count: int,
    height: float,
    *,
    left: float = 0.8,
    gap: float = 0.8,
    across: int = 3,
    legend: Sequence[str] = (),
) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels, each `height` inches tall, with room beneath for the `legend`'s labels."""
    rows = -(-count // across)
    columns, above, below = -(-count // rows), 0.28, 0.45
    total = rows * (above + height + below) + (0.17 * _legend_shape(legend)[0] + 0.12 if legend else 0)
    width = (WIDTH - left - 0.2 - gap * (columns - 1)) / columns
    figure, axes = Figure((WIDTH, total)), []
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = left + column * (width + gap), total - (row + 1) * (above + height) - row * below
        axes.append(figure.add_axes((x / WIDTH, y / total, width / WIDTH, height / total)))
    return figure, axes


def row_panels(
    count: int, labels: Sequence[str], *, legend: Sequence[str] = (), across: int = 3
) -> tuple[Figure, list[Axes]]:
    """Return panels that have a row for each label, the first at the top."""
    left = text_width(labels) + 0.2
    figure, axes = panels(count, 0.19 * len(labels) + 0.2, left=left, gap=0.25, across=across, legend=legend)
    for ax in axes:
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.set_yticks([])
        ax.hlines(range(len(labels)), 0, 1, transform=ax.get_yaxis_transform(), color="#ececec", lw=0.6, zorder=0)
        if math.isclose(ax.get_position().x0, left / WIDTH):
            for row, label in enumerate(labels):
                ax.text(
                    -0.07 / WIDTH / ax.get_position().width,
                    row,
                    label,
                    ha="right",
                    va="center",
                    size=7.5,
                    transform=ax.get_yaxis_transform(),
                )
    return figure, axes


def remark(ax: Axes, row: float, text: str) -> None:
    """Write in a row of `row_panels` why it holds no point."""
    ax.text(
        0.97,
        row,
        text,
        transform=ax.get_yaxis_transform(),
        ha="right",
        va="center",
        size=6.5,
        color=GREY,
        style="italic",
    )


def label_power(ax: Axes, prefix: str = "") -> None:
    """Label the y axis as one of bandpowers."""
    ax.set_ylabel(rf"{prefix} $D_\ell$ [μK²]".strip(), parse_math=True)


def add_legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Put a legend in the room that `panels` left for it."""
    legend = figure.legend(
        handles,
        ["label"] * len(handles),  # Matplotlib would drop a name that starts with an underscore.
        loc="lower center",
        ncols=_legend_shape(labels)[1],
        handlelength=2.6,
        columnspacing=1.4,
        borderaxespad=0.2,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def raised(exponent: int) -> str:
    """Return 10 to a power as plain text, which is far quicker to set than maths."""
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def power_of_ten(value: float) -> str:
    """Return a tick's label, such as 10⁻³, 2×10⁻⁴ or 50."""
    if value == 0 or 0.0999 < abs(value) <= 1000:
        return f"{value:g}".replace("-", "−")
    digits, exponent = f"{value:.1e}".split("e")
    factor = {"1.0": "", "-1.0": "−"}.get(digits, f"{float(digits):g}×".replace("-", "−"))
    return factor + raised(int(exponent))


def log_axis(ax: Axes, which: Literal["x", "y"], low: float, high: float, *, ticks: int = 6) -> None:
    """Make an axis logarithmic from `low` to `high`, with about `ticks` ticks at most."""
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    found = np.array([])
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        found = np.outer(decades, steps).ravel()
        found = found[(found >= low) & (found <= high)]
        if len(found) <= ticks:
            break
    ax.set(**{f"{which}scale": "log"})
    ax.set(**{f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(FixedLocator(found[:: max(-(-len(found) // (ticks + 2)), 1)].tolist()))
    axis.set_major_formatter(FuncFormatter(lambda value, _: power_of_ten(value)))
    axis.set_minor_locator(NullLocator())
    axis.grid(True)


def log_range(values: Iterable[Array | float], *, margin: float = 1.6, decades: float = 7) -> tuple[float, float]:
    """Return limits that hold the positive `values`, down to so many `decades` below the largest."""
    flat = np.concatenate([[], *(np.ravel(one) for one in values)])
    flat = flat[np.isfinite(flat) & (flat > 0)]
    if not len(flat):
        return 0.1, 10.0
    return max(flat.min(), flat.max() / 10**decades) / margin, flat.max() * margin


def positive(values: Array) -> Array:
    """Return `values` with gaps where a logarithmic axis cannot show them."""
    return np.where(values > 0, values, np.nan)


def unit_of(size: float) -> tuple[float, str]:
    """Return the power of ten in which to plot numbers of about `size`, and its label."""
    exponent = math.floor(math.log10(size))
    return 10.0**exponent, raised(exponent)


def listed(names: Sequence[str]) -> str:
    """Return names as they would be written in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
