"""One more LiteBIRD realisation with splits, through `robust`, its null tests and its fit, beside its own transforms.

It runs in this process under Python's profiler, which slows all but the transforms a little. Set OMP_NUM_THREADS=1 and
OPENBLAS_NUM_THREADS=1, and run nothing else meanwhile.
"""

import cProfile
import pstats
import shutil
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
import yaml
from measure import SCRATCH

from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.workflow.execute import run_step, step_of
from cmilc_hpc.workflow.rules import graph_of

# How many realisations the longer run adds, at each nside.
ADDED = {64: 6, 512: 2}


def seconds(nside: int, count: int) -> tuple[float, float]:
    """Return the time of the jobs that grow with the `count` of realisations, and that of ducc0 within them."""
    outdir, path = SCRATCH / "robust", SCRATCH / "robust.yaml"
    shutil.rmtree(outdir, ignore_errors=True)
    dataset = {"instrument": "litebird", "sky": {"nside": nside, "splits": True}, "realisations": count}
    settings = {"methods": ["robust"], "parallel": {"ensemble_from": 1}, "outputs": {"ensemble_maps": 0}}
    path.write_text(yaml.safe_dump({"datasets": {"sky": dataset}, "outdir": str(outdir), **settings}))
    graph, profile = graph_of(make_plan(load_config([path]))), cProfile.Profile()
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        for job in (job for job in graph.jobs if job.dataset):
            graph.log(job).parent.mkdir(parents=True, exist_ok=True)
            if job.rule in ("ensemble", "likelihood"):
                profile.runcall(run_step, step_of(graph, job))
            else:
                run_step(step_of(graph, job))
    times = pstats.Stats(profile).get_stats_profile()
    return times.total_tt, sum(each.tottime for name, each in times.func_profiles.items() if "ducc0." in name)


def main() -> None:
    """Print the medians of three turns."""
    SCRATCH.mkdir(exist_ok=True)
    for nside, added in ADDED.items():
        turns = [np.subtract(seconds(nside, 1 + added), seconds(nside, 1)) / added for _ in range(3)]
        whole, transforms = np.median(turns, axis=0)
        print(f"nside {nside}: {whole:.2f} s, which is {whole / transforms:.2f} times its transforms", flush=True)


if __name__ == "__main__":
    main()
