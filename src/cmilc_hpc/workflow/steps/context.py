"""What a step is given: its job, the graph, its log and its comm."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.records import Record, RecordWriter, writing
from cmilc_hpc.pipeline import Simulation
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.sky.telescope import Telescope
from cmilc_hpc.spectra.bandpowers import Masks
from cmilc_hpc.spectra.masks import Footprint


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

    @cached_property
    def footprint(self) -> Footprint | None:
        """Return the dataset's footprint, or None if it sees the whole sky."""
        if self.dataset.footprint is None:
            return None
        with self.read("footprint") as record:
            return Footprint(record["hits"], record["coverage"])

    @property
    def hits(self) -> Array | None:
        """Return the footprint's hit map."""
        return self.footprint.hits if self.footprint else None

    @cached_property
    def masks(self) -> Masks:
        """Return the dataset's estimators."""
        with self.read("mask") as record:
            return stored.read_masks(record, self.dataset)

    @cached_property
    def telescope(self) -> Telescope:
        """Return what observes a simulated dataset."""
        assert self.dataset.sky is not None
        return Telescope(self.dataset.sky, self.dataset.analysis, self.dataset.pixels, self.hits)

    def simulation(self) -> Simulation:
        """Return the maker of a simulated dataset's realisations."""
        with self.read("foregrounds") as record:
            return Simulation(self.dataset, self.telescope, record.group("alm"))

    def named(self, warnings: Iterable[str]) -> list[str]:
        """Return warnings as they are stored, under the dataset's name."""
        return [f"dataset {self.dataset.name}: {warning}" for warning in warnings]

    def write(self) -> AbstractContextManager[RecordWriter]:
        """Write the job's own output."""
        return writing(self.graph.output(self.job), self.graph.stamp(self.job), self.graph.provenance(self.job))
