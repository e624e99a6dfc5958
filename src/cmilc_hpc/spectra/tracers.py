"""Combinations of the channels that hold foregrounds but no CMB, and so show where a residual can be."""

from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.modes import principal_modes
from cmilc_hpc.spectra.master import Binning, Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre

# The tracers reach this far above the first bin's start, which takes in the tensors' recombination bump.
TRACED_MULTIPOLES = 126
# They are found from the lowest of those, where the foregrounds stand furthest above the noise.
CHOOSING_MULTIPOLES = 62
FAINTEST_TRACER = 1.0


@dataclass(frozen=True)
class Tracers:
    """The `alm`, (half, tracer, coefficient), of the splits' mean and half-difference, from the brightest tracer on.

    `brightness` is the foregrounds' power in each, in units of its noise.
    """

    alm: Array
    brightness: Array


def traced_lmax(binning: Binning) -> int:
    """Return the tracers' band limit."""
    return min(binning.lmin + TRACED_MULTIPOLES, binning.lmax)


def find_tracers(channels: Array, master: Master, lmin: int) -> Tracers:
    """Return the principal components of the channels that are free of the CMB, and brighter than their noise.

    They are GNILC's (Remazeilles et al. 2011), from the cross-covariance of the splits under the mask.
    `channels`, (half, channel, coefficient), has the splits' mean and half their difference, at one beam.
    """
    if channels.shape[1] < 2:
        return Tracers(np.zeros((2, 0, 1), complex), np.zeros(0))
    channels = channels.astype(complex)
    lmax = min(lmin + CHOOSING_MULTIPOLES, sht.lmax_of(channels))
    grid = gauss_legendre(lmax)
    maps = grid.synthesise(sht.filtered(channels, 1.0 * (np.arange(lmax + 1) >= lmin)))
    maps = (maps * grid.synthesise(master.mask_alm) * np.sqrt(grid.area)[:, None]).reshape(*maps.shape[:2], -1)
    mean, noise = maps @ maps.transpose(0, 2, 1)
    # A channel whose splits are equal has no known noise. It is given a little, in proportion to its power.
    whitener = np.maximum(noise.diagonal(), np.finfo(float).eps * mean.diagonal() + np.finfo(float).tiny) ** -0.5
    scaled = (mean - noise) * np.outer(whitener, whitener)
    powers, weights = principal_modes(scaled, np.eye(len(whitener)), whitener[:, None])
    weights = weights * whitener
    brightness = powers / np.maximum(np.einsum("kc,cd,kd->k", weights, noise, weights), 1)
    kept = np.flatnonzero(brightness > FAINTEST_TRACER)
    return Tracers(weights[kept] @ channels, brightness[kept])
