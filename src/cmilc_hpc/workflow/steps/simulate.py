"""The rule `simulate`: one channel of one realisation, as harmonic coefficients."""

from cmilc_hpc.workflow.steps.context import Step


def run(step: Step) -> None:
    """Simulate one channel."""
    key, realisation, telescope = step.job.key, step.job.realisation or 0, step.telescope
    with step.read("foregrounds") as galaxy:
        foregrounds = galaxy[f"alm/{key}"]
    components = telescope.components(step.dataset.channels[key], realisation, telescope.cmb(realisation), foregrounds)
    with step.write() as record:
        for component, alm in components.items():
            record[f"alm/{component}"] = alm
