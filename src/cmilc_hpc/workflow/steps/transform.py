"""The rule `transform`: one channel, from its maps to needlet coefficients at the common beam."""

from functools import partial

from cmilc_hpc import pipeline
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.inputs import read_input


def run(step: Step) -> None:
    """Write every component's needlet maps, in the scales that the channel is in."""
    dataset, key = step.dataset, step.job.key
    with step.write() as record:
        if dataset.sky is None:
            read = partial(read_input, dataset, key)
            components, sample = pipeline.prepare_channel(dataset, key, dataset.origins(key), read, step.hits)
            stored.write_sample(record, sample)
        else:
            with step.read("simulated") as simulated:
                components = pipeline.to_output_beam(dataset, key, simulated.group("alm"))
        for component, alm in components.items():
            for scale in map(int, step.arguments["scales"]):
                record[f"needlets/{component}/{scale}"] = dataset.analysis.needlets.coefficients(alm, scale)
