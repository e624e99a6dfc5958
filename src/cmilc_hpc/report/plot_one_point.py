"""Figures of the residuals' one-point statistics in the first realisation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.lines import Line2D

from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_maps import TITLES, first_note
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import HISTOGRAM_BINS, Samples
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot


def histograms(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw the distribution of each residual's values."""
    if not samples.one_point:
        return
    labels = style.labels_of(results.names)
    legend = [*(labels[key] for key in results.first), *(["CMB"] if samples.cmb else [])]
    figure, axes = style.panels(len(samples.one_point), 2.3, legend=legend)
    rows: list[Row] = []
    for ax, (component, found) in zip(axes, samples.one_point.items(), strict=True):
        usable = [one for key, one in found.items() if key in results.usable] or list(found.values())
        reach = 5 * float(np.percentile([one.variance for one in usable], 70)) ** 0.5 or 1.0
        top = 2 * max(one.density.max() for one in [*usable, samples.cmb] if one)
        style.log_axis(ax, "y", min(top / 1e4, 0.01 / reach), top)
        ax.set(title=TITLES[component], xlabel="μK", ylabel="probability density [1/μK]", xlim=(-reach, reach))
        ax.locator_params(axis="x", nbins=5)
        curves = [
            (results.names[key], component, one, style.curve_style(list(labels).index(key), HISTOGRAM_BINS))
            for key, one in found.items()
        ]
        if samples.cmb:
            curves.append(("", "cmb", samples.cmb, {"color": "black", "lw": 2.2, "zorder": 1.9}))
        handles = []
        for method, name, one, look in curves:
            handles += ax.plot(one.centres, style.positive(one.density), **look)
            if name == component or ax is axes[0]:
                bins = zip(one.centres.tolist(), one.density.tolist(), strict=True)
                rows += [{"method": method, "component": name, "value_uk": x, "density": y} for x, y in bins]
    style.add_legend(figure, handles, legend)
    caption = "The distribution of the residuals' values at the output beam, each point weighted by the mask."
    yield Plot("histograms", "Histograms of the residuals", caption + first_note(results), figure, rows)


def _one_point_rows(results: DatasetResults, samples: Samples) -> Sequence[Row]:
    cmb = samples.cmb
    entries = [
        (results.names[key], name, one) for name, found in samples.one_point.items() for key, one in found.items()
    ]
    rows = []
    for method, component, one in [*entries, *([("", "cmb", cmb)] if cmb else [])]:
        row = {"method": method, "component": component, "variance_uk2": one.variance, "skewness": one.skewness}
        if cmb and cmb.variance:
            row["variance_over_cmb"] = one.variance / cmb.variance
            row["third_moment_over_cmb_sigma3"] = one.third / cmb.variance**1.5
        rows.append(row)
    return rows


def variance_and_skewness(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw the residuals' variance and skewness against the CMB's."""
    if not samples.one_point:
        return
    looks: dict[str, dict] = {
        "foregrounds": {"color": RED, "marker": "o", "ls": ""},
        "noise": {"color": BLUE, "marker": "s", "mfc": "none", "ls": ""},
    }
    key = {TITLES[name]: Line2D([], [], **looks[name]) for name in samples.one_point}
    cmb = samples.cmb if samples.cmb and samples.cmb.variance else None
    labels, unit = style.labels_of(results.names), cmb.variance if cmb else 1.0
    if cmb:
        key["CMB"] = Line2D([], [], color=GREY, ls="--")
    figure, (left, right) = style.row_panels(2, list(labels.values()), legend=list(key))
    usable = [one for found in samples.one_point.values() for name, one in found.items() if name in results.usable]
    low, high = style.log_range([*(one.variance / unit for one in usable), *([1.0] if cmb else [])], margin=2.5)
    low = min(
        low, style.log_range(one.variance / unit for found in samples.one_point.values() for one in found.values())[0]
    )
    style.log_axis(left, "x", low, high)
    left.set_xlabel("variance / the CMB's" if cmb else "variance [μK²]")
    right.set_xlabel("skewness")
    right.locator_params(axis="x", nbins=6)
    if cmb:
        left.axvline(1, color=GREY, ls="--")
        right.axvline(cmb.skewness, color=GREY, ls="--")
    for component, found in samples.one_point.items():
        places = np.array([list(labels).index(name) for name in found])
        variances = np.array([one.variance / unit for one in found.values()])
        left.plot(variances, places, **looks[component])
        beyond = places[variances > high]
        left.plot([high / 1.25] * len(beyond), beyond, ">", color=looks[component]["color"])
        right.plot([one.skewness for one in found.values()], places, **looks[component])
    style.add_legend(figure, list(key.values()), list(key))
    caption = (
        "Moments of those distributions. Skewness is the third central moment over the cube of the map's own "
        "standard deviation. A triangle marks a variance beyond the axis."
    )
    rows = _one_point_rows(results, samples)
    yield Plot("variance_skewness", "Variance and skewness", caption + first_note(results), figure, rows)
