"""How far a run has got, by the model of its jobs' sizes, and so how long it may still take."""

import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from statistics import fmean

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.stages import STAGES

# The first jobs pay for the imports, and say little of the rest.
LEAST_SHARE = 0.03
# The display gives up its estimate once the run has overrun it by this share, and by so many seconds more.
LEEWAY, LEEWAY_SECONDS = 0.1, 10
# A job that overruns its time is taken to be this far, until it ends.
MOST_UNFINISHED = 0.95
# The model's own pace counts as much as this many seconds of finished jobs, so the first ones do not set it alone.
MODEL_SECONDS = 5.0


def in_words(seconds: float) -> str:
    """Return a duration, no more exactly than it can be known."""
    if seconds < 55:
        return f"{5 * (int(seconds) // 5 + 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Estimate:
    """Follows the jobs of the run named `run`. Snakemake says how many of each rule there are, but not which.

    A job counts for the time that it adds to the run. So that of a rule's jobs is divided among the `cores` that they
    can use together, and the report's is not.
    """

    def __init__(self, graph: Graph, run: str, counts: Mapping[str, int], cores: int = 1) -> None:
        self._graph, self._run, self._left = graph, run, Counter(counts)
        sizes = {job: graph.size(job) for job in graph.jobs if self._left[job.rule]}
        self._seconds = {job: size.wall_seconds(1) - size.allowed_seconds for job, size in sizes.items()}
        self._parts = {job: size.parts or 1 for job, size in sizes.items()}
        self._costs = {
            job: seconds / (cores if STAGES[job.rule].uses_mpi else min(cores, counts[job.rule]))
            for job, seconds in self._seconds.items()
        }
        self._running: dict[object, Job] = {}
        self._done = self._shown = 0.0
        self._taken = self._expected = MODEL_SECONDS

    def start(self, key: object, job: Job) -> None:
        """Note that a job has started, or has been submitted."""
        self._running[key] = job

    def finish(self, key: object) -> None:
        """Note that it has ended."""
        if (job := self._running.pop(key, None)) is not None:
            self._left[job.rule] -= 1
            self._done += self._costs.pop(job, 0)
            if self._seconds.get(job) and (log := read_log(self._graph.log(job))) and log.seconds:
                self._taken += log.seconds * log.ranks
                self._expected += self._seconds[job]

    def drop(self, key: object) -> None:
        """Note that it has failed. It may be tried again."""
        self._running.pop(key, None)

    @property
    def stage(self) -> str:
        """Return what the job that started last is doing."""
        rules = (job.rule for job in reversed(self._running.values()))
        return next((STAGES[rule].doing for rule in rules if rule in STAGES), "working")

    def _within(self, job: Job) -> float:
        """Return how far a job is, by the parts that its log calls done and the time since the log's last line."""
        with suppress(OSError, ZeroDivisionError):
            if (log := read_log(path := self._graph.log(job))) and log.run == self._run:  # Else it is in the queue.
                part_seconds = self._seconds[job] / self._parts[job] * self._taken / self._expected
                of_next_part = min(max(time.time() - path.stat().st_mtime, 0) / part_seconds, MOST_UNFINISHED)
                return min((log.done + of_next_part) / self._parts[job], 1)
        return 0.0

    def share(self) -> float:
        """Return the share of the run that is done. It never falls."""
        costs = {rule: [cost for job, cost in self._costs.items() if job.rule == rule] for rule in self._left}
        left = sum(count * fmean(costs[rule]) for rule, count in self._left.items() if costs[rule] and count > 0)
        begun = sum(self._costs[job] * self._within(job) for job in self._running.values() if job in self._costs)
        if self._done + left:
            self._shown = max(self._shown, min((self._done + begun) / (self._done + left), 1))
        return self._shown


class Countdown:
    """The time left. The share that is done stands still while a job overruns, so the pace is taken when it moves."""

    def __init__(self) -> None:
        self._share = self._end = 0.0

    def words(self, share: float, elapsed: float) -> str:
        """Return how long the rest will take, `elapsed` seconds into the run, or "" while that is unknown."""
        if share < LEAST_SHARE:
            return ""
        if share != self._share:
            self._share, self._end = share, elapsed / share
        if elapsed > (1 + LEEWAY) * self._end + LEEWAY_SECONDS:
            return "slower than expected"
        return f"about {in_words(max(self._end - elapsed, 0))} left"
