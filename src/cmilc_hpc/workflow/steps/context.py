"""What a step is given: its job, the files and parameters that its rule named, its log and its communicator."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from pathlib import Path

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.io.logs import JobLog
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.maps import read_alm, read_map
from cmilc_hpc.io.records import Record, RecordWriter, writing
from cmilc_hpc.pipeline import Transforms, Weights, join_fields, make_scales
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra import footprints
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.spectra.footprints import Footprint


def parse_arguments(words: Sequence[str]) -> tuple[Job, dict[str, list[str]]]:
    """Read a job's command: RULE, then any number of --NAME, each with any number of values."""
    arguments: dict[str, list[str]] = {}
    for word in words[1:]:
        if word.startswith("--"):
            values = arguments[word[2:]] = []
        else:
            values.append(word)
    return Job.of(words[0], {name: values[0] for name, values in arguments.items() if values}), arguments


@dataclass(frozen=True)
class Step:
    """A job that is being run. With a list of fields, it sees the first, or the one that `field` names."""

    store: Store
    job: Job
    arguments: Mapping[str, Sequence[str]]
    log: JobLog
    comm: Communicator
    field: str = ""

    @property
    def dataset(self) -> Dataset:
        """Return the job's dataset."""
        dataset = self.store.dataset(self.job)
        return dataset.view(self.field) if self.field else dataset

    @cached_property
    def _others(self) -> list["Step"]:
        return [replace(self, field=field) for field in self.dataset.fields[1:]]

    @property
    def views(self) -> list["Step"]:
        """Return the step as each field sees it."""
        return [self, *self._others]

    def transforms(self) -> Transforms | None:
        """Return a new place for what E and B have in common, if both are cleaned."""
        return {} if {"E", "B"} <= set(self.dataset.fields) else None

    def joined(self, results: Iterable[Spectra]) -> Spectra:
        """Return a method's results in the `views` as one."""
        fields = zip(self.dataset.fields, results, self.views, strict=True)
        return join_fields({field: (one, view.masks) for field, one, view in fields}, self.dataset.halves)

    def path(self, name: str) -> Path:
        """Return the one file of an argument."""
        (path,) = self.arguments[name]
        return Path(path)

    def each(self, name: str) -> Iterator[Record]:
        """Open, in turn, those files of an argument that belong to this dataset. They must be current."""
        for path in map(Path, self.arguments[name]):
            if (job := self.store.job_of(path)).dataset == self.job.dataset:
                yield self.store.open(job, path).within(self.dataset.group)

    def read(self, name: str) -> Record:
        """Open the one file of an argument."""
        return next(self.each(name))

    def write(self) -> AbstractContextManager[RecordWriter]:
        """Write the job's own output."""
        return writing(self.path("out"), self.store.stamp(self.job), self.store.provenance(self.job))

    @cached_property
    def footprint(self) -> Footprint | None:
        """Return the dataset's footprint, or None if it sees the whole sky."""
        for record in self.each("footprint"):
            with record:
                return Footprint(record["hits"], record["coverage"])
        return None

    @property
    def hits(self) -> Array | None:
        """Return the footprint's hit map."""
        return self.footprint.hits if self.footprint else None

    @property
    def all_hits(self) -> dict[str, Array | None]:
        """Return that of each field."""
        return {view.dataset.analysis.field: view.hits for view in self.views}

    @cached_property
    def masks(self) -> Masks:
        """Return the dataset's estimators."""
        with self.read("mask") as record:
            return stored.read_masks(record, self.dataset)

    def scales(self, *, masked: bool = True) -> list[Scale]:
        """Return the dataset's scales. Unless they are to be `masked`, no method may ask for the mask."""
        tracers = {name: read_weight(source) for name, source in self.dataset.tracers.items()}
        return make_scales(self.dataset, self.footprint, self.masks.preview if masked else None, tracers)

    @cached_property
    def telescope(self) -> Telescope:
        """Return what observes a simulated dataset."""
        assert self.dataset.sky is not None
        return Telescope(self.dataset.sky, self.dataset.analysis, self.dataset.pixels, self.hits, self._own_hits)

    def _own_hits(self, channel: Channel) -> Array | None:
        """Return the hit map that a channel's noise follows."""
        dataset = self.dataset
        source = next((one for key, one in dataset.footprints.items() if dataset.channels[key] == channel), None)
        if dataset.shares_hits or source is None:
            return self.hits if source else None
        with self.read("footprint") as record:
            return record[f"own/{dataset.hit_maps.index(source)}"]

    @cached_property
    def weights(self) -> Weights | None:
        """Return the weights that the dataset takes from another, if it does."""
        if (lender := self.dataset.lender) is None:
            return None
        with replace(self, job=Job("weights", lender.folder)).read("weights") as record:
            return stored.read_weights(record, lender)


def for_each_field(work: Callable[[Step, RecordWriter], None]) -> Callable[[Step], None]:
    """Make a step of what writes one field's part of a job's output."""

    @wraps(work)
    def run(step: Step) -> None:
        with step.write() as record:
            for view in step.views:
                work(view, record.within(view.dataset.group))

    return run


def _unchanged(source: Source) -> MapFile:
    with suppress(OSError):
        if Source.of(source.file).fingerprint == source.fingerprint:
            return source.file
    raise CmilcError(f"{source.file.label} has changed since the run began. Run the same command again.")


def read_input(dataset: Dataset, key: str, component: str) -> Array:
    """Return one component of a channel in uK_CMB: its map, or its harmonic coefficients."""
    source, band = dataset.maps[key][component], dataset.channels[key].band
    if source.file.kind == "alm":
        return read_alm(_unchanged(source), band, dataset.analysis.lmax)
    return read_map(_unchanged(source), band, source.origin().precision(dataset.analysis))


def read_template(source: Source, analysis: Analysis) -> Array:
    """Return a lensing template as its file has it: coefficients, a map of B, or Q and U."""
    file = _unchanged(source)
    return read_alm(file, None, analysis.lmax) if file.kind == "alm" else read_map(file, None, analysis.real)


def read_weight(source: Source) -> tuple[Origin, Array]:
    """Return a mask, a hit map or a tracer."""
    return source.origin(), read_map(_unchanged(source), None, np.float32)[0]


def read_hit_maps(dataset: Dataset) -> Iterator[Array]:
    """Yield each of the footprints' hit maps, in the dataset's frame and at its resolution."""
    for source in dataset.hit_maps:
        origin, values = read_weight(source)
        yield footprints.hit_map(values, origin, dataset.analysis.frame, dataset.mask_nside)
