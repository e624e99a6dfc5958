"""Fit the model of the jobs' sizes to measured jobs, and test it on larger ones. Run nothing else meanwhile.

A run with more ranks than cores counts only for memory. `templates`, `summary`, `report`, `tune` and PySM are not
fitted, and have fixed allowances. The constants of `robust` and of local pivots were set from the last two runs.
"""

import argparse
import json
import pickle
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measure import CORES, SCRATCH, file_config, run
from scipy.optimize import nnls

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.io.maps import write_map
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.sizing.counts import Counter, counts_of
from cmilc_hpc.workflow.sizing.sizes import Fitted, coefficients
from cmilc_hpc.workflow.stages import STAGES

TABLE = Path(__file__).resolve().parents[1] / "src/cmilc_hpc/data/job_sizes.json"
PEAKS = (0, 25, 50, 100, 200, 300, 450, 700, 1000, 1400)
METHODS = ["NILC", *(f"cMILC{number:02d}" for number in range(1, 13))]
ROBUST_METHODS = ["robust", {"name": "local", "base": "cMILC06", "local_pivots": True}]
# An error below these does not matter to a request, so it does not count as a large relative one.
FLOORS = {"seconds": 0.3, "megabytes": 30.0}


@dataclass(frozen=True)
class Case:
    """One run to measure. `sky` is None for maps from files. `robust` adds that method, and one with local pivots."""

    nside: int
    lmax: int
    channels: int
    methods: int
    sky: dict[str, Any] | None
    ranks: int = 1
    realisations: int = 1
    patch: bool = False
    precision: str = "single"
    robust: bool = False


FITTED = [
    Case(64, 128, 21, 13, {}),
    Case(256, 500, 15, 8, {"splits": True}, ranks=2),
    Case(512, 300, 6, 3, {"model": "line_of_sight"}, precision="double"),
    Case(512, 1000, 21, 5, {}, ranks=2),
    Case(1024, 1200, 6, 2, {"splits": True}),
    Case(64, 128, 6, 2, {}, patch=True),
    Case(256, 300, 6, 2, {}, patch=True),
    Case(128, 256, 21, 4, None),
    Case(512, 500, 21, 13, None),
    Case(512, 900, 10, 3, None, precision="double"),
    Case(64, 128, 21, 13, {"splits": True}, realisations=6),
    Case(128, 256, 6, 2, {}, realisations=40),
    Case(256, 500, 21, 13, {}, realisations=4),
    Case(512, 700, 10, 3, {}, realisations=4),
    # Only many ranks tell the memory that each holds from the memory that they divide.
    Case(1024, 2000, 6, 3, {}, ranks=8),
    # Only an nside far above lmax tells the memory of maps from that of coefficients.
    Case(2048, 300, 6, 2, {}, realisations=4),
]
HELD_OUT = [
    Case(2048, 2000, 6, 3, {}, ranks=2),
    Case(1024, 1000, 6, 3, None),
    Case(512, 1000, 15, 8, {}, realisations=4),
    Case(2048, 4000, 6, 2, {}, ranks=12),
    Case(1024, 200, 10, 3, {}, realisations=4),
    Case(2048, 400, 6, 2, None),
    Case(256, 500, 21, 2, {"splits": True}, robust=True),
    Case(128, 256, 10, 2, {"splits": True}, realisations=8, robust=True),
]


@dataclass(frozen=True)
class Measured:
    """A job that ran, with its time as on one rank and for one realisation.

    `crowded` says that its run had more ranks than cores, and so shows only memory.
    """

    planned: PlannedJob
    ranks: int
    seconds: float
    megabytes: float
    crowded: bool

    @property
    def rule(self) -> str:
        """Return the job's rule."""
        return self.planned.job.rule


def config_of(case: Case) -> dict[str, Any]:
    """Return the config of a case. The beams are narrow, so that every channel reaches every scale."""
    frequencies = np.geomspace(25, 400, case.channels)
    if case.sky is None:
        dataset = file_config(case.nside, channels=case.channels)["datasets"]["pico"]
    else:
        table = SCRATCH / "channels.csv"
        table.write_text("freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n" + "".join(f"{f:.0f},5,3\n" for f in frequencies))
        sky = {"nside": case.nside, **case.sky}
        dataset = {"instrument": str(table), "sky": sky, "realisations": case.realisations}
    if case.patch:
        hits = np.sin(np.linspace(0, 2 * np.pi, Healpix(case.nside).size)).clip(0)
        write_map(SCRATCH / "hits.fits", hits, names=["HITS"], unit=None, frame="G")
        dataset["footprint"] = str(SCRATCH / "hits.fits")
    return {
        "datasets": {"pico": dataset},
        "methods": METHODS[: case.methods] + ROBUST_METHODS * case.robust,
        "lmax": case.lmax,
        "fwhm_arcmin": min(40, 20_000 / case.lmax),
        "needlets": {"peaks": [peak for peak in PEAKS if peak < 0.75 * case.lmax]},
        "precision": case.precision,
        "parallel": {"solve_ranks": case.ranks},
    }


