"""A filter of the channels' E and B modes that is matched to a point of one spectrum."""

import math
from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, inverse
from cmilc_hpc.common import Array
from cmilc_hpc.sphere import healpix, points, sht
from cmilc_hpc.sphere.healpix import Healpix

# The noise of a filtered map is measured over this FWHM, which holds 100 modes below l = 128.
NOISE_FWHM_DEG = 15.0
# Its pixels are 1.4 / lmax wide, and so may miss the top of a peak by this share.
NSIDE_PER_MULTIPOLE, MISSED_SHARE = 0.75, 0.15
# So it cannot follow a survey's rim. The sky counts as deep where the noise's variance over this FWHM is under this
# multiple of its median. Beyond that, SO's hit map has false peaks of 10 sigma.
RIM_FWHM_DEG, DEEP_VARIANCE = 4.0, 3.0


def is_deep(hits: Array, noise: Array | None, coarse: Healpix) -> Array:
    """Return which `coarse` pixels of a footprint are not in its noisy rim.

    The `hits` may be only an outline, so any draw of the `noise`, (channel, 2, coefficient), is asked too.
    """
    variances = [np.divide(1, hits, out=np.zeros(len(hits)), where=hits > 0)]
    if noise is not None:
        lmax = sht.lmax_of(noise)
        fine, ell = Healpix(coarse.nside * math.ceil(lmax / coarse.nside / 2)), np.arange(lmax + 1)
        small_scales = sht.filtered(noise, np.sin(np.pi * ell / lmax) ** 2 * ell**2)
        powers = np.array([np.sum(fine.synthesise(alm).astype(float) ** 2, axis=0) for alm in small_scales])
        variances.append(np.sum(powers / np.maximum(powers.mean(axis=1, keepdims=True), np.finfo(float).tiny), axis=0))
    inside = healpix.resample(1.0 * (hits > 0), coarse) > 0.5
    smoothed = (healpix.smoothed(variance, RIM_FWHM_DEG, coarse.nside) for variance in variances)
    return np.all([variance <= DEEP_VARIANCE * np.median(variance[inside]) for variance in smoothed], axis=0)


class FilteredSky:
    """The map Σ (C⁻¹ f) · d of channels d with the `covariances` C, for a `spectrum` f. A point's peak is its flux.

    The weights go linearly from one band's centre to the next, and to 0 at both ends, so that a point rings little.
    `alm` is (channel, 2, coefficient), with no beam. The noise counts `caution` times, which is a coarse HEALPix map,
    and is infinite where the sky is not searched.

    Attributes:
        responses: (channel), the peak of a point that has a flux of 1 in one channel alone.
    """

    def __init__(self, alm: Array, covariances: Sequence[BandCovariance], spectrum: Array, caution: Array) -> None:
        lmax, coarse, searched = covariances[-1].ell[-1], Healpix.of(caution), np.isfinite(caution)
        ell, by_band = np.arange(lmax + 1), np.zeros((len(covariances) + 2, len(spectrum), 2))
        for row, band in zip(by_band[1:], covariances, strict=False):
            for field in range(2):
                row[band.channels, field] = inverse(band.matrix[field, :, field]) @ spectrum[band.channels]
        centres = [covariances[0].ell[0], *(band.centre for band in covariances), lmax]
        weights = np.tensordot(by_band, [np.interp(ell, centres, row) for row in np.eye(len(centres))], (0, 0))
        peak_by_ell = weights.sum(axis=1) * (2 * ell + 1) / (8 * np.pi)
        peak = np.sum(spectrum @ peak_by_ell)
        self.responses = peak_by_ell.sum(axis=1) / peak
        self._curvature = spectrum @ peak_by_ell @ ell**2 / (2 * peak)
        self._alm = np.einsum("cfi,cfi->fi", weights[..., sht.ell_of(lmax)] / peak, sht.resize(alm, lmax))
        self._pixels = Healpix(math.ceil(NSIDE_PER_MULTIPOLE * lmax))
        self._power = np.sum(self._pixels.synthesise(self._alm.astype(np.complex64)).astype(float) ** 2, axis=0)
        # The mean of the logarithm barely sees the sources. For Gaussian Q and U it is ln 2σ² less Euler's constant.
        logarithm = np.log(np.maximum(healpix.on_grid(self._power, coarse), np.finfo(float).tiny))
        total, weight = (healpix.smoothed(searched * part, NOISE_FWHM_DEG, coarse.nside) for part in (logarithm, 1))
        self._noise = caution.copy()
        self._noise[searched] *= np.sqrt(np.exp(total[searched] / weight[searched] + np.euler_gamma) / 2)

    @property
    def typical_noise(self) -> float:
        """Return the median of `noise` over the sky that is searched."""
        return float(np.median(self._noise[np.isfinite(self._noise)]))

    def noise(self, directions: Array) -> Array:
        """Return the error of a point's Q or U in some directions. It is infinite where the sky is not searched."""
        return self._noise[Healpix.of(self._noise).pixels_at(directions)]

    def peaks(self, least_sigmas: float) -> Array:
        """Return the directions of the peaks that may be so significant, to a small part of a pixel."""
        least_power = ((1 - MISSED_SHARE) * least_sigmas * self._noise) ** 2
        high = np.flatnonzero(self._power > least_power.min())
        if len(high):
            around = least_power[Healpix.of(least_power).pixels_at(self._pixels.directions(high))]
            high = high[self._power[high] >= np.maximum(around, self._power[self._pixels.neighbours(high)].max(axis=1))]
        if not len(high):
            return np.zeros((0, 3))
        return self.moved(directions := self._pixels.directions(high), self.refit(directions)[1])

    def moved(self, directions: Array, shifts: Array) -> Array:
        """Return some directions after their `shifts`, (point, 3), each of at most a pixel."""
        pixels = np.linalg.norm(shifts, axis=1, keepdims=True) / self._pixels.resolution
        moved = directions + shifts / np.maximum(pixels, 1)
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def refit(self, directions: Array, taken_off: Array | None = None) -> tuple[Array, Array, Array]:
        """Fit points, each with any fluxes that were `taken_off` it, (channel, 2, point), put back.

        A point of the flux a that lies δ from where it was taken off leaves the slope a κ δ, for the profile's
        curvature κ. Returns |a|, (point); δ, (point, 3); and the inverse variance of δ, (point).
        """
        axes, step = points.axes_at(directions), 0.1 / math.sqrt(self._curvature)
        around = np.concatenate([directions[None], directions + step * axes, directions - step * axes])
        left = np.array([1, 1j]) @ points.evaluate(self._alm, around.reshape(-1, 3))
        centre, ahead, behind = np.split(left.reshape(5, -1), [1, 3])
        fluxes = centre[0] + (0 if taken_off is None else [1, 1j] @ np.tensordot(self.responses, taken_off, 1))
        shifts = np.real((ahead - behind) / fluxes) / (2 * step * self._curvature)
        sizes = np.abs(fluxes)
        return sizes, np.einsum("ap,apx->px", shifts, axes), self._curvature * (sizes / self.noise(directions)) ** 2
