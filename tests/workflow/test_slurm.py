"""The Perlmutter profile and batch script, on a throwaway two-node Slurm."""

import re
from collections import Counter

import pytest
from support import ROOT, command, largest_shift, planned_jobs, store_of, summary_of, write_config

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.resources import Site, resources_of

WITH_SLURM = ROOT / "tests/with_slurm"
OUTDIR = "it's $HOME"
QUICK = "--slurm-init-seconds-before-status-checks 1 --seconds-between-status-checks 1 --latency-wait 2"
PERLMUTTER = Site("queue", 64, nersc=True)


@pytest.fixture
def config(tmp_path):
    """Every Slurm job starts Snakemake two or three times, so this sweep is as small as it can be."""
    (tmp_path / "three.csv").write_text("freq_ghz,fwhm_arcmin,depth_p_uk_arcmin\n40,40,10\n140,25,3\n280,20,8\n")
    return {
        "outdir": OUTDIR,
        "datasets": {"small": {"instrument": str(tmp_path / "three.csv"), "sky": {"nside": 16}}},
        "methods": ["NILC", "cMILC02"],
        "needlets": {"peaks": [0, 20]},
        "parallel": {"solve_ranks": 2, "ranks_per_node": 1},
    }


def on_slurm(tmp_path, config, script):
    write_config(tmp_path, config)
    result = command(WITH_SLURM, "bash", "-c", script, cwd=tmp_path, NERSC_ACCOUNT="m1234", ROOT=str(ROOT))
    assert result.returncode == 0, result.stdout
    local = summary_of({**config, "parallel": {}}, tmp_path / "local")
    assert largest_shift(read_summary(tmp_path / OUTDIR / "summary.csv"), local) < 1e-4
    return result.stdout


def test_the_profile_solves_on_two_nodes_and_retries_lost_jobs(slurm, config, tmp_path):
    script = f"""
        snakemake summary -s "$ROOT/Snakefile" --profile "$ROOT/nersc" --configfile config.yaml {QUICK} & run=$!
        until job=$(squeue -h -o '%i %k' | awk '/rule_foregrounds/ {{print $1}}') && [[ $job ]]; do
            kill -0 $run || exit 1; sleep 0.1
        done
        scancel $job
        # The cluster has a PID namespace of its own, so this can only find one of its ranks.
        until rank=$(pgrep -nf '^[^ ]*python[^ ]* -P -m cmilc_hpc.workflow.steps .* solve '); do
            kill -0 $run || exit 1; sleep 0.02
        done
        kill -9 $rank
        wait $run && squeue -h --states=all -o 'JOB %k %T %D %q %l'
    """
    output = on_slurm(tmp_path, config, script)
    jobs = Counter(re.findall(r"JOB rule_([a-z]+)\S* (\w+) (\d)", output))
    assert jobs["foregrounds", "CANCELLED", "1"] == jobs["foregrounds", "COMPLETED", "1"] == 1
    assert (jobs["solve", "FAILED", "2"], jobs["solve", "COMPLETED", "2"]) == (1, 2)
    assert output.count("has been submitted with SLURM jobid") == 9
    assert read_log(tmp_path / OUTDIR / "logs/solve/small/0000/1.log").ranks == 2


def test_one_allocation_runs_single_skies_and_ensembles(slurm, config, tmp_path):
    config["datasets"]["many"] = {**config["datasets"]["small"], "realisations": 4}
    config["parallel"]["batch"] = 2
    script = """
        sbatch --wait -A "$NERSC_ACCOUNT" -N 2 -o job.out "$ROOT/envs/one_allocation.sbatch" config.yaml summary -p
        status=$?; cat job.out; exit $status
    """
    assert "srun -n 2 -N 2" in on_slurm(tmp_path, config, script)
    assert read_log(tmp_path / OUTDIR / "logs/ensemble/many/1.log").ranks == 2


def test_a_missing_account_stops_the_run_before_any_submission():
    result = command("env", "-u", "NERSC_ACCOUNT", "snakemake", "--profile", "nersc", cwd=ROOT)
    assert result.returncode == 2
    assert "NERSC_ACCOUNT is not set" in result.stdout


def test_the_profile_plans_the_papers_sweep_by_default(tmp_path):
    options = ("-n", "--config", f"outdir={tmp_path}")
    result = command("snakemake", "--profile", "nersc", *options, cwd=ROOT, NERSC_ACCOUNT="m1234")
    assert result.returncode == 0, result.stdout
    for line in (r"templates\s+2", r"transform\s+36", r"solve\s+14", r"recombine\s+26"):
        assert re.search(line, result.stdout)


def test_a_thousand_realisations_are_tens_of_jobs(tmp_path):
    config = {"datasets": {"pico": {"instrument": "pico", "sky": {}, "realisations": 1000}}}
    jobs = Counter(job.rule_name for job in planned_jobs(config, tmp_path))
    assert jobs == {"foregrounds": 1, "mask": 1, "ensemble": 20, "likelihood": 1, "summary": 1}


def test_resources_follow_the_size_of_the_job_and_grow_on_a_retry(tmp_path):
    def last_scale(nside, lmax, attempt=1):
        config = {"datasets": {"pico": {"instrument": "pico", "sky": {"nside": nside}}}, "lmax": lmax, "fwhm_arcmin": 5}
        return resources_of(store_of(config, tmp_path), Job("solve", "pico", 0, "6"), PERLMUTTER, attempt, {})

    small, retried, large = last_scale(512, 600), last_scale(512, 600, attempt=2), last_scale(4096, 6000)
    assert (small["nodes"], small["qos"], small["mpi"]) == (1, "shared", "srun")
    assert retried["mem_mb"] > 1.9 * small["mem_mb"]
    assert retried["runtime"] > 1.5 * small["runtime"]
    assert large["nodes"] > 1
    assert large["qos"] == "regular"
