"""Retries, lost jobs and the checks before a submission, with stand-ins for Slurm's commands."""

import os
import shlex
import subprocess
import sys
import time
from unittest import mock

import pytest
from snakemake_executor_plugin_slurm.job_status_query import query_job_status_sacct, query_job_status_squeue
from support import ROOT, command, small_config, store_of, write_config

from cmilc_hpc.common import CmilcError, is_lasting
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.cluster import slurm
from cmilc_hpc.workflow.cluster.attempts import Attempts
from cmilc_hpc.workflow.cluster.orphans import cancel_orphans, record_jobs
from cmilc_hpc.workflow.cluster.preflight import foreign_mpi, preflight
from cmilc_hpc.workflow.lock import locked
from cmilc_hpc.workflow.sizing.resources import Growth
from cmilc_hpc.workflow.sizing.site import Site

SOLVE = Job("solve", "small", 0, "1")
SUBMIT = ("sbatch", "--parsable", "--job-name", "run", "--comment", "rule_solve", "--output", "%j.log")
NO_ACCOUNTS = "echo Slurm accounting storage is disabled >&2; exit 1"
QUERY = shlex.split(query_job_status_squeue("run"))


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Return a function that makes a command out of a line of shell."""
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    def make(**lines):
        for name, line in lines.items():
            (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
            (tmp_path / "bin" / name).chmod(0o755)

    make(sbatch="echo 7", squeue="true", sacct=NO_ACCOUNTS, sacctmgr="exit 1")
    return make


@pytest.fixture
def attempts(fake, tmp_path):
    found = Attempts(store_of(small_config(tmp_path), tmp_path / "out"), tmp_path / "abc.plan")
    slurm.wrap_commands(found.notes)
    return found


def answer(*words):
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    return result.stdout.strip() if result.returncode == 0 else None


@pytest.mark.parametrize(
    ("queue", "accounts", "seen"),
    [
        ("echo '7|RUNNING'", "exit 1", "7|RUNNING"),
        ("true", "echo '7|COMPLETED'", "7|COMPLETED"),
        ("true", "echo '7|CANCELLED by 1234'", "7|CANCELLED"),
        ("true", "echo '7|RUNNING'", "7|FAILED"),
        ("true", "true", "7|FAILED"),
        ("true", NO_ACCOUNTS, "7|FAILED"),
        ("true", "exit 1", "7|RUNNING"),
        ("exit 1", "exit 1", None),
    ],
)
@pytest.mark.parametrize("query", [query_job_status_squeue, query_job_status_sacct])
def test_a_job_that_the_queue_has_forgotten_is_over(fake, attempts, queue, accounts, seen, query):
    fake(squeue=queue, sacct=accounts)
    assert answer(*SUBMIT) == "7"
    assert [answer(*shlex.split(query("run"))) for _ in range(slurm.MISSES)][-1] == seen


def test_accounts_that_answer_late_do_not_fail_a_finished_job(fake, attempts):
    answer(*SUBMIT)
    assert answer(*QUERY) == "7|RUNNING"
    fake(sacct="echo '7|COMPLETED'")
    assert answer(*QUERY) == "7|COMPLETED"


def test_a_job_outlasts_an_outage_of_the_accounts_but_not_an_endless_one(fake, tmp_path, monkeypatch):
    fake(sacct="echo 'sacct: error: Connection refused' >&2; exit 1")
    for job in "78":
        slurm.record(tmp_path, "run", job)
    for _ in range(2 * slurm.MISSES):
        assert slurm.follow(tmp_path, "run") == {"7": "RUNNING", "8": "RUNNING"}
    fake(sacct="echo '7|COMPLETED'")
    assert slurm.follow(tmp_path, "run") == {"7": "COMPLETED", "8": "RUNNING"}
    fake(sacct="exit 1")
    monkeypatch.setattr(slurm, "OUTAGE_SECONDS", -1)
    assert slurm.follow(tmp_path, "run") == {"7": "COMPLETED", "8": slurm.FORGOTTEN}


@pytest.mark.parametrize(("state", "growth"), [("CANCELLED", Growth(1, 1)), ("TIMEOUT", Growth(1, 2))])
def test_a_job_that_never_began_gets_no_more_memory(fake, attempts, state, growth):
    fake(squeue=f"echo '7|{state}'")
    assert (answer(*SUBMIT), answer(*QUERY)) == ("7", f"7|{state}")
    assert attempts.growth(SOLVE, 2, grouped=True) == growth


def fail(fake, attempts, number, state, error=""):
    fake(sbatch=f"echo {number}", squeue=f"echo '{number}|{state}'")
    log = JobLog(attempts.store.log(SOLVE))
    assert answer(*SUBMIT) == str(number)
    with mock.patch.dict(os.environ, SLURM_JOB_ID=str(number)):
        log.start("stamp", "abc")
    log.write("error", error)
    assert f"{number}|{state}" in answer(*QUERY)


@pytest.mark.parametrize(
    ("endings", "growth"),
    [
        ([("OUT_OF_MEMORY",)], Growth(2, 1)),
        ([("TIMEOUT",)], Growth(1, 2)),
        ([("FAILED",)], Growth(2, 1)),
        ([("FAILED", "out of memory. Run fewer jobs at once")], Growth(2, 1)),
        ([("FAILED", "x.h5 cannot be written (Input/output error)")], Growth(1, 1)),
        ([("NODE_FAIL",)], Growth(1, 1)),
        ([("TIMEOUT",), ("TIMEOUT",)], Growth(1, 4)),
        ([("TIMEOUT",), ("OUT_OF_MEMORY",)], Growth(2, 2)),
    ],
)
def test_a_retry_gets_more_of_what_was_lacking(fake, attempts, endings, growth):
    for attempt, ending in enumerate(endings, 2):
        fail(fake, attempts, attempt, *ending)
        found = attempts.growth(SOLVE, attempt, grouped=True)
    assert found == growth
    attempts.store.log(SOLVE).unlink()  # As Snakemake does, before the job itself asks again.
    assert attempts.growth(SOLVE, len(endings) + 1, grouped=True) == growth


def test_a_fault_in_the_input_is_not_submitted_again(fake, attempts):
    fail(fake, attempts, 7, "FAILED", "the maps disagree")
    with mock.patch.dict(os.environ, SLURM_JOB_ID="7"):
        attempts.note_lasting(SOLVE)
    attempts.store.log(SOLVE).unlink()
    assert answer(*SUBMIT) is None
    assert answer(*SUBMIT[:5], "rule_mask", *SUBMIT[6:]) == "7"
    assert attempts.restore_lasting(SOLVE)
    assert "the maps disagree" in attempts.store.log(SOLVE).read_text()


@pytest.mark.parametrize(
    ("cause", "lasting"), [(ValueError(), True), (OSError(5, "Input/output error"), False), (MemoryError(), False)]
)
def test_only_the_inputs_faults_last(cause, lasting):
    error = CmilcError("x.fits cannot be read")
    error.__context__ = cause
    assert is_lasting(error) == lasting
    assert not is_lasting(cause)


def test_the_jobs_of_a_killed_run_are_cancelled_and_those_of_a_live_one_are_not(fake, attempts, tmp_path):
    outdir, cancelled = attempts.store.plan.outdir, tmp_path / "cancelled"
    queue = f"echo '6|COMPLETED'; test -e {cancelled} && echo '7|CANCELLED' || echo '7|RUNNING'"
    fake(squeue=queue, scancel=f'echo "$@" >{cancelled}')
    with locked(outdir):
        record_jobs(outdir, attempts.notes)
        answer(*SUBMIT)
        assert cancel_orphans(outdir) == 0
    assert cancel_orphans(outdir) == 1
    assert cancelled.read_text() == "7\n"


def start(tmp_path, account="m1234", **config):
    write_config(tmp_path, small_config(tmp_path, **config))
    words = (sys.executable, "-m", "cmilc_hpc", "run", "config.yaml", "--profile", "nersc")
    result = command(*words, cwd=tmp_path, NERSC_ACCOUNT=account, PATH=os.environ["PATH"])
    assert "Traceback" not in result.stdout
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [({"account": "m4321"}, "Set NERSC_ACCOUNT to one of: m1234, m99"), ({"outdir": "/proc/out"}, "cannot be written")],
)
def test_a_sure_fault_stops_the_run_before_any_submission(fake, tmp_path, change, message):
    fake(sbatch=f"touch {tmp_path}/submitted", sacctmgr="printf 'm1234\\nm99\\n'", sinfo="true")
    result = start(tmp_path, **change)
    assert (result.returncode, message in result.stdout) == (2, True), result.stdout
    assert not (tmp_path / "submitted").exists()


def test_a_missing_account_stops_the_run_before_any_submission():
    result = command("env", "-u", "NERSC_ACCOUNT", "snakemake", "--profile", "nersc", cwd=ROOT)
    assert result.returncode == 2
    assert "NERSC_ACCOUNT is not set" in result.stdout


def test_a_missing_pysm_is_found_before_any_submission(fake, tmp_path):
    store = store_of(small_config(tmp_path, sky={"model": "pysm"}), tmp_path / "out")
    with mock.patch("cmilc_hpc.sky.foregrounds.pysm.find_spec", return_value=None):  # noqa: SIM117
        with pytest.raises(CmilcError, match="pip install pysm3"):
            preflight(store, Site("queue", 64, nersc=True), submits=True)


def test_an_mpi_that_is_not_the_sites_is_a_warning():
    nersc = Site("queue", 64, nersc=True)
    assert "envs/perlmutter.sh" in foreign_mpi(nersc, "MPICH Version: 4.3.0")
    assert not foreign_mpi(nersc, "MPI VERSION : CRAY MPICH version 8.1.30")
    assert not foreign_mpi(Site.local(2), "MPICH Version: 4.3.0")


@pytest.mark.parametrize(
    ("ending", "seconds_left", "runs"),
    [
        *((f"exit {status}", 9000, runs) for status, runs in ((0, 1), (1, 1), (2, 2), (130, 1), (137, 2))),
        ("kill $PPID; exec sleep 60", 9000, 1),  # As scancel does.
        ("kill $PPID; exec sleep 60", 0, 2),  # As the time limit does.
    ],
)
def test_the_coordinator_resumes_a_run_that_was_killed_and_no_other(fake, tmp_path, ending, seconds_left, runs):
    fake(cmilc=f'echo "$* $NERSC_ACCOUNT $SLURM_MEM_PER_CPU" >>calls; sleep 0.05; {ending}')
    (tmp_path / "bin/activate").touch()
    (tmp_path / "my config.yaml").touch()
    os.utime(tmp_path / "my config.yaml", (0, 0))
    variables = {
        "SLURM_JOB_ACCOUNT": "m1",
        "SLURM_MEM_PER_CPU": "2048",
        "SLURM_JOB_END_TIME": str(int(time.time()) + seconds_left),
        "NERSC_ACCOUNT": "",
        "PATH": os.environ["PATH"],
    }
    for _ in range(2):
        command("bash", ROOT / "envs/coordinator.sh", tmp_path, "my config.yaml", cwd=tmp_path, **variables)
    assert (tmp_path / "calls").read_text() == runs * "run my config.yaml --profile nersc m1 \n"


def test_the_installer_bears_a_module_command_that_reads_unset_variables(fake, tmp_path):
    fake(python='mkdir -p "$3/bin"; echo true >"$3/bin/pip"; chmod +x "$3/bin/pip"')
    script = 'module() { echo "loaded$NOT_SET"; }; export -f module; bash "$0" "$1"'
    variables = {"PATH": os.environ["PATH"], "SCRATCH": str(tmp_path)}
    result = command("bash", "-c", script, ROOT / "envs/perlmutter.sh", tmp_path / "new", cwd=tmp_path, **variables)
    assert (result.returncode, result.stdout.split()[0]) == (0, "loaded"), result.stdout
