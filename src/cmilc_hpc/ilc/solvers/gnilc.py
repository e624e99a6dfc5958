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
# A convention: the pixels on which the count of modes is reported.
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
    inverse_powers = bright / np.maximum(powers, 1)  # 0 for a faint mode, whose power may itself be 0.
    return sky @ modes.mT @ (modes * inverse_powers[..., None]), bright.sum(axis=-1)


def _filters(local: LocalCovariance, constraints: Constraints) -> tuple[Array, Array]:
    """Return W, (channel, channel, ring, longitude), and the count of its modes, (ring, longitude), on the coarse grid.

    The nuisance is the noise plus the theory's CMB: N = N_noise + coverage · σ²_CMB · a aᵀ.
    """
    whitener = local.whitener
    channels = len(local.bands)
    cmb, *moments = (whitener @ mixing_matrix(local.bands, constraints.moments, constraints.pivots)).T
    nulled = np.reshape([moment / np.linalg.norm(moment) for moment in moments], (-1, channels)).T
    noise_component = next(name for name in NOISES if name in local.scale.components)
    mean_noise = local.over_the_sky(noise_component)
    with failing_together(local.comm):  # This raises if a channel has no noise, which the floor below would hide.
        principal_modes(mean_noise, mean_noise, nulled[:, :0])

    def solve_pixels(factor: Array, _: Array | None, noise: Array, coverage: Array) -> Array:
        """Return each row of W as a column, and then one that holds the count: (pixel, channel, channel + 1)."""
        cmb_covariance = coverage * local.scale.cmb_variance * np.outer(cmb, cmb)
        nuisance = noise + cmb_covariance + COVARIANCE_FLOOR * np.eye(channels)
        whitened_filter, count = foreground_filter(factor @ factor.mT, nuisance, nulled)
        channel_filter = np.linalg.inv(whitener) @ whitened_filter @ whitener
        return np.concatenate([channel_filter.mT, np.repeat(count[:, None, None], channels, axis=1)], axis=-1)

    solved = local.weights(solve_pixels, local.smoothed(noise_component), local.smoothed(None), columns=channels + 1)
    return solved[:-1], solved[-1, 0]


def solve(local: LocalCovariance, constraints: Constraints) -> Solution:
    """Return one channel's row of W, which is found once for all of them. A scale that lacks the channel gives 0."""
    any_channel = replace(constraints, settings=())
    if any_channel not in local.shared:
        local.shared[any_channel] = _filters(local, constraints)
    filters, counts = local.shared[any_channel]
    chart = local.resampler.coarse.nearest(counts, CHART_PIXELS.directions(np.arange(CHART_PIXELS.size)))
    channels = local.scale.channels
    channel = constraints.setting("channel")
    weights = filters[channels.index(channel)] if channel in channels else np.zeros_like(filters[0])
    return Solution(weights[None], chart=chart.astype(np.int16))


def lacks(_: Constraints, components: Collection[str]) -> str:
    """Ask for the noise, if the dataset has no measure of it."""
    if any(name in components for name in NOISES):
        return ""
    return "needs to know the noise. Add maps.splits or maps.noise"


SOLVER = Solver(solve, keys=("moments", "ilc_bias"), lacks=lacks, per_channel=True, chart="MODES")
