"""What `cmilc run` shows, in a terminal and without one."""

import logging
import os
import pty
import signal
import subprocess
import time
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pyte
import pytest
from sky_files import write
from support import ENVIRONMENT, command, rules_run, small_config, store_of, write_config

from cmilc_hpc import CmilcError
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow import execute
from cmilc_hpc.workflow.ending import failure_report
from cmilc_hpc.workflow.progress import display
from cmilc_hpc.workflow.progress.estimate import Countdown, Estimate
from cmilc_hpc.workflow.sizing.sizes import Size
from cmilc_hpc.workflow.stages import STAGES
from cmilc_hpc.workflow.state import failures


def in_a_terminal(*words, cwd):
    """Run a command in an emulated terminal. Return every line that was ever on it, its last screen, and the status."""
    ours, theirs = pty.openpty()
    screen, seen = pyte.Screen(200, 50), set()
    stream, variables = pyte.ByteStream(screen), {**ENVIRONMENT, "TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(words, cwd=cwd, env=variables, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while data := os.read(ours, 4096):
                stream.feed(data)
                seen.update(line.rstrip() for line in screen.display)
    os.close(ours)
    assert not screen.cursor.hidden
    return seen, [line.rstrip() for line in screen.display if line.strip()], process.returncode


@pytest.mark.slow
def test_a_terminal_shows_one_live_line_and_keeps_only_the_results(tmp_path):
    config = small_config(tmp_path, sky={"splits": True}, realisations=6, a_lens=[1], lmax=70)
    seen, left, status = in_a_terminal("cmilc", "run", write_config(tmp_path, config).name, cwd=tmp_path)
    assert status == 0
    assert any(STAGES["ensemble"].doing in line for line in seen) and any(line.endswith(" left") for line in seen)
    assert left[0].startswith("warning: ") and left[1].startswith("small: r from the data")
    assert "the error of one realisation" in left[-3] and (tmp_path / "results/small/ensemble.csv").exists()
    assert left[-2] == "Results: results/summary.csv and results/report.html" and "add `robust`" in left[-1]
    assert len(left) <= 13 and not any("%" in line for line in left)


@pytest.mark.slow
def test_a_failed_job_is_named_once_with_its_cause_and_no_words_of_snakemakes(tmp_path):
    write(tmp_path / "cap.fits", 1.0 * (np.arange(12 * 32**2) < 600), column_units=None)
    config = small_config(tmp_path, spectra={"delta_ell": 1}, methods="NILC")
    config["datasets"]["small"]["mask"] = "cap.fits"
    write_config(tmp_path, config)
    result = command("cmilc", "run", "config.yaml", cwd=tmp_path)
    starts = {line.split()[0] for line in result.stdout.splitlines()}
    assert result.returncode == 1 and result.stdout.count("error: ") == 1
    assert "error: dataset small: the mask is too small" in result.stdout
    assert starts <= {"progress:", "warning:", "error:", "failed:", "cause:", "log:", "The"}, result.stdout


@pytest.mark.slow
def test_ctrl_c_ends_a_run_with_one_plain_line(tmp_path):
    write_config(tmp_path, small_config(tmp_path, realisations=3))
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    # A test run in the background would pass on that it ignores the signal.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    words = ["cmilc", "run", "config.yaml"]
    with subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT, preexec_fn=listen, **options) as process:
        while process.poll() is None and not list(tmp_path.glob("results/logs/transform/small/*/*")):
            time.sleep(0.002)
        os.killpg(process.pid, signal.SIGINT)
        try:
            output = process.communicate(timeout=120)[0]
        finally:
            process.kill()
    assert process.returncode != 0 and "failed:" not in output
    assert output.endswith("The run was interrupted. The same command will do just what is missing.\n"), output


@pytest.mark.slow
def test_snakemakes_own_errors_are_shown_and_its_lines_on_request(tmp_path):
    write_config(tmp_path, small_config(tmp_path))
    result = command("cmilc", "run", "config.yaml", "nothing", cwd=tmp_path)
    assert result.returncode == 1 and "error: No rule to produce nothing" in result.stdout
    assert rules_run(command("cmilc", "run", "config.yaml", "-n", cwd=tmp_path).stdout)["solve"] == 2
    verbose = command("cmilc", "run", "--verbose", "config.yaml", "results/small/mask.h5", cwd=tmp_path)
    assert rules_run(verbose.stdout) == {"foregrounds": 1, "mask": 1}


@pytest.fixture
def store(tmp_path):
    return store_of(small_config(tmp_path, realisations=20, parallel={"batch": 10}), tmp_path)


def test_the_share_follows_the_jobs_and_the_realisations_within_them(store):
    estimate, shares = Estimate(store, "now", Counter(job.rule for job in store.jobs)), []
    for key, job in enumerate(store.jobs):
        estimate.start(key, job)
        if job.rule == "ensemble":
            log = JobLog(store.log(job))
            for run in ("earlier", "now"):
                log.start("stamp", run)
                log.write("done", "one\ntwo")
                assert (estimate.share() > shares[-1]) == (run == "now")
        estimate.finish(key)
        shares.append(estimate.share())
    assert shares == sorted(set(shares)) and shares[-1] == 1


