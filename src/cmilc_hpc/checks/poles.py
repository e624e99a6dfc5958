"""Faults that treat Q and U as scalars. They show at the poles, where Q and U turn with longitude."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.covariances import FaintSky, ilc_weights, inverse, real_modes
from cmilc_hpc.checks.thresholds import PRESENT_SHARE, WIDER_BAND
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import gaussian_beam
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

# The patterns at the poles are sought between these l. The Galaxy outshines them below, and above they cost more.
POLE_LMIN, POLE_LMAX = 12, 128
# An offset is all in m = 0. The next so many m show what the sky itself gives at the poles.
COMPARED_ORDERS = 8
# This is wide, as an offset's error is estimated from those few m, and a leak's from all the sky, not from the poles.
POLE_SIGMAS = 8
# The leak is computed for this beam and then scaled. Any beam would do that is narrow enough to act linearly.
TEMPLATE_FWHM_ARCMIN = 30.0


def accurate_pixels(lmax: int) -> Healpix:
    """Return pixels on which a field of this band limit is analysed well without iterating: nside ≥ lmax."""
    return Healpix(max(8, 1 << (lmax - 1).bit_length()))


def constant_alm(lmax: int) -> Array:
    """Return the E modes of Q = 1, which are also the B modes of U = 1."""
    pixels = accurate_pixels(lmax)
    return pixels.analyse(np.outer([1.0, 0.0], np.ones(pixels.size)), lmax)[0]


def find_offsets(alm: Array, beams: Array) -> tuple[Array, Array]:
    """Return the offsets in each channel's Q and U, (channel, Stokes) in uK_CMB, and which of them are clear.

    An offset is Σ_l f_l a_l0 / Σ_l f_l t_l, where t is `constant_alm`. The filter f = t l² is the matched one for a
    spectrum like the foregrounds', and is tapered so that it stays near the poles. The same sums at m > 0 give the
    error. `alm`, (channel, field, coefficient), has been divided by the `beams`, (channel, l), which an offset never
    had.
    """
    lmax = min(sht.lmax_of(alm), POLE_LMAX)
    if lmax < 2 * POLE_LMIN:
        return np.zeros(alm.shape[:2]), np.zeros(alm.shape[:2], bool)
    alm = np.array([sht.filtered(fields, beam[: lmax + 1]) for fields, beam in zip(alm, beams, strict=True)])
    ell = np.arange(lmax + 1)
    template = constant_alm(lmax)[: lmax + 1].real
    taper = np.sin(np.pi * np.clip((ell - POLE_LMIN) / (lmax - POLE_LMIN), 0, 1)) ** 2
    matched = template * ell**2 * taper
    matched /= matched @ template
    ell_of, m_of = sht.ell_of(lmax), np.repeat(ell, lmax + 1 - ell)
    sums = np.array([alm[..., m_of == m] @ matched[ell_of[m_of == m]] for m in range(COMPARED_ORDERS + 1)])
    offsets = sums[0].real
    sigmas = np.sqrt(np.mean(np.abs(sums[1:]) ** 2, axis=0))
    return offsets, np.abs(offsets) > POLE_SIGMAS * sigmas


def offset_residual(offsets: Array, cleaned_bands: Sequence[CleanedBand], sky: FaintSky) -> Array:
    """Return the C_l, in uK_CMB², that each channel's offset in U leaves in the cleaned B.

    For offsets o it is (w · o)² times the C_l of U = 1. The weights w are those of a covariance that includes the
    offsets, since an ILC takes them for one more foreground and removes most.
    """
    constant = sky.masked(constant_alm(min(sky.lmax, POLE_LMAX)))
    unit_power = np.pad(sht.cross_spectrum(constant, constant), (0, sky.lmax - sht.lmax_of(constant)))
    bands = [cleaned.band for cleaned in cleaned_bands]
    cleaned_offsets = []
    for band in bands:
        in_band = offsets[band.channels]
        weights = ilc_weights(band.matrix[1, :, 1] + band.mean(unit_power) * np.outer(in_band, in_band))
        cleaned_offsets.append(weights @ in_band)
    return unit_power * np.interp(np.arange(len(unit_power)), [band.centre for band in bands], cleaned_offsets) ** 2


def _smoothing_leak(e_modes: Array, lmax: int, sky: FaintSky) -> Array:
    """Return the masked B modes that smoothing Q and U as scalars makes of `e_modes`, per unit of the beam's σ²."""
    pixels = accurate_pixels(lmax)
    wider_lmax = int(WIDER_BAND * lmax)
    beam = gaussian_beam(TEMPLATE_FWHM_ARCMIN, wider_lmax, "T")
    q_and_u = pixels.synthesise(np.array([1, 0])[:, None] * sht.resize(e_modes, lmax).astype(complex))
    # Only the change is analysed, as the errors of analysing the whole map would be as large.
    change = [
        pixels.synthesise(sht.filtered(pixels.analyse(stokes[None], wider_lmax), beam - 1))[0] for stokes in q_and_u
    ]
    beam_variance = np.radians(TEMPLATE_FWHM_ARCMIN / 60) ** 2 / (8 * np.log(2))
    return sky.masked(pixels.analyse(np.array(change), lmax)[1]) / beam_variance


def scalar_smoothing(
    e_modes: Array, b_modes: Array, beam_variances: Array, sky: FaintSky
) -> tuple[float, Array] | None:
    """Return how much of the leak of smoothing Q and U as scalars is there, if clearly any, and its C_l per σ⁴.

    Channel i would hold the leak t times its beam's σ_i², in radians². With C the covariance of the channels' B, the
    amplitude of that is (σ²)ᵀ C⁻¹ ⟨B t⟩ / F, where F = (σ²)ᵀ C⁻¹ σ² · ⟨t²⟩ is the information on the whole sky.

    `e_modes` are the cleaned CMB's, and `b_modes`, (channel, coefficient), are the channels' under the mask.
    """
    lmax = min(sht.lmax_of(e_modes), POLE_LMAX)
    if lmax < 2 * POLE_LMIN or not beam_variances.any():
        return None
    leak = _smoothing_leak(e_modes, lmax, sky)
    ell = np.arange(2 * POLE_LMIN, lmax + 1)
    template, values = real_modes(leak, ell), real_modes(b_modes, ell)
    weights = inverse(values @ values.T / np.sum(2 * ell + 1)) @ beam_variances
    information = (weights @ beam_variances) * (template @ template)
    amplitude = float(weights @ values @ template / information)
    if amplitude > PRESENT_SHARE and amplitude * (information * sky.f_sky) ** 0.5 > POLE_SIGMAS:
        return amplitude, sht.cross_spectrum(leak, leak)
    return None
