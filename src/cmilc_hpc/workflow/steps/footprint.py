"""The rule `footprint`: the hit map on the dataset's pixels, and the weight that the covariances take from it."""

from cmilc_hpc import pipeline
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.inputs import read_weight


def run(step: Step) -> None:
    """Resample the footprint."""
    assert step.dataset.footprint is not None
    footprint = pipeline.make_footprint(step.dataset, *read_weight(step.dataset.footprint))
    with step.write() as record:
        record["hits"], record["coverage"] = footprint.hits, footprint.coverage
