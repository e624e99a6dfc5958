"""What measuring r from splits costs: against no splits, and against another installed version.

Usage: python benchmarks/splits.py PYTHON
"""

import os
import statistics
import sys
from pathlib import Path

import numpy as np
from measure import file_config, print_rules, run

from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map, write_map


def against(python: str, name: str, config: dict) -> None:
    """Print the ratio of the median times of three turns."""
    turns = [[run("splits", config, python=one)[1].seconds for one in (python, sys.executable)] for _ in range(3)]
    theirs, ours = map(statistics.median, zip(*turns, strict=True))
    print(f"{name}: {ours:.1f} s, which is {ours / theirs:.2f} times the other version's")


def main(python: str) -> None:
    """Time PICO at nside 512 with all 13 methods, from files and simulated, and then a small ensemble."""
    config, rng = file_config(512), np.random.default_rng(2)
    folder = Path(config["datasets"]["pico"]["instrument"]).parent
    for path in sorted(folder.glob("total_*.fits")):
        total, noise = (
            read_map(inspect_map(one, "B"), None, "f4") for one in (path, folder / path.name.replace("total", "noise"))
        )
        difference = noise.std() * rng.standard_normal(total.shape, np.float32)
        for name, half in (("half1", total + difference), ("half2", total - difference)):
            write_map(folder / path.name.replace("total", name), half, names=["Q", "U"], unit="uK_CMB", frame="G")
    maps = config["datasets"]["pico"]["maps"] = {"total": config["datasets"]["pico"]["maps"]["total"]}
    os.sync()  # Or writing the new maps would slow the first run.
    without = min(run("splits", config)[1].seconds for _ in range(2))
    maps["splits"] = [maps["total"].replace("total_", f"half{n}_") for n in (1, 2)]
    store, cost = min((run("splits", config) for _ in range(2)), key=lambda one: one[1].seconds)
    print(f"files of the total alone: {without:.1f} s; with splits {cost.seconds / without:.1f} times that")
    print_rules(store)
    against(python, "files with splits", config)

    datasets = [{"instrument": "pico", "sky": {"splits": splits}, "realisations": 4} for splits in (False, True)]
    without, both = (run("splits", {"datasets": {"pico": dataset}})[1].seconds for dataset in datasets)
    print(f"four simulated realisations: {without:.1f} s; with splits {both / without:.1f} times that")
    small = {"instrument": "litebird", "sky": {"nside": 64, "splits": True}, "realisations": 50}
    against(python, "50 realisations at nside 64", {"datasets": {"small": small}, "methods": ["NILC", "cMILC03"]})


if __name__ == "__main__":
    main(sys.argv[1])
