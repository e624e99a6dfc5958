"""What a step is given: its job, the graph, its log and its comm."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.records import Record, RecordWriter, writing
from cmilc_hpc.results.jobs import Graph, Job


@dataclass(frozen=True)
class Step:
    """A job that is being run."""

    graph: Graph
    job: Job
    log: JobLog
    comm: Communicator

    @property
    def dataset(self) -> Dataset:
        """Return the job's dataset."""
        return self.graph.dataset(self.job)

    def read(self, rule: str, realisation: int | None = None, key: str = "") -> Record:
        """Open the output of another job of this dataset, which must be current."""
        job = Job(rule, self.job.dataset, realisation, key)
        return Record(self.graph.output(job), self.graph.stamp(job))

    def write(self) -> AbstractContextManager[RecordWriter]:
        """Write the job's own output."""
        return writing(self.graph.output(self.job), self.graph.stamp(self.job), self.graph.provenance(self.job))
