"""The steps of the rules in skies.smk."""

from collections.abc import Iterator

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step, read_hit_maps, read_input


def templates(step: Step) -> None:
    """Build the sky once, which leaves its templates in the cache for the compute nodes."""
    galaxy = step.dataset.galaxy
    assert galaxy is not None
    galaxy.emission(step.dataset.analysis.lmax, polarised=True)
    with step.write() as record:
        record.details["origin"] = galaxy.origin()


def footprint(step: Step) -> None:
    """Store what the channels' hit maps have in common. A simulation's noise needs each of them too."""
    dataset = step.dataset
    with step.write() as record:

        def kept() -> Iterator[Array]:
            for number, hits in enumerate(read_hit_maps(dataset)):
                if dataset.sky and not dataset.shares_hits:
                    record[f"own/{number}"] = hits
                yield hits

        footprint = pipeline.make_footprint(dataset, kept(), dataset.patches)
        record["hits"], record["coverage"] = footprint.hits, footprint.coverage


def foregrounds(step: Step) -> None:
    """Store each channel's foregrounds as it observes them, and the level from which a mask is made."""
    dataset = step.dataset
    assert dataset.galaxy is not None
    given = ((dataset.origins(key)["foregrounds"], read_input(dataset, key, "foregrounds")) for key in dataset.channels)
    foregrounds, survey = pipeline.observe_galaxy(dataset, step.telescope, dataset.galaxy, given)
    with step.write() as record:
        for key, alm in foregrounds.items():
            record[f"alm/{key}"] = alm
        stored.write_survey(record, survey, dataset.named(survey.warnings))


def simulate(step: Step) -> None:
    """Simulate one channel."""
    key, realisation, telescope = step.job.key, step.job.realisation or 0, step.telescope
    with step.read("foregrounds") as galaxy:
        foregrounds = galaxy[f"alm/{key}"]
    components = telescope.components(step.dataset.channels[key], realisation, telescope.cmb(realisation), foregrounds)
    with step.write() as record:
        for component, alm in components.items():
            record[f"alm/{component}"] = alm
