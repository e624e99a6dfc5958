"""Faults that treat Q and U as scalars. They show at the poles, where Q and U turn with longitude."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.calibration import Cleaned
from cmilc_hpc.checks.covariances import FaintSky, ilc_weights, inverse, real_modes
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

LOWEST_ELL, HIGHEST_ELL = 12, 128
# An offset is all in m = 0. The next so many m show what the sky itself gives at the poles.
COMPARED_ORDERS = 8
CLEAR_SIGMAS = 8
TEMPLATE_FWHM_ARCMIN = 30.0


def _pixels(lmax: int) -> Healpix:
    return Healpix(max(8, 1 << (lmax - 1).bit_length()))


def constant_alm(lmax: int) -> Array:
    """Return the E modes of Q = 1, which are also the B modes of U = 1."""
    pixels = _pixels(lmax)
    return pixels.analyse(np.outer([1.0, 0.0], np.ones(pixels.size)), lmax)[0]


def find_offsets(alm: Array, beams: Array) -> tuple[Array, Array]:
    """Return the offsets in each channel's Q and U, and which of them are clear.

    `alm`, (channel, field, coefficient), has been divided by the `beams`, (channel, l), which an offset never had.
    """
    lmax = min(sht.lmax_of(alm), HIGHEST_ELL)
    if lmax < 2 * LOWEST_ELL:
        return np.zeros(alm.shape[:2]), np.zeros(alm.shape[:2], bool)
    alm = np.array([sht.filtered(one, beam[: lmax + 1]) for one, beam in zip(alm, beams, strict=True)])
    ell, template = sht.ell_of(lmax), constant_alm(lmax)[: lmax + 1].real
    # The matched filter for a spectrum like the foregrounds', tapered so that it stays near the poles.
    span = np.clip((np.arange(lmax + 1) - LOWEST_ELL) / (lmax - LOWEST_ELL), 0, 1)
    weight = template * np.arange(lmax + 1) ** 2 * np.sin(np.pi * span) ** 2
    weight, order = weight / (weight @ template), np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    sums = np.array([alm[..., order == m] @ weight[ell[order == m]] for m in range(COMPARED_ORDERS + 1)])
    offsets, sigma = sums[0].real, np.sqrt(np.mean(np.abs(sums[1:]) ** 2, axis=0))
    return offsets, np.abs(offsets) > CLEAR_SIGMAS * sigma


def offsets_left(offsets: Array, cleaned: Sequence[Cleaned], sky: FaintSky) -> Array:
    """Return the C_l that offsets in U leave in B. An ILC takes them for one more foreground, and removes most."""
    constant = sky.masked(constant_alm(min(sky.lmax, HIGHEST_ELL)))
    power, left = np.pad(sht.cross_spectrum(constant, constant), (0, sky.lmax - sht.lmax_of(constant))), []
    for band in (one.band for one in cleaned):
        mine = offsets[band.channels]
        left.append(ilc_weights(band.matrix[1, :, 1] + band.mean(power) * np.outer(mine, mine)) @ mine)
    return power * np.interp(np.arange(len(power)), [one.band.centre for one in cleaned], left) ** 2


def scalar_smoothing(e_modes: Array, b_modes: Array, variances: Array, sky: FaintSky) -> tuple[float, Array] | None:
    """Return how much of the leak of smoothing Q and U as scalars is there, if clearly any, and its C_l per σ⁴.

    `e_modes` are the cleaned CMB's, `b_modes` the channels' under the weight, and `variances` their beams' σ².
    """
    lmax = min(sht.lmax_of(e_modes), HIGHEST_ELL)
    if lmax < 2 * LOWEST_ELL or not variances.any():
        return None
    pixels, beam = _pixels(lmax), gaussian_beam(TEMPLATE_FWHM_ARCMIN, 3 * lmax // 2, "T")
    stokes = pixels.synthesise(np.array([1, 0])[:, None] * sht.resize(e_modes, lmax).astype(complex))
    # Only the change is analysed, as the errors of analysing the whole map would be as large.
    change = [pixels.synthesise(sht.filtered(pixels.analyse(row[None], len(beam) - 1), beam - 1))[0] for row in stokes]
    variance = np.radians(TEMPLATE_FWHM_ARCMIN / 60) ** 2 / (8 * np.log(2))
    leak = sky.masked(pixels.analyse(np.array(change), lmax)[1]) / variance
    ell = np.arange(2 * LOWEST_ELL, lmax + 1)
    template, values = real_modes(leak, ell), real_modes(b_modes, ell)
    weights = inverse(values @ values.T / np.sum(2 * ell + 1)) @ variances
    information = (weights @ variances) * (template @ template)
    share = float(weights @ values @ template / information)
    clear = share > 0.3 and share * (information * sky.f_sky) ** 0.5 > CLEAR_SIGMAS
    return (share, sht.cross_spectrum(leak, leak)) if clear else None
