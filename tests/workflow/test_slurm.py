"""The Perlmutter profile and batch script, on a throwaway two-node Slurm."""

import re
from collections import Counter

import numpy as np
import pytest
from support import ROOT, command, largest_shift, summary_of, write_config

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow import launch
from cmilc_hpc.workflow.sizing.site import Site

pytestmark = pytest.mark.slow

WITH_SLURM = ROOT / "tests/with_slurm"
OUTDIR = "it's $HOME"
QUICK = "--slurm-init-seconds-before-status-checks 1 --seconds-between-status-checks 1 --latency-wait 2"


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


def test_the_profile_is_one_allocation_on_two_nodes_and_keeps_its_plan(slurm, config, tmp_path):
    script = """
        run() { snakemake -s "$ROOT/Snakefile" --profile "$ROOT/nersc" --configfile config.yaml -- summary; }
        run & run=$!
        until [[ $(squeue -h) ]]; do kill -0 $run || exit 1; sleep 0.1; done
        cp config.yaml kept.yaml; sed -i s/cMILC02/cMILC01/ config.yaml
        wait $run && mv kept.yaml config.yaml && run && squeue -h --states=all -o 'JOB %k %T %D'
    """
    output = on_slurm(tmp_path, config, script)
    assert re.findall(r"JOB \S+ (.*)", output) == ["COMPLETED 2"]
    assert re.search(r"2 nodes for at most \d+ minutes, in the regular QOS(?s:.*)cMILC02 +[\d.-]+ \+- ", output)
    assert read_log(tmp_path / OUTDIR / "logs/solve/small/0000/1.log").ranks == 2


def test_a_small_run_takes_half_a_node_and_stops_when_it_is_cancelled(slurm, config, tmp_path):
    config["parallel"] = {}
    script = """
        queued() { until [[ $(squeue -h -t PD,R) ]]; do kill -0 $run || exit 1; sleep 0.1; done; }
        cmilc run config.yaml summary --profile nersc & run=$!
        queued; scancel --me; wait $run; echo "STATUS $?"
        cmilc run config.yaml summary --profile nersc & run=$!
        queued; kill $run; wait $run; echo "STATUS $?"
        cmilc run config.yaml summary --profile nersc && squeue -h --states=all --sort=i -o 'JOB %T %C %m'
    """
    output = on_slurm(tmp_path, config, script)
    assert re.findall(r"STATUS (\d+)", output) == ["1", "130"]
    assert re.findall(r"JOB (\w+)", output) == ["CANCELLED", "CANCELLED", "COMPLETED"]
    assert "JOB COMPLETED 128 240000M" in output
    assert output.count("Results: ") == 1 and "Traceback" not in output and "Using profile" not in output


def test_separate_jobs_solve_on_two_nodes_and_lost_ones_are_retried(slurm, config, tmp_path):
    script = f"""
        snakemake summary -s "$ROOT/Snakefile" --profile "$ROOT/profiles/nersc-jobs" --configfile config.yaml {QUICK} &
        run=$!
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


def test_one_allocation_runs_a_single_sky_and_a_suite_through_its_weights(slurm, config, tmp_path):
    for name in ("fg", *(f"{part}_{number}" for part in ("cmb", "noise") for number in range(4))):
        np.save(tmp_path / f"{name}.npy", np.random.default_rng(list(name.encode())).normal(size=(3, 2, 12 * 16**2)))
    maps = {"cmb": "cmb_{realisation}.npy", "foregrounds": "fg.npy", "noise": "noise_{realisation}.npy"}
    config["datasets"]["many"] = {
        "instrument": str(tmp_path / "three.csv"),
        "maps": {name: str(tmp_path / pattern) for name, pattern in maps.items()},
        **{"realisations": 4, "weights_from": "small", "unit": "uK_CMB", "ordering": "RING", "check_levels": False},
    }
    config["parallel"]["batch"] = 2
    script = """
        sbatch --wait -A "$NERSC_ACCOUNT" -N 2 -o job.out "$ROOT/envs/one_allocation.sbatch" config.yaml summary -p
        status=$?; cat job.out; exit $status
    """
    assert "srun -n 2 -N 2" in on_slurm(tmp_path, config, script)
    assert read_log(tmp_path / OUTDIR / "logs/ensemble/many/1.log").ranks == 2


def test_one_node_runs_six_scales_three_at_a_time(slurm, config, tmp_path):
    config |= {"needlets": {"peaks": [0, 6, 12, 18, 24, 30]}, "methods": ["cMILC02"], "parallel": {"solve_ranks": 2}}
    script = """
        sbatch --wait -A "$NERSC_ACCOUNT" -o job.out "$ROOT/envs/one_allocation.sbatch" config.yaml summary -p
        status=$?; cat job.out; exit $status
    """
    assert on_slurm(tmp_path, config, script).count("srun -n 2 -N 1") == 6


USED_MEMORY = """
import ctypes, os
libc = ctypes.CDLL(None)
libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
blocks = [ctypes.memmove(libc.malloc(9000), os.urandom(9000), 9000) for _ in range(4000)]
for block in blocks[::2]:
    libc.free(block)
