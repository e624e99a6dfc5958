"""Figures of the first realisation's maps: one field, the whole sky, and the residuals' distributions."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cmilc_hpc.files.tables import Row
from cmilc_hpc.maths.types import Array
from cmilc_hpc.report import style
from cmilc_hpc.report.findings import Findings
from cmilc_hpc.report.mosaic import PAPER, Mosaic, shades
from cmilc_hpc.report.projection import BICEP2_RA_DEC, FIELD_DEG, SkyView
from cmilc_hpc.report.sampling import Samples, sky_component
from cmilc_hpc.report.style import BLUE, GREY, RED, WIDTH, Plot

TITLES = {
    "foregrounds": "residual foregrounds",
    "noise": "residual noise",
    "split_difference": "splits' half-difference",
    "total": "cleaned map",
    "cmb": "CMB alone",
    "change": "less the first method's",
}
FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}


def _colour_limit(findings: Findings, pictures: Mapping[str, Array]) -> float:
    """Return a colour scale's end, which suits the typical method and ignores those that noise swamps."""
    keys = [key for key in pictures if key in findings.tame] or list(pictures)
    seen = [np.abs(pictures[key][np.isfinite(pictures[key])][::7]) for key in keys]
    tops = [top for values in seen if len(values) and (top := np.percentile(values, 99)) > 0]
    return float(f"{np.percentile(tops, 60):.2g}") if tops else 1.0


def _ticks(limit: float) -> list[str]:
    return [f"−{limit:g}", "0", f"{limit:g}"]


def _statistics(findings: Findings, component: str, pictures: Mapping[str, Array], limit: float) -> list[Row]:
    rows: list[Row] = []
    for key, picture in pictures.items():
        seen = picture[np.isfinite(picture)].astype(float)
        row: dict[str, object] = {"method": findings.names[key], "component": component, "colour_limit_uk": limit}
        if len(seen):
            row |= {"mean_uk": seen.mean(), "rms_uk": np.sqrt(np.mean(seen**2))}
            row |= {"min_uk": seen.min(), "max_uk": seen.max()}
        rows.append(row)
    return rows


def _notes(findings: Findings) -> str:
    note = " Grey is outside the footprint." if findings.dataset.footprint else ""
    return note + (" First realisation." if findings.dataset.realisations > 1 else "")


def field(findings: Findings, samples: Samples) -> Iterator[Plot]:
    """Draw each method's components in one field."""
    columns, total = dict(samples.fields), samples.fields["total"]
    if samples.cmb is not None:
        columns["cmb"] = {key: total[key] - columns["foregrounds"][key] - columns["noise"][key] for key in total}
    elif len(total) > 1:
        columns["change"] = {key: total[key] - next(iter(total.values())) for key in total}
    labels = style.labels_of(findings.names)
    left = style.text_width(labels[key] for key in total) + 0.2
    right = 0.1 if len(columns) > 1 else WIDTH - left - 4.5
    mosaic = Mosaic((len(total), len(columns)), next(iter(total.values())).shape, left=left, right=right)
    rows: list[Row] = []
    for column, (component, pictures) in enumerate(columns.items()):
        limit = _colour_limit(findings, pictures)
        for row, picture in enumerate(pictures.values()):
            mosaic.place(row, column, shades(picture / limit))
        mosaic.heading(0, column, TITLES[component])
        middle = mosaic.corner(0, column)[0] + mosaic.tile_width / 2
        mosaic.colour_bar(middle, 0.65 * mosaic.tile_width, _ticks(limit), "μK")
        rows += _statistics(findings, component, pictures, limit)
    for row, key in enumerate(total):
        mosaic.text(left - 0.07, mosaic.corner(row, 0)[1] + mosaic.tile_height / 2, labels[key], ha="right")
    analysis, (ra, dec) = findings.dataset.analysis, samples.centre
    bicep2 = samples.centre == BICEP2_RA_DEC
    caption = "" if bicep2 else "The footprint misses BICEP2's field, so this is the best observed one. "
    caption += (
        f"{analysis.field} in {FIELD_DEG[0]:g}° × {FIELD_DEG[1]:g}° about RA {ra:.0f}°, Dec {style.power_of_ten(dec)}°, "
        f"with north up and a beam of {analysis.fwhm_arcmin:g}′. Each column has one colour scale, which the "
        "noisiest methods may saturate."
    )
    caption += " The CMB alone is the cleaned map less both residuals." * ("cmb" in columns)
    caption += " The maps state no frame, and are taken as Galactic." * (analysis.frame is None)
    title = "The BICEP2 field" if bicep2 else "A field of the footprint"
    yield Plot("field", title, caption + _notes(findings), mosaic.finish(), rows, raster=True)


