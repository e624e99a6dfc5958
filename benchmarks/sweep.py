"""The PICO sweep at nside 512, beside the floor and, on request, BROOM. Run nothing else meanwhile."""

import argparse
import statistics
import sys
from pathlib import Path

import numpy as np
from measure import SCRATCH, file_config, floor, measure, print_rules, run

from cmilc_hpc.common import Array
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.io.records import Record
from cmilc_hpc.likelihood.residual import forecast_r
from cmilc_hpc.pipeline.fitting import masked_theory
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.stored import read_masks
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix


def agree(what: str, difference: float, limit: float) -> bool:
    """Print a comparison, and say whether it holds."""
    print(f"{what}: {difference:.2g} ({'within' if difference < limit else 'OVER'} the limit of {limit:g})", flush=True)
    return difference < limit


def floor_difference(store: Store, alm: Array) -> float:
    """Return how far the product's needlets of the last map are from the floor's transform of it."""
    dataset = store.plan.datasets["pico"]
    analysis, key = dataset.analysis, list(dataset.channels)[-1]
    rebeamed = sht.filtered(alm, analysis.beam_ratio(dataset.channels[key], dataset.pixels, analysis.lmax))
    with Record(store.output(Job("transform", "pico", 0, key))) as record:
        stored = record["needlets/noise/3"]
    return float(np.std(stored - analysis.needlets.coefficients(rebeamed, 3)) / np.std(stored))


def largest_shift(first: Store, second: Store) -> float:
    """Return the largest change of r or sigma_r, in units of sigma_r."""
    pairs = zip(*(read_summary(store.output(Job("summary"))) for store in (first, second)), strict=True)
    return max(abs(row[name] - other[name]) / other["sigma_r"] for row, other in pairs for name in ("r", "sigma_r"))


def broom_difference(store: Store, folder: Path) -> float:
    """Return the largest difference in r, in units of sigma_r, when BROOM's maps go through our likelihood."""
    dataset = store.plan.datasets["pico"]
    with Record(store.output(Job("mask", "pico"))) as record:
        theory = masked_theory(dataset, read_masks(record, dataset), dataset.fit_lmax)["full"]
    rows, differences = read_summary(store.output(Job("summary"))), []
    for path in folder.glob("*.fits"):
        residuals = read_map(inspect_map(path, "B", unit="uK_CMB"), None)  # Its second and third columns.
        powers = [
            theory.estimator.master.bandpowers(Healpix.of(residual).analyse(residual[None], dataset.analysis.lmax)[0])
            for residual in residuals
        ]
        for row in (row for row in rows if row["method"] == path.stem):
            differences.append(abs(forecast_r(theory, *powers, row["a_lens"]).r - row["r"]) / row["sigma_r"])
    return max(differences)


def main() -> int:
    """Run each contestant in turn, and print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=Path, help="a folder of PICO maps to use, laid out like the ones made here")
    parser.add_argument("--broom", metavar="PYTHON", help="also run BROOM, with this Python that has cmbroom")
    chosen = parser.parse_args()
    config = file_config(512, chosen.maps)

    store, watched = run("sweep", config, watch_memory=True)  # This also brings the maps into the page cache.
    times = [run("sweep", config)[1].seconds for _ in range(3)]
    seconds = statistics.median(times)
    print(f"cmilc-hpc, 13 methods: {seconds:.1f} s ({min(times):.1f} to {max(times):.1f}), {watched.megabytes:.0f} MB")
    print_rules(store)
    floor_seconds, alm = floor(store)
    print(f"floor: {floor_seconds:.1f} s; cmilc-hpc takes {seconds / floor_seconds:.1f} times as long")
    sound = agree("needlets against the floor's transform, relative", floor_difference(store, alm), 1e-5)
    double = run("double", config | {"precision": "double"})[0]
    sound &= agree("single against double precision, in sigma_r", largest_shift(store, double), 0.01)

    if chosen.broom:
        maps = Path(config["datasets"]["pico"]["instrument"]).parent
        peer = measure([chosen.broom, Path(__file__).resolve().with_name("run_broom.py"), maps, SCRATCH / "broom"])
        print(f"BROOM, 12 methods: {peer.seconds:.0f} s, {peer.megabytes:.0f} MB; ratio {peer.seconds / seconds:.0f}")
        sound &= agree("r against BROOM's, in sigma_r", broom_difference(store, SCRATCH / "broom"), 0.25)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
