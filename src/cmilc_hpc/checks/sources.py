"""Point sources that are as sharp as a pixel, and so pass for wild pixels in the channels where they are bright."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.sky.inputs import ChannelSample

# A numerical guard: unit vectors that agree to so many decimals are one direction.
DIRECTION_DECIMALS = 9


def source_faults(channels: Sequence[ChannelSample], samples: Samples) -> Iterator[Fault]:
    """Warn of wild pixels that recur in some channels. What is left in the others has no spectrum that an ILC knows."""
    if sum(bool(channel.wild.get("total")) for channel in channels) < 2:
        return
    directions = np.concatenate([channel.holes["total"] for channel in channels]).round(DIRECTION_DECIMALS)
    _, channel_counts = np.unique(directions, axis=0, return_counts=True)
    if partly_filled := np.count_nonzero((channel_counts > 1) & (channel_counts < len(samples.bands))):
        yield Fault(
            "point sources filled in some channels only",
            f"{partly_filled} wild pixels recur in several channels but not in all, as point sources would. They were "
            "filled only where they stand out. The rest spreads beyond any mask, and can fake r by many sigma. If they "
            "are sources, set those pixels to UNSEEN in every map.",
        )