def measure_jobs(cases: list[Case]) -> Iterator[Measured]:
    """Run each case with one thread to a job, and read the jobs' logs."""
    for case in cases:
        options = ["--set-threads", "foregrounds=1", "mask=1", "footprint=1"]
        graph, cost = run("sizes", config_of(case), options=options)
        print(f"{case}: {cost.seconds:.0f} s", flush=True)
        for job in graph.jobs:
            if job.dataset and (log := read_log(graph.log(job))) and log.seconds is not None:
                planned = PlannedJob(graph.plan, job)
                count = len(planned.batch) if job.rule == "ensemble" else 1
                seconds = log.seconds * log.ranks / count
                yield Measured(planned, log.ranks, seconds, log.megabytes, case.ranks > CORES)
    shutil.rmtree(SCRATCH / "sizes")


def has_own_coefficients(rule: str) -> bool:
    """Say whether a rule's jobs are counted, and not sized like those of another rule."""
    size = STAGES[rule].size
    return hasattr(Counter, rule) and not (isinstance(size, Fitted) and size.like)


def terms_of(job: Measured, quantity: str) -> dict[str, float]:
    """Return the counts that a job's time or memory is linear in."""
    counts = counts_of(getattr(Counter, job.rule), job.planned)
    if quantity == "seconds":
        # A job of several ranks starts its own Python on each, and the others fork from the warm process.
        launch = {"launch": job.ranks * (job.ranks > 1)} if job.rule == "solve" else {}
        return {"start": 1, **launch, **counts.operations}
    return {"start": 1, **counts.held_mb, **{name: mb / job.ranks for name, mb in counts.divided_mb.items()}}


def usable(jobs: list[Measured], quantity: str) -> list[Measured]:
    """Return the jobs that show a quantity."""
    return [job for job in jobs if quantity == "megabytes" or not job.crowded]


def fit(jobs: list[Measured], quantity: str) -> dict[str, float]:
    """Return the non-negative coefficients of least relative error. Jobs of one size count once between them."""
    terms = [terms_of(job, quantity) for job in jobs]
    design = np.array([list(counts.values()) for counts in terms], float)
    values = np.array([getattr(job, quantity) for job in jobs])
    _, kind, copies = np.unique(design, axis=0, return_inverse=True, return_counts=True)
    weights = 1 / (values + FLOORS[quantity]) / np.sqrt(copies[kind])
    scales = np.where(design.any(axis=0), design.max(axis=0), 1)
    solution = nnls(design / scales * weights[:, None], values * weights)[0] / scales
    return {name: float(f"{value:.3g}") for name, value in zip(terms[0], solution, strict=True)}


def modelled(job: Measured, quantity: str) -> float:
    """Return what the package now expects of a job, in the terms of `Measured`."""
    size = STAGES[job.rule].size(job.planned)
    if quantity == "megabytes":
        return size.memory_mb(job.ranks)
    return size.wall_seconds(job.ranks) * job.ranks / (size.parts or 1)


def ratios(jobs: list[Measured], quantity: str) -> str:
    """Return the range of measured over modelled, for the jobs that are large enough to matter."""
    measured_over_model = [
        getattr(job, quantity) / modelled(job, quantity)
        for job in usable(jobs, quantity)
        if getattr(job, quantity) > FLOORS[quantity]
    ]
    return f"{min(measured_over_model):.2f} to {max(measured_over_model):.2f}" if measured_over_model else ""


def main() -> None:
    """Write the package's table of coefficients, and print how well it does."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--again", action="store_true", help="fit the last measurements again, with new counts")
    saved = SCRATCH / "sizes.pickle"
    if not parser.parse_args().again:
        SCRATCH.mkdir(exist_ok=True)
        saved.write_bytes(pickle.dumps([list(measure_jobs(cases)) for cases in (FITTED, HELD_OUT)]))
    fitted, held_out = pickle.loads(saved.read_bytes())
    rules = dict.fromkeys(job.rule for job in (*fitted, *held_out))
    table = {
        rule: {name: fit(usable([job for job in fitted if job.rule == rule], name), name) for name in FLOORS}
        for rule in filter(has_own_coefficients, rules)
    }
    TABLE.write_text(json.dumps(table, indent=2) + "\n")
    coefficients.cache_clear()
    print("| Rule | Jobs | Time | Memory | Held out | Time | Memory |\n" + "|---" * 7 + "|")
    for rule in rules:
        groups = ([job for job in jobs if job.rule == rule] for jobs in (fitted, held_out))
        cells = [cell for jobs in groups for cell in (str(len(jobs)), *(ratios(jobs, name) for name in FLOORS))]
        print(f"| `{rule}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
