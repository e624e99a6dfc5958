"""Gaussian fields that depend on their seed and labels alone, never on the rank or the order of the jobs."""

import hashlib

import numpy as np

from cmilc_hpc.common.types import Array
from cmilc_hpc.sphere import sht


def gaussian_alm(spectrum: Array, *labels: int | str) -> Array:
    """Draw the field of the spectrum C_l that belongs to `labels`, such as (seed, realisation, component)."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    rng = np.random.default_rng(int.from_bytes(digest, "little"))
    return sht.filtered(sht.white_alm(rng, len(spectrum) - 1), np.sqrt(spectrum))
