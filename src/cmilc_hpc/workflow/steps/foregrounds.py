"""The rule `foregrounds`: what each channel sees of the Galaxy, once for all of a dataset's realisations."""

from cmilc_hpc import pipeline
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.inputs import read_input


def run(step: Step) -> None:
    """Store each channel's foregrounds as it observes them, and the level from which a mask is made."""
    dataset = step.dataset
    assert dataset.galaxy is not None
    given = ((dataset.origins(key)["foregrounds"], read_input(dataset, key, "foregrounds")) for key in dataset.channels)
    foregrounds, survey = pipeline.observe_galaxy(dataset, step.telescope, dataset.galaxy, given)
    with step.write() as record:
        for key, alm in foregrounds.items():
            record[f"alm/{key}"] = alm
        stored.write_survey(record, survey, dataset.named(survey.warnings))
