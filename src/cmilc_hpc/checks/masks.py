"""Signs that a mask or a footprint does not suit its dataset."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.spectra import master
from cmilc_hpc.spectra.masks import TAPER_DEG
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere import healpix, observation
from cmilc_hpc.sphere.apodisation import rim_of, taper
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

# A mask keeps the sky where it is above the first share of its peak, and drops it where it is below the second.
KEPT_ABOVE, DROPPED_BELOW = 0.5, 0.1
# A mask seems inverted if it keeps sky this many times brighter than it drops. It must drop this share of the observed
# sky, or one that only cuts sources could seem so.
INVERTED_CONTRAST, LEAST_DROPPED_SHARE = 2, 0.1
# A mask's edge is where it is this far from both 0 and 1. The edge is sharp if it is under so many pixels wide.
EDGE_MARGIN, SHARP_PIXELS = 0.02, 1.5
# A sharp edge is long if apodising it would take this share of the mask's weight.
EXPOSED_SHARE = 0.02
# The share of the lensing power that E may leak into a bin, below the l where the tensors' B modes fade.
LARGEST_LEAKAGE, LEAKAGE_LMAX = 0.03, 200
# The share of the CMB that an ILC may cancel by chance before that is worth a warning.
LARGEST_ILC_BIAS = 0.15
# A rim is too noisy if fewer pixels than the first hold its noise, and one's variance, relative to the deepest pixel's,
# is the second times the number of deep pixels. On SO's hit map, which does no harm, 275 hold it at nside 64.
FEWEST_RIM_PIXELS, LARGEST_RIM_VARIANCE = 20, 10
# Maps show that noise if its pixels have this many times their median power.
RIM_CONTRAST = 20


def inversion_warnings(name: str, mask: Array, level: Array, hits: Array | None) -> Iterator[str]:
    """Warn of a mask that keeps brighter foregrounds than it drops. `level` is their smooth map."""
    pixels = Healpix.of(level)
    observed = np.ones(len(level), bool) if hits is None else observation.inside_footprint(hits, pixels)
    weight = healpix.resample(mask, pixels)
    kept = level[observed & (weight > KEPT_ABOVE * weight.max())]
    dropped = level[observed & (weight < DROPPED_BELOW * weight.max())]
    if not len(kept) or len(dropped) < LEAST_DROPPED_SHARE * observed.sum():
        return
    if np.median(kept) > INVERTED_CONTRAST * np.median(dropped):
        yield (
            f"{name} keeps the sky where the foregrounds are bright, and drops the faint sky. A mask is 1 on the sky "
            "to keep: check that it is not inverted, or in another frame."
        )


def is_sharp(mask: Array) -> bool:
    """Say whether a mask steps from 0 to 1 within about a pixel."""
    edge_pixels = int(np.count_nonzero((mask > EDGE_MARGIN) & (mask < 1 - EDGE_MARGIN)))
    return edge_pixels < SHARP_PIXELS * len(rim_of(mask <= EDGE_MARGIN))


def sharpness_warnings(name: str, sharp: Array, mask: Array, level: Array) -> Iterator[str]:
    """Warn if a `sharp` factor of the `mask` has a long edge. Small holes, as of sources, do not reach the low bins.

    The estimator is exact under any mask. But the residual is brightest at the edge, which then has its full weight.
    """
    pixels = Healpix.of(level)
    weight = healpix.resample(mask, pixels) ** 2
    apodised = weight * taper(healpix.resample(sharp, pixels) > DROPPED_BELOW, TAPER_DEG) ** 2
    if 0 < apodised.sum() < (1 - EXPOSED_SHARE) * weight.sum():
        power = np.average(level.astype(float) ** 2, weights=weight)
        apodised_power = np.average(level.astype(float) ** 2, weights=apodised)
        is_a_percent_more = power > 1.01 * apodised_power > 0
        excess = f"{power / apodised_power - 1:.0%} more" if is_a_percent_more else "no more"
        yield (
            f"{name} has sharp edges, which couple distant multipoles and can bias the low bins. It keeps {excess} "
            f"foreground power than it would if apodised. Give it as {{file: ..., apodise_deg: {TAPER_DEG:g}}}."
        )


def leakage_warnings(leakage: Array, binning: Binning) -> Iterator[str]:
    """Warn of the large scales on which E cannot be told from B. `leakage` is each bin's, over the lensing power."""
    shares = leakage * (binning.centres < LEAKAGE_LMAX)
    if shares.max() >= LARGEST_LEAKAGE:
        end = binning.bounds[1:][shares >= LARGEST_LEAKAGE].max()
        yield (
            f"on this footprint, E modes leak into the bins below l = {end:.0f}, by up to {shares.max():.0%} of the "
            "lensing power. Raise spectra.lmin, or apodise the mask more widely. That does not cure the leak of a "
            "filter, which is in this figure only if the channels have an `observation_matrix`."
        )


def patch_warnings(hits: Array, needlets: Needlets, channels: Sequence[int], lmin: int) -> Iterator[str]:
    """Warn where a footprint holds so few modes that the weights cancel much CMB.

    The ILC bias of a scale is (channels − 1) / (modes · f_sky). `channels` has the count of each scale.
    """
    f_sky = master.sky_fraction(np.sqrt(hits))
    biases = [(count - 1) / (needlets.modes(scale) * f_sky) for scale, count in enumerate(channels)]
    end = max((needlets.limit(scale) for scale, bias in enumerate(biases) if bias > LARGEST_ILC_BIAS), default=0)
    if end > lmin:
        yield (
            f"below l = {end}, the footprint has so few modes for its channels that the weights cancel over "
            f"{LARGEST_ILC_BIAS:.0%} of the CMB and the noise. Raise spectra.lmin."
        )


def rim_faults(hits: Array | None, alm: Array | None = None) -> Iterator[Fault]:
    """Yield a fault if a few pixels of almost no hits rule the noise. E and B are not local, so no mask keeps it out.

    Maps from files must show it too, in their `alm`, (channel, field, coefficient). A simulation's always do.
    """
    if hits is None:
        return
    inside = np.flatnonzero(hits)
    variance = hits.max() / hits[inside].astype(float)
    is_of_few = variance.sum() ** 2 < FEWEST_RIM_PIXELS * np.sum(variance**2)
    if not (is_of_few and variance.max() > LARGEST_RIM_VARIANCE * np.sum(1 / variance)):
        return
    if alm is not None:
        worst = variance > variance.max() / FEWEST_RIM_PIXELS
        powers = (np.sum(Healpix.of(hits).synthesise(fields)[:, inside] ** 2, axis=0) for fields in alm)
        if np.median([power[worst].max() / np.median(power) for power in powers]) < RIM_CONTRAST:
            return
    yield Fault(
        "a few pixels rule the noise",
        f"a few pixels of the footprint have as little as {1 / variance.max():.0e} of its greatest hits. Their noise "
        "spreads into the mask, where it can move r by several sigma. Set the hit map to 0 below 1% of its maximum.",
    )
