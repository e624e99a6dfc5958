"""The rule `ensemble_map`: one map of an ensemble, from the coefficients that its batch stored."""

from dataclasses import replace

from cmilc_hpc.io.records import Record
from cmilc_hpc.results.maps import save_map
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Write the map, under the stamp of its coefficients."""
    job = replace(step.job, rule="recombine")
    with Record(step.store.output(job)) as record:
        details = record.details[job.key]
        spectra = Spectra({} if details["error"] else record.group(job.key), error=details["error"])
    save_map(step.store, job, step.path("out"), spectra, step.hits, details["stamp"])
