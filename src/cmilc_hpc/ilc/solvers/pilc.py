"""PILC: weights on P = Q + iU itself, which minimise ⟨|P|²⟩ (Fernández-Cobos et al. 2016).

The weights are complex, and those of PRILC are real. Either may null moments, as Adak (2021) did. A complex weight on P
is a pair of real ones, on P and on iP. So PILC is a cMILC of twice as many maps.
"""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.maps import STOKES, ScaleMaps
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Reader, Scale
from cmilc_hpc.ilc.solvers.base import Solution, Solver
from cmilc_hpc.ilc.weights import channel_weights
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.sphere.gauss_legendre import StokesGrid


class StokesMaps(ScaleMaps):
    """Each channel's P. As Q and U lie on alternate rings, the covariance of these maps is ⟨Q Qᵀ + U Uᵀ⟩."""

    polarised = True

    def __init__(self, scale: Scale, components: Sequence[str], read: Reader, comm: Communicator) -> None:
        super().__init__(scale, components, lambda component, rings: read(STOKES + component, rings), comm)
        self.rings = (2 * self.rings[:, None] + [0, 1]).ravel()  # Ring i has its Q in row 2i, and its U in the next.
        self.grid = StokesGrid.of(self.grid, scale.field)


class ComplexMaps(StokesMaps):
    """Each channel's P, and after it its iP = −U + iQ."""

    def read(self, component: str, part: slice) -> Array:
        maps = np.repeat(super().read(component, part), 2, axis=0)
        p, i_p = maps[::2], maps[1::2]
        i_p[:, ::2] = -p[:, 1::2]
        i_p[:, 1::2] = p[:, ::2]
        return maps


def solve(local: LocalCovariance, constraints: Constraints) -> Solution:
    """Return the weights of Eq. 31 that meet each constraint in its real part and in any imaginary part.

    For complex weights the matrix A becomes A ⊗ 1₂, as each channel has the two maps P and iP.
    """
    maps_per_channel = len(local.whitener) // len(local.bands)
    mixing = mixing_matrix(local.bands, constraints.all_moments, constraints.pivots, constraints.keep)
    mixing = np.kron(mixing, np.eye(maps_per_channel))
    fractions = [fraction for _, fraction in constraints.partial for _ in range(maps_per_channel)]
    weights = local.weights(
        lambda factor, probes: channel_weights(factor, local.whitener, mixing, fractions=fractions, c_inv_probes=probes)
    )
    return Solution(weights)


COMPLEX = Solver(solve, maps=ComplexMaps, cost=30)
REAL = Solver(solve, maps=StokesMaps, cost=8)
