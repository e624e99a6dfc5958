"""Figures of the input checks: a picture of each channel, and its gain, angle and beam."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
from matplotlib.colors import Normalize

from cmilc_hpc.checks.calibration import BEAM_ELL
from cmilc_hpc.checks.calibration_words import LARGEST_ERRORS
from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, GREY, RED, WIDTH, Plot
from cmilc_hpc.report.views import View
from cmilc_hpc.sphere.healpix import Healpix

# The most channels side by side that leave room for their titles.
ACROSS = 5
# The pixels across the figure. These maps show only scales of a few degrees, so they need fewer than the others.
PIXELS_ACROSS = 800
# Each panel's title, its value for a sound channel, and the least half-width of its axis.
PANELS = {
    "gain": ("gain", 1, 0.01),
    "angle_deg": ("angle [degrees]", 0, 0.2),
    "beam": (f"beam / stated beam, at ℓ = {BEAM_ELL}", 1, 0.01),
}


def _names(results: DatasetResults) -> dict[str, str]:
    """Return the channels' labels. A name that is only the frequency gets its unit."""
    names = {
        key: f"{channel.name} GHz" if channel.name == f"{channel.freq_ghz:g}" else channel.name
        for key, channel in results.dataset.channels.items()
    }
    return style.labels_of(names)


def _pictures(results: DatasetResults, field: str, arrays: Mapping[str, Array]) -> Iterator[Plot]:
    """Draw each channel's Q, or its T."""
    if (maps := arrays.get("pictures")) is None:
        return
    across = math.ceil(len(maps) / math.ceil(len(maps) / ACROSS))
    directions = View.of_sky(PIXELS_ACROSS // across, 0, 0, results.patch).directions
    places = Healpix.of(maps).pixels_at(np.nan_to_num(directions, nan=1.0))
    figure, axes = style.panels(len(maps), min(WIDTH / across / 2, 1.5) + 0.35, across=across)
    rows: list[Row] = []
    for ax, values, (key, label) in zip(axes, maps, _names(results).items(), strict=True):
        seen = np.abs(values[np.isfinite(values)])
        limit = float(f"{2 * np.percentile(seen, 75):.2g}") if seen.any() else 1.0
        title = f"{label}\ncolours to ±{style.power_of_ten(limit)} μK"
        style.draw_sky(ax, values[places], Normalize(-limit, limit), title, whole=not results.patch)
        ax.title.set_fontsize(7)
        rows.append({"channel": results.dataset.channels[key].name, "colour_limit_uk": limit})
    caption = (
        f"{'T' if field == 'T' else 'Q'} of each channel as it was read, on scales of a few "
        "degrees. Each has its own colour scale, with red positive. Neighbouring channels should look alike."
    )
    yield Plot("channels", "The channels", caption, figure, rows, raster=True)


def _calibration(results: DatasetResults, arrays: Mapping[str, Array]) -> Iterator[Plot]:
    """Draw each channel's gain, angle and beam."""
    if not (shown := [name for name in PANELS if name in arrays and np.isfinite(arrays[name][1]).any()]):
        return
    figure, axes = style.row_panels(len(shown), _names(results).values())
    rows = [{"channel": channel.name} for channel in results.dataset.channels.values()]
    for ax, name in zip(axes, shown, strict=True):
        (title, nominal, least), (values, sigmas) = PANELS[name], arrays[name]
        clear, known = arrays["clear"][list(PANELS).index(name)] > 0, sigmas < LARGEST_ERRORS[name]
        for chosen, colour, label in ((known & ~clear, BLUE, "value ± 1σ"), (known & clear, RED, "clearly off")):
            if chosen.any():
                ax.errorbar(values[chosen], np.flatnonzero(chosen), xerr=sigmas[chosen], color=colour, ls="", lw=0.8)
                ax.plot(values[chosen], np.flatnonzero(chosen), "o", color=colour, ms=3.5, label=label)
        for row in np.flatnonzero(~known).tolist():
            style.remark(ax, row, "untestable")
        typical = 5 * np.median(sigmas[known]) + abs(np.median(values[known]) - nominal) if known.any() else 0
        reach = 1.2 * max(least, typical, *np.abs(values[known & clear] - nominal))
        ax.axvline(nominal, color=GREY, lw=0.6)
        ax.set(title=title, xlim=(nominal - reach, nominal + reach))
        ax.locator_params(axis="x", nbins=4)
        for line, *numbers in zip(rows, values.tolist(), sigmas.tolist(), strict=True):
            line |= {
                column: number
                for column, number in zip((name, f"sigma_{name}"), numbers, strict=True)
                if math.isfinite(number)
            }
    caption = (
        "Each channel against the others, from the CMB that they share. The angles include the one that is common to "
        "all. A sound channel lies on the grey line. The table has the points and bars that leave the axis."
    )
    yield Plot("calibration", "Gain, angle and beam", caption, figure, rows)


def figures(results: DatasetResults) -> Iterator[Plot]:
    """Draw those of the first field, and of T beside it. E and B come from the same Q and U."""
    for field, inspection in results.inspections.items():
        plots = chain(_pictures(results, field, inspection.arrays), _calibration(results, inspection.arrays))
        if field == results.dataset.analysis.field:
            yield from plots
        elif field == "T":
            yield from (replace(plot, name=f"{plot.name}_T", title=f"{plot.title}, in T") for plot in plots)
