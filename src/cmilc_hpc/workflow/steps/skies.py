"""The steps of the rules in skies.smk."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array
from cmilc_hpc.io.records import RecordWriter
from cmilc_hpc.pipeline import Survey
from cmilc_hpc.results import stored
from cmilc_hpc.workflow.steps.context import Step, for_each_field, read_hit_maps, read_input
from cmilc_hpc.workflow.steps.realisations import file_noise
from cmilc_hpc.workflow.steps.suites import prepare_shared


def templates(step: Step) -> None:
    """Build the sky once, which leaves its templates in the cache for the compute nodes."""
    galaxy = step.dataset.galaxy
    assert galaxy is not None
    galaxy.emission(step.dataset.analysis.lmax, polarised=True)
    with step.write() as record:
        record.details["origin"] = galaxy.origin()


@for_each_field
def footprint(step: Step, record: RecordWriter) -> None:
    """Store what the channels' hit maps have in common. A simulation's noise needs each of them too."""
    dataset = step.dataset

    def kept() -> Iterator[Array]:
        for number, hits in enumerate(read_hit_maps(dataset)):
            if dataset.sky and not dataset.shares_hits:
                record[f"own/{number}"] = hits
            yield hits

    footprint = pipeline.make_footprint(dataset, kept(), dataset.patches)
    record["hits"], record["coverage"] = footprint.hits, footprint.coverage


@for_each_field
def foregrounds(step: Step, record: RecordWriter) -> None:
    """Store each channel's foregrounds as it observes them, and the level from which a mask is made."""
    dataset = step.dataset
    assert dataset.galaxy is not None
    given = ((dataset.origins(key)["foregrounds"], read_input(dataset, key, "foregrounds")) for key in dataset.channels)
    foregrounds, survey = pipeline.observe_galaxy(dataset, step.telescope, dataset.galaxy, given)
    for key, alm in foregrounds.items():
        record[f"alm/{key}"] = alm
    stored.write_survey(record, survey, dataset.named(survey.warnings))


def shared(step: Step) -> None:
    """Store the maps that all of a suite's realisations share and, if they are the foregrounds, their level."""
    transforms = step.transforms()
    with step.write() as whole:
        for view in step.views:
            dataset, record, foregrounds = view.dataset, whole.within(view.dataset.group), []
            for key, maps in prepare_shared(dataset, view.hits, transforms):
                stored.write_prepared(record, key, maps)
                foregrounds += [maps["foregrounds"].seen] if dataset.level_rule == "shared" else []
            if foregrounds:
                level = pipeline.foreground_level(dataset, [one.alm for one in foregrounds])
                holes = np.unique(np.concatenate([one.holes for one in foregrounds]), axis=0)
                stored.write_survey(record, Survey(level, holes, ()), ())


@for_each_field
def simulate(step: Step, record: RecordWriter) -> None:
    """Simulate one channel."""
    key, realisation, telescope = step.job.key, step.job.realisation or 0, step.telescope
    with step.read("foregrounds") as galaxy:
        foregrounds = galaxy[f"alm/{key}"]
    channel, noise = step.dataset.channels[key], file_noise(step.dataset, key, step.hits)
    components = telescope.components(channel, realisation, telescope.cmb(realisation), foregrounds, noise)
    for component, alm in components.items():
        record[f"alm/{component}"] = alm
