"""Signs that a mask or a footprint does not suit its dataset."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra import master
from cmilc_hpc.spectra.masks import TAPER_DEG
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere import healpix, observation
from cmilc_hpc.sphere.apodisation import rim_of, taper
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

LARGEST_LEAKAGE = 0.03
LARGEST_ILC_BIAS = 0.15
# The width of a sharp edge, and the share of the weight that must lie beside it.
SHARP_PIXELS, EXPOSED_SHARE = 1.5, 0.02


def inversion_warnings(name: str, mask: Array, level: Array, hits: Array | None) -> Iterator[str]:
    """Warn of a mask that keeps brighter foregrounds than it drops. `level` is their smooth map."""
    pixels = Healpix.of(level)
    observed = np.ones(len(level), bool) if hits is None else observation.inside_footprint(hits, pixels)
    weight = healpix.resample(mask, pixels)
    kept, dropped = level[observed & (weight > 0.5 * weight.max())], level[observed & (weight < 0.1 * weight.max())]
    if len(kept) and len(dropped) >= 0.1 * observed.sum() and np.median(kept) > 2 * np.median(dropped):
        yield (
            f"{name} keeps the sky where the foregrounds are bright, and drops the faint sky. A mask is 1 on the sky "
            "to keep: check that it is not inverted, or in another frame."
        )


def is_sharp(mask: Array) -> bool:
    """Say whether a mask steps from 0 to 1 within about a pixel."""
    return int(np.count_nonzero((mask > 0.02) & (mask < 0.98))) < SHARP_PIXELS * len(rim_of(mask <= 0.02))


def sharpness_warnings(name: str, sharp: Array, mask: Array, level: Array) -> Iterator[str]:
    """Warn if a `sharp` factor of the `mask` has a long edge. Small holes, as of sources, do not reach the low bins.

    The estimator is exact under any mask. But the residual is brightest at the edge, which then has its full weight.
    """
    pixels = Healpix.of(level)
    weight = healpix.resample(mask, pixels) ** 2
    softer = weight * taper(healpix.resample(sharp, pixels) > 0.1, TAPER_DEG) ** 2
    if 0 < softer.sum() < (1 - EXPOSED_SHARE) * weight.sum():
        before, after = (np.average(level.astype(float) ** 2, weights=one) for one in (weight, softer))
        excess = f"{before / after - 1:.0%} more" if before > 1.01 * after > 0 else "no more"
        yield (
            f"{name} has sharp edges, which couple distant multipoles and can bias the low bins. It keeps {excess} "
            f"foreground power than it would if apodised. Give it as {{file: ..., apodise_deg: {TAPER_DEG:g}}}."
        )


def leakage_warnings(leakage: Array, binning: Binning) -> Iterator[str]:
    """Warn of the large scales on which E cannot be told from B. `leakage` is each bin's, over the lensing power."""
    shares = leakage * (binning.centres < 200)
    if shares.max() >= LARGEST_LEAKAGE:
        end = binning.centres[shares >= LARGEST_LEAKAGE].max() + (binning.delta_ell + 1) / 2
        yield (
            f"on this footprint, E modes leak into the bins below l = {end:.0f}, by up to {shares.max():.0%} of the "
            "lensing power. Raise spectra.lmin, or apodise the mask more widely."
        )


def patch_warnings(hits: Array, needlets: Needlets, channels: Sequence[int], lmin: int) -> Iterator[str]:
    """Warn where a footprint holds so few modes, for each scale's `channels`, that the weights cancel much CMB."""
    f_sky = master.sky_fraction(np.sqrt(hits))
    biases = [(count - 1) / (needlets.modes(scale) * f_sky) for scale, count in enumerate(channels)]
    end = max((needlets.limit(scale) for scale, bias in enumerate(biases) if bias > LARGEST_ILC_BIAS), default=0)
    if end > lmin:
        yield (
            f"below l = {end}, the footprint has so few modes for its channels that the weights cancel over "
            f"{LARGEST_ILC_BIAS:.0%} of the CMB and the noise. Raise spectra.lmin."
        )
