"""What the jobs ask of Perlmutter, held to its rules. No Slurm is needed."""

import argparse
import math
import os
import shlex
from collections import Counter
from unittest import mock

import numpy as np
import pytest
from snakemake.cli import args_to_api, parse_args
from snakemake.executors.dryrun import Executor
from snakemake.workflow import Workflow
from snakemake_executor_plugin_slurm.submit_string import get_submit_command
from support import ROOT, planned_jobs, store_of, write_config

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.cluster.attempts import Attempts
from cmilc_hpc.workflow.cluster.preflight import preflight
from cmilc_hpc.workflow.launch import keep_launcher_variables, launcher
from cmilc_hpc.workflow.sizing.resources import Growth, resources_of
from cmilc_hpc.workflow.sizing.site import Site

PERLMUTTER = Site("queue", 64, nersc=True)
# Nodes, minutes, and the CPUs and MB of each node.
LIMITS = {"shared": (1, 2880, 128, 244_000), "regular": (3000, 2880, 256, 488_000), "debug": (8, 30, 256, 488_000)}
SBATCH = argparse.ArgumentParser()
for option in ("-t", "--mem", "--nodes", "--ntasks", "--cpus-per-task"):
    SBATCH.add_argument(option, type=int, default=1)
SBATCH.add_argument("--qos")
SBATCH.add_argument("-C")


def sweep_config(folder, nside, channels, realisations):
    datasets = {}
    for count in channels:
        rows = "".join(f"{freq:.0f},1,3\n" for freq in np.geomspace(25, 400, count))
        (folder / f"{count}.csv").write_text(f"freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n{rows}")
        dataset = {"instrument": str(folder / f"{count}.csv"), "sky": {"nside": nside, "splits": True}}
        datasets |= {f"c{count}r{number}": {**dataset, "realisations": number} for number in realisations}
    return {
        "datasets": datasets,
        "lmax": min(2 * nside, 6000),
        "fwhm_arcmin": 5000 / nside,
        "outdir": str(folder / "out"),
    }


def submissions(folder, config, *options, profile="profiles/nersc-jobs"):
    """Return the name and the sbatch options of each attempt at each submission, as the Slurm plugin writes them."""
    found, names = (
        [],
        dict.fromkeys(("run_uuid", "slurm_logfile", "comment_str", "account", "partition", "workdir"), ""),
    )

    def submit(executor, job):
        for attempt in (1, 2, 3):
            job.attempt = attempt
            request = SBATCH.parse_known_args(shlex.split(get_submit_command(job, names)))[0]
            found.append((job.name.partition("_c")[0], request))
        run_job(executor, job)

    words = ["summary", "-n", "-s", str(ROOT / "Snakefile"), "--profile", str(ROOT / profile), *options]
    words += ["--until", "likelihood", "--configfile", str(write_config(folder, config))]
    run_job = Executor.run_job
    with (
        mock.patch("sys.argv", ["snakemake", *words]),
        mock.patch.dict(os.environ, NERSC_ACCOUNT="m1234"),
        mock.patch.object(Executor, "run_job", submit),
        mock.patch.object(Attempts, "growth", lambda _, job, attempt, grouped: Growth(*2 * [2 ** (attempt - 1)])),
        mock.patch.object(Workflow, "local_exec", False),  # A dry run would form no groups.
    ):
        parser, arguments = parse_args(words)
        assert args_to_api(arguments, parser)
    return found


def assert_accepted(found):
    for name, request in found:
        nodes, minutes, cpus, megabytes = LIMITS[request.qos]
        assert request.C == "cpu"
        assert request.nodes <= min(nodes, request.ntasks), (name, request)
        assert request.t <= minutes, (name, request)
        assert math.ceil(request.ntasks / request.nodes) * request.cpus_per_task <= cpus, (name, request)
        assert 1 < request.mem <= megabytes, (name, request)


@pytest.mark.slow
@pytest.mark.parametrize("nside", [64, 512, 2048, 4096])
def test_perlmutter_accepts_every_attempt_at_every_job(tmp_path, nside):
    found = submissions(tmp_path, sweep_config(tmp_path, nside, (6, 22), (1, 5, 1000)))
    assert_accepted(found)
    assert {name.partition("_")[0] for name, _ in found} == {
        *("foregrounds", "prepare", "mask", "solve", "finish", "ensemble", "likelihood")
    }
    assert ("regular" in {request.qos for name, request in found if name == "solve"}) == (nside > 512)


def test_the_debug_qos_gets_short_jobs(tmp_path):
    options = ("--set-resources", "solve:qos=debug", "ensemble:qos=debug")
    found = submissions(tmp_path, sweep_config(tmp_path, 1024, (22,), (1, 100)), *options)
    assert_accepted(found)
    assert {name for name, request in found if request.qos == "debug"} == {"solve", "ensemble"}


def test_groups_fit_the_debug_qos_when_few_jobs_are_allowed(tmp_path):
    options = ("--slurm-qos", "debug", "--resources", "debug_jobs=2")
    found = submissions(tmp_path, sweep_config(tmp_path, 64, (22,), (1,)), *options)
    assert {request.qos for _, request in found} == {"debug"}
    assert_accepted(found)


