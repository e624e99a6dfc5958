"""The rule `likelihood`: a dataset's table of r, with its bandpowers and the files of its likelihoods."""

from cmilc_hpc.results.tables import write_tables
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Fit every realisation. Its spectra are looked up by their stamps, as an ensemble's are in its checkpoints."""
    write_tables(step.store, step.job)
