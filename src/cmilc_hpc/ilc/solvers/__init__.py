"""The solvers. Each is one file, and one line here. Its name is then a method, and a `base` for others."""

from cmilc_hpc.ilc.methods import CONSTRAINED, Method
from cmilc_hpc.ilc.solvers import auto, constrained, gnilc, mcnilc, pilc
from cmilc_hpc.ilc.solvers.base import Cleaner, Solver, Traits

SOLVERS: dict[str, Solver | Cleaner] = {
    CONSTRAINED: constrained.SOLVER,
    "auto": auto.SOLVER,
    "GNILC": gnilc.SOLVER,
    "PILC": pilc.COMPLEX,
    "PRILC": pilc.REAL,
    "MCNILC": mcnilc.SOLVER,
}


def traits_of(method: Method) -> Traits:
    """Return the traits of a method's solver."""
    return Traits() if method.is_robust else SOLVERS[method.scales[0].solver]


def caveat_of(method: Method) -> str:
    """Return what a reader of a method's results must know, as the words that follow "it is", or ""."""
    return next(filter(None, (traits_of(part).caveat(part.scales[0]) for part in method.parts)), "")
