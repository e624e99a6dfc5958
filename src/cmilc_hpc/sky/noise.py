"""Instrumental noise: white, with an optional 1/f knee, and uneven where there is a hit map."""

import math

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sky.channels import Channel


def noise_spectrum(channel: Channel, field: str, lmax: int) -> Array:
    """Return N_l = depth² · (1 + (l / knee)^slope) in uK_CMB². Temperature is √2 deeper than polarisation."""
    assert channel.depth_p_uk_arcmin is not None
    white = math.radians(channel.depth_p_uk_arcmin / 60) ** 2 / (2 if field == "T" else 1)
    ell = np.arange(lmax + 1)
    red = (np.maximum(ell, 1) / channel.knee_ell) ** channel.knee_slope if channel.knee_ell else 0
    return white * (1 + red) * (ell >= 2)


def noise_amplitude(hits: Array) -> Array:
    """Return each pixel's noise relative to the channel's depth, which holds at the hit-weighted mean of the hits."""
    typical = np.sum(hits.astype(float) ** 2) / np.sum(hits, dtype=float)
    return np.sqrt(np.divide(typical, hits, out=np.zeros(len(hits)), where=hits > 0))
