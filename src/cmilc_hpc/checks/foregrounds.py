"""Neighbouring channels share their foregrounds: the same pattern, with a spectrum that falls and then rises."""

import itertools
from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, inverse
from cmilc_hpc.checks.poles import accurate_pixels
from cmilc_hpc.checks.thresholds import STRICT_SIGMAS
from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import frames, sht
from cmilc_hpc.sphere.healpix import Healpix

FLIP = "flip"
# Patterns are compared from this l on. Lower ones hold the Galaxy's own order, which survives a change of sign.
PATTERN_LMIN = 10
# They are compared on these coarse pixels, up to the l that those hold accurately. Finer scales add mostly noise.
PATTERN_PIXELS = Healpix(32)
PATTERN_LMAX = 2 * PATTERN_PIXELS.nside
# Two channels show one sky if their patterns correlate by this much, on a scale where the same map gives 1.
LEAST_LIKENESS = 0.25
# The steepest and the flattest spectra that synchrotron and dust are known to have, by a margin.
EXTREME_PIVOTS = (Pivots(-3.8, 2.3, 40.0), Pivots(-2.0, 0.8, 10.0))
# The factors by which a step between neighbours may leave their range, and a channel stand above others on both sides.
# They are room for the scatter of the amplitudes, and for components other than those two.
STEP_SLACK, PEAK_SLACK = 1.6, 1.35
# A channel's foregrounds are measured only if the other channels predict this share of its power. The rest is noise.
LEAST_SHARED_POWER = 0.8


def flipped(alm: Array) -> Array:
    """Return E and B with the sign of U changed."""
    lmax = sht.lmax_of(alm)
    pixels = accurate_pixels(lmax)
    return pixels.analyse(pixels.synthesise(alm) * np.array([[1], [-1]], alm.real.dtype), lmax)


def _pattern(alm: Array, inside: Array) -> Array:
    """Return the sign of T, or the phase of Q + iU, as a unit vector.

    The Galactic plane then counts no more than other sky.
    """
    high_pass = 1.0 * (np.arange(sht.lmax_of(alm) + 1) >= PATTERN_LMIN)
    maps = PATTERN_PIXELS.synthesise(sht.filtered(alm, high_pass))
    values = ([1, 1j][: len(maps)] @ maps)[inside]
    return values / np.maximum(np.abs(values), np.finfo(float).tiny) / np.sqrt(max(len(values), 1))


def _linked_groups(linked: Array) -> list[list[int]]:
    """Return the sets of channels that are linked by any chain, the largest first."""
    from scipy.sparse.csgraph import connected_components  # Planning imports this module, and need not pay for scipy.

    count, labels = connected_components(linked, directed=False)
    return sorted((np.flatnonzero(labels == label).tolist() for label in range(count)), key=len, reverse=True)


def _minority_sign(channels: Sequence[int], preference: Array, least_preference: float) -> list[int]:
    """Return the smaller of the two sets into which the sign of U divides some channels.

    `preference`, (channel, channel), is how much more alike two are as they stand than with one flipped. Each channel
    takes its sign from one that has a sign already, by the clearest link first.
    """
    signs = {channels[0]: 1}
    while unsigned := [channel for channel in channels if channel not in signs]:
        signed, new = max(itertools.product(signs, unsigned), key=lambda pair: abs(preference[pair]))
        signs[new] = signs[signed] * (-1 if preference[signed, new] < -least_preference else 1)
    return min(([channel for channel in channels if signs[channel] == sign] for sign in (-1, 1)), key=len)