def test_a_group_on_another_cluster_has_a_bounded_memory(tmp_path):
    found = submissions(tmp_path, sweep_config(tmp_path, 4096, (22,), (1,)), profile="profiles/slurm")
    assert 30_000 < max(request.mem for name, request in found if name.startswith(("prepare", "finish"))) <= 16 * 3750


def test_a_thousand_realisations_are_tens_of_jobs(tmp_path):
    config = {"datasets": {"pico": {"instrument": "pico", "sky": {}, "realisations": 1000}}}
    jobs = Counter(job.rule_name for job in planned_jobs(config, tmp_path))
    assert jobs == {"foregrounds": 1, "mask": 1, "ensemble": 20, "likelihood": 1, "summary": 1}


def pico(folder, nside, lmax, **more):
    config = {"datasets": {"pico": {"instrument": "pico", "sky": {"nside": nside}}}, "lmax": lmax, "fwhm_arcmin": 5}
    return store_of({**config, **more}, folder), Job("solve", "pico", 0, "6")


def test_resources_follow_the_size_of_the_job_and_grow_on_a_retry(tmp_path):
    small, hungry, slow = (
        resources_of(*pico(tmp_path, 512, 600), PERLMUTTER, growth) for growth in (Growth(), Growth(2, 1), Growth(1, 2))
    )
    large = resources_of(*pico(tmp_path, 4096, 6000), PERLMUTTER, Growth())
    assert (small["nodes"], small["qos"], small["mpi"]) == (1, "shared", "srun")
    assert hungry["mem_mb"] > 1.9 * small["mem_mb"]
    assert slow["runtime"] > 1.5 * small["runtime"]
    assert (hungry["runtime"], slow["mem_mb"]) == (small["runtime"], small["mem_mb"])
    assert large["nodes"] > 1
    assert large["qos"] == "regular"


@pytest.mark.parametrize("rule", ["foregrounds", "mask", "ensemble", "ensemble_map"])
def test_a_job_that_makes_a_map_is_given_room_for_it_whatever_the_lmax(tmp_path, rule):
    def own_mb(nside):
        store, _ = pico(tmp_path, nside, 300, parallel={"ensemble_from": 1}, precision="single")
        return store.size(Job(rule, "pico", key="0")).own_mb

    assert own_mb(4096) - own_mb(2048) > 4e-6 * 12 * (4096**2 - 2048**2)


def test_each_rank_of_solve_is_given_room_for_one_methods_coefficients(tmp_path):
    def own_mb(lmax):
        store, job = pico(tmp_path, 4096, lmax, precision="single")
        return store.size(job).own_mb

    components, complex_mb = 3, 8e-6
    assert own_mb(6000) - own_mb(3000) > components * complex_mb * (6000**2 - 3000**2) / 2


def test_the_ranks_get_what_snakemakes_executor_clears():
    with mock.patch.dict(os.environ, SLURM_MPI_TYPE="pmix", SLURM_NODELIST="nid[1-2]"):
        keep_launcher_variables()
        del os.environ["SLURM_MPI_TYPE"], os.environ["SLURM_NODELIST"]
        words = shlex.split(launcher(PERLMUTTER, {"mpi": "mpirun"}, 2, 1))
    assert {"SLURM_MPI_TYPE=pmix", "SLURM_NODELIST=nid[1-2]", "MPICH_GPU_SUPPORT_ENABLED=0"} <= set(words)


def allocation(nodes):
    variables = {"SLURM_JOB_NUM_NODES": str(nodes), "SLURM_JOB_CPUS_PER_NODE": f"256(x{nodes})"}
    with mock.patch.dict(os.environ, variables):
        return Site("allocation", 128 * nodes, nersc=True).allocated()


@pytest.mark.parametrize("nodes", [1, 2, 4])
@pytest.mark.parametrize(("nside", "ranks"), [(64, None), (512, 64), (512, 300), (4096, None)])
def test_every_step_fits_its_allocation(tmp_path, nodes, nside, ranks):
    store, _ = pico(tmp_path, nside, min(2 * nside, 6000), parallel={"solve_ranks": ranks})
    site = allocation(nodes)
    for job in store.jobs:
        asked = resources_of(store, job, site, Growth())
        tasks, used = asked.get("tasks", 1), asked.get("nodes", 1)
        assert used <= nodes
        assert math.ceil(tasks / used) * asked["cpus_per_task"] <= 256
        assert math.ceil(tasks / used) * store.size(job).memory_mb(tasks) <= asked["mem_mb"] <= 488_000
        command = launcher(site, asked, tasks, 1)
        assert ("srun" in command) == ("--mem=" in command) == (nodes > 1 or tasks > 1)
        if "srun" in command and "no_vni" not in command:
            assert 4 * asked["mem_mb"] > 512_000  # So Slurm cannot start a fourth on its node.


def test_more_ranks_than_the_allocation_holds_are_cut_with_a_warning(tmp_path):
    store, job = pico(tmp_path, 512, 600, parallel={"solve_ranks": 300})
    assert resources_of(store, job, allocation(1), Growth())["tasks"] <= 128
    assert any("parallel.solve_ranks is 300" in line for line in preflight(store, allocation(1), submits=False))
