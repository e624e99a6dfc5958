"""The test of a dataset's Q and U for temperature, where its maps hold I."""

from collections.abc import Callable, Iterable

import numpy as np

from cmilc_hpc.checks.covariances import FAINTEST_BEAM
from cmilc_hpc.checks.sky import SkyChecks
from cmilc_hpc.checks.temperature import LEAK_LMAX, LEAK_LMIN, LEAK_SKY, TAPER_ELLS, LeakSearch, leak_faults
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array, Test
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import frames, observation, sht

SUBJECT = "temperature in Q and U"
# The CMB's I is taken from the channel nearest to the first frequency. The dust's needs one above the second.
CMB_GHZ, DUSTY_GHZ = 100.0, 200.0
Temperatures = Callable[[str], tuple[Origin, Array] | None]
"""Reads a channel's I, if it has one: (1, pixel or coefficient) in uK_CMB, with NaN where it is missing."""


def _harmonics(setup: Setup, key: str, origin: Origin, values: Array, hits: Array | None) -> Array:
    """Return the coefficients of a channel's I, with no beam and in the dataset's frame. They need not be exact."""
    channel, frame, lmax = setup.channels[key], setup.analysis.frame, min(LEAK_LMAX, setup.analysis.lmax, origin.limit)
    if origin.alm_lmax is None:
        is_known = np.isfinite(values[0])
        if hits is not None:
            is_known &= observation.inside_footprint(hits, origin.pixels, frames.rotation(frame, origin.frame))
        mean = values[0].mean(where=is_known) if is_known.any() else 0
        values = origin.pixels.analyse(np.where(is_known, values - mean, 0).astype(np.float32), lmax)
    alm, beam = sht.resize(values, lmax), channel.beam(lmax, "T") * channel.transfer(lmax, "T")
    if (rotation := frames.rotation(origin.frame, frame)) is not None:
        alm = sht.rotate(alm, rotation)
    return sht.resize(sht.filtered(alm[0], np.divide(1, beam, out=0 * beam, where=beam > FAINTEST_BEAM)), LEAK_LMAX)


def check_temperature(
    setup: Setup, checks: SkyChecks, temperatures: Temperatures, hits: Array | None
) -> tuple[Test, list[Fault]]:
    """Return what the result is to say of the test, and the leaks that it finds. Two channels' I is enough for it."""
    if not checks.covariances or checks.covariances[-1].ell[-1] < LEAK_LMIN + 2 * TAPER_ELLS:
        return Test(SUBJECT, "the maps have too few modes", None), []

    def first_with_intensity(keys: Iterable[str]) -> dict[str, Array]:
        for key in keys:
            if (read := temperatures(key)) and np.any(np.nan_to_num(read[1])):
                return {key: _harmonics(setup, key, *read, hits)}
        return {}

    freq_ghz = {key: channel.freq_ghz for key, channel in setup.channels.items()}
    if not (alm := first_with_intensity(sorted(freq_ghz, key=lambda key: abs(freq_ghz[key] - CMB_GHZ)))):
        return Test(SUBJECT, "the maps hold no I", None), []
    alm |= first_with_intensity(key for key in reversed(freq_ghz) if freq_ghz[key] > DUSTY_GHZ and key not in alm)
    mask = masks.default_mask(checks.level, hits, masks.COARSE_NSIDE, LEAK_SKY)
    search, channels = LeakSearch(checks.alm[:, 1], checks.covariances, mask), list(setup.channels.values())
    faults = leak_faults(search, np.array(list(alm.values())), channels, checks.sky, checks.covariances)
    return Test(SUBJECT, "found" if faults else "none found", passed=not faults), faults
