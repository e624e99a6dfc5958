"""How the sweep grows with the maps' size, and how `solve` shrinks with its ranks. It needs 45 GB of disk."""

import argparse
import os
import pickle
import sys

from measure import SCRATCH, file_config, floor, measure, print_rules, run

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.sizing.site import find_mpiexec

PEAKS = (0, 25, 50, 100, 200, 300, 450, 700, 1000, 1400)


def ranks(store: Store) -> None:
    """Solve the largest scale on 1, 2, 4 and 8 ranks of one thread each."""
    dataset = store.plan.datasets["pico"]
    job = Job("solve", "pico", 0, str(dataset.analysis.needlets.scales[-1]))
    (SCRATCH / "ranks.plan").write_bytes(pickle.dumps([store.plan]))
    needlets = [store.output(Job("transform", "pico", 0, key)) for key in dataset.scale_channels[-1]]
    words = ["solve", "--dataset", "pico", "--realisation", 0, "--scale", job.key, "--needlets", *needlets]
    words += ["--mask", "--footprint", "--methods", *dataset.methods, "--out", store.output(job)]
    words += ["--stamp", store.stamp(job), "--log", store.log(job)]
    print(f"{job}, {len(dataset.scale_channels[-1])} channels, on {os.cpu_count()} cores")
    print("| Ranks | Seconds | Peak MB per rank |\n|---|---|---|")
    for count in (1, 2, 4, 8):
        store.output(job).unlink()
        launcher = ["env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1", find_mpiexec(), "-n", count]
        step = [sys.executable, "-m", "cmilc_hpc.workflow.steps", SCRATCH / "ranks.plan", count, *words]
        cost = measure([*launcher, *step], watch_memory=False)
        print(f"| {count} | {cost.seconds:.1f} | {read_log(store.log(job)).megabytes} |", flush=True)


def main() -> None:
    """Run all 13 methods at each nside, with lmax and the output beam in proportion."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nsides", type=int, nargs="+", default=[512, 1024, 2048])
    for nside in parser.parse_args().nsides:
        lmax = 2000 * nside // 2048
        settings = {
            "lmax": lmax,
            "fwhm_arcmin": 10 * 2048 / nside,
            "needlets": {"peaks": [p for p in PEAKS if p < 0.75 * lmax]},
        }
        store, cost = run(f"scaling_{nside}", file_config(nside) | settings, watch_memory=True)
        print(
            f"nside {nside}, lmax {lmax}: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB; floor {floor(store)[0]:.1f} s"
        )
        print_rules(store)
    ranks(store)


if __name__ == "__main__":
    main()
