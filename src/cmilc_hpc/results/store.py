"""The results folder of a plan: it opens and writes each job's output, under the stamp that the output must carry."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.io.records import Record, RecordWriter, UnusableRecord, writing
from cmilc_hpc.io.tables import read_manifest
from cmilc_hpc.results import released
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.stamps import Parameters, stamp_of


class Store(ABC):
    """Finds and opens the results of a plan. The workflow's `Graph` says where each lies, and what it depends on."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def output(self, job: Job) -> Path:
        """Return the file that carries the job's stamp."""

    @abstractmethod
    def log(self, job: Job) -> Path:
        """Return the job's log."""

    @abstractmethod
    def inputs(self, job: Job, name: str) -> list[Job]:
        """Return the jobs that make one of the inputs that the job's rule names."""

    @property
    @abstractmethod
    def jobs(self) -> list[Job]:
        """Return the jobs whose outputs a complete folder holds, in the order of their stages."""

    @abstractmethod
    def parameters(self, job: Job) -> Parameters:
        """Return just what the job's result depends on."""

    def dataset(self, job: Job) -> Dataset:
        """Return the main field of the job's dataset."""
        return self.plan.datasets[job.dataset]

    def map_path(self, job: Job) -> Path:
        """Return the FITS map of a method and realisation."""
        return self.output(replace(job, rule="ensemble_map"))

    def ensemble_path(self, folder: str, realisation: int) -> Path:
        """Return the file with all methods' spectra of a realisation that keeps no maps."""
        return self.plan.outdir / folder / "ensemble" / f"{realisation:04d}.h5"

    def saved_path(self, likelihood: str, job: Job) -> Path:
        """Return the file in which a likelihood saves its function for a method and realisation."""
        return self.plan.outdir / job.fill("{dataset}/" + likelihood + "/{realisation}/{method}.h5")

    def _stamp(self, job: Job, digest: str) -> str:
        fingerprint = None if job.realisation is None else self.dataset(job).fingerprints.get(job.realisation)
        return stamp_of(digest, job.realisation, fingerprint)

    def stamp(self, job: Job) -> str:
        """Return the stamp that the job's output must carry."""
        return self._stamp(job, self.parameters(job).digest)

    def provenance(self, job: Job) -> dict[str, Any]:
        """Return the version, settings and inputs behind the job's output."""
        return self.parameters(job).provenance(job.realisation)

    def accepts(self, job: Job, record: Record, method: str = "") -> bool:
        """Say whether a file, or one method in it, has the job's stamp: today's, or that of an earlier release."""
        stamp = record.details[method]["stamp"] if method else record.stamp
        if stamp == self.stamp(job):
            return True
        as_released = self._stamp(job, self.parameters(job).released_digest)
        return stamp == as_released or released.translated_stamp(record.provenance, method) == as_released

    def open(self, job: Job) -> Record:
        """Open the HDF5 output of a job, which must be current."""
        record = Record(self.output(job))
        if not self.accepts(job, record):
            record.close()
            raise UnusableRecord(
                f"{record.path} was made with other settings. Run the same command again to remake it."
            )
        return record

    def write(self, job: Job) -> AbstractContextManager[RecordWriter]:
        """Write the HDF5 output of a job."""
        return writing(self.output(job), self.stamp(job), self.provenance(job))

    def has_stamp(self, job: Job) -> bool:
        """Say whether a job's output is there, and was made from today's settings and inputs."""
        output = self.output(job)
        if output.suffix != ".h5":
            return read_manifest(output).get("stamp") == self.stamp(job)
        try:
            self.open(job).close()
        except UnusableRecord:
            return False
        return True
