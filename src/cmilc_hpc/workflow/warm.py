"""A process that has imported the steps once, and forks for each job: python -m cmilc_hpc.workflow.warm FD.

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
from functools import cache
from pathlib import Path

import ducc0
import threadpoolctl

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.commands import job_environment
from cmilc_hpc.workflow.execute import execute, thaw
from cmilc_hpc.workflow.graph import Graph


def _end_with_client(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)


@cache
def _graph(plan: Path) -> Graph:
    graph = thaw(plan)
    graph.stamp(Job("summary"))  # Hashes every setting, so that no job has to.
    gc.freeze()
    return graph


def _use_threads(count: int) -> None:
    """Give a forked job's libraries their threads. The warm process starts none, as they would not survive a fork."""
    os.environ.update(job_environment(count))  # For those that are not loaded yet.
    threadpoolctl.threadpool_limits(count)
    ducc0.misc.resize_thread_pool(count)


def _fork_job(listener: socket.socket, connection: socket.socket) -> None:
    length, streams, _, _ = socket.recv_fds(connection, 8, 2)
    message = os.fsdecode(connection.recv(int.from_bytes(length), socket.MSG_WAITALL))
    folder, plan, threads, *words = message.split("\0")
    graph = _graph(Path(plan))
    if os.fork() == 0:
        try:
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            os.chdir(folder)
            for number, stream in enumerate(streams, 1):
                os.dup2(stream, number)
            threading.Thread(target=_end_with_client, args=[connection], daemon=True).start()
            if int(threads) > 1:
                _use_threads(int(threads))
            status = execute(graph, Path(plan), words, 1, time.time())
            sys.stdout.flush()
            sys.stderr.flush()
            connection.sendall(bytes([status]))
        finally:
            os._exit(0)
    for stream in streams:
        os.close(stream)


def serve(listener: socket.socket) -> None:
    """Fork a job for each connection."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    importlib.import_module("healpy")  # The steps import it, and astropy with it, only when they need it.
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        with listener.accept()[0] as connection, suppress(OSError, ValueError):  # A client may be killed at any time.
            _fork_job(listener, connection)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
