"""Figures of what a map's file holds: the CMB's I, Q and U, and the map of each other target."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from cmilc_hpc.common import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.tables import Row
from cmilc_hpc.pipeline.maps import stokes_of
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_maps import BAR, colour_end, notes, projection, statistics
from cmilc_hpc.report.products import Product
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import PICTURE_WIDTH, sky_columns
from cmilc_hpc.report.style import Plot
from cmilc_hpc.report.views import View
from cmilc_hpc.report.wording import kept


def _columns(dataset: Dataset) -> str:
    return stokes_of(dataset.fields) if dataset.stokes else dataset.analysis.field


def _pictures(view: View, alm: Mapping[str, Array], hits: Array | None, *, stokes: bool) -> list[Array]:
    """Return a picture of each of a map's `_columns`, from its fields."""
    scalars = [view.picture(values, hits) for field, values in alm.items() if field == "T" or not stokes]
    if len(scalars) == len(alm):
        return scalars
    zero = np.zeros_like(next(iter(alm.values())))
    return [*scalars, *view.pictures(np.array([alm.get(field, zero) for field in "EB"]), hits)]


def _draw(results: DatasetResults, keys: Sequence[str]) -> tuple[Figure, list[Row], str]:
    """Draw the maps of some methods of one unit. Return the figure, its table and the end of its caption."""
    dataset, analysis, columns = results.dataset, results.dataset.analysis, _columns(results.dataset)
    across = len(columns) if len(columns) > 1 else sky_columns(len(keys))
    view = View.of_sky(PICTURE_WIDTH // max(across, 2), analysis.lmax, analysis.fwhm_arcmin, results.patch)
    figure, axes = style.panels(len(keys) * len(columns), style.sky_height(across) + 0.45, across=across)
    unit, places = dataset.methods[keys[0]].unit, iter(axes)
    bar: dict[str, Any] = BAR | {"label": style.unit_label(unit), "shrink": 0.25 * min(across + 0.5, 2.6), "aspect": 25}
    rows: list[Row] = []
    for key in keys:
        pictures = _pictures(view, results.of_each_field(key, "alm/total"), results.hits, stokes=dataset.stokes)
        for column, picture in zip(columns, pictures, strict=True):
            ax, limit = next(places), float(f"{colour_end(picture) or 1:.2g}")
            title = f"{results.labels[key]}: {column}"
            image = style.draw_sky(ax, picture, Normalize(-limit, limit), title, whole=not results.patch)
            figure.colorbar(image, ticks=[-limit, 0, limit], format=FuncFormatter(style.tick_label), **bar)
            labels = {"method": results.names[key], "map": column, "unit": unit, "colour_limit": limit}
            rows.append(labels | statistics(picture))
    ending = f"unmasked, at a resolution of {view.fwhm_arcmin:g}′, in {projection(results)}."
    if len(axes) > 1:
        ending += " Each panel has its own colour scale."
    if dataset.stokes and len(polarised := {"E", "B"} & set(dataset.fields)) == 1:
        ending += f" Q and U hold {polarised.pop()} alone."
    if "Q" in columns:
        ending += " Q and U follow the COSMO convention."
    return figure, rows, ending + notes(results)


def stokes(results: DatasetResults) -> Iterator[Plot]:
    """Draw Q and U of the best method, and its I if it has one."""
    if "Q" in (columns := _columns(results.dataset)) and results.first and results.keeps_maps:
        figure, rows, ending = _draw(results, [results.best_shown])
        title = f"The cleaned {style.listed(columns)}"
        yield Plot("sky_stokes", title, f"{title}, {ending}", figure, rows, raster=True)


def target(results: DatasetResults, product: Product) -> Iterator[Plot]:
    """Draw the map of a target other than the CMB, in its own unit."""
    if not results.keeps_maps:
        return
    keys = product.shown(len(_columns(results.dataset)))
    figure, rows, ending = _draw(results, keys)
    caption = f"The estimate of {kept(product.method, len(keys))}, without the monopole and dipole, {ending}"
    if len(keys) < len(product.keys):
        caption += f" Each of the {len(product.keys)} channels has its own FITS file."
    yield Plot(f"map_{product.stem}", f"{product.name}: maps", caption, figure, rows, raster=True)
