"""Signs that a mask or a footprint does not suit its dataset."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra import master
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere import healpix, observation
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

LARGEST_LEAKAGE = 0.03
LARGEST_ILC_BIAS = 0.15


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
