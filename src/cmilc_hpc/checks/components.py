"""The components add up: the total less the foregrounds and the noise is the CMB, and the noise is the total's.

Arrays are the harmonic coefficients of masked fields at one beam, unless a function says otherwise.
"""

from collections.abc import Mapping

import numpy as np

from cmilc_hpc.checks.covariances import real_modes
from cmilc_hpc.checks.thresholds import LOWEST_ELL, PRESENT_SHARE
from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht

# Components are compared only if they reach above this l. Ten multipoles hold some 500 modes, for a power good to 10%.
LEAST_LMAX = LOWEST_ELL + 10
# The power of a `noise` map over that of the total's noise passes in this range. One of two splits gives 2.
NOISE_RATIOS = (0.75, 1.33)
# This is wide, as red spectra and patchy foregrounds have fewer independent modes than are counted.
MISMATCH_SIGMAS = 12
# A mask fades a pixel in every channel at once, to below this share of the channel's upper quartile.
FADED = 0.03
# The share of a footprint that may do so by chance, by the number of Stokes parameters. T alone is often near zero.
MOST_FADED = {1: 0.1, 2: 0.015}
# On the whole sky it may be so many times more. Beside the Galactic plane, a sky with little CMB or noise is faint.
WHOLE_SKY_MARGIN = 6
# So small a share cannot be measured on fewer directions than the first. The second are allowed for their scatter.
FEWEST_FOR_FADING, SPARE_DIRECTIONS = 200, 2


def _modes(alm: Array) -> Array:
    return real_modes(alm, np.arange(LOWEST_ELL, sht.lmax_of(alm) + 1))


def component_with_the_cmb(cleaned: Mapping[str, Array]) -> str:
    """Return which of `foregrounds` and `noise` holds the total's CMB too, or "".

    `cleaned` has each component after an ILC, in a field that shows the CMB. If neither holds it, then
    ⟨(total − foregrounds − noise) · total⟩ is most of ⟨total²⟩.
    """
    total, foregrounds, noise = (_modes(cleaned[name]) for name in ("total", "foregrounds", "noise"))
    if (total - foregrounds - noise) @ total > PRESENT_SHARE * (total @ total):
        return ""
    return "foregrounds" if foregrounds @ total > noise @ total else "noise"


def foreground_mismatch(remainder: Array, foregrounds: Array, f_sky: float) -> Array:
    """Return whether each channel's `remainder` correlates with its `foregrounds` by over MISMATCH_SIGMAS / √modes.

    Both are (channel, coefficient). `remainder` is the total less those foregrounds, and holds none if they are the
    total's own.
    """
    remainder, foregrounds = _modes(remainder), _modes(foregrounds)
    cross = np.sum(remainder * foregrounds, axis=1)
    foreground_power, remainder_power = np.sum(foregrounds**2, axis=1), np.sum(remainder**2, axis=1)
    return cross**2 * f_sky * remainder.shape[1] > MISMATCH_SIGMAS**2 * foreground_power * remainder_power


def noise_ratios(remainder: Array, noise: Array) -> Array:
    """Return the power of each channel's `noise` over that of the noise in its total, or nothing if that is unknown.

    Both are (channel, coefficient). `remainder` is the total less the foregrounds: the CMB and that noise. So for
    channel i it is ⟨(d_i − d_j)(d_i − d_k)⟩, with j and k the two quietest of the other channels.
    """
    remainder, noise = _modes(remainder), _modes(noise)
    given_powers = np.sum(noise**2, axis=1)
    if len(remainder) <= 2 or not given_powers.all():
        return np.zeros(0)
    quietest_first = np.argsort(given_powers)
    true_powers = []
    for i in range(len(remainder)):
        j, k = quietest_first[quietest_first != i][:2]
        true_powers.append(np.sum((remainder[i] - remainder[j]) * (remainder[i] - remainder[k])))
    return given_powers / np.maximum(true_powers, np.finfo(float).eps * given_powers)


def faded_share(samples: Array, *, footprint: bool) -> float:
    """Return the share of directions where all channels are far fainter than is usual, or 0 if chance explains it.

    `samples` is (channel, Stokes, direction), with NaN outside the footprint.
    """
    observed = samples[..., np.isfinite(samples).all(axis=(0, 1))]
    _, stokes, directions = observed.shape
    if directions < FEWEST_FOR_FADING:
        return 0.0
    amplitudes = np.linalg.norm(observed, axis=1)
    upper_quartiles = np.percentile(amplitudes, 75, axis=1, keepdims=True)
    share = float(np.mean(np.all(amplitudes < FADED * upper_quartiles, axis=0)))
    by_chance = MOST_FADED[stokes] * (1 if footprint else WHOLE_SKY_MARGIN) + SPARE_DIRECTIONS / directions
    return share if share > by_chance else 0.0
