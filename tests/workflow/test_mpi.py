"""`solve` under a real mpiexec."""

import pickle
import sys

import numpy as np
import pytest
from support import command, largest_shift, planned_jobs, run_steps, small_config, step_words, summary_of, write_config

from cmilc_hpc.common import Communicator
from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.summary import read_summary


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "precision"), [(2, "single"), (3, "double")])
def test_any_number_of_ranks_gives_the_same_r(tmp_path, ranks, precision):
    config = small_config(tmp_path, sky={"splits": True}, precision=precision)
    config["methods"] += ["auto", {"name": "local", "base": "cMILC06", "ilc_bias": 0.02, "masked_weight": 0.1}]
    write_config(tmp_path, config)
    options = ("--set-resources", f"solve:tasks={ranks}")
    result = command("cmilc", "run", "config.yaml", "results/summary.csv", *options, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    assert read_log(tmp_path / "results/logs/solve/small/0000/1.log").ranks == ranks
    assert largest_shift(read_summary(tmp_path / "results/summary.csv"), summary_of(config, tmp_path / "one")) < 1e-4


@pytest.mark.parametrize("count", [1, 2, 7, 64])
@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_each_ring_belongs_to_one_rank(count, size):
    shares = [type("Member", (Communicator,), {"rank": rank, "size": size})().rings(count) for rank in range(size)]
    assert sorted(np.concatenate(shares)) == list(range(count))
    assert max(map(len, shares)) <= count / size + 4


def solve_command(tmp_path, ranks):
    config = small_config(tmp_path)
    store = run_steps(config, tmp_path / "results")
    (tmp_path / "plan").write_bytes(pickle.dumps([store.plan, store.edges]))
    (tmp_path / "results/small/0000/scales/1.h5").unlink()
    jobs = planned_jobs(config, tmp_path / "results", everything=True)
    (job,) = (job for job in jobs if job.wildcards.get("scale") == "1")
    return [sys.executable, "-m", "cmilc_hpc.workflow.steps", "plan", ranks, *step_words(job)]


def test_a_wrong_world_size_stops_the_job(tmp_path):
    result = command(*solve_command(tmp_path, 2), cwd=tmp_path)
    assert result.returncode == 1
    assert "planned for 2 MPI ranks, but its MPI world size is 1" in result.stdout


def test_a_failure_in_one_rank_ends_them_all(tmp_path):
    words = solve_command(tmp_path, 2)
    fault = (
        "import runpy, sys; from mpi4py import MPI; from cmilc_hpc.ilc import covariance\n"
        "if MPI.COMM_WORLD.rank == 1: covariance.smoothed_products = None\n"
        "runpy.run_module('cmilc_hpc.workflow.steps', run_name='__main__')"
    )
    result = command("mpiexec", "-n", "2", sys.executable, "-c", fault, *words[3:], cwd=tmp_path, timeout=120)
    assert result.returncode != 0
    assert "unexpected TypeError" in read_log(tmp_path / "results/logs/solve/small/0000/1.log").errors[0]
    assert not (tmp_path / "results/small/0000/scales/1.h5").exists()