def _globes(findings: Findings, view: SkyView, skies: Mapping[str, Array], across: int, limit: float) -> Figure:
    labels, margin = style.labels_of(findings.names), 0.1 if len(findings.first) == 1 or across > 1 else 1.0
    grid = (-(-len(skies) // across), across)
    mosaic = Mosaic(grid, view.inside.shape, gaps=(0.24, 0.08), left=margin, right=margin)
    for index, (key, values) in enumerate(skies.items()):
        tile = np.full(view.inside.shape, PAPER, np.uint8)
        tile[view.inside] = shades(values / limit)
        mosaic.place(*divmod(index, across), tile)
        mosaic.heading(*divmod(index, across), labels[key])
    mosaic.colour_bar(WIDTH / 2, 2.5, _ticks(limit), "μK")
    return mosaic.finish()


def whole_sky(findings: Findings, samples: Samples) -> Iterator[Plot]:
    """Draw every method's residual foregrounds and the best one's map, or else every method's map."""
    analysis = findings.dataset.analysis
    frame = f"{FRAMES[analysis.frame]} coordinates" if analysis.frame else "the maps' own coordinates"
    figures = [(sky_component(findings), samples.sky_view, samples.skies, samples.sky_columns)]
    if samples.best_sky is not None:
        figures.append(("total", samples.best_sky[0], {samples.best: samples.best_sky[1]}, 1))
    for component, view, skies, across in figures:
        limit = _colour_limit(findings, skies)
        caption = (
            f"The {TITLES[component]} in {analysis.field}, unmasked, at a resolution of {view.fwhm_arcmin:g}′, in "
            f"Mollweide's projection of {frame}.{_notes(findings)}"
        )
        name, title = f"sky_{component}", f"{TITLES[component].capitalize()} over the sky"
        rows = _statistics(findings, component, skies, limit)
        yield Plot(name, title, caption, _globes(findings, view, skies, across, limit), rows, raster=True)


def histograms(findings: Findings, samples: Samples) -> Iterator[Plot]:
    """Draw the distribution of each residual's values."""
    if not samples.one_point:
        return
    labels = style.labels_of(findings.names)
    legend = [*(labels[key] for key in samples.skies), *(["CMB"] if samples.cmb else [])]
    figure, axes = style.panels(len(samples.one_point), 2.3, legend=legend)
    rows: list[Row] = []
    for ax, (component, found) in zip(axes, samples.one_point.items(), strict=True):
        tame = [one for key, one in found.items() if key in findings.tame] or list(found.values())
        reach = 5 * float(np.percentile([one.variance for one in tame], 70)) ** 0.5 or 1.0
        top = 2 * max(one.density.max() for one in tame)
        style.log_axis(ax, "y", min(top / 1e4, 0.01 / reach), top)
        ax.set(title=TITLES[component], xlabel="μK", ylabel="probability density [1/μK]", xlim=(-reach, reach))
        ax.locator_params(axis="x", nbins=5)
        curves = [
            (findings.names[key], component, one, style.curve_style(list(labels).index(key), 48))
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
    yield Plot("histograms", "Histograms of the residuals", caption + _notes_first(findings), figure, rows)


def _notes_first(findings: Findings) -> str:
    return " First realisation." if findings.dataset.realisations > 1 else ""


def _one_point_rows(findings: Findings, samples: Samples) -> Sequence[Row]:
    cmb = samples.cmb
    entries = [
        (findings.names[key], name, one) for name, found in samples.one_point.items() for key, one in found.items()
    ]
    rows = []
    for method, component, one in [*entries, *([("", "cmb", cmb)] if cmb else [])]:
        row = {"method": method, "component": component, "variance_uk2": one.variance, "skewness": one.skewness}
        if cmb and cmb.variance:
            row["variance_over_cmb"] = one.variance / cmb.variance
            row["third_moment_over_cmb_sigma3"] = one.third / cmb.variance**1.5
        rows.append(row)
    return rows


def variance_and_skewness(findings: Findings, samples: Samples) -> Iterator[Plot]:
    """Draw the residuals' variance and skewness against the CMB's."""
    if not samples.one_point:
        return
    looks: dict[str, dict] = {
        "foregrounds": {"color": RED, "marker": "o", "ls": ""},
        "noise": {"color": BLUE, "marker": "s", "mfc": "none", "ls": ""},
    }
    key = {TITLES[name]: Line2D([], [], **looks[name]) for name in samples.one_point}
    cmb = samples.cmb if samples.cmb and samples.cmb.variance else None
    labels, unit = style.labels_of(findings.names), cmb.variance if cmb else 1.0
    if cmb:
        key["CMB"] = Line2D([], [], color=GREY, ls="--")
    figure, (left, right) = style.row_panels(2, list(labels.values()), legend=list(key))
    tame = [one for found in samples.one_point.values() for name, one in found.items() if name in findings.tame]
    low, high = style.log_range([*(one.variance / unit for one in tame), *([1.0] if cmb else [])], margin=2.5)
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
        left.plot([high / 1.25] * len(beyond), beyond, **(looks[component] | {"marker": ">"}))
        right.plot([one.skewness for one in found.values()], places, **looks[component])
    style.add_legend(figure, list(key.values()), list(key))
    caption = (
        "Moments of those distributions. Skewness is the third central moment over the cube of the map's own "
        "standard deviation. A triangle marks a variance beyond the axis."
    )
    rows = _one_point_rows(findings, samples)
    yield Plot("variance_skewness", "Variance and skewness", caption + _notes_first(findings), figure, rows)
