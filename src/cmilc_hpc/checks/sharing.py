"""Neighbouring channels share their foregrounds: the same pattern, with a spectrum that falls and then rises."""

import itertools
from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, inverse
from cmilc_hpc.common import Array
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import frames, sht
from cmilc_hpc.sphere.healpix import Healpix

FLIP = "flip"
# Patterns are compared over these multipoles. Lower ones hold the Galaxy's own order, which survives a change of sign.
PATTERN_ELL, PATTERN_PIXELS = (10, 64), Healpix(32)
ALIKE, CLEAR_SIGMAS = 0.25, 6
# The steepest and the flattest spectra that synchrotron and dust are known to have, by a margin.
EXTREMES = (Pivots(-3.8, 2.3, 40.0), Pivots(-2.0, 0.8, 10.0))
# How far a step between neighbours may leave their range, or a channel stand above others on both sides.
STEP_SLACK, PEAK_SLACK = 1.6, 1.35
KNOWN_SHARE = 0.8


def flipped(alm: Array) -> Array:
    """Return E and B with the sign of U changed."""
    pixels = Healpix(max(8, 1 << (sht.lmax_of(alm) - 1).bit_length()))
    return pixels.analyse(pixels.synthesise(alm) * np.array([[1], [-1]], alm.real.dtype), sht.lmax_of(alm))


def _pattern(alm: Array, inside: Array) -> Array:
    """Return the sign of T, or the phase of Q + iU, so that the Galactic plane counts no more than other sky."""
    low, high = PATTERN_ELL
    maps = PATTERN_PIXELS.synthesise(sht.filtered(alm, 1.0 * (np.arange(min(high, sht.lmax_of(alm)) + 1) >= low)))
    values = ([1, 1j][: len(maps)] @ maps)[inside]
    return values / np.maximum(np.abs(values), np.finfo(float).tiny) / np.sqrt(max(len(values), 1))


def _groups(linked: Array) -> list[list[int]]:
    """Return the sets of channels that are linked by any chain, the largest first."""
    from scipy.sparse.csgraph import connected_components  # Planning imports this module, and need not pay for scipy.

    count, labels = connected_components(linked, directed=False)
    return sorted((np.flatnonzero(labels == label).tolist() for label in range(count)), key=len, reverse=True)


def _other_sign(channels: Sequence[int], preference: Array, least: float) -> list[int]:
    """Return the smaller of the two sets into which the sign of U divides some channels.

    `preference` is how much more alike two are as they stand than with one flipped. The clearest links come first.
    """
    signs = {channels[0]: 1}
    while rest := [n for n in channels if n not in signs]:
        known, new = max(itertools.product(signs, rest), key=lambda pair: abs(preference[pair]))
        signs[new] = signs[known] * (-1 if preference[known, new] < -least else 1)
    return min(([n for n in channels if signs[n] == sign] for sign in (-1, 1)), key=len)


def find_strangers(alm: Array, inside: Array, frame: str | None) -> dict[int, str]:
    """Return the channels that show the others' sky only after a change: FLIP of U, or from the frame that is named.

    `alm` is (channel, field, coefficient), and `inside` picks the observed ones of PATTERN_PIXELS.
    """
    alm = sht.resize(alm, min(PATTERN_ELL[1], sht.lmax_of(alm))).astype(complex)
    modes = inside.mean() * (sht.lmax_of(alm) ** 2 - PATTERN_ELL[0] ** 2)
    if modes < CLEAR_SIGMAS**2:
        return {}
    patterns, least = np.array([_pattern(one, inside) for one in alm]), max(ALIKE, CLEAR_SIGMAS / modes**0.5)
    alike = np.abs(patterns @ patterns.conj().T)
    mirrored = (
        np.abs(np.array([_pattern(flipped(one), inside) for one in alm]) @ patterns.conj().T)
        if alm.shape[1] == 2
        else 0 * alike
    )
    main, *others = _groups(np.maximum(alike, mirrored) > least)
    found = dict.fromkeys(_other_sign(main, alike - mirrored, least / 2), FLIP)
    pairs = [pair for pair in itertools.permutations("GCE", 2) if frame in (None, pair[1])] if others else []
    for group, pair in itertools.product(others, pairs):
        rotation = np.asarray(frames.rotation(*pair))
        turned = np.array([_pattern(sht.rotate(alm[n], rotation), inside) for n in group])
        if np.abs(turned @ patterns[main].conj().T).max() > least:
            found |= dict.fromkeys(group, " to ".join(pair))
    return found


def foreground_amplitudes(band: BandCovariance, count: int) -> Array:
    """Return each channel's signal in the last field, as far as the others share it, or NaN if noise hides it."""
    matrix, amplitudes = band.matrix[-1, :, -1], np.full(count, np.nan)
    shared = matrix.diagonal() - 1 / inverse(matrix).diagonal()
    amplitudes[band.channels] = np.where(shared > KNOWN_SHARE * matrix.diagonal(), shared, np.nan) ** 0.5
    return amplitudes


def disorder(amplitudes: Array, bands: Sequence[Band]) -> tuple[float, int]:
    """Return how far the amplitudes stray from any sky's spectrum, as the log of a factor, and the worst channel."""
    known = np.flatnonzero(np.isfinite(amplitudes))
    if len(known) < 2:
        return 0.0, 0
    logs = np.log(amplitudes[known])
    seds = np.hstack(
        [mixing_matrix([bands[n] for n in known.tolist()], ("sync", "dust"), pivots) for pivots in EXTREMES]
    )
    step, allowed = np.diff(logs), np.diff(np.log(seds), axis=0)
    steps = np.maximum(allowed.min(axis=1) - step, step - allowed.max(axis=1)) - np.log(STEP_SLACK)
    peaks = logs - np.maximum(np.minimum.accumulate(logs), np.minimum.accumulate(logs[::-1])[::-1]) - np.log(PEAK_SLACK)
    excess = np.maximum(np.append(0, steps), peaks)
    return float(excess.max()), int(known[excess.argmax()])


def explain_order(amplitudes: Array, bands: Sequence[Band], freq_ghz: Sequence[float]) -> str:
    """Return a usual wrong order of the files, if putting it right gives a sky's spectrum."""
    as_text = np.argsort([f"{freq:g}" for freq in freq_ghz], kind="stable")
    orders = {"in the order of their names as text, with 100 before 30": np.argsort(as_text)}
    orders["in reverse order"] = np.arange(len(bands))[::-1]
    return next((words for words, order in orders.items() if disorder(amplitudes[order], bands)[0] == 0), "")
