"""Masks, all in HEALPix. The default mask comes from a coarse picture of the foregrounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.moments import Pivots, mixing_matrix
from cmilc_hpc.sphere import frames, healpix
from cmilc_hpc.sphere.apodisation import taper
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.holes import shells

# A pixel counts as wholly inside a mask above this share, which allows for the rounding of a resampled map.
FULLY_COVERED = 0.999
# A convention: a user's map may dip below zero by this share of its maximum, as one that was smoothed does.
LARGEST_UNDERSHOOT = 0.01
# Conventions: the default mask keeps half of the sky, as the paper's does, and its edge is smoothed with this FWHM.
DEFAULT_SKY_FRACTION, TAPER_DEG = 0.5, 5.0
# The band limit and the resolution of the foregrounds' map. It is smoothed over TAPER_DEG, and needs no finer ones.
LOW_ELL_LMAX, COARSE_NSIDE = 96, 64
# Dust and synchrotron together are faintest near this frequency.
CLEANEST_GHZ = 80.0
# A numerical guard: a channel traces a foreground only if that is brighter by this share than in the cleanest channel.
LEAST_CONTRAST = 0.1
# A convention: temperature has lost its monopole, so this percentile of the map, its faintest sky, is taken as zero.
ZERO_PERCENTILE = 5
# The resolution at which masks and hit maps weight the covariance, and at which the report draws them.
PREVIEW_NSIDE = 128
# The `roughness` that passes, and the spacing of its values. At this limit, random weights lower f_sky by about 6%.
LARGEST_ROUGHNESS, ROUGH_STEP_DEG = 0.12, 1.25
# A mask that fills fewer coarse pixels is so small that its own taper would pass for scatter.
LEAST_ROUGH_SAMPLES = 60
# A convention: a rough mask is smoothed over this FWHM, which is under the TAPER_DEG of a sound edge.
ROUGH_FWHM_DEG = 3.0


@dataclass(frozen=True)
class UserMask:
    """A mask as its file has it, and the width of the taper that its edges are to be given."""

    origin: Origin
    values: Array
    apodise_deg: float = 0.0

    def at(self, frame: str | None, nside: int) -> Array:
        """Return it in `frame` and at `nside`. Before it is tapered, a pixel that is masked in part is masked whole."""
        mask = from_user(self.values, self.origin, frame, nside)
        if not self.apodise_deg:
            return mask
        return mask * taper(covered(self.values, self.origin, frame, nside) > FULLY_COVERED, self.apodise_deg)


def from_user(values: Array, origin: Origin, frame: str | None, nside: int) -> Array:
    """Return a user's mask or hit map in `frame` and at `nside`, with 0 for missing pixels and a maximum of 1."""
    values = np.nan_to_num(values)
    if values.max() <= 0 or values.min() < -LARGEST_UNDERSHOOT * values.max():
        raise CmilcError(
            f"{origin.path}: the values run from {values.min():g} to {values.max():g}. A mask or hit map must be above "
            "zero on the sky to keep, and zero elsewhere."
        )
    values = np.maximum(values, 0) / values.max()
    return healpix.resample(values, Healpix(nside), frames.rotation(origin.frame, frame), source=origin.pixels)


def covered(values: Array, origin: Origin, frame: str | None, nside: int) -> Array:
    """Return the share of each pixel, in `frame` and at `nside`, on which a user's map is above zero."""
    return from_user((values > 0).astype(np.float32), origin, frame, nside)


def nside_for(nside: int, lmax: int) -> int:
    """Return the nside of the mask of a dataset. Its harmonics are needed to 2 · lmax, which takes finer pixels."""
    return nside * math.ceil((2 * lmax + 1) / (3 * nside))


def preview(mask: Array) -> Array:
    """Return a mask's values at the centres of coarse pixels."""
    coarse = Healpix(min(healpix.nside_of(mask), PREVIEW_NSIDE))
    return mask[Healpix.of(mask).pixels_at(coarse.directions(np.arange(coarse.size)))]


def roughness(mask: Array) -> float:
    """Return the typical share by which a mask is off the cubic through four values beside it. Zeros do not count."""
    pixels, coarse = Healpix.of(mask), Healpix(COARSE_NSIDE)
    centres = coarse.directions(np.arange(coarse.size))
    step = np.cross(centres, [0.48, 0.6, 0.64])  # Any axis will do that the pixels do not follow.
    step *= math.radians(ROUGH_STEP_DEG) / np.linalg.norm(step, axis=1, keepdims=True)
    values = np.array([mask[pixels.pixels_at(centres + side * step)] for side in range(-2, 3)], float)
    values = values[:, np.all(values > 0, axis=0)]
    level = values.mean(axis=0)
    if level.sum() <= LEAST_ROUGH_SAMPLES * level.max(initial=0):
        return 0.0
    misfit = np.abs([1, -4, 6, -4, 1] @ values) / (6 * level)
    return float(np.quantile(misfit, 0.5, weights=level**2, method="inverted_cdf"))


