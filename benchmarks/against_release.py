"""The PICO sweep at nside 512, timed in turns with another installed version. Run nothing else meanwhile."""

import argparse
import statistics
from pathlib import Path

from measure import file_config, print_rules, run
from sweep import largest_shift


def main() -> None:
    """Print the ratio of the median times, and how far r differs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python that has the other version")
    parser.add_argument("--maps", type=Path, help="a folder of PICO maps to use, laid out like the ones made here")
    parser.add_argument("--turns", type=int, default=5)
    chosen = parser.parse_args()
    config = file_config(512, chosen.maps)
    run("sweep", config)  # This brings the maps into the page cache.
    turns = [(run("release", config, python=chosen.python), run("sweep", config)) for _ in range(chosen.turns)]
    theirs, ours = ([turn[side][1].seconds for turn in turns] for side in (0, 1))
    for name, times in (("the other version", theirs), ("this one", ours)):
        print(f"{name}: {statistics.median(times):.1f} s ({min(times):.1f} to {max(times):.1f})")
    print(f"ratio: {statistics.median(ours) / statistics.median(theirs):.2f}")
    print(f"largest change of r or sigma_r: {largest_shift(turns[0][0][0], turns[0][1][0]):.1e} sigma_r")
    print_rules(turns[0][1][0])


if __name__ == "__main__":
    main()
