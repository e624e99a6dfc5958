"""Which bins a small mask holds enough modes for. The limits were tuned on discs of 8° to 45°: see docs/inputs.md."""

import math

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.spectra.crosses import mode_covariance
from cmilc_hpc.spectra.master import Binning, Master

# A mask with a lower f_sky is a patch. On more sky, the likelihoods hold even in bins of a few modes.
LARGEST_PATCH = 0.2
# A decoupled bandpower of fewer modes scatters by over 80%, and so does any error that is made from it.
LEAST_DECOUPLED_MODES = 3
# With fewer modes in a bin of `robust`, its ILCs cancel most of the CMB, and the bin is nearly a copy of the next.
LEAST_ROBUST_MODES = 8
# Bins hold enough modes if their width and their first l are this over √f_sky, which is 4 / a disc's radius.
RESOLVED_WIDTH = 2


def first_sound_multipole(binning: Binning, f_sky: float) -> int:
    """Return the l from which `robust` fits its bins. A bin has (2l + 1) · Δl · f_sky modes."""
    is_sound = ((2 * binning.centres + 1) * binning.widths * f_sky >= LEAST_ROBUST_MODES) | (f_sky >= LARGEST_PATCH)
    return int(binning.bounds[np.argmax(np.append(is_sound, True))])


def has_too_few_modes(master: Master, beam: Array, fitted: Array, f_sky: float) -> bool:
    """Say whether a patch leaves any of the `fitted` bins too few modes, once they are decoupled, for a sound error."""
    if f_sky >= LARGEST_PATCH:
        return False
    return bool(np.any(mode_covariance(master, beam).diagonal()[fitted] > 1 / LEAST_DECOUPLED_MODES))


def resolved_width(f_sky: float) -> int:
    """Return a width of the bins, and a first multipole, that suit a patch."""
    return math.ceil(RESOLVED_WIDTH / math.sqrt(f_sky))
