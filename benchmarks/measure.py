"""Running the product as a user does, and measuring it from outside."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import yaml
from maps import COMPONENTS, make_maps

from cmilc_hpc.common import Array
from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.logs import read_log
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.results.store import Store
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.rules import graph_of

SCRATCH = Path(__file__).resolve().parent / "scratch"
CORES = 2


@dataclass(frozen=True)
class Cost:
    """Wall time, and the peak of the resident memory of all processes together."""

    seconds: float
    megabytes: float


def measure(words: list[Any], *, watch_memory: bool = True) -> Cost:
    """Run a command. Pages that processes share are counted in each, so the memory is an upper bound."""
    start, peak = time.perf_counter(), 0
    # Another Python must run its own version, and not find this one on the path.
    environment = dict(os.environ)
    if sys.executable not in words:
        environment.pop("PYTHONPATH", None)
    with (SCRATCH / "last.log").open("w") as log:
        process = psutil.Popen(
            list(map(str, words)), stdout=log, stderr=subprocess.STDOUT, cwd=SCRATCH, env=environment
        )
        while watch_memory and process.poll() is None:
            with suppress(psutil.Error):
                peak = max(
                    peak, sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
                )
            time.sleep(0.05)
        if process.wait():
            sys.exit(f"{words[0]} failed:\n{(SCRATCH / 'last.log').read_text()[-2000:]}")
    return Cost(time.perf_counter() - start, peak / 2**20)


def file_config(nside: int, folder: Path | None = None, channels: int = 21) -> dict[str, Any]:
    """Return the config of a folder of PICO maps. By default they are made, once."""
    SCRATCH.mkdir(exist_ok=True)
    folder = (folder or SCRATCH / f"maps_{nside}_{channels}").absolute()
    if not (folder / "instrument.csv").exists():
        make_maps(folder, nside, channels)
        os.sync()  # Or writing the new maps would slow the first run.
    maps = {component: str(folder / f"{component}_{{freq:03.0f}}.fits") for component in COMPONENTS}
    dataset = {"instrument": str(folder / "instrument.csv"), "maps": maps, "mask": str(folder / "mask.fits")}
    return {"datasets": {"pico": dataset}}


def run(
    name: str,
    config: dict[str, Any],
    *,
    fresh: bool = True,
    watch_memory: bool = False,
    python: str = sys.executable,
    options: Sequence[str] = (),
) -> tuple[Graph, Cost]:
    """Run a config from the command to summary.csv, on `CORES` cores, with the cmilc-hpc of `python`."""
    outdir, path = SCRATCH / name, SCRATCH / f"{name}.yaml"
    if fresh:
        shutil.rmtree(outdir, ignore_errors=True)
    path.write_text(yaml.safe_dump({**config, "outdir": str(outdir)}))
    words = [python, "-m", "cmilc_hpc", "run", path, outdir / "summary.csv", "--cores", CORES, *options]
    cost = measure(words, watch_memory=watch_memory)
    return graph_of(make_plan(load_config([path]))), cost


def floor(store: Store, components: Sequence[str] = COMPONENTS) -> tuple[float, Array]:
    """Return the time of the input transforms alone, in single precision, and the last one's B modes."""
    dataset, seconds = store.plan.datasets["pico"], 0.0
    for key, channel in dataset.channels.items():
        for component in components:
            maps = read_map(dataset.maps[key][component].file, channel.band, "f4")
            start = time.perf_counter()
            alm = Healpix.of(maps).analyse(maps, dataset.analysis.lmax)
            seconds += time.perf_counter() - start
    return seconds, alm[1]


def print_rules(graph: Graph) -> None:
    """Print each rule's measured jobs beside the model by which they are sized on a cluster."""
    print("| Rule | Jobs | Core-seconds | Model | Peak MB per rank | Model |\n" + "|---" * 6 + "|")
    by_rule: dict[str, list[tuple[float, ...]]] = {}
    for job in graph.jobs[:-1]:
        if log := read_log(graph.log(job)):
            size = graph.size(job)
            seconds = (log.seconds or 0) * log.ranks, size.wall_seconds(log.ranks) * log.ranks
            megabytes = log.megabytes, size.memory_mb(log.ranks)
            by_rule.setdefault(job.rule, []).append((*seconds, *megabytes))
    for rule, jobs in by_rule.items():
        seconds, modelled, megabytes, allowed = zip(*jobs, strict=True)
        times, memory = f"{sum(seconds):.1f} | {sum(modelled):.1f}", f"{max(megabytes):.0f} | {max(allowed):.0f}"
        print(f"| {rule} | {len(jobs)} | {times} | {memory} |", flush=True)
