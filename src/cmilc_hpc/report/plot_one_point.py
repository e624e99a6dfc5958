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
    for component, by_method in samples.one_point.items():
        for key, distribution in by_method.items():
            yield {"method": results.names[key], "component": component}, distribution
    if samples.cmb:
        yield {"method": "", "component": "cmb"}, samples.cmb


def histograms(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw the distribution of each residual's values."""
    if not samples.one_point:
        return
    figure, axes = style.panels(len(samples.one_point), 3.0)
    for ax, (component, by_method) in zip(axes, samples.one_point.items(), strict=True):
        usable = [by_method[key] for key in by_method if key in results.usable] or list(by_method.values())
        reach = 5 * float(np.percentile([distribution.variance for distribution in usable], 70)) ** 0.5 or 1.0
        top = 2 * max(distribution.density.max() for distribution in [*usable, samples.cmb] if distribution)
        style.log_axis(ax, "y", min(top / 1e4, 0.01 / reach), top)
        ax.set(title=TITLES[component], xlabel="μK", ylabel="probability density [1/μK]", xlim=(-reach, reach))
        ax.locator_params(axis="x", nbins=5)
        for key, distribution in by_method.items():
            ax.plot(distribution.centres, style.positive(distribution.density), **results.look(key, HISTOGRAM_BINS))
        if cmb := samples.cmb:
            ax.plot(cmb.centres, style.positive(cmb.density), color="black", lw=2.2, zorder=1.9, label="CMB")
    rows = [
        labels | {"value_uk": value, "density": density}
        for labels, distribution in _distributions(results, samples)
        for value, density in zip(distribution.centres.tolist(), distribution.density.tolist(), strict=True)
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
    ratios = [(key, by_method[key].variance / unit) for by_method in samples.one_point.values() for key in by_method]
    usable = [ratio for key, ratio in ratios if key in results.usable]
    low, high = style.log_range([*usable, 1.0] if cmb else usable, margin=2.5)
    lowest, _ = style.log_range(ratio for _, ratio in ratios)
    style.log_axis(left, "x", min(low, lowest), high)
    left.set_xlabel("variance / the CMB's" if cmb else "variance [μK²]")
    right.set_xlabel("skewness")
    right.locator_params(axis="x", nbins=6)
    if cmb:
        left.axvline(1, color=GREY, ls="--", label="CMB")
        right.axvline(cmb.skewness, color=GREY, ls="--")
    for component, by_method in samples.one_point.items():
        places = np.array([list(results.names).index(name) for name in by_method])
        variances = np.array([distribution.variance / unit for distribution in by_method.values()])
        left.plot(variances, places, label=TITLES[component], **looks[component])
        beyond = places[variances > high]
        left.plot([high / 1.25] * len(beyond), beyond, ">", color=looks[component]["color"])
        right.plot([distribution.skewness for distribution in by_method.values()], places, **looks[component])
    caption = (
        "Moments of those distributions. Skewness is the third central moment over the cube of the map's own "
        "standard deviation. A triangle marks a variance beyond the axis."
    )
    rows = []
    for labels, distribution in _distributions(results, samples):
        rows.append(labels | {"variance_uk2": distribution.variance, "skewness": distribution.skewness})
        if cmb:
            rows[-1] |= {
                "variance_over_cmb": distribution.variance / unit,
                "third_moment_over_cmb_sigma3": distribution.third / unit**1.5,
            }
    yield Plot("variance_skewness", "Variance and skewness", caption + results.first_note, figure, rows)
