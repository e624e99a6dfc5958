"""Random probes that measure the ILC bias.

Weights fitted to the data cancel a fraction η of any signal that has the CMB's spectrum. To measure it, a white
Gaussian probe u is added to the CMB, to first order: the weights change by δw, and the cleaned map by
u + δw · d. Then η = −⟨u, δw · d⟩ / ⟨u, u⟩, in each bandpower and under the real mask: (11) of docs/method.md.
"""

import math

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.needlets import Needlets

# K probes add about 2η / K to a bandpower's variance, so K = 250 η holds that to 0.8%. The cap only limits the cost.
PROBES_PER_BIAS = 250
MOST_PROBES = 24
PROBE_STREAM = 0x50524F42  # An arbitrary seed: "PROB" in ASCII.


def probe_count(needlets: Needlets, scale: int, channels: int, ilc_bias: float) -> int:
    """Return how many probes a scale needs. Even weights fitted to the whole sky have η = (channels − 1) / modes."""
    expected_bias = max(ilc_bias, (channels - 1) / needlets.modes(scale))
    return min(math.ceil(PROBES_PER_BIAS * expected_bias), MOST_PROBES)


def probe_alm(index: int, lmax: int) -> Array:
    """Return a probe with C_l = 1 from l = 2. Every scale sees the same one, up to its own limit."""
    alm = sht.white_alm(np.random.default_rng([PROBE_STREAM, index]), lmax)
    return sht.filtered(alm, np.arange(lmax + 1) >= 2)


def windowed_probe(index: int, window: Array) -> Array:
    """Return h(l) u_lm, the coefficients of a probe's needlet map in the scale of this `window`."""
    return sht.filtered(probe_alm(index, len(window) - 1), window)
