"""Figures of the residuals' one-point statistics in the first realisation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cmilc_hpc.report import style
from cmilc_hpc.report.plot_maps import TITLES
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import HISTOGRAM_BINS, OnePoint, Samples
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot


def _distributions(results: DatasetResults, samples: Samples) -> Iterator[tuple[dict[str, Any], OnePoint]]:
    """Yield each distribution, after the cells that name it in a table."""
    for component, found in samples.one_point.items():
        for key, one in found.items():
            yield {"method": results.names[key], "component": component}, one
    if samples.cmb:
        yield {"method": "", "component": "cmb"}, samples.cmb


def histograms(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw the distribution of each residual's values."""
    if not samples.one_point:
        return
    figure, axes = style.panels(len(samples.one_point), 3.0)
    for ax, (component, found) in zip(axes, samples.one_point.items(), strict=True):
        usable = [one for key, one in found.items() if key in results.usable] or list(found.values())
        reach = 5 * float(np.percentile([one.variance for one in usable], 70)) ** 0.5 or 1.0
        top = 2 * max(one.density.max() for one in [*usable, samples.cmb] if one)
        style.log_axis(ax, "y", min(top / 1e4, 0.01 / reach), top)
        ax.set(title=TITLES[component], xlabel="μK", ylabel="probability density [1/μK]", xlim=(-reach, reach))
        ax.locator_params(axis="x", nbins=5)
        for key, one in found.items():
            ax.plot(one.centres, style.positive(one.density), **results.look(key, HISTOGRAM_BINS))
        if cmb := samples.cmb:
            ax.plot(cmb.centres, style.positive(cmb.density), color="black", lw=2.2, zorder=1.9, label="CMB")
    rows = [
        about | {"value_uk": value, "density": density}
        for about, one in _distributions(results, samples)
        for value, density in zip(one.centres.tolist(), one.density.tolist(), strict=True)
    ]
    caption = "The distribution of the residuals' values at the output beam, each point weighted by the mask."
    yield Plot("histograms", "Histograms of the residuals", caption + results.first_note, figure, rows)


def variance_and_skewness(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw the residuals' variance and skewness against the CMB's."""
    if not samples.one_point:
        return
    looks: dict[str, dict] = {
        "foregrounds": {"color": RED, "marker": "o", "ls": ""},
        "noise": {"color": BLUE, "marker": "s", "mfc": "none", "ls": ""},
    }
    cmb = samples.cmb if samples.cmb and samples.cmb.variance else None
    unit = cmb.variance if cmb else 1.0
    figure, (left, right) = style.row_panels(2, results.labels.values())
    usable = [one for found in samples.one_point.values() for name, one in found.items() if name in results.usable]
    low, high = style.log_range([*(one.variance / unit for one in usable), *([1.0] if cmb else [])], margin=2.5)
    lowest, _ = style.log_range(one.variance / unit for found in samples.one_point.values() for one in found.values())
    style.log_axis(left, "x", min(low, lowest), high)
    left.set_xlabel("variance / the CMB's" if cmb else "variance [μK²]")
    right.set_xlabel("skewness")
    right.locator_params(axis="x", nbins=6)
    if cmb:
        left.axvline(1, color=GREY, ls="--", label="CMB")
        right.axvline(cmb.skewness, color=GREY, ls="--")
    for component, found in samples.one_point.items():
        places = np.array([list(results.names).index(name) for name in found])
        variances = np.array([one.variance / unit for one in found.values()])
        left.plot(variances, places, label=TITLES[component], **looks[component])
        beyond = places[variances > high]
        left.plot([high / 1.25] * len(beyond), beyond, ">", color=looks[component]["color"])
        right.plot([one.skewness for one in found.values()], places, **looks[component])
    caption = (
        "Moments of those distributions. Skewness is the third central moment over the cube of the map's own "
        "standard deviation. A triangle marks a variance beyond the axis."
    )
    rows = []
    for about, one in _distributions(results, samples):
        rows.append(about | {"variance_uk2": one.variance, "skewness": one.skewness})
        if cmb:
            rows[-1] |= {
                "variance_over_cmb": one.variance / unit,
                "third_moment_over_cmb_sigma3": one.third / unit**1.5,
            }
    yield Plot("variance_skewness", "Variance and skewness", caption + results.first_note, figure, rows)