def evened(mask: Array) -> Array:
    """Return a mask's local mean over the sky that it keeps. Its zeros, and so any sharp edges, stay as they are."""
    kept, nside = mask > 0, healpix.nside_of(mask)
    local_sum, local_share = (healpix.smoothed(values, ROUGH_FWHM_DEG, nside) for values in (mask, kept))
    return np.clip(
        np.divide(local_sum, local_share, out=np.zeros_like(local_sum), where=kept & (local_share > 0)), 0, 1
    )


def foreground_level(low_ell_alm: Array, bands: Sequence[Band]) -> Array:
    """Return a smooth map, (pixel), of how bright dust and synchrotron are in the cleanest channel, in uK_CMB.

    The lowest channel traces synchrotron, and the highest dust. For such a channel d, the cleanest one d₀, and the
    foreground's spectrum f, the foreground in d₀ is (d − d₀) / (f / f₀ − 1). The CMB, which a mask must not follow,
    cancels in that. The two are added in quadrature.

    `low_ell_alm`, (channel, field, coefficient), has the channels at one beam, in order of frequency.
    """
    reference = int(np.argmin([abs(np.dot(band.weight, band.freq_ghz) - CLEANEST_GHZ) for band in bands]))
    _, sync, dust = mixing_matrix(bands, ("sync", "dust"), Pivots()).T
    power = np.zeros(12 * COARSE_NSIDE**2)
    for channel, spectrum in ((0, sync), (-1, dust)):
        contrast = spectrum[channel] / spectrum[reference] - 1
        if contrast > LEAST_CONTRAST:
            maps = Healpix(COARSE_NSIDE).synthesise(low_ell_alm[channel] - low_ell_alm[reference]) / contrast
            is_temperature = len(maps) == 1
            if is_temperature:
                maps -= np.percentile(maps, ZERO_PERCENTILE)
            power += np.sum(maps**2, axis=0)
    return healpix.smoothed(np.sqrt(power), TAPER_DEG, COARSE_NSIDE)


def cleanest(level: Array, weight: Array, fraction: float, nside: int) -> Array:
    """Return the tapered mask of the faintest sky that holds `fraction` of the total `weight`."""
    if fraction >= 1:
        return np.ones(12 * nside**2, np.float32)
    order = np.argsort(level, kind="stable")
    keep = np.zeros(len(level))
    keep[order] = np.cumsum(weight[order]) <= fraction * weight.sum()
    return np.clip(healpix.smoothed(keep, TAPER_DEG, nside), 0, 1)


def edge_taper(inside: Array, fwhm_deg: float) -> Array:
    """Return a map that rises smoothly from 0 at a footprint's edge to 1 about `fwhm_deg` inside it.

    It is (2s − 1)² for the smoothed footprint s, which is 1/2 at a straight edge.
    """
    depth = np.clip(2 * healpix.smoothed(inside, fwhm_deg, healpix.nside_of(inside)) - 1, 0, 1)
    return inside * depth**2


def footprint_weight(hits: Array, fwhm_deg: float) -> Array:
    """Return the hits, at most 1, tapered at the edge. The inverse of the noise's variance is a sound weight."""
    return (hits / hits.max() * edge_taper(hits > 0, fwhm_deg)).astype(np.float32)


def default_mask(level: Array, hits: Array | None, nside: int, fraction: float = DEFAULT_SKY_FRACTION) -> Array:
    """Return the cleanest `fraction` of the sky, or all of a smaller footprint, apodised."""
    if hits is None:
        return cleanest(level, np.ones(len(level)), fraction, nside)
    observed = healpix.resample((hits > 0).astype(np.float32), Healpix(COARSE_NSIDE))
    weight = healpix.resample(footprint_weight(hits, 2 * TAPER_DEG), Healpix(nside))
    return weight * cleanest(level, observed, fraction / observed.mean(), nside)


def cleaner_half(mask: Array, level: Array) -> Array:
    """Return the half of a mask with the fainter foregrounds."""
    return mask * cleanest(level, healpix.resample(mask, Healpix(COARSE_NSIDE)) ** 2, 0.5, healpix.nside_of(mask))


def without_holes(mask: Array, directions: Array, core: float, width: float) -> Array:
    """Return `mask`, zero within `core` of some `directions`, (hole, 3), and rising as sin² over a further `width`.

    Both angles are in radians.
    """
    nside = healpix.nside_of(mask)
    step = Healpix(nside).resolution
    result = mask.copy()
    centres = np.unique(Healpix(nside).pixels_at(directions))
    for index, shell in enumerate(shells(centres, Healpix(nside), math.ceil((core + width) / step) + 1)):
        result[shell] *= math.sin(math.pi / 2 * min(max(index * step - core, 0) / width, 1)) ** 2
    return result
