"""One live line in a terminal, or a line now and then without one, in the place of Snakemake's own."""

import atexit
import logging
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from snakemake_interface_logger_plugins.common import LogEvent

from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.progress.estimate import Countdown, Estimate

TICK_SECONDS = 1.0
# Without a terminal, the wait for the next line starts at the first and doubles up to the second.
LINE_SECONDS = (10.0, 600.0)
# A failed job says why itself, and is listed at the end. These are Snakemake's words for the same.
_SAID_ALREADY = (
    *("RuleException", "Removing output files of failed job", "Exiting because a job execution failed"),
    *("WorkflowError:\nAt least one job did not complete", "At least one job did not complete", "Error in "),
)


def complaints(record: Any) -> Iterator[str]:
    """Yield the lines of a warning or an error of Snakemake's own, such as a submission that Slurm refused."""
    text = getattr(record, "rule_msg", None) if record.levelno >= logging.ERROR else None
    text = (text or record.getMessage()).strip()
    if record.levelno >= logging.WARNING and not text.startswith(_SAID_ALREADY):
        kind = "error" if record.levelno >= logging.ERROR else "warning"
        yield from (f"{kind}: {line}" for line in text.splitlines() if line.strip())


class Display:
    """Takes Snakemake's events in the logger's thread, and draws in a thread of its own until it is closed."""

    def __init__(self) -> None:
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._run: tuple[Graph, str, int] | None = None
        self._estimate: Estimate | None = None
        self._said: set[str] = set()
        self._thread: threading.Thread | None = None

    def follow(self, graph: Graph, run: str, cores: int = 1) -> None:
        """Say which run the events will be of, and how many cores its jobs share."""
        self._run = graph, run, cores

    def take(self, record: Any) -> None:
        """Take in one event."""
        if (text := "\n".join(complaints(record))) and text not in self._said:
            self._said.add(text)
            print(text, file=sys.stderr, flush=True)
        with self._lock:
            event, estimate = getattr(record, "event", None), self._estimate
            if event == LogEvent.RUN_INFO and self._run and not estimate and not self._closed.is_set():
                graph, run, cores = self._run
                self._estimate = Estimate(graph, run, record.stats, cores)
                live = Console(stderr=True).is_interactive
                self._thread = threading.Thread(target=self._draw if live else self._print, daemon=True)
                self._thread.start()
                atexit.register(self.close)  # After Ctrl-C too, the cursor must come back.
            elif estimate and event == LogEvent.JOB_INFO:
                estimate.start(record.jobid, Job.of(record.rule_name, dict(record.wildcards)))
            elif estimate and event == LogEvent.JOB_FINISHED:
                estimate.finish(record.job_id)
            elif estimate and event == LogEvent.JOB_ERROR:
                estimate.drop(record.jobid)

    def _states(self, wait: float, longest: float) -> Iterator[tuple[str, float, str]]:
        """Yield the stage, the share that is done and the time left, at waits that double, until the end."""
        started, countdown = time.monotonic(), Countdown()
        while not self._closed.wait(wait):
            with self._lock:
                assert self._estimate is not None
                stage, share = self._estimate.stage, self._estimate.share()
            yield stage, share, countdown.words(share, time.monotonic() - started)
            wait = min(2 * wait, longest)

    def _draw(self) -> None:
        columns = SpinnerColumn(), TextColumn("{task.description:28}"), BarColumn(16), TaskProgressColumn()
        columns_after = TimeElapsedColumn(), TextColumn("{task.fields[left]}")
        console = Console(stderr=True, soft_wrap=True)
        with Progress(
            *columns, *columns_after, console=console, transient=True, refresh_per_second=4, redirect_stdout=False
        ) as progress:
            task = progress.add_task("starting", total=1, left="")
            for stage, share, left in self._states(TICK_SECONDS / 4, TICK_SECONDS):
                progress.update(task, description=stage, completed=min(share, 0.99), left=left)

    def _print(self) -> None:
        for stage, share, left in self._states(*LINE_SECONDS):
            print(f"progress: {share:.0%}, {stage}{f', {left}' * bool(left)}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Take the display away, so that the results can be printed."""
        with self._lock:
            self._closed.set()
        if self._thread:
            self._thread.join()


DISPLAY = Display()
