"""Tracers: combinations of the channels that hold foregrounds but no CMB, and so show where a residual can be."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.modes import principal_modes
from cmilc_hpc.spectra.master import Binning, Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# The tracers reach this far above the first bin's start, which takes in the tensors' recombination bump.
TRACED_MULTIPOLES = 126
# Their weights come from so many of the lowest of those, where the foregrounds stand furthest above the noise.
COVARIANCE_MULTIPOLES = 62
# A convention: a combination is a tracer if it holds more foreground power than noise.
LEAST_BRIGHTNESS = 1.0


@dataclass(frozen=True)
class Tracers:
    """The tracers, from the brightest on.

    `alm`, (2, tracer, coefficient), has them in the splits' mean and in their half-difference. `brightness`, (tracer),
    is the foregrounds' power over that of the noise.
    """

    alm: Array
    brightness: Array


def traced_lmax(binning: Binning) -> int:
    """Return the tracers' band limit."""
    return min(binning.lmin + TRACED_MULTIPOLES, binning.lmax)


def find_tracers(channels: Array, master: Master, lmin: int) -> Tracers:
    """Return the principal components of the channels that are free of the CMB, and brighter than their noise.

    Under the mask, the splits' mean has the covariance C between channels, and their half-difference N. As in GNILC
    (Remazeilles et al. 2011), the weights v solve (C − N) v = λ diag(N) v with Σ v = 0, which nulls the CMB.

    `channels`, (2, channel, coefficient), has the mean and the half-difference, in uK_CMB and at one beam.
    """
    if channels.shape[1] < 2:
        return Tracers(np.zeros((2, 0, 1), complex), np.zeros(0))
    channels = channels.astype(complex)
    lmax = min(lmin + COVARIANCE_MULTIPOLES, sht.lmax_of(channels))
    grid = gauss_legendre(lmax)
    maps = grid.synthesise(sht.filtered(channels, np.arange(lmax + 1) >= lmin))
    maps = (maps * grid.synthesise(master.mask_alm) * np.sqrt(grid.area)[:, None]).reshape(*maps.shape[:2], -1)
    total, noise = maps @ maps.mT
    # A channel whose splits are equal has no known noise. It is given a little, in proportion to its power.
    whitener = np.maximum(noise.diagonal(), np.finfo(float).eps * total.diagonal() + np.finfo(float).tiny) ** -0.5
    whitened_sky = (total - noise) * np.outer(whitener, whitener)
    powers, weights = principal_modes(whitened_sky, noise=np.eye(len(whitener)), nulled=whitener[:, None])
    weights = weights * whitener
    # vᵀ N v is 1 unless the channels' noise is correlated.
    brightness = powers / np.maximum(np.einsum("kc,cd,kd->k", weights, noise, weights), 1)
    kept = np.flatnonzero(brightness > LEAST_BRIGHTNESS)
    return Tracers(weights[kept] @ channels, brightness[kept])
