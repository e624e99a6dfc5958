"""How far each of the standard variations moves r, against the error of that difference."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmilc_hpc.common import Array, Test
from cmilc_hpc.likelihood.base import Fit
from cmilc_hpc.likelihood.diagnostics import SMALLEST_PTE, probability_to_exceed
from cmilc_hpc.likelihood.robust_fit import RobustResult
from cmilc_hpc.spectra.stability import OTHER_PIVOTS, Variation

SUBJECT = "stability"
# A variance, in units of the bins' own, that takes a bin out of a fit.
IGNORED = 1e8
# A convention: a shift of less than this share of sigma_r fails no test. The residuals that it allows for are real,
# and show in a variation whose error is small enough.
HARMLESS_SHIFT = 0.5


class Shift(NamedTuple):
    """A variation's r less the baseline's, the error of that difference, and the probability of a larger one."""

    variation: str
    shift: float
    sigma_shift: float
    pte: float


def shifts(variations: Sequence[Variation], fit: Callable[[Variation, Array | float], RobustResult]) -> Iterator[Shift]:
    """Yield the shift of each variation after the first, which is the baseline, and of its low and its high bins.

    r is linear in the bandpowers, r = aᵀ C. So a shift has the variance aᵀ Σ a + a′ᵀ Σ′ a′ − 2 a′ᵀ Σ_× a. `fit` takes a
    variation, and a covariance to add to that of its fit.
    """
    baseline, *others = variations
    first = fit(baseline, 0.0).fit
    cases: list[tuple[Variation, Array | float]] = [(variation, 0.0) for variation in others]
    if len(first.to_r) > 1:  # The two ranges have about the same share of what is known of r.
        known = np.cumsum(first.to_r**2 * first.covariance.diagonal())
        is_low = np.arange(len(known)) <= np.argmin(np.abs(known[:-1] - known[-1] / 2))
        for name, left_out in {"low l": ~is_low, "high l": is_low}.items():
            cases.append((replace(baseline, name=name), np.diag(IGNORED * left_out * first.covariance.diagonal())))
    ours = first.to_r * baseline.bandpowers.gain[:, 0, 1]
    for variation, extra in cases:
        result = fit(variation, extra)
        varied = result.fit
        theirs = varied.to_r * variation.bandpowers.gain[:, 0, 1]
        variance = ours @ baseline.own @ ours + theirs @ variation.own @ theirs
        variance -= 2 * theirs @ variation.with_baseline @ ours
        if variation.name == OTHER_PIVOTS:  # They leave another residual, which is the same in every realisation.
            variance += result.shared_residual**2
        shift, sigma = varied.r - first.r, float(np.sqrt(abs(variance)))
        yield Shift(variation.name, shift, sigma, probability_to_exceed((shift / sigma) ** 2, 1) if sigma else 1.0)


def stability_test(found: Sequence[Shift], result: Fit) -> Test:
    """Return the test of the least likely shift that matters. To take them as independent errs towards a pass."""
    large = [each for each in found if abs(each.shift) > HARMLESS_SHIFT * (result.sigma_r_at_zero or result.sigma_r)]
    worst = min(large, key=lambda each: each.pte, default=None)
    if worst and (1 - worst.pte) ** len(found) > 1 - SMALLEST_PTE:
        return Test(SUBJECT, f"{worst.variation} moves r by {worst.shift / worst.sigma_shift:.1f} sigma", passed=False)
    return Test(SUBJECT, f"{len(found)} variations agree", passed=True)
