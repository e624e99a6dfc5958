"""NILC and cMILC: the weights of least variance that keep one spectrum and null the method's moments (Eq. 30)."""

from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.solvers.base import Solution, Solver
from cmilc_hpc.ilc.weights import channel_weights
from cmilc_hpc.sky.moments import mixing_matrix


def solve(local: LocalCovariance, constraints: Constraints) -> Solution:
    """Return w = C⁻¹ A (Aᵀ C⁻¹ A)⁻¹ e in each pixel (Eq. 31), for the matrix A of the method's moments."""
    mixing = mixing_matrix(local.bands, constraints.all_moments, constraints.pivots, constraints.keep)
    fractions = [fraction for _, fraction in constraints.partial]
    weights = local.weights(
        lambda factor, probes: channel_weights(factor, local.whitener, mixing, fractions=fractions, c_inv_probes=probes)
    )
    return Solution(weights)


SOLVER = Solver(solve)
