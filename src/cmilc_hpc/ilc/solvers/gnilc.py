"""GNILC: the foregrounds of each channel, from the modes that stand above the noise and the CMB.

See Remazeilles, Delabrouille and Cardoso (2011), and Planck Intermediate Results XLVIII.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.local import COVARIANCE_FLOOR, LocalCovariance
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.modes import FAINTEST_MODE, principal_modes
from cmilc_hpc.ilc.solvers.base import Solution, Solver
from cmilc_hpc.ilc.weights import failing_together
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.sphere.healpix import Healpix

# The first of these that a dataset has is its noise. The splits' difference has the power of their mean's noise.
NOISES = ("split_difference", "noise")
CHART_PIXELS = Healpix(32)


def foreground_filter(sky: Array, nuisance: Array, nulled: Array) -> tuple[Array, Array]:
    """Return the W for which W · d is the foregrounds in each channel, and how many modes it passes.

    W = C V Λ⁻¹ Vᵀ, where V holds the `principal_modes` whose powers Λ meet Akaike's criterion. With nothing `nulled`
    that is the multidimensional ILC, F (Fᵀ C⁻¹ F)⁻¹ Fᵀ C⁻¹, of the foregrounds' mixing matrix F = N V.

    Shapes: the covariances C of the `sky` and N of the `nuisance` (pixel, channel, channel), nulled (channel, spectrum)
    → (pixel, channel, channel) and (pixel).
    """
    powers, modes = principal_modes(sky, nuisance, nulled)
    bright = powers > FAINTEST_MODE
    return sky @ modes.mT @ (modes * (bright / np.maximum(powers, 1))[..., None]), bright.sum(axis=-1)


def _filters(local: LocalCovariance, constraints: Constraints) -> tuple[Array, Array]:
    """Return W, (channel, channel, ring, longitude), and the count of its modes, on the coarse grid."""
    whitener, channels = local.whitener, len(local.bands)
    cmb, *others = (whitener @ mixing_matrix(local.bands, constraints.moments, constraints.pivots)).T
    nulled = np.reshape([one / np.linalg.norm(one) for one in others], (-1, channels)).T
    component = next(name for name in NOISES if name in local.scale.components)
    noise = local.over_the_sky(component)
    with failing_together(local.comm):  # The floor below would hide a channel that has no noise.
        principal_modes(noise, noise, nulled[:, :0])

    def solve(factor: Array, _: Array | None, noise: Array, coverage: Array) -> Array:
        nuisance = (
            noise + coverage * local.scale.cmb_variance * np.outer(cmb, cmb) + COVARIANCE_FLOOR * np.eye(channels)
        )
        white, count = foreground_filter(factor @ factor.mT, nuisance, nulled)
        rows = np.linalg.inv(whitener) @ white @ whitener
        return np.concatenate([rows.mT, np.repeat(count[:, None, None], channels, axis=1)], axis=-1)

    found = local.weights(solve, local.smoothed(component), local.smoothed(None), columns=channels + 1)
    return found[:-1], found[-1, 0]


def solve(local: LocalCovariance, constraints: Constraints) -> Solution:
    """Return one channel's row of W, which is found once for all of them. A scale that lacks the channel gives 0."""
    if (key := replace(constraints, settings=())) not in local.shared:
        local.shared[key] = _filters(local, constraints)
    (filters, counts), keys, mine = local.shared[key], local.scale.channels, constraints.setting("channel")
    chart = local.resampler.coarse.nearest(counts, CHART_PIXELS.directions(np.arange(CHART_PIXELS.size)))
    weights = filters[keys.index(mine)] if mine in keys else np.zeros_like(filters[0])
    return Solution(weights[None], chart=chart.astype(np.int16))


def lacks(_: Constraints, components: Collection[str]) -> str:
    """Ask for the noise."""
    return "needs to know the noise. Add maps.splits or maps.noise" * (not set(NOISES) & set(components))


SOLVER = Solver(solve, keys=("moments", "ilc_bias"), lacks=lacks, per_channel=True, chart="MODES")
