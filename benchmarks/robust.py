"""One more LiteBIRD realisation with splits, through `robust`, its null tests and its fit, beside its own transforms.

It runs in one process with a job's environment: once for the whole time, and once under Python's profiler for that of
the transforms. Run nothing else meanwhile.
"""

import cProfile
import os
import pstats
import shutil
import sys
import time
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
import yaml
from measure import SCRATCH

from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.workflow.commands import job_environment
from cmilc_hpc.workflow.execute import run_step, step_of
from cmilc_hpc.workflow.rules import graph_of

# How many realisations the longer run adds, at each nside.
ADDED = {64: 6, 512: 2}


def seconds(nside: int, count: int, *, of_transforms: bool) -> float:
    """Return the time of the jobs that grow with the `count` of realisations, or that of ducc0 within them."""
    outdir, path = SCRATCH / "robust", SCRATCH / "robust.yaml"
    shutil.rmtree(outdir, ignore_errors=True)
    dataset = {"instrument": "litebird", "sky": {"nside": nside, "splits": True}, "realisations": count}
    settings = {"methods": ["robust"], "parallel": {"ensemble_from": 1}, "outputs": {"ensemble_maps": 0}}
    path.write_text(yaml.safe_dump({"datasets": {"sky": dataset}, "outdir": str(outdir), **settings}))
    graph, profile = graph_of(make_plan(load_config([path]))), cProfile.Profile()
    whole = 0.0
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        for job in (job for job in graph.jobs if job.dataset):
            graph.log(job).parent.mkdir(parents=True, exist_ok=True)
            grows, start = job.rule in ("ensemble", "likelihood"), time.perf_counter()
            with profile if grows and of_transforms else nullcontext():
                run_step(step_of(graph, job))
            whole += grows * (time.perf_counter() - start)
    if not of_transforms:
        return whole
    functions = pstats.Stats(profile).get_stats_profile().func_profiles
    return sum(function.tottime for name, function in functions.items() if "ducc0." in name)


def one_more(nside: int, *, of_transforms: bool) -> float:
    """Return the seconds that each added realisation takes."""
    long, short = (seconds(nside, count, of_transforms=of_transforms) for count in (1 + ADDED[nside], 1))
    return (long - short) / ADDED[nside]


def main() -> None:
    """Print the medians of three turns."""
    if (environment := {**os.environ, **job_environment(1)}) != dict(os.environ):
        os.execve(sys.executable, [sys.executable, __file__], environment)
    SCRATCH.mkdir(exist_ok=True)
    for nside in ADDED:
        turns = [[one_more(nside, of_transforms=part) for part in (False, True)] for _ in range(3)]
        whole, transforms = np.median(turns, axis=0)
        print(f"nside {nside}: {whole:.2f} s, which is {whole / transforms:.2f} times its transforms", flush=True)


if __name__ == "__main__":
    main()
