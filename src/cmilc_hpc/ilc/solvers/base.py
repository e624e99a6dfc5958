"""The interface of a solver, which finds the weights of one needlet scale."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.maps import ScaleMaps
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Cleaned


class Solution(NamedTuple):
    """The weights, as `LocalCovariance.weights` gives them, any reason in words, and any HEALPix map of choices."""

    weights: Array
    reason: str = ""
    chart: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the config, the rules and the report need to know of a solver.

    Attributes:
        maps: The kind of needlet maps on which its weights act.
        keys: The keys of a method that it obeys, besides `pivots` and `masked_weight`.
        settings: Keys of its own, with their defaults.
        description: What it does, for the report, if it ignores `moments`.
        lacks: From a method's constraints and a dataset's components, what the user must add, or "".
        caveat: From a method's constraints, what a reader of the results must know, or "".
        per_channel: Whether it stands for one method for each channel, which is then the setting `channel`.
        chart: The name of the maps of its choices.
        cost: The time of one of its methods, in units of a cMILC's. It serves only to size the jobs.
    """

    maps: type[ScaleMaps] = ScaleMaps
    keys: tuple[str, ...] = ("keep", "moments", "partial", "ilc_bias")
    settings: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""
    lacks: Callable[[Constraints, Collection[str]], str] = lambda *_: ""
    caveat: Callable[[Constraints], str] = lambda _: ""
    per_channel: bool = False
    chart: str = ""
    cost: float = 1


@dataclass(frozen=True)
class Solver(Traits):
    """A solver that finds weights from the smoothed covariance. `solve` raises ConstraintError if there are none."""

    solve: Callable[[LocalCovariance, Constraints], Solution]


@dataclass(frozen=True)
class Cleaner(Traits):
    """A solver whose weights are not smooth, and which therefore applies them itself.

    `clean` is told whether to probe the ILC bias, and is given the weights of other maps if it is to use those.
    """

    clean: Callable[[ScaleMaps, Constraints, bool, Cleaned | None], Cleaned]
