"""The figure of the local pivots: the spectral parameters that were fitted in each pixel."""

from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize

from cmilc_hpc.report import style
from cmilc_hpc.report.plot_maps import projection
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import PICTURE_WIDTH
from cmilc_hpc.report.style import Plot
from cmilc_hpc.report.views import View

LABELS = {"beta_dust": "index of the dust", "temp_dust_k": "its temperature [K]", "beta_sync": "index of synchrotron"}
# The colours span the first to the last of these, so that a few wild pixels do not wash out the rest.
PERCENTILES = (2, 16, 50, 84, 98)


def parameters(results: DatasetResults) -> Iterator[Plot]:
    """Draw the fitted parameters of the first method that has any."""
    if not (maps := results.local_pivots):
        return
    view, colours = (
        View.of_sky(PICTURE_WIDTH // len(LABELS), 0, 0, results.patch),
        colormaps["viridis"].with_extremes(bad=style.UNSEEN),
    )
    figure, axes = style.panels(len(LABELS), style.sky_height(len(LABELS)), below=0.5)
    rows = []
    for ax, (name, label) in zip(axes, LABELS.items(), strict=True):
        picture = view.nearest(maps[name], results.hits)
        if not np.isfinite(picture).any():  # The footprint falls between the picture's pixels.
            return
        levels = np.nanpercentile(picture, PERCENTILES).tolist()
        image = style.draw_sky(ax, picture, Normalize(levels[0], levels[-1]), label, colours, whole=not results.patch)
        figure.colorbar(image, ax=ax, location="bottom", pad=0.03, shrink=0.8, aspect=25)
        rows.append(
            {"parameter": name}
            | {f"percentile_{share}": level for share, level in zip(PERCENTILES, levels, strict=True)}
        )
    caption = (
        f"The spectral parameters that the local pivots fitted, as means over the splits, in {projection(results)}. "
        "They follow the noise where the emission is faint, and make up for any spectrum that the model lacks."
    )
    yield Plot("local_pivots", "Local pivots", caption + results.first_note, figure, rows, raster=True)
