"""Figures of the first realisation's maps: one field and the whole sky."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage

from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import Samples, sky_columns
from cmilc_hpc.report.style import WIDTH, Plot
from cmilc_hpc.report.views import BICEP2_RA_DEC, FIELD_DEG

TITLES = {
    "foregrounds": "residual foregrounds",
    "noise": "residual noise",
    "split_difference": "splits' half-difference",
    "total": "cleaned map",
    "cmb": "CMB alone",
}
BAR: dict[str, Any] = {"location": "bottom", "pad": 0.01, "label": "μK"}
# In inches: the rows of a tall patch are shrunk to fit a page.
TALLEST_FIELDS = 7.0
FRAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}


def colour_end(picture: Array) -> float:
    """Return the end of a colour scale that only a picture's brightest parts saturate, or 0 if it is blank."""
    seen = np.abs(picture[np.isfinite(picture)][::7])
    return 1.7 * float(np.percentile(seen, 92)) if len(seen) else 0.0


def _colour_limit(results: DatasetResults, pictures: Mapping[str, Array]) -> float:
    """Return a colour scale's end, which suits the typical method and ignores those that noise swamps."""
    keys = [key for key in pictures if key in results.usable] or list(pictures)
    tops = [top for key in keys if (top := colour_end(pictures[key])) > 0]
    return float(f"{np.percentile(tops, 60):.2g}") if tops else 1.0


def _show(ax: Axes, picture: Array, limit: float, extent: tuple[float, float, float, float]) -> AxesImage:
    """Draw a picture between the `extent`'s left, right, bottom and top."""
    return ax.imshow(picture, style.DIVERGING, Normalize(-limit, limit), extent=extent, origin="lower")


def statistics(picture: Array) -> dict[str, Any]:
    """Return those of a picture's observed pixels, if it has any."""
    if not len(seen := picture[np.isfinite(picture)].astype(float)):
        return {}
    return {"mean": seen.mean(), "rms": np.sqrt(np.mean(seen**2)), "min": seen.min(), "max": seen.max()}


def _statistics(results: DatasetResults, component: str, pictures: Mapping[str, Array], limit: float) -> list[Row]:
    return [
        {"method": results.names[key], "component": component, "colour_limit_uk": limit}
        | {f"{name}_uk": value for name, value in statistics(picture).items()}
        for key, picture in pictures.items()
    ]


def projection(results: DatasetResults) -> str:
    """Return how a caption names the view of the whole sky, or of a patch."""
    frame = results.dataset.analysis.frame
    view = (
        f"an equal-area projection of {results.patch.describe()} in " if results.patch else "Mollweide's projection of "
    )
    return view + (f"{FRAMES[frame]} coordinates" if frame else "the maps' own coordinates")


def notes(results: DatasetResults) -> str:
    """Return the sentences that end the caption of a map."""
    of_footprint = " Grey is outside the footprint." if results.dataset.has_footprint else ""
    return of_footprint + results.first_note


def field(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw each method's components in one field, which is the footprint if that is smaller."""
    columns, total = dict(samples.fields), samples.fields["total"]
    if samples.cmb is not None:
        columns["cmb"] = {key: total[key] - columns["foregrounds"][key] - columns["noise"][key] for key in total}
    elif len(total) > 1:
        columns["change_from_first"] = {key: total[key] - next(iter(total.values())) for key in total}
    labels = [results.labels[key] for key in total]
    width = min((WIDTH - style.text_width(labels) - 0.4) / len(columns), 4.5)
    pixels_down, pixels_across, _ = samples.field_view.directions.shape
    shape = pixels_across / pixels_down
    pitch = min(width / shape, max(width * FIELD_DEG[1] / FIELD_DEG[0], TALLEST_FIELDS / max(len(labels), 3)))
    figure, axes = style.row_panels(len(columns), labels, pitch=pitch, across=len(columns))
    rows: list[Row] = []
    for ax, (component, pictures) in zip(axes, columns.items(), strict=True):
        limit = _colour_limit(results, pictures)
        for row, picture in enumerate(pictures.values()):
            image = _show(ax, picture, limit, (0, 0.94 * shape, row + 0.47, row - 0.47))
        ax.set_title(TITLES.get(component) or f"minus {labels[0]}", size=7.5)
        ax.set(xticks=[], frame_on=False)
        ax.grid(False)
        figure.colorbar(image, ticks=[-limit, 0, limit], shrink=0.65, aspect=8 * width, **BAR)
        rows += _statistics(results, component, pictures, limit)
    analysis, bicep2 = results.dataset.analysis, samples.centre == BICEP2_RA_DEC
    caption, place = "", projection(results)
    if samples.centre:
        caption = "" if bicep2 else "The footprint misses BICEP2's field, so this is the best observed one. "
        ra, dec = samples.centre
        place = f"{FIELD_DEG[0]:g}° × {FIELD_DEG[1]:g}° about RA {ra:.0f}°, Dec {style.power_of_ten(dec)}°"
    caption += (
        f"{analysis.field} in {place}, with north up and a beam of {analysis.fwhm_arcmin:g}′, to "
        f"ℓ = {len(samples.field_view.window) - 1}. Each column has one colour scale, "
        "which the noisiest methods may saturate."
    )
    if "cmb" in columns:
        caption += " The CMB alone is the cleaned map less both residuals."
    if analysis.frame is None and samples.centre:
        caption += " The maps state no frame, and are taken as Galactic."
    title = "The BICEP2 field" if bicep2 else "A field of the footprint" if samples.centre else "The footprint"
    yield Plot("field", title, caption + notes(results), figure, rows, raster=True)


def whole_sky(results: DatasetResults, samples: Samples) -> Iterator[Plot]:
    """Draw every method's residual foregrounds and the best one's map, or else every method's map."""
    analysis = results.dataset.analysis
    for component, skies in sorted(samples.skies.items()):
        view, across, limit = samples.sky_views[component], sky_columns(len(skies)), _colour_limit(results, skies)
        figure, axes = style.panels(len(skies), style.sky_height(across), across=across, below=0.5)
        for ax, (key, picture) in zip(axes, skies.items(), strict=True):
            image = style.draw_sky(ax, picture, Normalize(-limit, limit), results.labels[key], whole=not results.patch)
        figure.colorbar(image, ax=axes, ticks=[-limit, 0, limit], shrink=0.35, aspect=30, **BAR)
        caption = (
            f"The {TITLES[component]} in {analysis.field}, unmasked, at a resolution of {view.fwhm_arcmin:g}′, in "
            f"{projection(results)}.{notes(results)}"
        )
        name, title = f"sky_{component}", f"{TITLES[component].capitalize()} over the sky"
        rows = _statistics(results, component, skies, limit)
        yield Plot(name, title, caption, figure, rows, raster=True)
