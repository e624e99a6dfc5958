"""The results folder of a plan: where each job's output and log lie, and the stamp that the output must carry."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.io.records import Record, UnusableRecord
from cmilc_hpc.results import released
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.parameters import DatasetParameters, run_parameters
from cmilc_hpc.results.stamps import Sections

# The file of each rule that carries its stamp, as docs/outputs.md lays them out. The rules say how they are linked.
OUTPUTS = {
    "templates": "{dataset}/templates.h5",
    "footprint": "{dataset}/footprint.h5",
    "foregrounds": "{dataset}/foregrounds.h5",
    "simulate": "{dataset}/{realisation}/simulated/{channel}.h5",
    "transform": "{dataset}/{realisation}/needlets/{channel}.h5",
    "shared": "{dataset}/shared.h5",
    "screen": "{dataset}/screen.h5",
    "mask": "{dataset}/mask.h5",
    "lensing_template": "{dataset}/lensing_template.h5",
    "trace": "{dataset}/{realisation}/tracers.h5",
    "solve": "{dataset}/{realisation}/scales/{scale}.h5",
    "weights": "{dataset}/weights.h5",
    "recombine": "{dataset}/{realisation}/spectra/{method}.h5",
    "ensemble": "{dataset}/ensemble/batch_{batch}.h5",
    "ensemble_map": "{dataset}/{realisation}/maps/{method}.fits",
    "likelihood": "{dataset}/summary.csv",
    "summary": "summary.csv",
    "report": "report.html",
    "tune": "tuned.h5",
}
# Their files are needed only on the way to a method's result, and `outputs.keep_needlets: false` deletes them.
NEEDLET_RULES = ("simulate", "transform", "solve")


class Store:
    """Finds and opens the results of a plan."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._datasets = {folder: DatasetParameters(plan, dataset) for folder, dataset in plan.datasets.items()}
        self._whole_run = cache(lambda rule: run_parameters(plan, self._datasets.values(), rule))

    def dataset(self, job: Job) -> Dataset:
        """Return the job's dataset."""
        return self.plan.datasets[job.dataset]

    def batch(self, job: Job) -> range:
        """Return the realisations of an `ensemble` job."""
        return self.plan.batches(self.dataset(job))[int(job.key)]

    def output(self, job: Job) -> Path:
        """Return the file that carries the job's stamp."""
        return self.plan.outdir / job.fill(OUTPUTS[job.rule])

    def job_of(self, path: Path) -> Job:
        """Return the job that writes an HDF5 file, however the outdir is spelt."""
        for rule, pattern in OUTPUTS.items():
            found = re.search("/" + re.sub(r"{(\w+)}", r"(?P<\1>[^/]+)", pattern) + "$", f"/{path}")
            if found and found.groupdict().get("dataset") in self.plan.datasets:
                return Job.of(rule, found.groupdict())
        raise CmilcError(f"{path} is not an output of this run. Leave the inputs of the rules as they are.")

    def log(self, job: Job) -> Path:
        """Return the job's log."""
        wildcards = re.findall(r"{\w+}", OUTPUTS[job.rule]) or [job.rule]
        return self.plan.outdir / job.fill("/".join(["logs", job.rule, *wildcards]) + ".log")

    def map_path(self, job: Job) -> Path:
        """Return the FITS map of a method and realisation."""
        return self.output(replace(job, rule="ensemble_map"))

    def ensemble_path(self, folder: str, realisation: int) -> Path:
        """Return the file with all methods' spectra of a realisation that keeps no maps."""
        return self.plan.outdir / folder / "ensemble" / f"{realisation:04d}.h5"

    def saved_path(self, likelihood: str, job: Job) -> Path:
        """Return the file in which a likelihood saves its function for a method and realisation."""
        return self.plan.outdir / job.fill("{dataset}/" + likelihood + "/{realisation}/{method}.h5")

    def parameters(self, job: Job) -> Sections:
        """Return just what the job's result depends on."""
        return self._datasets[job.dataset].of(job.rule, job.key) if job.dataset else self._whole_run(job.rule)

    def stamp(self, job: Job) -> str:
        """Return the stamp that the job's output must carry. A suite's realisation adds its files' fingerprint."""
        stamp = self.parameters(job).stamp(job.realisation)
        own = job.realisation is not None and self.dataset(job).fingerprints.get(job.realisation)
        return f"{stamp}-{own}" if own else stamp

    def provenance(self, job: Job) -> dict[str, Any]:
        """Return the version, settings and inputs behind the job's output."""
        return self.parameters(job).provenance(job.realisation)

    def open(self, job: Job, path: Path | None = None) -> Record:
        """Open the HDF5 output of a job, which must be current."""
        record, stamp = Record(path or self.output(job)), self.stamp(job)
        if record.stamp != stamp and released.stamps_now(record.provenance).get("") != stamp:
            record.close()
            raise UnusableRecord(
                f"{record.path} was made with other settings. Run the same command again to remake it."
            )
        return record

    @cached_property
    def jobs(self) -> list[Job]:
        """Return the jobs whose outputs a complete folder holds, for `cmilc status` and the like."""
        return [
            *(job for one in self.plan.datasets.values() for job in self._jobs_of(one)),
            Job("summary"),
            Job("report"),
        ]

    def _jobs_of(self, dataset: Dataset) -> Iterator[Job]:
        once = {
            "templates": dataset.galaxy and dataset.galaxy.downloads,
            "footprint": dataset.has_footprint,
            "foregrounds": dataset.sky,
            "shared": dataset.reads_suite,
            "screen": not dataset.sky,
            "mask": True,
            "lensing_template": dataset.lensing_template and not dataset.is_suite,
        }
        yield from (Job(rule, dataset.folder) for rule, wanted in once.items() if wanted)
        keys: dict[str, Iterable[object]] = {
            "simulate": dataset.channels if dataset.sky else (),
            "transform": dataset.channels,
            "trace": [""] * dataset.is_traced,
            "solve": dataset.analysis.needlets.scales,
            "recombine": dataset.methods,
        }
        for realisation in () if self.plan.is_ensemble(dataset) else dataset.numbers:
            yield from (Job(rule, dataset.folder, realisation, str(key)) for rule in keys for key in keys[rule])
        yield from [Job("weights", dataset.folder)] * dataset.keeps_weights
        yield from (Job("ensemble", dataset.folder, None, str(n)) for n in range(len(self.plan.batches(dataset))))
        yield Job("likelihood", dataset.folder)
