"""Frames other than the cosine needlets. Each function gives h_j²(l), as (scale, l), and `tabulated` makes a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere.needlets import Needlets

# A window's tails are cut below this h², so that each scale has a band limit. The other windows make up for them.
# The value is a convention.
FAINTEST_POWER = 1e-6
# Mexican needlets are summed until they peak at this multiple of lmax. The rest add under 1e-3 to any l.
HIGHEST_MEXICAN_PEAK = 10


def gaussian(fwhm_arcmin: Sequence[float], lmax: int) -> Array:
    """Return h_j² = b_j² − b_(j−1)², the differences of ever narrower Gaussian beams (Planck 2015 XXII).

    The first is b_0², and the last is 1 − b² of the narrowest beam, so there is one more window than beams.
    """
    ell = np.arange(lmax + 1)
    sigma = np.radians(np.array(fwhm_arcmin) / 60) / math.sqrt(8 * math.log(2))
    return np.diff(np.exp(-np.outer(sigma**2, ell * (ell + 1))), axis=0, prepend=0, append=1)


def mexican(dilation: float, merge: Sequence[int], lmax: int) -> Array:
    """Return sums of the squares of b_j = x exp(−x), with x = (l / B^j)² (Geller and Mayeli 2009).

    B is the `dilation`. A scale starts at each j of `merge`, and the last takes all the rest.
    """
    last = max(merge[-1], math.ceil(math.log(HIGHEST_MEXICAN_PEAK * lmax, dilation)))
    x = np.outer(dilation ** -np.arange(merge[0], last + 1.0), np.maximum(np.arange(lmax + 1), 1)) ** 2
    return np.add.reduceat((x * np.exp(-x)) ** 2, np.array(merge) - merge[0])


def top_hats(edges: Sequence[int], lmax: int) -> Array:
    """Return the bins of a harmonic ILC. One starts at each of the `edges`, and the first takes all below too."""
    return np.eye(len(edges))[np.searchsorted(edges[1:], np.arange(lmax + 1), side="right")].T


@dataclass(frozen=True)
class Tabulated(Needlets):
    """A frame with a `table` of each window up to its limit. `settings` are those that made it."""

    settings: tuple[tuple[str, Any], ...] = ()
    table: tuple[tuple[float, ...], ...] = field(default=(), repr=False, compare=False)

    def parameters(self) -> dict[str, Any]:
        return dict(self.settings)

    def limit(self, scale: int) -> int:
        return len(self.table[scale]) - 1

    def window(self, scale: int) -> Array:
        return np.array(self.table[scale]) * (np.arange(self.limit(scale) + 1) >= self.lmin)

    def reaching(self, lmax: int) -> range:
        return range(1 + max(scale for scale in self.scales if any(self.table[scale][: lmax + 1])))


def tabulated(power: Array, lmin: int, **settings: Any) -> Tabulated:
    """Return the frame whose h² are in proportion to `power`, (scale, l), and add up to 1.

    Empty scales are dropped. Scales that share a peak are merged, which joins all that would peak beyond lmax.
    """
    power = power / power.sum(axis=0)
    power = np.where(power < FAINTEST_POWER, 0, power)
    power = power[power[:, max(lmin, 2) :].any(axis=1)]
    while True:
        windows = np.sqrt(power / np.maximum(power.sum(axis=0), FAINTEST_POWER))
        # The first l on a plateau stands for its peak.
        peaks = np.argmax(windows >= (1 - FAINTEST_POWER) * windows.max(axis=1, keepdims=True), axis=1)
        distinct = np.flatnonzero(np.diff(peaks, prepend=-1) > 0)
        if len(distinct) == len(peaks):
            break
        power = np.add.reduceat(power, distinct)
    table = tuple(tuple(np.trim_zeros(window, "b").tolist()) for window in windows)
    return Tabulated(tuple(peaks.tolist()), power.shape[1] - 1, lmin, tuple(settings.items()), table)
