"""The figure of each frame's windows."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.style import Plot
from cmilc_hpc.sphere.needlets import Needlets

# Any other shape goes by its own name.
TITLES = {"gaussian": "Gaussian needlets", "mexican": "Mexican needlets", "harmonic": "harmonic bins"}
# Each window of these shapes is a multiple of the last in width, so they need a logarithmic axis.
DILATED = ("gaussian", "mexican")
# The share of an axis that a scale's number needs.
NUMBER_WIDTH = 0.025


def _title(needlets: Needlets) -> str:
    if len(needlets.peaks) == 1:
        return "one window, as in the pixel ILC"
    shape = needlets.parameters().get("shape", "cosine")
    return TITLES.get(shape, f"{shape} needlets")


def _draw(ax: Axes, needlets: Needlets) -> Iterator[Row]:
    """Draw one frame, and yield its table."""
    lmax, log, numbered = needlets.lmax, needlets.parameters().get("shape") in DILATED, -1.0
    ax.set(xlim=(-0.01 * lmax, 1.01 * lmax), ylim=(0, 1.17), xlabel="multipole ℓ", ylabel="h(ℓ)")
    if log:
        style.log_axis(ax, "x", 2, 1.03 * lmax, ticks=9)
    for scale in needlets.scales:
        window = needlets.window(scale)
        if window[-1] and len(window) <= lmax:
            window = np.append(window, 0.0)
        ell = np.arange(max(int(np.argmax(window > 0)) - 1, 0), len(window))
        look = style.curve_style(scale, marker="")
        if top_hat := set(window.tolist()) <= {0, 1}:
            look |= {"linestyle": "-", "drawstyle": "steps-mid"}
            ax.fill_between(ell, window[ell], step="mid", color=look["color"], alpha=0.2, lw=0)
        ax.plot(ell, window[ell], **look)
        centre = float(np.average(ell, weights=window[ell])) if top_hat and window.any() else needlets.peaks[scale]
        centre = max(centre, 2.1) if log else centre
        place = np.log(centre / 2) / np.log(lmax / 2) if log else centre / lmax
        if place - numbered >= NUMBER_WIDTH * len(str(scale)) / 2:
            ax.text(centre, 1.03, str(scale), ha="center", va="bottom", size=7)
            numbered = place
        yield from ({"scale": scale, "ell": index, "window": float(window[index])} for index in ell.tolist())


def windows(datasets: Sequence[Dataset]) -> Iterator[Plot]:
    """Draw the windows, with a panel for each distinct set."""
    users: dict[Needlets, list[Dataset]] = {}
    for dataset in datasets:
        users.setdefault(dataset.analysis.needlets, []).append(dataset)
    figure, axes = style.panels(len(users), 2.25, across=1)
    rows: list[Row] = []
    for ax, (needlets, sharing) in zip(axes, users.items(), strict=True):
        rows += [{"datasets": ", ".join(dataset.name for dataset in sharing), **row} for row in _draw(ax, needlets)]
        title = _title(needlets)
        if len(users) > 1:
            names = list(style.labels_of({dataset.folder: dataset.name for dataset in sharing}).values())
            more = ", …" if len(names) > 3 else ""
            title = f"{', '.join(names[:3])}{more}: {title}"
        ax.set_title(title)
    caption = "The window of each scale, under its number. Their squares sum to 1."
    yield Plot("needlets", "Needlet windows", caption, figure, rows)