@pytest.mark.parametrize(("cores", "before"), [(1, 2 / 3), (2, 1 / 2)])
def test_the_share_is_one_of_time_and_moves_while_a_job_runs(store, monkeypatch, cores, before):
    """Two batches and then the report, which has one core. The model gives each 1000 s, and each takes 2000 s."""
    monkeypatch.setattr(store, "size", lambda job: Size(1000, 0))
    estimate, report = Estimate(store, "now", {"ensemble": 2, "report": 1}, cores), Job("report")
    for job in (job for job in store.jobs if job.rule == "ensemble"):
        estimate.start(job, job)
        JobLog(store.log(job)).start("stamp", "now")
        JobLog(store.log(job)).finish(2000, 0, 1)
        estimate.finish(job)
    estimate.start(report, report)
    assert estimate.share() == pytest.approx(before), "it is still in the queue"
    JobLog(store.log(report)).start("stamp", "now")
    for seconds, within in ((1000, 0.5), (9000, 0.95), (0, 0.95)):
        os.utime(store.log(report), (0, time.time() - seconds))
        assert estimate.share() == pytest.approx(before + within * (1 - before), abs=0.01)


@pytest.mark.parametrize(
    ("share", "elapsed", "words"), [(0.01, 9, ""), (0.5, 12, "15 s"), (0.25, 100, "5 min"), (0.1, 1000, "2.5 h")]
)
def test_the_time_left_follows_the_pace(share, elapsed, words):
    assert Countdown().words(share, elapsed) == (words and f"about {words} left")


def test_the_time_left_falls_while_a_long_job_runs():
    countdown = Countdown()
    shown = [countdown.words(0.5, elapsed) for elapsed in (600, 900, 1190, 1210, 1500)]
    assert shown == [*(f"about {one} left" for one in ("10 min", "5 min", "15 s", "5 s")), "slower than expected"]
    assert countdown.words(0.75, 1800) == "about 10 min left"
    assert [countdown.words(0.5, elapsed) for elapsed in (7, 20)] == ["about 10 s left", "about 5 s left"]


def test_without_a_terminal_lines_come_ever_more_seldom(store, monkeypatch, capsys):
    shown, waits = display.Display(), []
    shown.follow(store, "now")
    monkeypatch.setattr(shown._closed, "wait", lambda seconds: waits.append(seconds) or len(waits) > 8)
    event = {"event": display.LogEvent.RUN_INFO, "stats": {"mask": 1}, "levelno": logging.INFO}
    shown.take(logging.makeLogRecord(event))
    shown.close()
    assert waits == [10, 20, 40, 80, 160, 320, 600, 600, 600]
    assert capsys.readouterr().err == "progress: 0%, working\n" * 8


def test_what_slurm_says_of_a_job_is_passed_on():
    failed = {"levelno": logging.ERROR, "msg": "Error in rule solve, jobid: 3"}
    assert not list(display.complaints(logging.makeLogRecord(failed)))
    record = logging.makeLogRecord(failed | {"rule_msg": "SLURM-job '7' failed, SLURM status is: 'TIMEOUT'.\n"})
    assert list(display.complaints(record)) == ["error: SLURM-job '7' failed, SLURM status is: 'TIMEOUT'."]


def test_the_allowance_for_pysm_is_not_counted_as_work_done(tmp_path):
    store = store_of(small_config(tmp_path, sky={"model": "pysm"}), tmp_path)
    estimate = Estimate(store, "now", Counter(job.rule for job in store.jobs))
    for job in (job for job in store.jobs if job.rule in ("templates", "foregrounds")):
        estimate.start(job, job)
        estimate.finish(job)
    assert 0 < estimate.share() < 0.2


@pytest.mark.filterwarnings("always")
def test_what_many_jobs_share_is_said_once_and_logged_by_each(store, tmp_path, monkeypatch, capsys):
    def warn_and_fail(step):
        warnings.warn("an odd header", stacklevel=1)
        raise CmilcError(f"dataset {step.job.key}: no such file")

    monkeypatch.setattr(execute, "run_step", warn_and_fail)
    jobs = [job for job in store.jobs if job.rule == "ensemble"]
    for job in jobs:
        assert execute.execute(store, tmp_path / "now.plan", execute.job_words(job), 1, 0) == 1
        assert "warning: UserWarning: an odd header" in store.log(job).read_text()
    assert capsys.readouterr().err == "warning: UserWarning: an odd header\nerror: dataset 0: no such file\n"
    first, _, _, others = failure_report(store, failures(store, jobs), [])
    assert (first, others) == (f"failed: {jobs[0]}", f"  and 1 more of the same cause: {jobs[1]}")


def test_snakemakes_own_warning_is_said_once(capsys):
    shown = display.Display()
    for text in ("no account", "no account", "no partition"):
        shown.take(logging.makeLogRecord({"levelno": logging.WARNING, "msg": text}))
    assert capsys.readouterr().err == "warning: no account\nwarning: no partition\n"
