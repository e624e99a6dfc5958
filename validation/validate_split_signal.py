"""Put a signal in two of four splits, and count how often the null tests catch it.

    python validation/validate_split_signal.py so_sat 0.02 --hits nhits_SAT_r7.FITS --channel 145

The signal is B modes with the spectrum of tensors of this r, in all channels or in one.

The docs' 50 skies are 20 each of `litebird 0.01` and `so_sat 0.03` in all channels, and 10 of `so_sat 0.1` in one.
"""

import argparse
import warnings

import numpy as np
from validate_clean_skies import Survey, observe, read_hits

from cmilc_hpc import separate
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.sphere import sht


def main() -> None:
    """Print the mean shift of r, and the share of skies that fail their null tests."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("instrument")
    parser.add_argument("r", type=float)
    parser.add_argument("--hits")
    parser.add_argument("--channel")
    parser.add_argument("--skies", type=int, default=20)
    options = parser.parse_args()
    hits = read_hits(options.hits, 64) if options.hits else None
    settings = {"methods": "robust", "a_lens": 1, "footprint": hits, "spectra": {"lmin": 2 if hits is None else 30}}
    shifts, notes = [], []
    for seed in range(0, 2 * options.skies, 2):
        dataset, maps = observe(Survey(seed, options.instrument, red_noise=True, on_hits=hits is not None), hits)
        splits = np.array([[own[name] for own in maps.values()] for name in SPLITS[:4]])
        b_modes = gaussian_alm(options.r * dataset.analysis.spectra("BB")[1], seed, "signal")
        spoilt = splits.copy()
        for row, channel in enumerate(dataset.channels.values()):
            if options.channel in (None, channel.name):
                seen = sht.filtered(b_modes, channel.beam(dataset.analysis.lmax, "B"))
                spoilt[:2, row] += dataset.pixels.synthesise(np.array([0 * seen, seen]))
        with warnings.catch_warnings(action="ignore"):
            clean, case = (
                separate(None, options.instrument, splits=list(each), check_levels=False, **settings).result
                for each in (splits, spoilt)
            )
        shifts.append((case["r"][0] - clean["r"][0]) / clean["sigma_r"][0])
        notes.append(str(case["note"][0]))
    failed = [note for note in notes if "failed: null tests" in note]
    print(f"r moves by {np.mean(shifts):+.1f} sigma. {len(failed)} of {len(notes)} fail the null tests.", *failed[:1])
    if options.channel:
        print(f"{sum(f'channel {options.channel}:' in note for note in failed)} name the channel.")


if __name__ == "__main__":
    main()
