"""A map is smooth from pixel to pixel. One that is not has wild pixels, or is in another ordering."""

import numpy as np

from cmilc_hpc.checks.missing import CACHED_VALUES
from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixelisation import Pixelisation

# A pixel is wild if it stands off its neighbours by so many times their own spread. No beam leaves a source so sharp.
WILD_SPREADS = 30
# Or by so many, if its very value is in at least LEAST_REPEATS such pixels, as a placeholder's is.
SUSPECT_SPREADS, LEAST_REPEATS = 6, 3
# In a map of rounded values, any of them recurs. A placeholder's does so in at most this many times its suspect pixels.
MOST_OCCURRENCES = 3
# For speed, only the steepest step of each stretch of pixels is looked into, if it is this many times their mean step.
STEEP_STEP = 5
# The pixels in a stretch. A map of more than LARGE_MAP pixels has long ones, again for speed.
STRETCH, LONG_STRETCH, LARGE_MAP = 32, 256, 10**6
# A pass finds one spike in each stretch, so this bounds both the cost and the spikes that a stretch may hold.
MOST_PASSES = 4
# If more of a map stands out than this, it is rough by nature, and none of it is called wild.
MOST_WILD_SHARE = 0.01
# How much closer neighbours must be in another ordering, on a scale where chance gives 0 ± 0.02 and a smooth map 1.
CLEARLY_SMOOTHER = 0.15


def other_ordering(maps: Array, pixels: Pixelisation, sample: Array) -> str:
    """Return the ordering in which the file is clearly smoother than as it was read, or "", from a `sample`."""
    neighbour = pixels.neighbours(sample)[:, ::-2].max(axis=1)
    distant = np.roll(sample, len(sample) // 3)
    triples = np.array([sample, neighbour, distant])

    def smoothness(indices: Array) -> float:
        """Return how much more often a pixel is nearer in value to its neighbour than to a distant pixel."""
        here, near, far = np.nan_to_num(maps[:, indices]).swapaxes(0, 1)
        return float(np.mean(np.sign(np.abs(here - far) - np.abs(here - near))))

    least = smoothness(triples) + CLEARLY_SMOOTHER
    return next((name for name, indices in pixels.misorderings(triples).items() if smoothness(indices) > least), "")


def _beside_steep_steps(values: Array) -> Array:
    """Return the pixels on either side of the steepest step of each stretch, where that stands out."""
    width = min(LONG_STRETCH if len(values) > LARGE_MAP else STRETCH, len(values) - 1)
    count = (len(values) - 1) // width
    at_once = CACHED_VALUES // width
    blocks = [(first * width, min(at_once, count - first)) for first in range(0, count, at_once)]
    last_stretch = (len(values) - 1 - width, 1)
    before_steps = []
    for start, stretches in (*blocks, last_stretch):
        steps = np.diff(values[start : start + stretches * width + 1]).reshape(stretches, width)
        np.abs(steps, out=steps)
        sums = steps @ np.ones(width, values.dtype)
        if np.isnan(sums).any():
            sums = np.nan_to_num(steps, copy=False).sum(axis=1)
        steepest = steps.argmax(axis=1)
        steep = np.flatnonzero(steps[np.arange(stretches), steepest] * (width / STEEP_STEP) > sums)
        before_steps.append(start + steep * width + steepest[steep])
    return np.unique(np.concatenate(before_steps)[:, None] + [0, 1])


def _deviations(values: Array, pixels: Pixelisation, candidates: Array, least_spread: float) -> tuple[Array, Array]:
    """Return how far pixels stand off their neighbours' median, in units of the neighbours' spread, and that median."""
    neighbours = pixels.neighbours(candidates)
    around = np.nan_to_num(values[np.where(neighbours < 0, neighbours.max(axis=1, keepdims=True), neighbours)])
    medians = np.median(around, axis=1)
    spreads = np.sort(np.abs(around - medians[:, None]), axis=1)[:, -2]  # One neighbour may be wild too.
    # Beside a hole, or the zeros beyond a footprint, a sound pixel would stand out.
    spreads[np.any(around == 0, axis=1)] = np.inf
    return np.abs(values[candidates] - medians) / np.maximum(spreads, least_spread), medians


def _spikes(values: Array, pixels: Pixelisation, sample: Array) -> Array:
    """Return the pixels of one Stokes parameter that stand far off their neighbours."""
    wild = np.zeros(0, int)
    steps = np.abs(values[sample] - values[sample - 1])
    if not np.any(steps > 0):
        return wild
    typical_step = float(np.median(steps[steps > 0]))
    for _ in range(MOST_PASSES):
        candidates = _beside_steep_steps(values)
        deviations, medians = _deviations(values, pixels, candidates, typical_step)
        suspects, counts = np.unique(values[candidates[deviations > SUSPECT_SPREADS]], return_counts=True)
        repeated = zip(suspects[counts >= LEAST_REPEATS], counts[counts >= LEAST_REPEATS], strict=True)
        placeholders = [
            value for value, count in repeated if value and np.count_nonzero(values == value) < MOST_OCCURRENCES * count
        ]
        is_wild = (deviations > WILD_SPREADS) | np.isin(values[candidates], placeholders)
        if not is_wild.any():
            break
        wild = np.union1d(wild, candidates[is_wild])
        values = values.copy()
        values[candidates[is_wild]] = medians[is_wild]
    return wild if len(wild) <= MOST_WILD_SHARE * len(values) else np.zeros(0, int)


def _placeholders_in_q_and_u(q: Array, u: Array) -> Array:
    """Return the pixels whose Q and U both hold one value that recurs.

    Rounding also makes Q equal U. So that value must be in most pixels where they are equal, and mostly in those.
    """
    none = np.zeros(0, int)
    equal = np.flatnonzero(q == u)
    equal = equal[q[equal] != 0]
    values, counts = np.unique(q[equal], return_counts=True)
    if len(equal) in (0, len(q)) or counts.max() < max(2, len(equal) / 2):
        return none
    commonest = values[counts.argmax()]
    return equal[q[equal] == commonest] if np.count_nonzero(q == commonest) < 2 * counts.max() else none


def wild_pixels(maps: Array, pixels: Pixelisation, sample: Array) -> Array:
    """Return the pixels that hold a placeholder such as −999, or an isolated spike. NaN is neither."""
    wild = [_spikes(stokes, pixels, sample) for stokes in maps]
    if len(maps) == 2:
        wild.append(_placeholders_in_q_and_u(*maps))
    return np.unique(np.concatenate(wild))
