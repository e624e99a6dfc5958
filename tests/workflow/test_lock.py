"""The outdir's lock, on file systems where flock fails or holds on one host only."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from unittest import mock

import pytest

from cmilc_hpc.common import CmilcError
from cmilc_hpc.workflow import lock


@pytest.fixture(params=[OSError(524, "Unknown error 524"), None], ids=["flock fails", "flock holds on one host"])
def weak_flock(request):
    with mock.patch("fcntl.flock", side_effect=request.param):
        yield


def on_host(name):
    return mock.patch("os.uname", return_value=mock.Mock(nodename=name))


def test_a_run_on_another_host_is_refused_until_the_first_ends(tmp_path, weak_flock):
    with ExitStack() as first:
        with on_host("login01"):
            first.enter_context(lock.locked(tmp_path))
        with on_host("login02"), pytest.raises(CmilcError, match="on login01"), lock.locked(tmp_path):
            pytest.fail("two runs hold the lock")
        assert "login01" in lock.live_run(tmp_path)
    with on_host("login02"), lock.locked(tmp_path), on_host("login01"):
        assert "login02" in lock.live_run(tmp_path)


def test_a_live_run_renews_its_lock_and_a_killed_ones_expires(tmp_path, weak_flock):
    path, past = tmp_path / ".cmilc/lock", (time.time() - 2 * lock.EXPIRY_SECONDS,) * 2
    with mock.patch.object(lock, "RENEWAL_SECONDS", 0.01), ExitStack() as first:
        with on_host("login01"):
            first.enter_context(lock.locked(tmp_path))
        os.utime(path, past)
        deadline = time.monotonic() + 30
        while not lock.live_run(tmp_path):
            assert time.monotonic() < deadline
    time.sleep(0.1)
    path.write_text("process 1 on login01\n")
    os.utime(path, past)
    with lock.locked(tmp_path):
        assert "login01" not in path.read_text()


def test_without_flock_the_process_tells_on_one_host(tmp_path):
    (tmp_path / ".cmilc").mkdir()
    with mock.patch("fcntl.flock", side_effect=OSError(524, "Unknown error 524")):
        with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
            (tmp_path / ".cmilc/lock").write_text(f"process {other.pid} on {os.uname().nodename}\n")
            with pytest.raises(CmilcError, match=f"process {other.pid}"), lock.locked(tmp_path):
                pytest.fail("two runs hold the lock")
            other.communicate(b"\n")
        with lock.locked(tmp_path):
            assert f"process {os.getpid()}" in lock.live_run(tmp_path)
