"""Figures of the first realisation's maps: one field and the whole sky."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure

from cmilc_hpc.common.types import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.mosaic import PAPER, Mosaic, shades
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import Samples, sky_columns
from cmilc_hpc.report.style import WIDTH, Plot
from cmilc_hpc.report.views import BICEP2_RA_DEC, FIELD_DEG, View

TITLES = {
    "foregrounds": "residual foregrounds",
    "noise": "residual noise",
    "split_difference": "splits' half-difference",
    "total": "cleaned map",
    "cmb": "CMB alone",
}
FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}


def _colour_limit(results: DatasetResults, pictures: Mapping[str, Array]) -> float:
    """Return a colour scale's end, which suits the typical method and ignores those that noise swamps."""
    keys = [key for key in pictures if key in results.usable] or list(pictures)
    seen = [np.abs(pictures[key][np.isfinite(pictures[key])][::7]) for key in keys]
    tops = [top for values in seen if len(values) and (top := 1.7 * np.percentile(values, 92)) > 0]
    return float(f"{np.percentile(tops, 60):.2g}") if tops else 1.0


def _ticks(limit: float) -> list[str]:
    return [f"−{limit:g}", "0", f"{limit:g}"]


def _statistics(results: DatasetResults, component: str, pictures: Mapping[str, Array], limit: float) -> list[Row]:
    rows: list[Row] = []
    for key, picture in pictures.items():
        seen = picture[np.isfinite(picture)].astype(float)
        row: dict[str, object] = {"method": results.names[key], "component": component, "colour_limit_uk": limit}
        if len(seen):
            row |= {"mean_uk": seen.mean(), "rms_uk": np.sqrt(np.mean(seen**2))}
            row |= {"min_uk": seen.min(), "max_uk": seen.max()}
        rows.append(row)
    return rows


def first_note(results: DatasetResults) -> str:
    """Return a caption's sentence on which realisation is shown, if there are several."""
    return " First realisation." if results.dataset.realisations > 1 else ""


def _notes(results: DatasetResults) -> str:
    note = " Grey is outside the footprint." if results.dataset.footprint else ""
    return note + first_note(results)


def field(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw each method's components in one field."""
    columns, total = dict(samples.fields), samples.fields["total"]
    if samples.cmb is not None:
        columns["cmb"] = {key: total[key] - columns["foregrounds"][key] - columns["noise"][key] for key in total}
    elif len(total) > 1:
        columns["change_from_first"] = {key: total[key] - next(iter(total.values())) for key in total}
    labels = style.labels_of(results.names)
    left = style.text_width(labels[key] for key in total) + 0.2
    right = 0.1 if len(columns) > 1 else WIDTH - left - 4.5
    mosaic = Mosaic((len(total), len(columns)), next(iter(total.values())).shape, left=left, right=right)
    rows: list[Row] = []
    for column, (component, pictures) in enumerate(columns.items()):
        limit = _colour_limit(results, pictures)
        for row, picture in enumerate(pictures.values()):
            mosaic.place(row, column, shades(picture[::-1] / limit))
        mosaic.heading(0, column, TITLES.get(component) or f"minus {labels[next(iter(total))]}")
        middle = mosaic.corner(0, column)[0] + mosaic.tile_width / 2
        mosaic.colour_bar(middle, 0.65 * mosaic.tile_width, _ticks(limit), "μK")
        rows += _statistics(results, component, pictures, limit)
    for row, key in enumerate(total):
        mosaic.text(left - 0.07, mosaic.corner(row, 0)[1] + mosaic.tile_height / 2, labels[key], ha="right")
    analysis, (ra, dec) = results.dataset.analysis, samples.centre
    bicep2 = samples.centre == BICEP2_RA_DEC
    caption = "" if bicep2 else "The footprint misses BICEP2's field, so this is the best observed one. "
    caption += (
        f"{analysis.field} in {FIELD_DEG[0]:g}° × {FIELD_DEG[1]:g}° about RA {ra:.0f}°, "
        f"Dec {style.power_of_ten(dec)}°, with north up and a beam of {analysis.fwhm_arcmin:g}′, to "
        f"ℓ = {len(samples.field_view.window) - 1}. Each column has one colour scale, "
        "which the noisiest methods may saturate."
    )
    caption += " The CMB alone is the cleaned map less both residuals." * ("cmb" in columns)
    caption += " The maps state no frame, and are taken as Galactic." * (analysis.frame is None)
    title = "The BICEP2 field" if bicep2 else "A field of the footprint"
    yield Plot("field", title, caption + _notes(results), mosaic.finish(), rows, raster=True)


def _globes(results: DatasetResults, view: View, skies: Mapping[str, Array], across: int, limit: float) -> Figure:
    labels, margin = style.labels_of(results.names), 0.1 if len(results.first) == 1 or across > 1 else 1.0
    grid = (-(-len(skies) // across), across)
    mosaic = Mosaic(grid, view.directions.shape[:2], gaps=(0.24, 0.08), left=margin, right=margin)
    for index, (key, values) in enumerate(skies.items()):
        tile = np.where(np.isnan(view.directions[..., 0]), PAPER, shades(values / limit))[::-1]
        mosaic.place(*divmod(index, across), tile)
        mosaic.heading(*divmod(index, across), labels[key])
    mosaic.colour_bar(WIDTH / 2, 2.5, _ticks(limit), "μK")
    return mosaic.finish()


def whole_sky(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw every method's residual foregrounds and the best one's map, or else every method's map."""
    analysis = results.dataset.analysis
    frame = f"{FRAMES[analysis.frame]} coordinates" if analysis.frame else "the maps' own coordinates"
    for component, skies in sorted(samples.skies.items()):
        view, across = samples.sky_views[component], sky_columns(len(skies))
        limit = _colour_limit(results, skies)
        caption = (
            f"The {TITLES[component]} in {analysis.field}, unmasked, at a resolution of {view.fwhm_arcmin:g}′, in "
            f"Mollweide's projection of {frame}.{_notes(results)}"
        )
        name, title = f"sky_{component}", f"{TITLES[component].capitalize()} over the sky"
        rows = _statistics(results, component, skies, limit)
        yield Plot(name, title, caption, _globes(results, view, skies, across, limit), rows, raster=True)
