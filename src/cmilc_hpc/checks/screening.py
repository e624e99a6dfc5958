"""Checks on a sample of each map's pixels, for faults that no header shows.

Samples are in uK_CMB, at the same directions in every map. NaN marks a missing value.
"""

import math
from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.thresholds import LEAST_MODES_PER_CHANNEL, STRICT_SIGMAS
from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, Band
from cmilc_hpc.sphere.pixelisation import Pixelisation

# The lattice of samples. Its size and its first longitude in radians are conventions, which stored samples share.
SAMPLE_SIZE, FIRST_LONGITUDE = 4096, 0.1
# A small footprint holds few samples. With fewer than these, maps could be equal, alike or correlated by chance.
FEWEST_FOR_EQUALITY, FEWEST_FOR_LIKENESS, FEWEST_FOR_CORRELATION = 8, 100, 64
# For speed: so many values tell almost every pair of maps apart.
FIRST_COMPARED = 32
# Equal maps may differ by a few roundings to float32, as after a change of unit.
EQUAL_WITHIN = 3 * np.finfo(np.float32).eps
# Rounding moves a value by about eps / 4 of itself, and this many eps bounds that with a margin. Maps in float64 carry
# the larger error of the transforms that made them.
ROUNDING_EPS, TRANSFORM_ERROR = 0.6, 1e-13
# A channel is named in a vanishing combination if its weight is at least this share of the greatest.
LEAST_NAMED_WEIGHT = 0.01
# A leftover must be largely a copy of a template. Two skies with few large-scale modes correlate a little by chance.
LEAST_CORRELATION = 0.5

# How far the ratio of two neighbours' levels may stray from any that the sky explains. It is room for their noise.
LEVEL_SLACK = 50.0
# Steep synchrotron and usual dust, which bound those ratios. Both are 1 at the frequency where they are about equal.
SYNC_INDEX, DUST_INDEX, DUST_KELVIN, CROSSOVER_GHZ = -3.2, 1.6, 20.0, 100
# Dust has taken over where the level rises by the first share of dust's own step, in decades. The next step must then
# be at least the second share of dust's, as the other components have faded further.
DUST_SHARE, NEXT_DUST_SHARE = 0.6, 0.8
# A smaller step of the dust than this, in decades, does not count, as the noise of two close channels could make it.
LEAST_DUST_STEP = 0.2
# A correction is sought within so many decades of the jump, part of which may be the sky's own.
SEARCHED_DECADES = 4
# These only choose among corrections that fit about equally well, and are in squared decades of misfit. They are the
# costs of each channel that is blamed, of a factor that is no SI prefix, and of each decade from a typical level.
CHANNEL_COST, NO_PREFIX_COST, LEVEL_COST = 0.1, 0.3, 0.01
# A typical level in log10(uK_CMB): that of the foregrounds at the crossover, and the least, for the CMB and the noise.
TYPICAL_LOG_FOREGROUNDS, TYPICAL_LOG_FLOOR = -0.3, 0.5


def sample_pixels(pixels: Pixelisation) -> Array:
    """Return the pixels under a Fibonacci lattice of directions, the same for every map."""
    index = np.arange(SAMPLE_SIZE)
    theta = np.arccos(1 - (2 * index + 1) / SAMPLE_SIZE)
    phi = (FIRST_LONGITUDE + index * np.pi * (3 - np.sqrt(5))) % (2 * np.pi)
    return pixels.pixels_at(np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1))


def find_duplicates(samples: Array) -> list[tuple[int, int]]:
    """Return the pairs of rows of `samples` (map, value) that are equal to float32 rounding."""
    samples = np.asarray(samples, dtype=float)
    has_data = np.isfinite(samples) & (samples != 0)
    first_values = samples[:, np.argsort(-has_data.sum(axis=0), kind="stable")[:FIRST_COMPARED]]
    pairs = []
    for i in range(len(samples)):
        for j in i + 1 + np.flatnonzero(~_differ(first_values[i], first_values[i + 1 :]).any(axis=1)):
            in_both = has_data[i] & has_data[j]
            if in_both.sum() >= FEWEST_FOR_EQUALITY and not _differ(samples[i, in_both], samples[j, in_both]).any():
                pairs.append((i, int(j)))
    return pairs


