"""Finding polarised point sources, by filters that are matched in frequency and in shape.

A source's B modes fall off only as 1 / θ², so a hole in the mask comes too late for it. docs/checks.md has the rest.
A hole with nothing in it is left alone: filling it from its rim would turn the CMB's E modes there into B.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, FaintSky, inverse
from cmilc_hpc.checks.matched_filter import FilteredSky
from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.inputs import ChannelSample
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.spectra.allowances import Allowance
from cmilc_hpc.sphere import points
from cmilc_hpc.sphere.points import Points

# Radio sources have S ∝ ν^α. These three values of α, with their weights, stand for a Gaussian of −0.3 ± 0.3.
INDICES, INDEX_WEIGHTS = -0.3 + 0.3 * math.sqrt(3) * np.array([0, -1, 1]), np.array([4, 1, 1]) / 6
REFERENCE_GHZ = 100.0
# The flux of 1 uK_RJ sr at that frequency: 2 k ν² / c².
MJY_PER_UK_SR = 307_236.0
# In the brightest fifth of the sky, the Galaxy has compact features of its own, and so the noise counts twice.
# A smaller survey is taken to avoid that.
FAINT_SKY, BRIGHT_CAUTION = 0.8, 2.0
# The maps are left alone unless a peak in the faint sky has this significance, in the radio filter or in the ILC.
# The synchrotron of PySM's d1s1 has peaks of 9 in the first.
CLEAR_SOURCE_SIGMAS = 11.0, 8.0
# Then all that have the first of these are taken off, and kept while they have the second. Chance makes about one.
SOURCE_SIGMAS, DROPPED_SIGMAS = 5.0, 4.0
# Nor are they touched unless those peaks add this share to the power of the cleaned B, which moves r by 0.1 sigma_r on
# half of the sky. On a patch they weigh more, as the root of its area.
LEAST_POWER_SHARE = 0.002
# A bright source rings. So one round takes the peaks only down to this share of the highest.
ROUND_CONTRAST, MOST_ROUNDS = 0.1, 20
# A point has settled when a round moves it by under so many of its errors.
SETTLED_SIGMAS = 2.0
# A source of this significance leaves a trace in r if it is a little wider or narrower than the beam. Its further
# points lie so many radians over lmax from it.
WIDENED_SIGMAS, WIDENED_RADIUS = 20.0, 2.0
# The fit of more points would take minutes, or more than a tenth of the modes.
MOST_POINTS, MOST_POINTS_PER_MODE = 2000, 0.05
# Peaks closer than this many radians over lmax are one source: that takes in the first ring of a point's profile.
SOURCE_RADIUS = 7.0
# The faint ones are measured from this l on. Below it, what the nulling leaves of PySM's d1s1 has more power than they.
FAINT_LMIN = 64
# They are told from these. Without the dust's index, PySM's d1s1 passes for as many of them as make 1 sigma_r.
GALAXY = ("sync", "dust", "dust_beta")
# The prior on their power. With N(>S) ∝ S^−γ, it is γ / (2 − γ) times that of the found ones, if those all had the
# threshold's flux. Radio counts have γ from 1 to 1.5. The scatter is a wide multiple of that, so that the maps decide.
FAINT_POWER, FAINT_POWER_SCATTER = 1.7, 2.0
# A convention: the share by which their spectrum, and an ILC's mean weights, may misjudge what it leaves of them.
FAINT_SPECTRUM_ERROR = 0.2
# A numerical guard: unit vectors that agree to so many decimals are one direction.
DIRECTION_DECIMALS = 9


@dataclass(frozen=True)
class Sources:
    """The sources of a sky.

    Attributes:
        points: What is taken off every map. A bright or extended source may need several.
        table: (source, 4): longitude and latitude in degrees, significance, and polarised flux in mJy at REFERENCE_GHZ.
        faint: The B modes of those that are too faint to find.
        are_too_many: Whether the search had to stop while clear ones were left.
    """

    points: Points
    table: Array
    faint: Allowance
    are_too_many: bool = False


def partly_filled(channels: Sequence[ChannelSample]) -> Array:
    """Return the directions of wild pixels that recur in some channels but not in all, as sources of one pixel do."""
    wild = [[holes for name, holes in channel.holes.items() if channel.wild.get(name)] for channel in channels]
    if sum(map(bool, wild)) < 2:
        return np.zeros((0, 3))
    filled = (np.concatenate(list(channel.holes.values())).round(DIRECTION_DECIMALS) for channel in channels)
    directions, counts = np.unique(
        np.concatenate([np.unique(of_channel, axis=0) for of_channel in filled]), axis=0, return_counts=True
    )
    return directions[(counts > 1) & (counts < len(channels))]


def radio_spectra(bands: Sequence[Band]) -> Array:
    """Return each channel's uK_CMB for 1 uK_RJ at REFERENCE_GHZ, for each of the INDICES: (index, channel)."""

    def of_index(index: float) -> list[float]:
        return [band.response(lambda freq_ghz: (freq_ghz / REFERENCE_GHZ) ** (index - 2)) for band in bands]

    return np.array(list(map(of_index, INDICES)))


