"""The mask in zones of rising foreground power, and the power of a field in each zone and broad band."""

import math
from functools import cached_property

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.broad_bands import BroadBands, MaskedField
from cmilc_hpc.sphere import sht

# Each zone peaks where this share of the mask is fainter, and fades linearly into its neighbours. Tuned, as the next
# two are: validation/validate_marginal.py says on which skies, and how much each matters.
ZONE_PEAKS = (0.05, 0.2, 0.45, 0.75, 0.95)
# The pixels are ranked by the tracers' power in so many of the lowest bands, where they stand furthest above the noise.
RANKING_BANDS = 3
# That power is the square of one random field, so it is smoothed with this FWHM to show the variance behind it.
SMOOTHING_DEG = 10.0
# The first band has so few modes that the others tell as much about its levels. Its own have this weight.
FIRST_BAND_WEIGHT = 0.5
# Noise can take a faint tracer's cross power to 0 or below. That is kept above this share of the tracer's total power,
# and a zone's level above this share of the mean. Where the tracers are noisy, as from the ground, the value matters.
LEAST_LEVEL = 0.01


def _zone_maps(bands: BroadBands, power: Array) -> Array:
    """Return each zone's share of each pixel, (zone, pixel), from a map of the tracers' `power`, (pixel)."""
    grid = bands.grid
    sigma = math.radians(SMOOTHING_DEG) / math.sqrt(8 * math.log(2))
    ell = np.arange(bands.lmax + 1)
    alm = grid.analyse(power.reshape(-1, grid.nphi), bands.lmax)
    smoothed = grid.synthesise(sht.filtered(alm, np.exp(-ell * (ell + 1) * sigma**2 / 2)))
    order = np.argsort(smoothed, axis=None)
    weight = (bands.squared_mask * grid.area[:, None]).ravel()[order]
    quantile = np.empty(len(order))
    quantile[order] = (np.cumsum(weight) - weight / 2) / weight.sum()
    return np.array([np.interp(quantile, ZONE_PEAKS, peak) for peak in np.eye(len(ZONE_PEAKS))])


class Zones:
    """Divides the squared mask by the power of the tracers. The CMB has no part in that, so it is alike in all zones.

    `areas`, (band, zone), are the zones' shares of the mask. `levels`, (band, zone), is the tracers' power there, with
    a mean of 1 over the mask: the t of docs/method.md (20).
    """

    def __init__(self, bands: BroadBands, tracers: MaskedField) -> None:
        """`tracers`, (2, tracer, coefficient), are those of the splits' mean and half-difference, brightest first."""
        self._bands = bands
        # The faintest tracers are most like the residual, which is fainter still. So the k-th counts k times.
        tracer_weights = np.arange(1, tracers.masked.shape[1] + 1)
        self._maps = _zone_maps(bands, self._tracer_power_map(tracers, tracer_weights))
        self._quadrature = (self._maps * np.repeat(bands.grid.area, bands.grid.nphi)).T  # (pixel, zone), in sr.
        self._responses = bands.response @ self._quadrature
        self.areas = self._responses / self._responses.sum(axis=1, keepdims=True)
        self.levels = self._tracer_levels(tracers, tracer_weights)

    def _tracer_power_map(self, tracers: MaskedField, tracer_weights: Array) -> Array:
        """Return the weighted sum of the tracers' power maps, (pixel), each over its mean cross power in the band."""
        total, noise = self._bands.mean_power(tracers[0]), self._bands.mean_power(tracers[1])
        weights = tracer_weights / np.maximum(total - noise, LEAST_LEVEL * total).T
        by_band = [
            band_weights @ self._bands.power_map(tracers.unmasked[0], band)
            for band, band_weights in enumerate(weights[:RANKING_BANDS])
        ]
        return np.sum(by_band, axis=0)

    def _tracer_levels(self, tracers: MaskedField, tracer_weights: Array) -> Array:
        """Return the weighted mean of the tracers' cross powers, (band, zone), each over its mean in the band."""
        total, noise = self.powers(tracers)
        cross = total - noise
        mean_cross = np.maximum(self._mask_mean(cross), LEAST_LEVEL * self._mask_mean(total))
        levels = np.maximum(np.average(cross / mean_cross, axis=0, weights=tracer_weights), LEAST_LEVEL)
        if len(levels) > 1:
            levels[0] = FIRST_BAND_WEIGHT * levels[0] + (1 - FIRST_BAND_WEIGHT) * levels[1:].mean(axis=0)
        return levels / self._mask_mean(levels)

    def _mask_mean(self, values: Array) -> Array:
        return np.sum(values * self.areas, axis=-1, keepdims=True)

    def powers(self, field: MaskedField) -> Array:
        """Return the mean D_l of fields, in uK_CMB²: (..., coefficient) → (..., band, zone).

        It is ∫ w_z · (the band's masked power map) / ∫ w_z · (its response), for the zone's map w_z.
        """
        sums = [self._bands.masked_power_map(field, band) @ self._quadrature for band in range(len(self._responses))]
        return np.stack(sums, axis=-2) / self._responses

    @cached_property
    def covariance(self) -> Array:
        """Return the covariance of `powers` for a white Gaussian field whose D_l is 1, as (band · zone, band · zone).

        It is 2 ∬ u_y(n) u_z(n') ξ_ab²(n · n'), for u_z = w_z m² / ∫ w_z m², and ξ as in `squared_correlations`.
        """
        bands, squared_mask = self._bands, self._bands.squared_mask
        alm = bands.grid.analyse(self._maps.reshape(-1, *squared_mask.shape) * squared_mask, bands.lmax)
        alm /= (squared_mask.ravel() @ self._quadrature)[:, None]
        overlaps = sht.cross_spectra(alm, alm) * (2 * np.arange(bands.lmax + 1) + 1)[:, None, None]
        return 2 * np.einsum("abl,lyz->aybz", bands.squared_correlations, overlaps).reshape(self.levels.size, -1)