def _differ(a: Array, b: Array) -> Array:
    """Return where two values differ by more than a few roundings. Holes (NaN or zero) never differ."""
    with np.errstate(invalid="ignore"):
        return (np.abs(a - b) > EQUAL_WITHIN * np.abs(a)) & (a != 0) & (b != 0)


def rounding_error(eps: float) -> float:
    """Return a bound on the relative error of the values of a map whose machine epsilon is `eps`."""
    return max(ROUNDING_EPS * eps, TRANSFORM_ERROR)


def _in_null_space(rows: Array, tolerance: float) -> Array:
    """Return which `rows` take part in a combination whose singular value is below the `tolerance`."""
    _, singular_values, combinations = np.linalg.svd(np.linalg.qr(rows.T, mode="r"))
    weights = np.linalg.norm(combinations[singular_values < tolerance], axis=0)
    return weights > LEAST_NAMED_WEIGHT * weights.max()


def find_dependent(samples: Array, eps: float) -> list[int]:
    """Return the rows of `samples` (channel, value) in a linear combination that vanishes to rounding.

    `eps` is the machine epsilon of the files. The list is empty if there is no such combination, or if
    the sample has too few distinct values to tell.
    """
    samples = np.asarray(samples, dtype=float)
    rows = np.flatnonzero(np.any(np.isfinite(samples) & (samples != 0), axis=1))
    values = samples[rows]
    values = values[:, np.all(np.isfinite(values) & (values != 0), axis=0)]
    if len(rows) < 2 or np.unique(values[0]).size < LEAST_MODES_PER_CHANNEL * len(rows):
        return []
    # Rounding is relative, so these scalings make it about eps / 4 along every unit combination of rows,
    # and keep the bright Galactic plane from hiding the noise of the faint sky.
    values = values / np.median(np.abs(values), axis=1, keepdims=True)
    values /= np.linalg.norm(values, axis=0)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    return rows[_in_null_space(values, rounding_error(eps))].tolist()


def find_dependent_modes(modes: Array, rounding: Array) -> list[int]:
    """Return the rows of `modes` (channel, value) in a linear combination that is no more than their rounding.

    Channels with different beams are independent pixel by pixel even with no noise. Only their harmonic
    coefficients at a common beam show it. `rounding` is the error that each channel's precision leaves in one value.
    """
    if modes.shape[1] < LEAST_MODES_PER_CHANNEL * len(modes):
        return []
    return np.flatnonzero(_in_null_space(modes / rounding[:, None] / np.sqrt(modes.shape[1]), 1)).tolist()


def likeness(samples: Array) -> float:
    """Return the median correlation of signs between each row and the next: 1 for one sky, and near 0 for noise."""
    complete = samples[:, np.all(np.isfinite(samples), axis=0)]
    if complete.shape[1] < FEWEST_FOR_LIKENESS:
        return math.nan
    signs = np.sign(complete - np.median(complete, axis=1, keepdims=True))
    return float(np.median(np.mean(signs[1:] * signs[:-1], axis=1)))


def level(sample: Array) -> float:
    """Return the median distance from the median, over the values that are neither NaN nor zero."""
    values = sample[np.isfinite(sample) & (sample != 0)]
    if values.size == 0:
        return 0.0
    return float(np.median(np.abs(values - np.median(values))))


def find_wrong_levels(levels: Sequence[float] | Array, bands: Sequence[Band]) -> list[tuple[int, float]]:
    """Return (channel, factor) for each channel whose level is about `factor` times what it should be.

    The ratio of two neighbours in frequency must lie between the least and the greatest of the CMB's,
    synchrotron's and dust's, within LEVEL_SLACK. Where it does not, the blame goes to the run of
    channels, and the power of ten, that correct the whole spectrum best.
    """
    usable = [channel for channel, value in enumerate(levels) if np.isfinite(value) and value > 0]
    order = sorted(usable, key=lambda channel: np.dot(bands[channel].freq_ghz, bands[channel].weight))
    if len(order) < 2:
        return []
    log_seds = np.log10([_seds(bands[channel]) for channel in order])
    log_levels = np.log10([levels[channel] for channel in order])
    shifts = np.zeros(len(order))
    for _ in order:
        excess = _excess(log_levels - shifts, log_seds)
        if excess.max() <= np.log10(LEVEL_SLACK):
            break
        shifts += _best_correction(log_levels - shifts, log_seds, int(np.argmax(excess)) + 1)
    return sorted((channel, float(10**decades)) for channel, decades in zip(order, shifts, strict=True) if decades)


