"""The method `auto`: moments and pivots chosen from the data and the splits' noise, with no knowledge of the sky.

As in Carones and Remazeilles (arXiv:2402.17579), a scale constrains as many moments as it has foreground modes
above the noise, and may null them only in part. The rules and their constants are empirical. They were chosen on the
sky models `pysm`, `synthetic` and `line_of_sight` (docs/validation.md#tuning).
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import astuple, replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.modes import FAINTEST_MODE, principal_modes
from cmilc_hpc.ilc.solvers import constrained
from cmilc_hpc.ilc.solvers.base import Solution, Solver
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix

# The moments that may be constrained, in order of how much of a typical sky each holds.
MOMENT_ORDER = ("dust", "sync", "dust_beta", "dust_temp", "sync_beta")
# With fewer modes than this above the noise, the next one is seldom far below it, and still biases r.
FEW_MODES = 3
# The constraints may add this share to a scale's variance.
VARIANCE_BUDGET = 0.08
# The bounds of the search for (beta_sync, beta_dust, temp_dust_k): a wide range about the paper's pivots.
LEAST_PIVOTS = np.array([-3.6, 1.1, 14.0])
GREATEST_PIVOTS = np.array([-2.4, 2.0, 28.0])
# The search's first step is this share of that range, and each round shrinks it by a factor. All are conventions.
FIRST_STEP = 0.25
STEP_FACTOR = 0.6
SEARCH_ROUNDS = 7
# Each round moves the synchrotron's index, and then the dust's index and temperature together, as they trade against
# each other. The moves are in steps.
_MOVES = (
    [(0, 0, 0), (-1, 0, 0), (1, 0, 0)],
    [(0, *move) for move in itertools.product((0, -1, -0.5, 0.5, 1), (0, -1, 1))],
)


def _cheapest_pivots(variance: Callable[[Array], float], start: Array) -> Array:
    """Return pivots of nearly the least variance, by a pattern search whose steps shrink.

    It stops up to 1.6% short of the minimum, and the results of `auto` depend on where. In its place, each of five
    minimisers of scipy's moved r by up to 0.02 or 0.03 sigma_r (L-BFGS-B, SLSQP, Nelder-Mead, Powell and COBYQA, on 17
    skies).
    """
    best = start
    for search_round, moves in itertools.product(range(SEARCH_ROUNDS), _MOVES):
        steps = np.array(moves) * STEP_FACTOR**search_round * (GREATEST_PIVOTS - LEAST_PIVOTS) * FIRST_STEP
        trials = np.clip(best + steps, LEAST_PIVOTS, GREATEST_PIVOTS)
        # Rounding keeps a pivot that makes no difference where it is, whatever the last digits say.
        best = min(trials, key=lambda trial: round(math.log(variance(trial)), 7))
    return best


def foreground_modes(sky: Array, noise: Array, cmb: Array) -> int:
    """Count the combinations of channels that hold no CMB, and clearly more power than their noise.

    Shapes: the covariances of the `sky` and the `noise` (channel, channel), and the spectrum of the `cmb` (channel).
    """
    powers, _ = principal_modes(sky, noise, cmb[:, None])
    return int(np.sum(powers > FAINTEST_MODE))


def choose_constraints(
    sky: Array, noise: Array, whitener: Array, bands: Sequence[Band], start: Constraints
) -> tuple[Constraints, str]:
    """Return one scale's constraints, and the reason in words.

    `sky` and `noise` are the covariances, (channel, channel), of the total and of the splits' first difference, after
    `whitener`. `start` holds the config's pivots.
    """
    modes = foreground_modes(sky, noise, cmb=whitener.sum(axis=1))
    wanted = modes + 1 if 0 < modes < FEW_MODES else modes
    # The CMB takes one band, and one more is left free to lower the variance.
    affordable = max(len(set(bands)) - 2, 0)
    moments = MOMENT_ORDER[: min(wanted, affordable)]
    reason = f"{modes} foreground mode(s) stand above the noise"
    if not moments:
        return start, f"{reason}, so nothing is nulled."
    to_unit_sky = np.linalg.solve(np.linalg.cholesky(sky), whitener)

    def variance(pivots: Array, nulled: Sequence[str] = moments) -> float:
        """Return eᵀ (Aᵀ C⁻¹ A)⁻¹ e (Eq. 35): one over the power of the CMB's spectrum outside the moments' span."""
        columns = to_unit_sky @ mixing_matrix(bands, nulled, Pivots(*pivots))
        return float(np.diag(np.linalg.qr(columns[:, ::-1], mode="r"))[-1] ** -2)

    # At the cheapest pivots the constraints ask only for what NILC does anyway, and so add no knowledge.
    prior = np.array(astuple(start.pivots)[: len(LEAST_PIVOTS)])
    pivots = np.round((prior + _cheapest_pivots(variance, prior)) / 2, 3)
    # Removing a fraction t of the response costs t² of the variance that removing all of it would (Eq. 39).
    cost = variance(pivots) / variance(pivots, ()) - 1
    fraction = round(math.sqrt(VARIANCE_BUDGET / max(cost, VARIANCE_BUDGET)), 3)
    chosen = Pivots(*pivots.tolist())
    reason += (
        f", so {', '.join(moments)} are constrained, at beta_sync {chosen.beta_sync:.2f}, beta_dust "
        f"{chosen.beta_dust:.2f} and {chosen.temp_dust_k:.1f} K. Nulling them fully adds {cost:.1%} to the variance, "
        f"against a budget of {VARIANCE_BUDGET:.0%}, so {fraction:.0%} of each is removed."
    )
    return replace(start, partial=tuple((moment, fraction) for moment in moments), pivots=chosen), reason


def solve(local: LocalCovariance, start: Constraints) -> Solution:
    """Choose the constraints and meet them. All ranks take rank 0's choice, so that rounding cannot part them."""
    sky, noise = local.over_the_sky("total"), local.over_the_sky("split_difference")
    constraints, reason = local.comm.collect(choose_constraints(sky, noise, local.whitener, local.bands, start))[0]
    return Solution(constrained.solve(local, constraints).weights, reason)


def lacks(_: Constraints, components: Collection[str]) -> str:
    """Ask for splits, if the dataset has none."""
    if "split_difference" in components:
        return ""
    return "takes the noise from splits. Add maps.splits, or sky: {splits: true}"


SOLVER = Solver(solve, keys=("ilc_bias",), description="chosen from the data", lacks=lacks)
