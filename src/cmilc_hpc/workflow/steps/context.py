"""What a step is given: its job, the inputs that its rule names, its log and its communicator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.records import Record, RecordWriter
from cmilc_hpc.pipeline.cleaning import Weights, make_scales
from cmilc_hpc.pipeline.driver import Driver
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra.bandpowers import Masks
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.workflow.edges import PlannedJob
from cmilc_hpc.workflow.steps.user_files import read_weight


@dataclass(frozen=True, kw_only=True)
class Step(PlannedJob):
    """A job that is being run, as one of its fields sees it. It is a `Field` of the pipeline's driver.

    `footprint`, `masks` and `weights` are read from the rule's inputs `footprint`, `mask` and `weights`.
    A step that shares out its own work may keep so many `cores` busy.
    """

    store: Store
    log: JobLog
    comm: Communicator
    cores: int = 1

    @cached_property
    def fields(self) -> dict[str, "Step"]:
        """Return the step as each field sees it, from the main one on."""
        main, *others = self.dataset.fields
        return {main: self, **{field: replace(self, field=field) for field in others}}

    @cached_property
    def driver(self) -> Driver:
        """Return the pipeline of the job's dataset."""
        return Driver(self.fields)

    # The files.

    def inputs(self, name: str) -> list[Job]:
        """Return the jobs that made one of the rule's inputs."""
        return self.store.inputs(self.job, name)

    def open(self, job: Job) -> Record:
        """Open this field's part of a job's output, which must be current."""
        return self.store.open(job).within(self.dataset.group)

    def read(self, name: str) -> Record:
        """Open the one file of an input."""
        (job,) = self.inputs(name)
        return self.open(job)

    @contextmanager
    def read_all(self, name: str) -> Iterator[dict[str, Record]]:
        """Open the files of an input, by their channel, scale or method."""
        with ExitStack() as stack:
            yield {job.key: stack.enter_context(self.open(job)) for job in self.inputs(name)}

    @contextmanager
    def read_channels(self) -> Iterator[dict[str, Record]]:
        """Open each channel's part of the input `without_sources` if it has one, or else its file of `needlets`."""
        with ExitStack() as stack:
            channels = stack.enter_context(self.read_all("needlets"))
            for job in self.inputs("without_sources") if self.dataset.analysis.field == "B" else ():
                record = stack.enter_context(self.open(job))
                channels |= {key: record.within(f"{key}/") for key in channels if key in record}
            yield channels

    def write(self) -> AbstractContextManager[RecordWriter]:
        """Write the job's own output."""
        return self.store.write(self.job)

    def each_field(self, record: RecordWriter) -> Iterator[tuple["Step", RecordWriter]]:
        """Yield the step as each field sees it, with that field's part of the output."""
        return ((field, record.within(field.dataset.group)) for field in self.fields.values())

    # What most steps need of them.

    @property
    def setup(self) -> Dataset:
        """Return the job's dataset, under the driver's name for it."""
        return self.dataset

    @cached_property
    def footprint(self) -> Footprint | None:
        """Return the dataset's footprint, or None if it sees the whole sky."""
        if not self.dataset.has_footprint:
            return None
        with self.read("footprint") as record:
            return Footprint(record["hits"], record["coverage"])

    @property
    def hits(self) -> Array | None:
        """Return the footprint's hit map."""
        return self.footprint.hits if self.footprint else None

    @property
    def hits_by_field(self) -> dict[str, Array | None]:
        """Return that of each field."""
        return {name: field.hits for name, field in self.fields.items()}

    @cached_property
    def masks(self) -> Masks:
        """Return the dataset's estimators."""
        with self.read("mask") as record:
            return stored.read_masks(record, self.dataset)

    @cached_property
    def scales(self) -> list[Scale]:
        """Return the dataset's scales. They know of the mask only if that is an input of the job."""
        tracers = {name: read_weight(source) for name, source in self.dataset.tracers.items()}
        return make_scales(self.dataset, self.footprint, self.masks.preview if self.inputs("mask") else None, tracers)

    @cached_property
    def weights(self) -> Weights | None:
        """Return the weights that the dataset takes from another, if it does."""
        if self.dataset.weights_from is None:
            return None
        with self.read("weights") as record:
            return stored.read_weights(record, self.dataset.weights_from)

    @cached_property
    def telescope(self) -> Telescope:
        """Return what observes a simulated dataset."""
        dataset = self.dataset
        assert dataset.sky is not None
        return Telescope(dataset.sky, dataset.analysis, dataset.pixels, self.hits, self._noise_hits, dataset.matrices)

    def _noise_hits(self, channel: Channel) -> Array | None:
        """Return the hit map that a channel's noise follows."""
        dataset = self.dataset
        source = next((hits for key, hits in dataset.footprints.items() if dataset.channels[key] == channel), None)
        if dataset.shares_hits or source is None:
            return self.hits if source else None
        with self.read("footprint") as record:
            return record[f"own/{dataset.hit_maps.index(source)}"]
