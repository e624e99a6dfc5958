"""Checks on a sample of each map's pixels, for faults that no header shows.

Samples are in uK_CMB, at the same directions in every map. NaN marks a missing value.
"""

import math
from collections.abc import Sequence

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import KELVIN_PER_GHZ, Band
from cmilc_hpc.sphere.pixelisation import Pixelisation

# How far neighbours may stray from any ratio that the sky explains. It is room for their noise.
LEVEL_SLACK = 50.0
_FEWEST_VALUES = 8


def sample_pixels(pixels: Pixelisation, count: int = 4096) -> Array:
    """Return the pixels under a Fibonacci lattice of `count` directions, the same for every map."""
    index = np.arange(count)
    theta = np.arccos(1 - (2 * index + 1) / count)
    phi = (0.1 + index * np.pi * (3 - np.sqrt(5))) % (2 * np.pi)
    return pixels.pixels_at(np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1))


def find_duplicates(samples: Array) -> list[tuple[int, int]]:
    """Return the pairs of rows of `samples` (map, value) that are equal to float32 rounding."""
    samples = np.asarray(samples, dtype=float)
    filled = np.isfinite(samples) & (samples != 0)
    # A few values tell almost every pair apart.
    glance = samples[:, np.argsort(-filled.sum(axis=0), kind="stable")[:32]]
    pairs = []
    for i in range(len(samples)):
        for j in i + 1 + np.flatnonzero(~_differ(glance[i], glance[i + 1 :]).any(axis=1)):
            both = filled[i] & filled[j]
            a, b = samples[i, both], samples[j, both]
            if len(a) >= _FEWEST_VALUES and not _differ(a, b).any():
                pairs.append((i, int(j)))
    return pairs


def _differ(a: Array, b: Array) -> Array:
    """Return where two values differ by more than a few roundings. Holes (NaN or zero) never differ."""
    with np.errstate(invalid="ignore"):
        return (np.abs(a - b) > 3 * np.finfo(np.float32).eps * np.abs(a)) & (a != 0) & (b != 0)


def find_dependent(samples: Array, eps: float) -> list[int]:
    """Return the rows of `samples` (channel, value) in a linear combination that vanishes to rounding.

    `eps` is the machine epsilon of the files. The list is empty if there is no such combination, or if
    the sample has too few distinct values to tell.
    """
    samples = np.asarray(samples, dtype=float)
    rows = np.flatnonzero(np.any(np.isfinite(samples) & (samples != 0), axis=1))
    values = samples[rows]
    values = values[:, np.all(np.isfinite(values) & (values != 0), axis=0)]
    if len(rows) < 2 or np.unique(values[0]).size < 4 * len(rows):
        return []
    # Rounding is relative, so these scalings make it about eps / 4 along every unit combination of rows,
    # and keep the bright Galactic plane from hiding the noise of the faint sky.
    values = values / np.median(np.abs(values), axis=1, keepdims=True)
    values /= np.linalg.norm(values, axis=0)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    _, singular, combinations = np.linalg.svd(np.linalg.qr(values.T, mode="r"))
    # Double-precision maps carry the rounding of the transforms that made them.
    null = combinations[singular < max(0.6 * eps, 1e-13)]
    share = np.linalg.norm(null, axis=0)
    return rows[share > 0.01 * share.max()].tolist()


def find_dependent_modes(modes: Array, rounding: Array) -> list[int]:
    """Return the rows of `modes` (channel, value) in a linear combination that is no more than their rounding.

    Channels with different beams are independent pixel by pixel even with no noise. Only their harmonic
    coefficients at a common beam show it. `rounding` is the error that each channel's precision leaves in one value.
    """
    if modes.shape[1] < 4 * len(modes):
        return []
    scaled = modes / rounding[:, None] / np.sqrt(modes.shape[1])
    _, singular, combinations = np.linalg.svd(np.linalg.qr(scaled.T, mode="r"))
    share = np.linalg.norm(combinations[singular < 1], axis=0)
    return np.flatnonzero(share > 0.01 * share.max()).tolist()


