"""Whether a channel's components add up, judged on a sample of their pixels."""

import math

import numpy as np

from cmilc_hpc.common.types import Array


def leftover_share(leftover: Array, template: Array) -> float:
    """Return the multiple of `template` that `leftover` holds, or 0 if the two are not clearly correlated."""
    known = np.isfinite(leftover) & np.isfinite(template)
    if known.sum() < 64:
        return 0.0
    leftover, template = (values[known] - values[known].mean() for values in (leftover, template))
    overlap, power = float(leftover @ template), float(template @ template)
    if abs(overlap) <= max(0.5, 6 / math.sqrt(len(template))) * math.sqrt(power * (leftover @ leftover)):
        return 0.0
    return overlap / power
