"""A process that has imported the steps once, and forks for each job: python -m cmilc_hpc.workflow.warm FD PLAN.

Importing numpy, h5py, astropy and healpy takes several times as long as a small job. Each job is still a process
of its own, and it ends if its client is killed. This process ends when its stdin closes, however the run ends.
"""

import gc
import importlib
import os
import select
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.workflow.steps.execute import execute, thaw


def _end_with_client(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)


def _run_job(connection: socket.socket, store: Store, run: str) -> None:
    started = time.time()
    length, streams, _, _ = socket.recv_fds(connection, 8, 2)
    message = connection.recv(int.from_bytes(length), socket.MSG_WAITALL)
    for number, stream in enumerate(streams, 1):
        os.dup2(stream, number)
    threading.Thread(target=_end_with_client, args=[connection], daemon=True).start()
    status = execute(store, run, os.fsdecode(message).split("\0"), 1, started)
    sys.stdout.flush()
    sys.stderr.flush()
    connection.sendall(bytes([status]))


def serve(listener: socket.socket, plan_path: Path) -> None:
    """Fork a job for each connection."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    importlib.import_module("healpy")  # The steps import it, and astropy with it, only when they need it.
    store = None
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        connection, _ = listener.accept()
        if store is None:  # The run was still being planned when this process started.
            store = thaw(plan_path)
            store.stamp(Job("summary"))  # Hashes every setting, so that no job has to.
            gc.freeze()
        if os.fork() == 0:
            try:
                listener.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                _run_job(connection, store, plan_path.stem)
            finally:
                os._exit(0)
        connection.close()


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])), Path(sys.argv[2]))
