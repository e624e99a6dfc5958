"""How the sweep grows with the maps' size, and how `solve` shrinks with its ranks. It needs 45 GB of disk."""

import argparse
import os
import pickle
import statistics
import sys
from collections import defaultdict

from measure import SCRATCH, file_config, floor, measure, print_rules, run

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.commands import job_environment
from cmilc_hpc.workflow.execute import job_words
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.sizing.site import find_mpiexec

PEAKS = (0, 25, 50, 100, 200, 300, 450, 700, 1000, 1400)


def ranks(graph: Graph) -> None:
    """Solve the largest scale on 1, 2, 4 and 8 ranks of one thread each. The first two take three turns."""
    dataset = graph.plan.datasets["pico"]
    job = Job("solve", "pico", 0, str(dataset.analysis.needlets.scales[-1]))
    frozen_plan = SCRATCH / "ranks.plan"
    frozen_plan.write_bytes(pickle.dumps((graph.plan, graph.edges)))
    print(f"{job}, {len(dataset.scale_channels[-1])} channels, on {os.cpu_count()} cores")
    seconds, megabytes = defaultdict(list), {}
    for count in (*(1, 2) * 3, 4, 8):
        graph.output(job).unlink()
        launcher = ["env", *map("=".join, job_environment(1).items()), find_mpiexec(), "-n", count]
        step = [sys.executable, "-m", "cmilc_hpc.workflow.steps", frozen_plan, count, *job_words(job)]
        seconds[count].append(measure([*launcher, *step], watch_memory=False).seconds)
        megabytes[count] = read_log(graph.log(job)).megabytes
    print("| Ranks | Seconds | Peak MB per rank |\n|---|---|---|")
    for count, times in seconds.items():
        print(f"| {count} | {statistics.median(times):.1f} | {megabytes[count]} |")


def main() -> None:
    """Run all 13 methods at each nside, with lmax and the output beam in proportion."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nsides", type=int, nargs="+", default=[512, 1024, 2048])
    for nside in parser.parse_args().nsides:
        lmax = 2000 * nside // 2048
        settings = {
            "lmax": lmax,
            "fwhm_arcmin": 10 * 2048 / nside,
            "needlets": {"peaks": [peak for peak in PEAKS if peak < 0.75 * lmax]},
        }
        graph, cost = run(f"scaling_{nside}", file_config(nside) | settings, watch_memory=True)
        print(
            f"nside {nside}, lmax {lmax}: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB; floor {floor(graph)[0]:.1f} s"
        )
        print_rules(graph)
    ranks(graph)


if __name__ == "__main__":
    main()
