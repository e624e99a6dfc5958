"""What a dataset's filters turn from E into B: the allowance for it, or the warning that there can be none."""

from collections.abc import Collection

import numpy as np

from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import CmilcError
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.channels import FAINTEST_TRANSFER
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra.allowances import Allowance

# A table of EE_BB comes from another estimator and mask than ours. It has matched our bandpowers to the first share,
# and single bins to the second.
LEAKAGE_ERROR, LEAKAGE_BIN_ERROR = 0.2, 0.35


def leakage_allowance(setup: Setup) -> dict[str, Allowance]:
    """Return the B modes that the channels' columns EE_BB promise: C_l^EE √(EE_BB EE_BB′) / (F_l F′_l), if any does."""
    channels, lmax = setup.channels.values(), setup.analysis.lmax
    if setup.analysis.field != "B" or not any(any(channel.leakage) for channel in channels):
        return {}
    shares = [
        each.leaked_amplitude(lmax) / np.maximum(each.transfer(lmax, "B"), FAINTEST_TRANSFER) for each in channels
    ]
    amplitudes = np.transpose(shares * np.sqrt(setup.analysis.spectra("EE")[0] * setup.analysis.kept))
    return {"leakage": Allowance(amplitudes[None], np.array([1, LEAKAGE_ERROR, LEAKAGE_BIN_ERROR]))}


def check_matrix(setup: Setup, key: str, origins: Collection[Origin] = ()) -> None:
    """Stop unless any matrix of a channel has the pixels of its maps, and those are the dataset's own."""
    if (matrix := setup.channels[key].matrix) is None:
        return
    others = [origin for origin in origins if origin.matrix and (origin.alm_lmax or origin.pixels != matrix.pixels)]
    turned = [origin for origin in origins if origin.matrix and setup.is_off_grid(origin)]
    if others or turned or setup.pixels != matrix.pixels:
        what = f"{(others or turned)[0].label} is" if others or turned else "the cleaned maps are"
        raise CmilcError(
            f"{matrix.path} is of {matrix.pixels.describe()}, but {what} on other pixels or in another frame. A matrix "
            "needs its own HEALPix maps, in the dataset's `frame`. Give those, or a table under `power_transfer`."
        )


def filter_faults(setup: Setup) -> list[Fault]:
    """Warn of maps that were filtered, with nothing said of the B modes that this has made."""
    names = [channel.name for channel in setup.channels.values() if channel.transfer_table and not channel.leakage]
    if not names or not setup.measures_r:
        return []
    return [
        Fault(
            "a filter with no EE_BB or observation_matrix",
            f"the maps of {', '.join(names)} are filtered. A filter of scans turns E into B, which passes for r by "
            "several sigma, whatever spectra.lmin and the mask are. Give each its `observation_matrix`, or a column "
            "EE_BB in its table under `power_transfer`. For a filter of l alone, that column is 0.",
        )
    ]
