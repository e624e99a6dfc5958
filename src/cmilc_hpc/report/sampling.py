"""One pass over the first realisation's maps, which keeps only what the figures show of them."""

from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.views import FIELD_DEG, View, choose_field
from cmilc_hpc.sphere import healpix
from cmilc_hpc.sphere.healpix import Healpix

# The pixels across a whole figure: 150 to the inch, which keeps the page small.
PICTURE_WIDTH = 1080
# They span ±6σ, so each is a quarter of σ wide.
HISTOGRAM_BINS = 48
RESIDUALS = ("foregrounds", "noise")


@dataclass(frozen=True)
class OnePoint:
    """The distribution of a map's values under the mask. `third` is the third central moment."""

    variance: float
    third: float
    centres: Array
    density: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "OnePoint":
        """Measure it, with bins that suit this map."""
        weights = weights / weights.sum(dtype=float)
        mean = float(weights @ values)
        offsets = values.astype(float) - mean
        squares = weights * offsets**2
        variance = float(squares.sum())
        step = 12 * (variance**0.5 or 1.0) / HISTOGRAM_BINS
        # The two outer bins collect the tails, and are dropped.
        bins = np.clip(offsets / step + HISTOGRAM_BINS / 2 + 1, 0, HISTOGRAM_BINS + 1).astype(int)
        density = np.bincount(bins, weights, HISTOGRAM_BINS + 2)[1:-1] / step
        centres = mean + step * (np.arange(HISTOGRAM_BINS) - (HISTOGRAM_BINS - 1) / 2)
        return cls(variance, float(squares @ offsets), centres, density)

    @property
    def skewness(self) -> float:
        """Return the third moment in units of the map's own standard deviation."""
        return self.third / self.variance**1.5 if self.variance else 0.0


@dataclass
class Samples:
    """Pictures and statistics, by component and then by method. Unobserved pixels are NaN.

    `cmb` is the distribution of the CMB alone, which every method keeps. A field with no `centre` is the whole patch.
    """

    centre: tuple[float, float] | None
    field_view: View
    sky_views: dict[str, View]
    fields: dict[str, dict[str, Array]] = field(default_factory=dict)
    skies: dict[str, dict[str, Array]] = field(default_factory=dict)
    one_point: dict[str, dict[str, OnePoint]] = field(default_factory=dict)
    cmb: OnePoint | None = None


def sky_columns(count: int) -> int:
    """Return how many of `count` full skies go side by side."""
    return 1 if count == 1 else 2 if count <= 4 else 3 if count <= 12 else 4


def sample_maps(results: DatasetResults) -> Samples | None:
    """Return what the figures need of the maps, or None if the run kept none."""
    dataset, analysis = results.dataset, results.dataset.analysis
    if not results.first or not results.keeps_maps:
        return None
    frame, mask, hits = analysis.frame or "G", results.stored("mask", "preview"), results.hits
    residuals = [name for name in RESIDUALS if name in dataset.components]
    shown = [*residuals, "total"]
    if "noise" not in residuals and "split_difference" in dataset.components:
        shown.insert(-1, "split_difference")
    best = results.best_shown
    # Over the whole sky, all methods show their foregrounds if they have any, and then the best one its map.
    of_all = "foregrounds" if "foregrounds" in residuals else "total"
    widths = {"total": 2 * PICTURE_WIDTH // 3, of_all: PICTURE_WIDTH // sky_columns(len(results.first))}
    patch, resolution = results.patch, (analysis.lmax, analysis.fwhm_arcmin)
    field_width = PICTURE_WIDTH // (len(shown) + 1)
    if patch and np.degrees(patch.sides).max() < FIELD_DEG[0]:
        centre, field_view = None, View.of_sky(2 * field_width, *resolution, patch)
    else:
        centre = choose_field(hits, mask, frame)
        field_view = View.of_field(centre, frame, field_width, *resolution)
    samples = Samples(
        centre, field_view, {name: View.of_sky(width, *resolution, patch) for name, width in widths.items()}
    )
    # A map's values at the centres of coarse pixels are a fair sample of its distribution.
    nside = healpix.nside_of(mask)
    if hits is not None:
        mask = mask * (healpix.resample(hits, Healpix(nside)) > 0)
    kept = np.flatnonzero(mask > 0)

    def one_point(alm: Array) -> OnePoint:
        return OnePoint.of(Healpix(nside).synthesise(alm[None])[0, kept], mask[kept])

    for key, stored in results.each_alm():
        alm = {name: stored[name].astype(np.complex64) for name in shown}
        for name in shown:
            samples.fields.setdefault(name, {})[key] = field_view.picture(alm[name], hits)
            if name == of_all or (name, key) == ("total", best):
                samples.skies.setdefault(name, {})[key] = samples.sky_views[name].picture(alm[name], hits)
        for name in residuals:
            samples.one_point.setdefault(name, {})[key] = one_point(alm[name])
        if key == best and len(residuals) == len(RESIDUALS):
            samples.cmb = one_point(alm["total"] - alm["foregrounds"] - alm["noise"])
    return samples