def find_other_conventions(alm: Array, inside: Array, frame: str | None) -> dict[int, str]:
    """Return the channels that show the others' sky only after a change: FLIP of U, or a rotation such as "C to G".

    `alm` is (channel, field, coefficient), and `inside` picks the observed ones of PATTERN_PIXELS.
    """
    alm = sht.resize(alm, min(PATTERN_LMAX, sht.lmax_of(alm))).astype(complex)
    modes = inside.mean() * (sht.lmax_of(alm) ** 2 - PATTERN_LMIN**2)
    if modes < STRICT_SIGMAS**2:
        return {}
    least_likeness = max(LEAST_LIKENESS, STRICT_SIGMAS / modes**0.5)
    patterns = np.array([_pattern(fields, inside) for fields in alm])
    likeness = np.abs(patterns @ patterns.conj().T)
    flipped_likeness = np.zeros_like(likeness)
    if alm.shape[1] == 2:
        flipped_likeness = np.abs(np.array([_pattern(flipped(fields), inside) for fields in alm]) @ patterns.conj().T)
    majority, *other_groups = _linked_groups(np.maximum(likeness, flipped_likeness) > least_likeness)
    changes = dict.fromkeys(_minority_sign(majority, likeness - flipped_likeness, least_likeness / 2), FLIP)
    frame_pairs = [pair for pair in itertools.permutations("GCE", 2) if frame in (None, pair[1])]
    for group, pair in itertools.product(other_groups, frame_pairs):
        rotation = np.asarray(frames.rotation(*pair))
        rotated = np.array([_pattern(sht.rotate(alm[channel], rotation), inside) for channel in group])
        if np.abs(rotated @ patterns[majority].conj().T).max() > least_likeness:
            changes |= dict.fromkeys(group, " to ".join(pair))
    return changes


def shared_amplitudes(band: BandCovariance, count: int) -> Array:
    """Return the root of each channel's power in T or B that the others predict, C_ii − 1 / (C⁻¹)_ii, in uK_CMB.

    It is NaN for those of the `count` channels in which noise hides it.
    """
    matrix = band.matrix[-1, :, -1]
    shared_power = matrix.diagonal() - 1 / inverse(matrix).diagonal()
    measured = shared_power > LEAST_SHARED_POWER * matrix.diagonal()
    amplitudes = np.full(count, np.nan)
    amplitudes[band.channels] = np.where(measured, shared_power, np.nan) ** 0.5
    return amplitudes


def spectral_misfit(amplitudes: Array, bands: Sequence[Band]) -> tuple[float, int]:
    """Return how far the amplitudes stray from any sky's spectrum, as the log of a factor, and the worst channel.

    A sum of synchrotron and dust steps from one channel to the next by a ratio between theirs, and has no peak.
    """
    measured = np.flatnonzero(np.isfinite(amplitudes))
    if len(measured) < 2:
        return 0.0, 0
    logs = np.log(amplitudes[measured])
    measured_bands = [bands[channel] for channel in measured.tolist()]
    seds = np.hstack([mixing_matrix(measured_bands, ("sync", "dust"), pivots) for pivots in EXTREME_PIVOTS])
    steps, sed_steps = np.diff(logs), np.diff(np.log(seds), axis=0)
    step_excess = np.maximum(sed_steps.min(axis=1) - steps, steps - sed_steps.max(axis=1)) - np.log(STEP_SLACK)
    least_below, least_above = np.minimum.accumulate(logs), np.minimum.accumulate(logs[::-1])[::-1]
    peak_excess = logs - np.maximum(least_below, least_above) - np.log(PEAK_SLACK)
    excess = np.maximum(np.append(0, step_excess), peak_excess)
    return float(excess.max()), int(measured[excess.argmax()])


def explain_order(amplitudes: Array, bands: Sequence[Band], freq_ghz: Sequence[float]) -> str:
    """Return a usual wrong order of the files, if putting it right gives a sky's spectrum, or else ""."""
    as_text = np.argsort([f"{freq:g}" for freq in freq_ghz], kind="stable")
    orders = {
        "in the order of their names as text, with 100 before 30": np.argsort(as_text),
        "in reverse order": np.arange(len(bands))[::-1],
    }
    return next((name for name, order in orders.items() if spectral_misfit(amplitudes[order], bands)[0] == 0), "")
