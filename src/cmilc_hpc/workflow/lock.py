"""The lock that keeps two runs out of one outdir. It dies with its run, so it never has to be cleared."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from cmilc_hpc.common import CmilcError

STATE = ".cmilc"


def _holder(stream: IO[str]) -> str:
    """Take the lock, or return who holds it."""
    stream.seek(0)
    recorded = stream.read().strip()
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return recorded or "another process"
    except OSError:
        return recorded if _may_be_alive(recorded) else ""
    return ""


def _may_be_alive(recorded: str) -> bool:
    """Judge by the recorded process, on a file system without locks. One on another host cannot be asked."""
    if not recorded:
        return False
    _, pid, _, host = recorded.split()
    if host == os.uname().nodename:
        try:
            os.kill(int(pid), 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return True


@contextmanager
def locked(outdir: Path) -> Iterator[None]:
    """Hold the outdir's lock."""
    path = outdir / STATE / "lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stream = path.open("a+")
        if holder := _holder(stream):
            stream.close()
            raise CmilcError(
                f"{outdir} is locked: another run ({holder}) is running in it. Wait for that run, end it, or "
                f"choose another outdir. If it is on a host that has gone, delete {path}."
            )
        stream.truncate(0)
        print(f"process {os.getpid()} on {os.uname().nodename}", file=stream, flush=True)
    except OSError as error:
        raise CmilcError(
            f"outdir: {outdir} cannot be written ({error.strerror}). Make room, or choose another."
        ) from None
    with stream:
        try:
            yield
        finally:
            stream.truncate(0)


def live_run(outdir: Path) -> str:
    """Return who is running in the outdir, or "" if nobody is."""
    try:
        with (outdir / STATE / "lock").open("r+") as stream:
            return _holder(stream)
    except OSError:
        return ""
