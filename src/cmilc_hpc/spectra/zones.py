"""The mask in zones of rising foreground power, and the power of a field in each zone and broad band."""

import math
from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.broad_bands import WHOLE, BroadBands
from cmilc_hpc.sphere import sht

# Each zone peaks where this share of the mask is fainter, and fades linearly into its neighbours.
ZONE_PEAKS = (0.05, 0.2, 0.45, 0.75, 0.95)
# The sky is put in order by the tracers' power in so many of the lowest bands, smoothed over so many degrees.
ORDERING_BANDS, SMOOTHING_DEG = 3, 10.0
LEAST_LEVEL = 0.01  # Noise can take a faint tracer's cross power to 0 or below.


def _shares(bands: BroadBands, power: Array) -> Array:
    """Return each zone's share of each pixel."""
    grid, sigma = bands.grid, math.radians(SMOOTHING_DEG) / math.sqrt(8 * math.log(2))
    ell = np.arange(min(math.ceil(5 / sigma), bands.lmax) + 1)
    alm = grid.analyse(power.reshape(-1, grid.nphi), len(ell) - 1)
    order = np.argsort(grid.synthesise(sht.filtered(alm, np.exp(-ell * (ell + 1) * sigma**2 / 2))), axis=None)
    weight, fainter = (bands.squared_mask * grid.area[:, None]).ravel()[order], np.empty(len(order))
    fainter[order] = (np.cumsum(weight) - weight / 2) / weight.sum()
    return np.array([np.interp(fainter, ZONE_PEAKS, peak) for peak in np.eye(len(ZONE_PEAKS))])


class Zones:
    """Divides the squared mask by the power of the tracers. The CMB has no part in that, so it is alike in all zones.

    `areas`, (band, zone), are the zones' shares of the mask, and `levels` the tracers' power there, with a mean of 1.
    """

    def __init__(self, bands: BroadBands, tracers: Array) -> None:
        """`tracers` are the `views` of `Tracers.alm`."""
        self._bands = bands
        mean, difference = (bands.mean_power(tracers[:, half]) for half in range(2))
        # The faintest tracers are most like the residual, which is fainter still. So the k-th counts k times.
        ranks = np.arange(1, len(mean) + 1)
        scales = ranks / np.maximum(mean - difference, LEAST_LEVEL * mean).T
        ordering = [one @ bands.squares(tracers[WHOLE, 0], band) for band, one in enumerate(scales[:ORDERING_BANDS])]
        self._shares = _shares(bands, np.sum(ordering, axis=0))
        self._sums = (self._shares * np.repeat(bands.grid.area, bands.grid.nphi)).T
        self._responses = bands.response @ self._sums
        self.areas = self._responses / self._responses.sum(axis=1, keepdims=True)

        mean, difference = self.powers(tracers)
        cross, total = (np.sum(one * self.areas, axis=-1, keepdims=True) for one in (mean - difference, mean))
        levels = np.average((mean - difference) / np.maximum(cross, LEAST_LEVEL * total), axis=0, weights=ranks)
        levels = np.maximum(levels, LEAST_LEVEL)
        if len(levels) > 1:  # The first band has so few modes that the others tell as much about it.
            levels[0] = (levels[0] + levels[1:].mean(axis=0)) / 2
        self.levels = levels / np.sum(levels * self.areas, axis=1, keepdims=True)

    def powers(self, views: Array) -> Array:
        """Return the mean D_l of fields: (3, ..., coefficient) → (..., band, zone)."""
        sums = [self._bands.masked_squares(views, band) @ self._sums for band in range(len(self._responses))]
        return np.stack(sums, axis=-2) / self._responses

    @cached_property
    def covariance(self) -> Array:
        """Return the covariance of `powers` for a Gaussian field whose D_l is 1, as (band · zone, band · zone).

        It is 2 ∬ w_z(n) w_z'(n') ξ²(n · n'), for the zones' normalised weights w.
        """
        bands, mask = self._bands, self._bands.squared_mask
        alm = bands.grid.analyse(self._shares.reshape(-1, *mask.shape) * mask, bands.lmax)
        alm /= (mask.ravel() @ self._sums)[:, None]
        overlaps = sht.cross_spectra(alm, alm) * (2 * np.arange(bands.lmax + 1) + 1)[:, None, None]
        return 2 * np.einsum("abl,lyz->aybz", bands.squared_correlations, overlaps).reshape(self.levels.size, -1)
