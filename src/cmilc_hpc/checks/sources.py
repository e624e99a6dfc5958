"""Point sources that are as sharp as a pixel, and so pass for wild pixels in the channels where they are bright."""

from collections.abc import Iterator, Sequence

import numpy as np

from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.sky.inputs import ChannelSample

FEWEST_CHANNELS = 2


def source_faults(channels: Sequence[ChannelSample], samples: Samples) -> Iterator[Fault]:
    """Warn of wild pixels that recur in some channels. What is left in the others has no spectrum that an ILC knows."""
    holes = [one.holes["total"] for one in channels if one.wild.get("total")]
    if len(holes) < FEWEST_CHANNELS:
        return
    counts = np.unique(np.concatenate([one.holes["total"] for one in channels]).round(9), axis=0, return_counts=True)[1]
    if partly := np.count_nonzero((counts >= FEWEST_CHANNELS) & (counts < len(samples.bands))):
        yield Fault(
            "point sources filled in some channels only",
            f"{partly} wild pixels recur in several channels but not in all, as point sources would. They were filled "
            "only where they stand out. The rest spreads beyond any mask, and can fake r by many sigma. If they are "
            "sources, set those pixels to UNSEEN in every map.",
        )