def _highest_apart(directions: Array, heights: Array, radius: float) -> Array:
    """Return the indices of the directions that have no higher one within a `radius`, from the highest down."""
    order = np.argsort(-heights)
    is_near = directions[order] @ directions[order].T > math.cos(radius)
    return order[~np.tril(is_near, -1).any(axis=1)]


class SourceSearch:
    """Takes off the highest peaks, and filters what is left, until no peak stands out.

    One filter is for radio sources. The other is an ILC, and sees a source of any spectrum as far as that would reach
    the cleaned map. `alm`, (channel, 2, coefficient), has no beam, and `beam`, (l), is the widest of the channels'.
    The sky's `interior` and the foregrounds' `level` are coarse HEALPix maps.
    """

    def __init__(
        self, alm: Array, bands: Sequence[Band], beam: Array, sky: FaintSky, interior: Array, level: Array
    ) -> None:
        self._alm, self._bands, self._sky, self._interior = alm, bands, sky, interior
        self._is_faint = level <= np.quantile(level[interior], min(FAINT_SKY / interior.mean(), 1))
        self._radio = radio_spectra(bands)
        # Small scales count most, as they hold few foregrounds and no tensors, but only as far as all beams reach.
        self._weights = np.arange(len(beam)) ** 2 * beam**2
        self._radius = SOURCE_RADIUS / sky.lmax
        self._most = min(MOST_POINTS, int(MOST_POINTS_PER_MODE * len(beam) ** 2))

    def _filters(
        self, alm: Array, covariances: Sequence[BandCovariance], bright_caution: float = BRIGHT_CAUTION
    ) -> list[FilteredSky]:
        caution = np.where(self._interior, np.where(self._is_faint, 1, bright_caution), np.inf)
        return [FilteredSky(alm, covariances, spectrum, caution) for spectrum in (self._radio[0], np.ones(len(alm)))]

    def _clear_peaks(self, alm: Array, covariances: Sequence[BandCovariance]) -> Array:
        """Return the clear peaks of the faint sky, unless an ILC would leave so little of them that r cannot tell."""
        radio, ilc = filters = self._filters(alm, covariances, np.inf)
        if not len(peaks := self._peaks(filters, CLEAR_SOURCE_SIGMAS)):
            return peaks
        seen = ilc.refit(peaks)[0] / ilc.noise(peaks)
        expected = radio.refit(peaks)[0] * np.linalg.norm(self._radio @ ilc.responses * INDEX_WEIGHTS**0.5)
        sigmas = np.where(seen > SOURCE_SIGMAS, seen, expected / ilc.noise(peaks))
        modes = self._sky.lmax**2 * min(2 * self._sky.f_sky, 1) ** 0.5
        return peaks if sigmas @ sigmas > LEAST_POWER_SHARE * modes else peaks[:0]

    def _without(self, found: Points, alm: Array) -> tuple[Array, Array, list[BandCovariance]]:
        """Return the points' fluxes in each channel, what is left of the channels, and its covariances."""
        fluxes = np.array([found.fluxes(fields[1]) for fields in alm])
        left = alm - [points.harmonics(flux, found.directions, self._sky.lmax) for flux in fluxes]
        return fluxes, left, self._sky.covariances(self._sky.masked(left))

    def _peaks(self, filters: Sequence[FilteredSky], thresholds: Sequence[float]) -> Array:
        """Return the directions of the peaks over each filter's threshold in sigmas, from the most significant down."""
        directions, sigmas = [np.zeros((0, 3))], [np.zeros(0)]
        for filtered, least_sigmas in zip(filters, thresholds, strict=True):
            if len(peaks := filtered.peaks(least_sigmas)):
                heights = filtered.refit(peaks)[0]
                is_high = heights > np.maximum(ROUND_CONTRAST * heights.max(), least_sigmas * filtered.noise(peaks))
                directions.append(peaks[is_high])
                sigmas.append((heights / filtered.noise(peaks))[is_high])
        peaks = np.concatenate(directions)
        return peaks[_highest_apart(peaks, np.concatenate(sigmas), self._radius)]

    def _improved(self, directions: Array, fixed: int) -> tuple[Array, bool]:
        """Move all but the first `fixed` points, drop those that were only others' rings, and add any new ones.

        Also say whether nothing was left to do.
        """
        fluxes, left, covariances = self._without(Points(directions, self._weights), self._alm)
        filters = self._filters(left, covariances)
        sizes, shifts, precisions = map(
            np.array, zip(*(each.refit(directions, fluxes) for each in filters), strict=True)
        )
        is_free, best = np.arange(len(directions)) >= fixed, (precisions.argmax(axis=0), np.arange(len(directions)))
        shift = shifts[best] * is_free[:, None]
        is_kept = ~is_free | np.any(sizes > DROPPED_SIGMAS * np.array([each.noise(directions) for each in filters]), 0)
        kept = filters[0].moved(directions, shift)[is_kept]
        # What a point leaves while it is still moving is no source.
        moving = directions[np.sum(shift**2, axis=1) * precisions[best] > SETTLED_SIGMAS**2]
        new = self._peaks(filters, [SOURCE_SIGMAS] * len(filters))
        new = new[~np.any(new @ moving.T > math.cos(2 * self._radius), axis=1)]
        return np.concatenate([kept, new]), is_kept.all() and not len(moving) and not len(new)

    def find(self, covariances: Sequence[BandCovariance], known: Array) -> Points | None:
        """Return the points to take off, or None if no source is clear and none is `known`."""
        directions = known if len(known) else self._clear_peaks(self._alm, covariances)
        for _ in range(MOST_ROUNDS if len(directions) else 0):
            directions, is_done = self._improved(directions[: self._most], len(known))
            if is_done or not len(directions):
                break
        return Points(directions[: self._most], self._weights) if len(directions) else None

    def _widened(self, found: Points, is_bright: Array) -> Points:
        """Add three points around each bright source. With its own, they can fit a width that is not the beam's."""
        centres, turns = found.directions[is_bright], 2 * np.pi * np.arange(3) / 3
        offsets = np.einsum("at,apx->ptx", [np.cos(turns), np.sin(turns)], points.axes_at(centres))
        around = (centres[:, None] + offsets * WIDENED_RADIUS / self._sky.lmax).reshape(-1, 3)
        directions = np.concatenate([found.directions, around / np.linalg.norm(around, axis=1, keepdims=True)])
        return Points(directions[: self._most], self._weights)

    def measure(self, found: Points, noise: Array | None) -> Sources:
        """Describe the sources. The faint ones are measured only with each channel's `noise`, which is like `alm`."""
        fluxes, left, covariances = self._without(found, self._alm)
        radio, _ = filters = self._filters(left, covariances)
        sizes = [each.refit(found.directions, fluxes)[0] for each in filters]
        sigmas = np.max(
            [size / each.noise(found.directions) for size, each in zip(sizes, filters, strict=True)], axis=0
        )
        theta, phi = np.degrees(points.angles_of(found.directions)).T
        table = np.column_stack([phi, 90 - theta, sigmas, MJY_PER_UK_SR * sizes[0]])
        table = table[_highest_apart(found.directions, sizes[0], self._radius / 2)]
        if np.any(sigmas > WIDENED_SIGMAS):
            _, left, covariances = self._without(found := self._widened(found, sigmas > WIDENED_SIGMAS), self._alm)
        # Half of a point's power is in B. Sources of any index are alike where the filter sees them.
        expected = FAINT_POWER * len(table) * (SOURCE_SIGMAS * radio.typical_noise) ** 2 / (8 * np.pi)
        weights = np.sqrt(expected / self._interior.mean() * INDEX_WEIGHTS) / np.abs(self._radio @ radio.responses)
        spectra, estimates = weights[:, None] * self._radio, [(1.0, FAINT_POWER_SCATTER**2)]
        if noise is not None:
            estimates += faint_powers(covariances, self._without(found, noise)[2], self._bands, spectra)
        levels, variances = np.array(estimates).T
        level = np.average(levels, weights=1 / variances)
        level_error = math.hypot(np.sum(1 / variances) ** -0.5, FAINT_SPECTRUM_ERROR * level)
        faint = Allowance(spectra[:, None], np.array([level, level_error, 0]))
        return Sources(found, table, faint, bool(len(self._clear_peaks(left, covariances))))


