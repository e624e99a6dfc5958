"""Sharing tasks among processes. matplotlib's work is Python's, so threads would not help."""

import gc
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")

# Each holds a figure and a dataset's pictures. This many fit into the memory that the report asks for.
MOST_PROCESSES = 4
# A worker's tasks. It inherits them by the fork, as they cannot be pickled.
_tasks: list[Callable[[], Any]] = []


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start(tasks: Sequence[Callable[[], Any]]) -> None:
    _tasks.extend(tasks)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _run(index: int) -> Any:
    return _tasks[index]()


def run_all(tasks: Sequence[Callable[[], Result]], processes: int) -> list[Result]:
    """Return each task's result, in order. Only on Linux do the system's libraries survive a fork."""
    gc.freeze()  # Collecting a figure then neither searches the older objects nor copies their pages.
    try:
        if processes == 1 or sys.platform != "linux":
            return [task() for task in tasks]
        context = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(min(processes, MOST_PROCESSES), context, _start, (tasks,)) as pool:
            return list(pool.map(_run, range(len(tasks))))
    except BrokenProcessPool:
        raise MemoryError from None  # What kills one process and spares the rest is the kernel, when memory runs out.
    finally:
        gc.unfreeze()
