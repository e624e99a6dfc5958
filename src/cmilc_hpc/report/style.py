"""What all figures share: their look, their panels and legends, and labels that stay text."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Ellipse
from matplotlib.textpath import TextToPath
from matplotlib.ticker import LogLocator, NullLocator

from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row

Item = TypeVar("Item")

WIDTH = 7.2  # Inches: two columns of a journal's page.
# It comes with matplotlib, so the figures are the same on every machine.
FONT = "DejaVu Sans"
# In letters. A longer name would squeeze the panels beside it.
LONGEST_LABEL = 26
RED, GREEN, BLUE, GREY = "#c0392b", "#00795c", "#0061a8", "#666666"
UNSEEN = "#aaaaaa"
# With no more than 256 colours, a PDF stores one byte per pixel.
DIVERGING = colormaps["RdBu_r"].resampled(255).with_extremes(bad=UNSEEN)
RC: dict[Any, Any] = {
    "figure.constrained_layout.h_pad": 0.05,
    "figure.constrained_layout.w_pad": 0.07,
    "figure.dpi": 180,
    "figure.labelsize": 8,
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
    "image.composite_image": False,
    "image.interpolation": "none",  # With the above, a PDF holds each picture's own pixels.
    "image.interpolation_stage": "data",  # Resampling the colours gives the same pixels from eight times the bytes.
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.4,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "text.parse_math": False,  # A dollar in a user's name is a dollar.
    "text.hinting": "none",  # The layout then measures text as the PDF sets it.
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.fonttype": "none",
    "svg.hashsalt": "cmilc",
}
# The lengths of these three, 9, 11 and 4, share no factor, so their combinations repeat late.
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
    # A legend leaves out a label that starts with an underscore.
    texts = [f" {text}" if text.startswith("_") else text for text in texts]
    return {
        key: text if texts.count(text) == 1 else f"{text} ({index + 1})"
        for index, (key, text) in enumerate(zip(names, texts, strict=True))
    }


def text_width(texts: Iterable[str]) -> float:
    """Return the inches that the longest of some labels needs."""
    measure, font = TextToPath().get_text_width_height_descent, font_manager.FontProperties(size=RC["legend.fontsize"])
    return max(measure(text, font, ismath=False)[0] for text in texts) / 72


def curve_style(index: int, points: int = 1, **changes: Any) -> dict[str, Any]:
    """Return the look of the index-th curve. Dashes and a few staggered markers tell 44 apart without colour."""
    every = max(points // 5, 1)
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markeredgewidth": 0,
        "markevery": (index % every, every),
        **changes,
    }


def panels(
    count: int, height: float, *, across: int = 3, sharey: bool = False, below: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels, each `height` inches tall with its labels, and more inches `below`."""
    rows = math.ceil(count / across)
    figure = Figure((WIDTH, rows * height + below), layout="constrained")
    axes = list(figure.subplots(rows, math.ceil(count / rows), sharey=sharey, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def row_panels(
    count: int, labels: Collection[str], *, pitch: float = 0.19, across: int = 3
) -> tuple[Figure, list[Axes]]:
    """Return panels that have a row of `pitch` inches for each label, the first at the top."""
    figure, axes = panels(count, pitch * len(labels) + 0.9, across=across, sharey=True)
    axes[0].set_yticks(range(len(labels)), labels)
    for ax in axes:
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.tick_params(left=False)
        ax.grid(axis="y")
    return figure, axes


def remark(ax: Axes, row: float, text: str) -> None:
    """Write in a row of `row_panels` why it holds no point."""
    ax.text(0.97, row, text, transform=ax.get_yaxis_transform(), ha="right", va="center", size=6.5, color=GREY)


def sky_height(across: int) -> float:
    """Return the inches that a full sky and its title need, with so many side by side."""
    return min(WIDTH / across / 2, 2.7) + 0.2


def draw_sky(
    ax: Axes, picture: Array, norm: Normalize, title: str, colours: Colormap = DIVERGING, *, whole: bool
) -> AxesImage:
    """Draw a picture of the `whole` sky in Mollweide's ellipse, or one of a patch."""
    image = ax.imshow(picture, colours, norm, extent=(-2, 2, -1, 1) if whole else None, origin="lower")
    if whole:
        image.set_clip_path(Ellipse((0, 0), 3.96, 1.96, transform=ax.transData))
    ax.set_title(title, size=7.5)
    ax.set_axis_off()
    return image


def unit_label(unit: str) -> str:
    """Return the unit of a map's file as a figure writes it."""
    return unit.replace("uK", "μK").replace("_CMB", "").replace("K2", "K²")


def label_power(ax: Axes, prefix: str = "", unit: str = "uK_CMB") -> None:
    """Label the y axis as one of the bandpowers of a map in `unit`."""
    text = f"({unit_label(unit)})" if " " in unit else unit_label(unit)
    quantity = rf"{prefix} $D_\ell$".strip()
    ax.set_ylabel(f"{quantity} [{text}²]" if unit else quantity, parse_math=True)


def _skip_empty_parts(ax: Axes) -> None:
    """Keep matplotlib from measuring what takes no room. For each spine and label it sets all ticks afresh."""
    for part in (ax.patch, *ax.spines.values(), *ax.images):
        part.set_in_layout(False)
    for axis in (ax.xaxis, ax.yaxis):
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)
            axis.set_visible(ax.axison and len(axis.get_majorticklocs()) > 0)


def lay_out(figure: Figure) -> None:
    """Name the labelled curves beneath the figure, unless their panel does, and fix the layout for every format."""
    FigureCanvasAgg(figure)  # It keeps its renderer, and with that the size of each text that it has measured.
    for ax in figure.axes:
        _skip_empty_parts(ax)
    legend_share = 0.0
    lines = [line for ax in figure.axes if not ax.get_legend() for line in ax.lines]
    # A curve that recurs from panel to panel is named once. The colour keeps a method called CMB apart from the CMB.
    named = {(str(line.get_label()), line.get_color()): line for line in lines}
    if entries := [line for (label, _), line in named.items() if not label.startswith("_")]:
        width = text_width(str(line.get_label()) for line in entries) + 0.52  # With the handle and the gaps.
        legend = figure.legend(handles=entries, loc="lower center", ncols=int(WIDTH / width))
        height = legend.get_window_extent().height / figure.dpi
        figure.set_figheight(figure.get_figheight() + height)
        legend_share = (height + 2 * RC["figure.constrained_layout.h_pad"]) / figure.get_figheight()
    ConstrainedLayoutEngine(rect=(0, legend_share, 1, 1 - legend_share)).execute(figure)
    figure.set_layout_engine(None)


def raised(exponent: int) -> str:
    """Return 10 to a power as plain text, for the page and the figures alike."""
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def power_of_ten(value: float) -> str:
    """Return a tick's label, such as 10⁻³, 2×10⁻⁴ or 50."""
    if value == 0 or 0.0999 < abs(value) <= 1000:
        return f"{value:g}".replace("-", "−")
    digits, exponent = f"{value:.1e}".split("e")
    factor = {"1.0": "", "-1.0": "−"}.get(digits, f"{float(digits):g}×".replace("-", "−"))
    return factor + raised(int(exponent))


def tick_label(value: float, _: float) -> str:
    """Format a tick as `power_of_ten` does."""
    return power_of_ten(value)


def log_axis(ax: Axes, which: Literal["x", "y"], low: float, high: float, *, ticks: int = 6) -> None:
    """Make an axis logarithmic from `low` to `high`, with about `ticks` ticks at most."""
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    fitting = (subs for subs in ((1, 2, 3, 5, 7), (1, 2, 5), (1, 3)) if len(subs) * math.log10(high / low) <= ticks)
    axis.set_major_locator(LogLocator(subs=next(fitting, (1,)), numticks=ticks + 2))
    axis.set_major_formatter(tick_label)
    axis.set_minor_locator(NullLocator())
    axis.grid(True)


def log_range(values: Iterable[Array | float], *, margin: float = 1.6, decades: float = 7) -> tuple[float, float]:
    """Return limits that hold the positive `values`, down to so many `decades` below the largest."""
    flat = np.concatenate([[], *(np.ravel(value) for value in values)])
    flat = flat[np.isfinite(flat) & (flat > 0)]
    if not len(flat):
        return 0.1, 10.0
    return max(flat.min(), flat.max() / 10**decades) / margin, flat.max() * margin


def positive(values: Array) -> Array:
    """Return `values` with gaps where a logarithmic axis cannot show them."""
    return np.where(values > 0, values, np.nan)


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Return `most` items at most, evenly from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def listed(names: Sequence[str]) -> str:
    """Return names as they would be written in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
