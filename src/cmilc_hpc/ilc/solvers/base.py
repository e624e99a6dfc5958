"""What a solver is."""

from collections.abc import Callable
from dataclasses import dataclass

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints


@dataclass(frozen=True)
class Solver:
    """A way from a scale's covariance to its weights.

    `solve` returns the weights, as `LocalCovariance.weights` does, and any reason for its choices in words. It
    raises ConstraintError if the method cannot be met. A solver that ignores a method's `moments` says what it does
    instead in `description`. `needs` has each component that it reads besides `total`, and what to tell a user
    who lacks it. The weights must keep the CMB, as the ILC bias and a simulated sky's cleaned noise rely on that.
    """

    solve: Callable[[LocalCovariance, Constraints], tuple[Array, str]]
    description: str = ""
    needs: tuple[tuple[str, str], ...] = ()