def _seds(band: Band) -> list[float]:
    """Return the band's response in uK_CMB to the CMB, synchrotron and dust, which are about 1 at the crossover."""

    def synchrotron(freq_ghz: Array) -> Array:
        return (freq_ghz / CROSSOVER_GHZ) ** SYNC_INDEX

    def dust(freq_ghz: Array) -> Array:
        x = KELVIN_PER_GHZ * freq_ghz / DUST_KELVIN
        return (freq_ghz / CROSSOVER_GHZ) ** DUST_INDEX * x / np.expm1(x)

    return [1.0, band.response(synchrotron), band.response(dust)]


def _excess(log_levels: Array, log_seds: Array) -> Array:
    """Return the decades by which each step between neighbours leaves the range that the sky allows.

    `log_levels` is (..., channel), and `log_seds` is (channel, 3), of the CMB, synchrotron and dust.
    """
    steps, sed_steps = np.diff(log_levels), np.diff(log_seds, axis=0)
    dust_steps = sed_steps[:, 2]
    least = np.broadcast_to(sed_steps.min(axis=1), steps.shape).copy()
    # Once dust has taken over, it keeps rising. Without this, a top channel far from the next could be
    # a thousand times too low and pass for CMB.
    dust_is_bright = (log_seds[1:-1, 2] > 1) & (dust_steps[:-1] > LEAST_DUST_STEP)
    follows_dust = dust_is_bright & (steps[..., :-1] > DUST_SHARE * dust_steps[:-1])
    least[..., 1:] = np.where(follows_dust, NEXT_DUST_SHARE * dust_steps[1:], least[..., 1:])
    return np.maximum(0, np.maximum(least - steps, steps - sed_steps.max(axis=1)))


def _best_correction(log_levels: Array, log_seds: Array, edge: int) -> Array:
    """Return the decades to take from each channel: one shift of a run of channels that starts or ends at `edge`."""
    index = np.arange(len(log_levels))
    runs = np.array(
        [(index >= start) & (index < edge) for start in range(edge)]
        + [(index >= edge) & (index <= last) for last in index[edge:]]
    )
    jump = round(log_levels[edge] - log_levels[edge - 1])
    near_jump = range(jump - SEARCHED_DECADES, jump + SEARCHED_DECADES + 1)
    decades = np.array(sorted({sign * size for sign in (1, -1) for size in near_jump if abs(size) > 1}))
    shifts = decades[:, None, None] * runs  # (decades, run, channel)
    corrected = log_levels - shifts
    is_no_prefix = decades[:, None] % 3 != 0
    # Only the likeness to a real sky's levels can choose between two channels.
    typical = np.maximum(TYPICAL_LOG_FLOOR, TYPICAL_LOG_FOREGROUNDS + log_seds[:, 1:].max(axis=1))
    cost = (
        np.sum(_excess(corrected, log_seds) ** 2, axis=-1)
        + CHANNEL_COST * runs.sum(axis=1)
        + NO_PREFIX_COST * is_no_prefix
        + LEVEL_COST * np.mean(np.abs(corrected - typical), axis=-1)
    )
    return shifts[np.unravel_index(np.argmin(cost), cost.shape)]


def leftover_share(leftover: Array, template: Array) -> float:
    """Return the multiple of `template` that `leftover` holds, or 0 if the two are not clearly correlated."""
    known = np.isfinite(leftover) & np.isfinite(template)
    if known.sum() < FEWEST_FOR_CORRELATION:
        return 0.0
    leftover, template = (values[known] - values[known].mean() for values in (leftover, template))
    overlap, power = float(leftover @ template), float(template @ template)
    least_correlation = max(LEAST_CORRELATION, STRICT_SIGMAS / math.sqrt(len(template)))
    if abs(overlap) <= least_correlation * math.sqrt(power * (leftover @ leftover)):
        return 0.0
    return overlap / power
