"""How far a run has got, by the model of its jobs' sizes, and so how long it may still take."""

from collections import Counter
from collections.abc import Mapping
from statistics import fmean

from cmilc_hpc.io.logs import read_log
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.workflow.graph import Graph
from cmilc_hpc.workflow.stages import STAGES

# The first jobs pay for the imports, and say little of the rest.
LEAST_SHARE = 0.03
# The display gives up its estimate once the run has overrun it by this share, and by so many seconds more.
LEEWAY, LEEWAY_SECONDS = 0.1, 10


def in_words(seconds: float) -> str:
    """Return a duration, no more exactly than it can be known."""
    if seconds < 55:
        return f"{5 * (int(seconds) // 5 + 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Estimate:
    """Follows the jobs of the run named `run`. Snakemake says how many of each rule there are, but not which."""

    def __init__(self, graph: Graph, run: str, counts: Mapping[str, int]) -> None:
        self._graph, self._run, self._left = graph, run, Counter(counts)
        sizes = {job: graph.size(job) for job in graph.jobs if self._left[job.rule]}
        self._costs = {job: size.wall_seconds(1) - size.allowed_seconds for job, size in sizes.items()}
        self._running: dict[object, Job] = {}
        self._done = 0.0

    def start(self, key: object, job: Job) -> None:
        """Note that a job has started, or has been submitted."""
        self._running[key] = job

    def finish(self, key: object) -> None:
        """Note that it has ended."""
        if (job := self._running.pop(key, None)) is not None:
            self._left[job.rule] -= 1
            self._done += self._costs.pop(job, 0)

    def drop(self, key: object) -> None:
        """Note that it has failed. It may be tried again."""
        self._running.pop(key, None)

    @property
    def stage(self) -> str:
        """Return what the job that started last is doing."""
        rules = (job.rule for job in reversed(self._running.values()))
        return next((STAGES[rule].doing for rule in rules if rule in STAGES), "working")

    def _within_batches(self) -> float:
        """Return the work that running batches have done, by the realisations that their logs call done."""
        logs = ((job, read_log(self._graph.log(job))) for job in self._running.values() if job.rule == "ensemble")
        ours = ((job, log) for job, log in logs if log and log.run == self._run)
        return sum(self._costs.get(job, 0) * log.done / self._graph.size(job).parts for job, log in ours)

    def share(self) -> float:
        """Return the share of the work that is done."""
        costs = {rule: [cost for job, cost in self._costs.items() if job.rule == rule] for rule in self._left}
        left = sum(count * fmean(costs[rule]) for rule, count in self._left.items() if costs[rule] and count > 0)
        return min((self._done + self._within_batches()) / (self._done + left), 1) if self._done + left else 0.0


class Countdown:
    """The time left. The share that is done stands still while a job runs, so the pace is taken only when it moves."""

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
