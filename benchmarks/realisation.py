"""One more PICO realisation, simulated or from a suite of files: its time and memory. Run nothing else meanwhile."""

import argparse
import shutil
import statistics
import sys
from typing import Any

import ducc0
from maps import make_suite
from measure import SCRATCH, floor, run
from sweep import largest_shift

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.store import Store

RANKS = 2
# Each rank's first realisation also makes what the rest share, so even the shorter run has one for each.
FEW, MANY, MANY_FROM_FILES = RANKS, 4 * RANKS, 3 * RANKS


def ensemble(
    name: str, dataset: dict[str, Any], count: int, *, python: str = sys.executable, maps: int = 0
) -> tuple[Store, float, int]:
    """Run `count` realisations in one job. Return the results, and that job's wall time and peak MB per rank."""
    config = {
        "datasets": {"pico": dataset | {"realisations": count}},
        "parallel": {"ensemble_from": 1},
        "outputs": {"ensemble_maps": maps},
    }
    store = run(name, config, python=python)[0]
    (log,) = map(read_log, (SCRATCH / name / "logs/ensemble").rglob("*.log"))
    assert log is not None and log.seconds is not None
    if log.ranks != RANKS:
        sys.exit(f"the ensemble ran on {log.ranks} rank(s), not {RANKS}. Install the `mpich` extra for {python}.")
    return store, log.seconds, log.megabytes


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="the Python that has the other version")
    parser.add_argument("--nside", type=int, default=512)
    parser.add_argument("--turns", type=int, default=1)
    chosen = parser.parse_args()
    SCRATCH.mkdir(exist_ok=True)

    sky = {"instrument": "pico", "sky": {"nside": chosen.nside}}
    pythons = {"release": chosen.python, "ensemble": sys.executable}
    seconds: dict[str, list[float]] = {name: [] for name in pythons}
    for _ in range(chosen.turns):
        few, many = (
            {name: ensemble(name, sky, count, python=python) for name, python in pythons.items()}
            for count in (FEW, MANY)
        )
        for name, times in seconds.items():
            times.append((many[name][1] - few[name][1]) / (MANY - FEW))
    theirs, ours = map(statistics.median, seconds.values())
    shift = largest_shift(many["ensemble"][0], many["release"][0])
    with_maps = ensemble("ensemble", sky, 2 * RANKS, maps=1)[2]

    folder = SCRATCH / f"suite_{chosen.nside}"
    suite = make_suite(folder, chosen.nside, MANY_FROM_FILES)
    short = ensemble("suite", suite, FEW)
    long = ensemble("suite", suite, MANY_FROM_FILES)
    ducc0.misc.resize_thread_pool(RANKS)  # The floor gets as many cores, whatever OMP_NUM_THREADS says.
    each, transforms = (long[1] - short[1]) / (MANY_FROM_FILES - FEW), floor(long[0], ("cmb", "noise"))[0]
    suite_with_maps = ensemble("suite", suite, 2 * RANKS, maps=1)[2]
    shutil.rmtree(folder)

    print(f"| One more realisation, on {RANKS} cores | This version | Against | Ratio |\n" + "|---" * 4 + "|")
    print(f"| Simulated | {ours:.2f} s | {theirs:.2f} s, the other version | {theirs / ours:.2f} times faster |")
    print(f"| From files | {each:.2f} s | {transforms:.2f} s, its input transforms | {each / transforms:.2f} times |")
    print("\n| Peak MB per rank | Few realisations | Many | With the first one's maps |\n" + "|---" * 4 + "|")
    print(f"| Simulated | {few['ensemble'][2]} | {many['ensemble'][2]} | {with_maps} |")
    print(f"| From files | {short[2]} | {long[2]} | {suite_with_maps} |")
    print(f"| Simulated, the other version | {few['release'][2]} | {many['release'][2]} | |")
    print(f"\nlargest change of r or sigma_r in {MANY} realisations: {shift:.1e} sigma_r")


if __name__ == "__main__":
    main()
