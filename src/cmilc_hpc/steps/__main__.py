"""The command that each rule runs: python -m cmilc_hpc.steps PLAN RULE DATASET REALISATION KEY RANKS THREADS."""

import os
import sys
import time
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DUCC0_NUM_THREADS")


def main(arguments: list[str]) -> int:
    """Run one job. A wildcard that the rule lacks is given as a dash."""
    started = time.time()
    plan, rule, dataset, realisation, key, ranks, threads = (
        "" if word == "-" else word for word in arguments
    )
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, threads))
    # The numerical libraries size their thread pools as they are imported.
    from cmilc_hpc.jobs import Job
    from cmilc_hpc.steps.execute import execute

    job = Job(rule, dataset, int(realisation) if realisation else None, key)
    return execute(Path(plan), job, int(ranks), started)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