def likeness(samples: Array) -> float:
    """Return how alike each row of `samples` is to the next: 1 for one sky, and near 0 for independent noise."""
    both = samples[:, np.all(np.isfinite(samples), axis=0)]
    if both.shape[1] < 100:
        return float("nan")
    signs = np.sign(both - np.median(both, axis=1, keepdims=True))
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
    channels, and the power of ten, that mend the whole spectrum best.
    """
    usable = [i for i, value in enumerate(levels) if np.isfinite(value) and value > 0]
    order = sorted(usable, key=lambda i: np.dot(bands[i].freq_ghz, bands[i].weight))
    if len(order) < 2:
        return []
    spectra = np.log10([_responses(bands[i]) for i in order])
    found = np.log10([levels[i] for i in order])
    shift = np.zeros(len(order))
    for _ in order:
        excess = _excess(found - shift, spectra)
        if excess.max() <= np.log10(LEVEL_SLACK):
            break
        shift += _best_repair(found - shift, spectra, int(np.argmax(excess)) + 1)
    return sorted((i, float(10**decades)) for i, decades in zip(order, shift, strict=True) if decades)


def _responses(band: Band) -> list[float]:
    """Return the band's response to the CMB, steep synchrotron and dust, which are 1 near 100 GHz."""

    def dust(freq_ghz: Array) -> Array:
        x = KELVIN_PER_GHZ * freq_ghz / 20.0
        return (freq_ghz / 100) ** 1.6 * x / np.expm1(x)

    return [1.0, band.response(lambda freq_ghz: (freq_ghz / 100) ** -3.2), band.response(dust)]


def _excess(log_level: Array, spectra: Array) -> Array:
    """Return the decades by which each step between neighbours leaves the range that the sky allows."""
    step, allowed = np.diff(log_level), np.diff(spectra, axis=0)
    dust_step = allowed[:, 2]
    least = np.broadcast_to(allowed.min(axis=1), step.shape).copy()
    # Once dust has taken over, it keeps rising. Without this, a top channel far from the next could be
    # a thousand times too low and pass for CMB.
    dusty = (spectra[1:-1, 2] > 1) & (dust_step[:-1] > 0.2) & (step[..., :-1] > 0.6 * dust_step[:-1])
    least[..., 1:] = np.where(dusty, 0.8 * dust_step[1:], least[..., 1:])
    return np.maximum(0, np.maximum(least - step, step - allowed.max(axis=1)))


def _best_repair(log_level: Array, spectra: Array, edge: int) -> Array:
    """Return the decades to take from each channel: one shift of a run that starts or ends at `edge`."""
    index = np.arange(len(log_level))
    runs = np.array(
        [(index >= start) & (index < edge) for start in range(edge)]
        + [(index >= edge) & (index <= last) for last in index[edge:]]
    )
    jump = round(log_level[edge] - log_level[edge - 1])
    decades = np.array(sorted({sign * (jump + k) for sign in (1, -1) for k in range(-4, 5)} - {-1, 0, 1}))
    shifts = decades[:, None, None] * runs
    mended = log_level - shifts
    # Among repairs that fit equally well, prefer few channels, a change of SI prefix, and levels like the
    # real sky's. Only the last can choose between two channels.
    typical = np.maximum(0.5, spectra[:, 1:].max(axis=1) - 0.3)
    cost = (
        np.sum(_excess(mended, spectra) ** 2, axis=-1)
        + 0.1 * runs.sum(axis=1)
        + 0.3 * (decades[:, None] % 3 != 0)
        + 0.01 * np.mean(np.abs(mended - typical), axis=-1)
    )
    return shifts[np.unravel_index(np.argmin(cost), cost.shape)]


def leftover_share(leftover: Array, template: Array) -> float:
    """Return the multiple of `template` that `leftover` holds, or 0 if the two are not clearly correlated."""
    known = np.isfinite(leftover) & np.isfinite(template)
    if known.sum() < 64:
        return 0.0
    leftover, template = (values[known] - values[known].mean() for values in (leftover, template))
    overlap, power = float(leftover @ template), float(template @ template)
    if abs(overlap) <= max(0.5, 6 / math.sqrt(len(template))) * math.sqrt(power * (leftover @ leftover)):
        return 0.0
    return overlap / power
