"""The lock that keeps two runs out of one outdir. It dies with its run, so it never has to be cleared.

flock alone will not do. Some file systems refuse it, and some grant it on each host separately. So the lock file also
names its holder, who renews the file's time as long as it lives.
"""

import fcntl
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from cmilc_hpc.common import CmilcError

STATE = ".cmilc"
RENEWAL_SECONDS = 10  # A convention, well within the expiry.
# Well over the minute for which NFS may keep a file's old time.
EXPIRY_SECONDS = 120


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


def _holder(stream: IO[str], now: float) -> str:
    """Take flock where there is one, and return who holds the lock, or "" if nobody does."""
    stream.seek(0)
    recorded = stream.read().strip()
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        granted = True
    except BlockingIOError:
        return recorded or "another process"
    except OSError:
        granted = False
    if not (match := re.fullmatch(r"process (\d+) on (.*)", recorded)):
        return ""
    pid, host = match.groups()
    if host == os.uname().nodename:
        return recorded if not granted and _is_alive(int(pid)) else ""
    return recorded if now - os.fstat(stream.fileno()).st_mtime < EXPIRY_SECONDS else ""


@contextmanager
def _turn(path: Path) -> Iterator[float]:
    """Let one process at a time use the lock file, by mkdir, which is atomic everywhere. Yield the disk's time."""
    turn = path.with_suffix(".turn")
    deadline = time.monotonic() + RENEWAL_SECONDS
    while True:
        try:
            turn.mkdir()
            break
        except FileExistsError:
            time.sleep(0.05)
            if time.monotonic() > deadline:  # A turn takes a moment, so its owner was killed.
                deadline = time.monotonic() + RENEWAL_SECONDS
                with suppress(FileNotFoundError):
                    turn.rmdir()
    try:
        yield turn.stat().st_mtime
    finally:
        with suppress(FileNotFoundError):
            turn.rmdir()


def _renew(path: Path, ended: threading.Event) -> None:
    while not ended.wait(RENEWAL_SECONDS):
        with suppress(OSError):
            os.utime(path)


@contextmanager
def locked(outdir: Path) -> Iterator[None]:
    """Hold the outdir's lock."""
    path = (outdir / STATE / "lock").absolute()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _turn(path) as now:
            stream = path.open("a+")
            if holder := _holder(stream, now):
                stream.close()
                raise CmilcError(
                    f"{outdir} is locked: another run ({holder}) is running in it. Wait for that run, end it, or "
                    f"choose another outdir. If it was killed on another host, its lock ends within {EXPIRY_SECONDS} s."
                )
            stream.truncate(0)
            print(f"process {os.getpid()} on {os.uname().nodename}", file=stream, flush=True)
            os.fsync(stream.fileno())
    except OSError as error:
        raise CmilcError(
            f"outdir: {outdir} cannot be written ({error.strerror}). Make room, or choose another."
        ) from None
    ended = threading.Event()
    threading.Thread(target=_renew, args=(path, ended), daemon=True).start()
    with stream:
        try:
            yield
        finally:
            ended.set()
            stream.truncate(0)


def live_run(outdir: Path) -> str:
    """Return who is running in the outdir, or "" if nobody is."""
    try:
        with (outdir / STATE / "lock").open("r+") as stream:
            return _holder(stream, time.time())
    except OSError:
        return ""