from mpi4py import MPI
print("RANKS", MPI.COMM_WORLD.allreduce(1))
"""


def test_no_step_hangs_on_used_memory_or_on_a_rank_that_dies_before_another_starts(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "LAST_RANK_SECONDS", 4)
    srun = launch.launcher(Site("queue", 64, nersc=True), {"nodes": 2, "cpus_per_task": 2}, 2, 1)
    (tmp_path / "ranks.py").write_text(USED_MEMORY)
    (tmp_path / "job.sh").write_text(f"""
        timeout 60 {srun} python ranks.py
        late=$(cat /etc/slurm/nid2.pid); kill -STOP $late; (sleep 2; kill -CONT $late) &
        timeout 60 {srun} bash -c '((SLURM_PROCID)) || kill -9 $$; exec sleep 100'
        echo "STATUS $?"
    """)
    result = command(WITH_SLURM, "salloc", "-A", "m1", "-C", "cpu", "-N", "2", "bash", "job.sh", cwd=tmp_path)
    assert result.stdout.count("RANKS") == 2, result.stdout
    assert re.search(r"STATUS (?!124|0)", result.stdout), result.stdout  # 124 would be that of `timeout`.


def test_the_profile_plans_the_papers_sweep_by_default(tmp_path):
    options = ("-n", "--config", f"outdir={tmp_path}")
    result = command("snakemake", "--profile", "nersc", *options, cwd=ROOT, NERSC_ACCOUNT="m1234")
    assert result.returncode == 0, result.stdout
    for line in (r"templates\s+2", r"transform\s+36", r"solve\s+14", r"recombine\s+26", "one Slurm job: half a node"):
        assert re.search(line, result.stdout)


STRICT = """
    try() { sbatch --parsable -A m1 -C cpu --hold --wrap true "$@" 2>&1; }
    try -q shared -N 2; try -q shared -n 65 -c 2; try -q shared --mem 279000; try -q regular -t 3000
    for job in 1 2 3 4 5 6; do try -q debug; done; scancel --me
    try $(sed -n 's/^#SCRON //p' "$ROOT/envs/scrontab") && squeue -h -o 'CRON %j %f' -t pending
    in_job() { srun -A m1 -C cpu -q shared "$@" 2>&1; }
    in_job python -c 'from mpi4py import MPI'
    in_job --mem 50 python -c 'import time; held = b"x" * 200_000_000; time.sleep(20); print("SURVIVED")'
    salloc -Q -A m1 -C cpu -N 1 bash -c 'for step in 1 2 3 4; do srun --exact -n 1 --mem 100 sleep 3 & done; wait'
    true
"""


def test_the_local_slurm_holds_jobs_to_each_rule(slurm, tmp_path):
    """Without this, the tests above could pass on a Slurm that refuses nothing."""
    result = command(WITH_SLURM, "bash", "-c", STRICT, cwd=tmp_path, ROOT=str(ROOT))
    for text in ("1 nodes", "128 cpus", "244000 megabytes", "2880 minutes", "5 jobs"):
        assert result.stdout.count(f"allows at most {text}") == 1, result.stdout
    for text in ("CRON cmilc cron", "GTL library is not linked", "exceeded memory limit", "a fourth user"):
        assert text in result.stdout
    assert "SURVIVED" not in result.stdout
    assert result.returncode == 3
