"""The figure of a solver's diagnostic maps: what it chose in each place and scale, such as its count of modes."""

from collections.abc import Iterator
from itertools import product as each_pair

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_maps import notes, projection
from cmilc_hpc.report.products import Product
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import PICTURE_WIDTH, sky_columns
from cmilc_hpc.report.style import Plot
from cmilc_hpc.report.traits import mark_of
from cmilc_hpc.report.views import View, lookup
from cmilc_hpc.sphere.healpix import Healpix

# The most scales that are drawn, by the number of fields. Either way a figure has 12 skies at most.
MOST_SCALES = {1: 12, 2: 4, 3: 4}
# The label of a diagnostic map's colours, and its caption. Any other kind goes by its name.
WORDS = {
    "MODES": ("count of modes", "How many modes stand above the noise and the CMB, and so pass as foregrounds"),
    "CLUSTERS": ("number of the cluster", "Each pixel's cluster, numbered from the tracer's lowest values up"),
}


def diagnostic_maps(results: DatasetResults, product: Product) -> Iterator[Plot]:
    """Draw the diagnostic maps of some scales in each field. The methods of one name in the config share theirs."""
    if not (kind := traits_of(product.method).chart) or not results.keeps_maps:
        return
    dataset, peaks = results.dataset, results.dataset.analysis.needlets.peaks
    fields, hits = sorted(dataset.fields, key="TEB".index), results.hits
    scales = style.spread(range(len(peaks)), MOST_SCALES[len(fields)])
    across = len(scales) if len(fields) > 1 else sky_columns(len(scales))
    view, pictures = View.of_sky(PICTURE_WIDTH // max(across, 2), 0, 0, results.patch), {}
    rows: list[Row] = []
    for scale, peak in enumerate(peaks):
        for field, values in results.of_each_field(product.keys[0], f"charts/{scale}").items():
            pixels = Healpix.of(values)
            seen = values if hits is None else values[lookup(hits, pixels.directions(np.arange(pixels.size))) > 0]
            labels = {"method": product.name, "field": field, "scale": scale, "peak": peak}
            counted = zip(*(column.tolist() for column in np.unique(seen, return_counts=True)), strict=True)
            rows += [labels | {"value": value, "share_of_sky": count / len(seen)} for value, count in counted]
            if scale in scales:
                pictures[field, scale] = view.nearest(values, hits)
    if not rows:  # The footprint falls between the diagnostic maps' pixels.
        return
    drawn = [row["value"] for row in rows if row["scale"] in scales] or [0]
    low, high = min(drawn), max(drawn)
    colours = colormaps["viridis"].resampled(min(high - low + 1, 255)).with_extremes(bad=style.UNSEEN)
    figure, axes = style.panels(len(pictures), style.sky_height(across) + 0.12, across=across, below=0.5)
    for ax, (field, scale) in zip(axes, each_pair(fields, scales), strict=True):
        present = [str(row["value"]) for row in rows if (row["field"], row["scale"]) == (field, scale)]
        title = f"{field}, peak ℓ = {peaks[scale]}\n{kind.lower()}: {' to '.join(style.spread(present, 2))}"
        image = style.draw_sky(
            ax, pictures[field, scale], Normalize(low - 0.5, high + 0.5), title, colours, whole=not results.patch
        )
    label, caption = WORDS.get(kind, (kind.lower(), "What the solver chose"))
    (name,) = style.labels_of({product.stem: product.name}).values()
    ticks, label = MaxNLocator(integer=True, min_n_ticks=1), f"{name}{mark_of(product.method)}: {label}"
    figure.colorbar(image, ax=axes, ticks=ticks, location="bottom", pad=0.02, shrink=0.4, aspect=30, label=label)
    caption += f", in {projection(results)}. The table has the share of the "
    caption += "sky at each value, in every scale." + notes(results)
    title = f"{product.name}{mark_of(product.method)}: {kind.lower()}"
    yield Plot(f"chart_{product.stem}", title, caption, figure, rows, raster=True)
