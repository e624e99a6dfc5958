"""The rule `screen`: compare a dataset's maps with each other, for the faults that no header shows."""

from cmilc_hpc import pipeline
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Stop on a fault. Otherwise store what the mask needs: the foregrounds' level and the filled pixels."""
    dataset, samples = step.dataset, []
    for needlets in step.each("needlets"):
        with needlets:
            samples.append(stored.read_sample(needlets))
    survey = pipeline.screen(dataset, list(map(dataset.origins, dataset.channels)), samples)
    step.log.write("warning", "\n".join(dataset.named(survey.warnings)))
    with step.write() as record:
        stored.write_survey(record, survey, dataset.named(survey.warnings))
