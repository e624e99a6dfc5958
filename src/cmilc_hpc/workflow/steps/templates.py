"""The rule `templates`: have a model download its templates, on the machine that started the run."""

from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Build the sky once, which leaves its templates in the cache for the compute nodes."""
    galaxy = step.dataset.galaxy
    assert galaxy is not None
    galaxy.emission(step.dataset.analysis.lmax, polarised=True)
    with step.write() as record:
        record.details["origin"] = galaxy.origin()
