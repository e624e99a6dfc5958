"""The rule `recombine`: one method's scales, added up into a map and its bandpowers."""

from cmilc_hpc.pipeline import Spectrometer
from cmilc_hpc.results import stored
from cmilc_hpc.results.maps import save_map
from cmilc_hpc.results.spectra import write_spectra
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Write the method's map, then its spectra."""
    parts = []
    for record in step.each("scales"):
        with record:
            parts.append(stored.read_cleaned(record, step.job.key))
    spectra = Spectrometer(step.dataset, step.masks.estimators).measure(parts, with_alm=True)
    save_map(step.store, step.job, step.path("map"), spectra, step.hits)
    write_spectra(step.store, step.path("out"), {step.job: spectra})
