"""Tasks give the same results and the same errors in several processes as in one, and no process is left behind."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest

from cmilc_hpc import CmilcError
from cmilc_hpc.report.processes import run_all

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]
SLEEPERS = """
import os, time
from cmilc_hpc.report.processes import run_all
run_all([lambda: (os.write(1, b"%d\\n" % os.getpid()), time.sleep(60))] * 2, 2)
"""


@pytest.mark.parametrize("processes", [1, 2])
def test_results_keep_their_order_and_errors_their_words(processes):
    def fail():
        raise CmilcError("the disk is full")

    numbers, pids = zip(*run_all([partial(lambda n: (n, os.getpid()), n) for n in range(9)], processes), strict=True)
    assert numbers == tuple(range(9)) and (os.getpid() in pids) == (processes == 1)
    with pytest.raises(CmilcError, match="the disk is full"):
        run_all([int, fail], processes)


def test_a_killed_process_fails_the_job():
    with pytest.raises(MemoryError):
        run_all([lambda: os.kill(os.getpid(), signal.SIGKILL)], 2)


def test_the_processes_end_with_a_killed_job():
    with subprocess.Popen([sys.executable, "-c", SLEEPERS], stdout=subprocess.PIPE) as job:
        workers = [psutil.Process(int(job.stdout.readline())) for _ in range(2)]
        job.kill()
        try:
            job.communicate(timeout=30)  # The pipe closes when the last of them ends.
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
