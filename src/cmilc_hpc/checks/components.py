"""The components add up: the total less the foregrounds and the noise is the CMB, and the noise is the total's."""

from collections.abc import Mapping

import numpy as np

from cmilc_hpc.checks.covariances import real_modes
from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht

LOWEST_ELL = 20
FEWEST_CHANNELS = 3
# This is wide, as red spectra and patchy foregrounds have fewer independent modes than are counted.
MISMATCH_SIGMAS = 12
# A mask fades a pixel in every channel at once, to this share of its upper quartile. Few pixels do so by chance.
FADED, MOST_FADED = 0.03, {1: 0.1, 2: 0.015}
# Beside the Galactic plane, much of a sky with little CMB or noise is faint.
WHOLE_SKY_MARGIN = 6


def _modes(alm: Array) -> Array:
    return real_modes(alm, np.arange(LOWEST_ELL, sht.lmax_of(alm) + 1))


def holder_of_the_cmb(cleaned: Mapping[str, Array]) -> str:
    """Return which of `foregrounds` and `noise` holds the total's CMB too, or "".

    `cleaned` has each component after an ILC, in a field that shows the CMB.
    """
    total, foregrounds, noise = (_modes(cleaned[name]) for name in ("total", "foregrounds", "noise"))
    if (total - foregrounds - noise) @ total > 0.3 * (total @ total):
        return ""
    return "foregrounds" if foregrounds @ total > noise @ total else "noise"


def foreground_mismatch(rest: Array, foregrounds: Array, f_sky: float) -> Array:
    """Return whether each channel's `rest` clearly correlates with its `foregrounds`.

    `rest` is the total less those foregrounds, and holds none if they are the total's own.
    """
    rest, foregrounds = _modes(rest), _modes(foregrounds)
    overlap, power = np.sum(rest * foregrounds, axis=1), np.sum(foregrounds**2, axis=1)
    return overlap**2 * f_sky * rest.shape[1] > MISMATCH_SIGMAS**2 * power * np.sum(rest**2, axis=1)


def noise_ratios(rest: Array, noise: Array) -> Array:
    """Return the power of each channel's `noise` over that of the noise in its total, or nothing if that is unknown.

    `rest` is the total less the foregrounds: the CMB and that noise. Its differences from two other channels share
    the noise alone.
    """
    rest, noise = _modes(rest), _modes(noise)
    power = np.sum(noise**2, axis=1)
    if len(rest) < FEWEST_CHANNELS or not power.all():
        return np.zeros(0)
    quietest = np.argsort(power)[:FEWEST_CHANNELS]
    own = [np.prod(one - rest[quietest[quietest != n][:2]], axis=0).sum() for n, one in enumerate(rest)]
    return power / np.maximum(own, np.finfo(float).eps * power)


def faded_share(samples: Array, *, footprint: bool) -> float:
    """Return the share of directions where all channels are far fainter than is usual, if that is clearly too many.

    `samples` is (channel, Stokes, direction), with NaN outside the footprint.
    """
    seen = samples[..., np.isfinite(samples).all(axis=(0, 1))]
    if seen.shape[-1] < 200:
        return 0.0
    sizes = np.linalg.norm(seen, axis=1)
    share = float(np.mean(np.all(sizes < FADED * np.percentile(sizes, 75, axis=1, keepdims=True), axis=0)))
    return (
        share
        if share > MOST_FADED[samples.shape[1]] * (1 if footprint else WHOLE_SKY_MARGIN) + 2 / seen.shape[-1]
        else 0.0
    )
