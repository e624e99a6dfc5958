"""A map is smooth from pixel to pixel. One that is not has wild pixels, or is in another ordering."""

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.pixelisation import Pixelisation

# A pixel is wild if it stands off its neighbours by so many times their own spread. No beam leaves a source so sharp.
WILD = 30
# Or by so many, if its very value recurs in other such pixels, as a placeholder's does.
SUSPECT, LEAST_REPEATS = 6, 3
# Only a step that is this many times the mean of its stretch of pixels is looked into.
STEEP, STRETCH, LONG_STRETCH, LARGE_MAP, CACHED_STRETCHES = 5, 32, 256, 10**6, 256
MOST_PASSES, MOST_WILD_SHARE = 4, 0.01
# How much closer neighbours must be in another ordering, on a scale where chance gives 0 ± 0.02 and a smooth map 1.
CLEARLY_SMOOTHER = 0.15


def other_ordering(maps: Array, pixels: Pixelisation, sample: Array) -> str:
    """Return the ordering in which the file is clearly smoother than as it was read, or "", from a `sample`."""
    triples = np.array([sample, pixels.neighbours(sample)[:, ::-2].max(axis=1), np.roll(sample, len(sample) // 3)])

    def closeness(places: Array) -> float:
        here, near, far = np.nan_to_num(maps[:, places]).swapaxes(0, 1)
        return float(np.mean(np.sign(np.abs(here - far) - np.abs(here - near))))

    least = closeness(triples) + CLEARLY_SMOOTHER
    return next((name for name, places in pixels.misorderings(triples).items() if closeness(places) > least), "")


def _steep(row: Array) -> Array:
    """Return the pixels on either side of the steepest step of each stretch, where that stands out."""
    width = min(LONG_STRETCH if len(row) > LARGE_MAP else STRETCH, len(row) - 1)
    count, found = (len(row) - 1) // width, []
    pieces = [(first * width, min(CACHED_STRETCHES, count - first)) for first in range(0, count, CACHED_STRETCHES)]
    for start, stretches in (*pieces, (len(row) - 1 - width, 1)):
        steps = np.abs(np.diff(row[start : start + stretches * width + 1])).reshape(stretches, width)
        sums = steps @ np.ones(width, row.dtype)
        if np.isnan(sums).any():
            sums = np.nan_to_num(steps, copy=False).sum(axis=1)
        places = steps.argmax(axis=1)
        odd = np.flatnonzero(steps[np.arange(stretches), places] * (width / STEEP) > sums)
        found.append(start + odd * width + places[odd])
    return np.unique(np.concatenate(found)[:, None] + [0, 1])


def _standing(row: Array, pixels: Pixelisation, candidates: Array, typical: float) -> tuple[Array, Array]:
    """Return how far pixels stand off their neighbours' median, in units of those's spread, and that median."""
    neighbours = pixels.neighbours(candidates)
    around = np.nan_to_num(row[np.where(neighbours < 0, neighbours.max(axis=1, keepdims=True), neighbours)])
    middle = np.median(around, axis=1)
    spread = np.sort(np.abs(around - middle[:, None]), axis=1)[:, -2]  # One neighbour may be wild too.
    # Beside a hole, or the zeros beyond a footprint, a sound pixel would stand out.
    spread[np.any(around == 0, axis=1)] = np.inf
    return np.abs(row[candidates] - middle) / np.maximum(spread, typical), middle


def _spikes(row: Array, pixels: Pixelisation, sample: Array) -> Array:
    steps = np.abs(row[sample] - row[sample - 1])
    if not len(steps := steps[steps > 0]):
        return np.zeros(0, int)
    wild, typical = np.zeros(0, int), float(np.median(steps))
    for _ in range(MOST_PASSES):
        candidates = _steep(row)
        standing, middle = _standing(row, pixels, candidates, typical)
        values, counts = np.unique(row[candidates[standing > SUSPECT]], return_counts=True)
        repeats = zip(values[counts >= LEAST_REPEATS], counts[counts >= LEAST_REPEATS], strict=True)
        # In a map of rounded values, any of them recurs. A placeholder is hardly ever anything else.
        marks = [value for value, count in repeats if value and np.count_nonzero(row == value) < 3 * count]
        found = (standing > WILD) | np.isin(row[candidates], marks)
        if not found.any():
            break
        wild, row = np.union1d(wild, candidates[found]), row.copy()
        row[candidates[found]] = middle[found]
    return wild if len(wild) <= MOST_WILD_SHARE * len(row) else wild[:0]


def _placeholders(maps: Array) -> Array:
    """Return the pixels whose Q and U both hold one value that recurs, and is no mere rounding."""
    equal = np.flatnonzero(maps[0] == maps[1])
    equal = equal[maps[0, equal] != 0]
    values, counts = np.unique(maps[0, equal], return_counts=True)
    if len(equal) in (0, maps.shape[1]) or counts.max() < max(2, len(equal) / 2):
        return equal[:0]
    value = values[counts.argmax()]
    return equal[maps[0, equal] == value] if np.count_nonzero(maps[0] == value) < 2 * counts.max() else equal[:0]


def wild_pixels(maps: Array, pixels: Pixelisation, sample: Array) -> Array:
    """Return the pixels that hold a placeholder such as −999, or an isolated spike. NaN is neither."""
    found = [_spikes(row, pixels, sample) for row in maps]
    return np.unique(np.concatenate([*found, _placeholders(maps) if len(maps) == 2 else found[0]]))
