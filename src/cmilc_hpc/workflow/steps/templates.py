"""The `templates` rule: have PySM download its templates, on the machine that started the run."""

from importlib.metadata import version

from cmilc_hpc.sky.foregrounds.pysm import pysm_emission
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Build the sky once, which leaves its templates in PySM's cache for the compute nodes."""
    galaxy = step.dataset.galaxy
    assert galaxy is not None
    pysm_emission(galaxy.presets, step.dataset.nside, polarised=True)
    with step.write() as record:
        record.details["pysm3"] = version("pysm3")
