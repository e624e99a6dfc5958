"""The solvers. Each is one file, and one line here. Its name is then a method, and a `base` for others."""

from cmilc_hpc.ilc.methods import CONSTRAINED
from cmilc_hpc.ilc.solvers import auto, constrained, gnilc, mcnilc, pilc
from cmilc_hpc.ilc.solvers.base import Cleaner, Solver

SOLVERS: dict[str, Solver | Cleaner] = {
    CONSTRAINED: constrained.SOLVER,
    "auto": auto.SOLVER,
    "GNILC": gnilc.SOLVER,
    "PILC": pilc.COMPLEX,
    "PRILC": pilc.REAL,
    "MCNILC": mcnilc.SOLVER,
}
