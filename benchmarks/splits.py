"""What measuring r from splits costs: `robust` against two other methods, and all against no splits."""

import os
import statistics
from pathlib import Path

import numpy as np
from measure import file_config, print_rules, run

from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map, write_map


def against_two_methods(name: str, config: dict) -> None:
    """Print the time and the memory of `robust` over those of NILC and cMILC06, as medians of three turns."""
    lists = (["robust"], ["NILC", "cMILC06"])
    turns = [[run("splits", config | {"methods": each}, watch_memory=True)[1] for each in lists] for _ in range(3)]
    for measure in ("seconds", "megabytes"):
        ours, theirs = (statistics.median(getattr(turn[side], measure) for turn in turns) for side in (0, 1))
        print(f"{name}: robust needs {ours:.1f} {measure}, which is {ours / theirs:.2f} times NILC and cMILC06")


def main() -> None:
    """Time PICO at nside 512, from files and simulated."""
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
    without = run("splits", config)[1].seconds
    maps["splits"] = [maps["total"].replace("total_", f"half{n}_") for n in (1, 2)]
    store, cost = run("splits", config)
    print(f"files of the total alone: {without:.1f} s; with splits {cost.seconds / without:.1f} times that")
    print_rules(store)
    del maps["total"]
    against_two_methods("files", config)
    against_two_methods("simulated", {"datasets": {"pico": {"instrument": "pico", "sky": {"splits": True}}}})


if __name__ == "__main__":
    main()
