"""The rule `mask`: the spectra's mask and its MASTER matrices, once for all methods and realisations."""

from cmilc_hpc import pipeline
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.inputs import read_weight


def run(step: Step) -> None:
    """Make the mask and its estimators, and pass on the warnings so far."""
    dataset = step.dataset
    with step.read("survey") as sky:
        survey = stored.read_survey(sky)
    given = read_weight(dataset.mask) if dataset.mask else None
    sizes = [one.pixels.resolution for key in dataset.channels for one in dataset.origins(key).values()]
    mask, warnings = pipeline.choose_mask(dataset, survey, step.hits, given, max(sizes, default=0))
    masks, leakage = pipeline.make_masks(dataset, mask, survey.level, step.hits, dataset.binning)
    with step.write() as record:
        stored.write_masks(record, masks, [*survey.warnings, *dataset.named(warnings + leakage)])
