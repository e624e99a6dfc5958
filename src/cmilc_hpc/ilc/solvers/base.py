"""What a solver is."""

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

    `keys` are those of a method's keys that it obeys, besides `pivots` and `masked_weight`. `settings` are keys of its
    own, with their defaults. One that ignores `moments` says what it does instead in `description`.

    Given a method's constraints, `lacks` says what to do if a dataset's components will not serve, and `caveat` what a
    reader of the results must know. Each returns "" otherwise.

    A solver that is `per_channel` stands for one method for each channel, which is the setting `channel`. `chart`
    names the maps of its choices. `cost` is the time of one of its methods, in those of an ordinary one.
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
    """A way from a scale's smoothed covariance to its weights. `solve` raises ConstraintError if there are none."""

    solve: Callable[[LocalCovariance, Constraints], Solution]


@dataclass(frozen=True)
class Cleaner(Traits):
    """A solver whose weights are not smooth, and which so applies them itself.

    `clean` is told whether to probe the ILC bias, and is given the weights of other maps if it is to use those.
    """

    clean: Callable[[ScaleMaps, Constraints, bool, Cleaned | None], Cleaned]