def faint_powers(
    totals: Sequence[BandCovariance], noises: Sequence[BandCovariance], bands: Sequence[Band], spectra: Array
) -> Iterator[tuple[float, float]]:
    """Yield estimates, with their variances, of the A in a covariance A Σ f fᵀ of the channels, for the `spectra` f.

    In E and in B of each band, A = vᵀ (C − N) v / Σ (v · f)². The weights v have the least variance among those that
    keep the first spectrum and null the CMB and the GALAXY. An estimate may be negative, which keeps it unbiased.
    """
    mixing = np.column_stack([spectra[0] / spectra[0, 0], mixing_matrix(bands, GALAXY, Pivots())])
    for total, noise in zip(totals, noises, strict=True):
        for field in range(2) if total.ell[0] >= FAINT_LMIN and len(total.channels) >= mixing.shape[1] else ():
            covariance, nulled = total.matrix[field, :, field], mixing[total.channels]
            whitened = inverse(covariance) @ nulled
            weights = whitened @ inverse(nulled.T @ whitened)[0]
            response = np.sum((spectra[:, total.channels] @ weights) ** 2)
            # The weights cancel a share of the total by chance, and add as much to the noise map.
            kept = 1 - (len(weights) - mixing.shape[1]) / total.modes
            power = weights @ covariance @ weights / kept / response
            noise_power = kept * weights @ noise.matrix[field, :, field] @ weights / response
            yield power - noise_power, (power + noise_power) ** 2 / total.modes
