"""The search for a method: coordinate descent, scale by scale, over what is nulled, the pivots and the domain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.sky.moments import DUST_MOMENTS, SYNC_MOMENTS, TabulatedSed

Candidate = tuple[Constraints, ...]
Objective = Callable[[Candidate, Candidate], float]
"""Scores its first argument, lower being better. The second is the best so far, from which it differs little."""
Move = Callable[[Constraints], Iterator[Constraints]]

PASSES = 3
# Scales that start above this l hold under 1% of what a dataset knows about r.
HIGHEST_SEARCHED_ELL = 150
# A change that gains less than this share is more likely to fit the training skies' noise than to help.
SMALLEST_GAIN = 1e-3
MASKED_WEIGHTS = (1.0, 0.1, 0.01, 0.001, 0.0001)
ILC_BIASES = (0.001, 0.003, 0.01)
PIVOT_STEPS = {"beta_sync": (0.2, -4.0, -2.0), "beta_dust": (0.1, 1.0, 2.0), "temp_dust_k": (3.0, 10.0, 35.0)}
"""The first step, the least and the greatest value of each pivot."""


def _fractions(constraints: Constraints) -> dict[str | TabulatedSed, float]:
    return dict.fromkeys(constraints.moments, 1.0) | dict(constraints.partial)


def _with_fractions(constraints: Constraints, fractions: dict[str | TabulatedSed, float]) -> Constraints:
    moments = tuple(moment for moment, fraction in fractions.items() if fraction == 1)
    partial = tuple((moment, fraction) for moment, fraction in fractions.items() if 0 < fraction < 1)
    return replace(constraints, moments=moments, partial=partial)


def _domain_moves(constraints: Constraints) -> Iterator[Constraints]:
    for masked_weight in MASKED_WEIGHTS:
        for ilc_bias in ILC_BIASES:
            yield replace(constraints, domain=Domain(ilc_bias, masked_weight))


def _moment_move(moment: str, step: float) -> Move:
    def move(constraints: Constraints) -> Iterator[Constraints]:
        fractions = _fractions(constraints)
        now = fractions.get(moment, 0.0)
        for fraction in sorted({0.0, 0.5, 1.0, max(now - step, 0.0), min(now + step, 1.0)} - {now}):
            yield _with_fractions(constraints, fractions | {moment: fraction})

    return move


def _pivot_move(name: str, shrink: float) -> Move:
    step, least, greatest = PIVOT_STEPS[name]

    def move(constraints: Constraints) -> Iterator[Constraints]:
        if set(constraints.all_moments) & set(SYNC_MOMENTS if name == "beta_sync" else DUST_MOMENTS):
            for multiple in (-2, -1, -0.4, 0.4, 1, 2):
                value = round(getattr(constraints.pivots, name) + multiple * step * shrink, 3)
                if least <= value <= greatest:
                    yield replace(constraints, pivots=replace(constraints.pivots, **{name: value}))

    return move


def stages(peaks: Sequence[int]) -> list[tuple[int, int]]:
    """Return the pass and the scale of each call of `improve_scale` in a search."""
    searched = [scale for scale in range(len(peaks)) if peaks[max(scale - 1, 0)] < HIGHEST_SEARCHED_ELL]
    return [(turn, scale) for turn in range(PASSES) for scale in searched]


def improve_scale(
    objective: Objective, method: Candidate, scale: int, turn: int, menu: Sequence[Constraints]
) -> Candidate:
    """Return `method` after one pass over one scale. Steps halve with each `turn`.

    `menu` has whole sets of moments to jump to, which single changes could reach only through worse ones.
    """

    def menu_moves(constraints: Constraints) -> Iterator[Constraints]:
        return (replace(constraints, moments=entry.moments, partial=entry.partial) for entry in menu)

    shrink = 0.5**turn
    moves: list[Move] = [_domain_moves, menu_moves]
    moves += [_pivot_move(name, shrink) for name in PIVOT_STEPS]
    moves += [_moment_move(moment, 0.25 * shrink) for moment in (*SYNC_MOMENTS, *DUST_MOMENTS)]
    score = objective(method, method)
    for move in moves:
        changes = [change for change in dict.fromkeys(move(method[scale])) if change != method[scale]]
        candidates = [(*method[:scale], change, *method[scale + 1 :]) for change in changes]
        scores = [objective(candidate, method) for candidate in candidates]
        if scores and min(scores) < score * (1 - SMALLEST_GAIN):
            score = min(scores)
            method = candidates[scores.index(score)]
    return method
