"""The stages of skies.smk: what is on the sky, and where it is observed."""

from collections.abc import Iterator

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.records import RecordWriter
from cmilc_hpc.pipeline.inputs import ScreenedMaps, foreground_level, shared_transforms
from cmilc_hpc.pipeline.masks import make_footprint
from cmilc_hpc.pipeline.simulated import draw_channels, foreground_names, observe_galaxy
from cmilc_hpc.results import stored
from cmilc_hpc.results.settings import of_maps, of_optics, of_source, of_transforms, unless_default
from cmilc_hpc.results.stamps import table
from cmilc_hpc.workflow.edges import PlannedJob, made_by
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.counts import Counter
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.stage import Settings, stage
from cmilc_hpc.workflow.steps.suites import prepare_shared
from cmilc_hpc.workflow.steps.user_files import channel_inputs, file_noise, read_hit_maps


def _galaxy_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    assert dataset.galaxy is not None
    settings, keys = dataset.galaxy.settings, sorted({*dataset.galaxy.used_keys} - {"foregrounds"})
    galaxy = {"model": settings.model, "origin": settings.origin} | {key: getattr(settings, key) for key in keys}
    return {"galaxy": galaxy, **dataset.pixels.parameters()}


@stage(
    "{dataset}/templates.h5",
    doing="fetching PySM's templates",
    wanted=lambda dataset: dataset.galaxy and dataset.galaxy.downloads,
    settings=_galaxy_settings,
    size=sizes.of_templates,
)
def templates(step: Step) -> None:
    """Leave the sky's templates in the cache for the compute nodes."""
    galaxy = step.dataset.galaxy
    assert galaxy is not None
    galaxy.fetch()
    with step.write() as record:
        record.details["origin"] = galaxy.origin()


def _noise_hits(planned: PlannedJob) -> list[str]:
    """Return the names of the hit maps that are stored one by one, for a simulation's noise to follow."""
    dataset = planned.dataset
    return [f"own/{number}" for number in range(len(dataset.hit_maps)) if dataset.sky and not dataset.shares_hits]


def _footprint_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    frame, files = dataset.analysis.frame, {key: of_source(hits) for key, hits in dataset.footprints.items()}
    return {
        "file": next(iter(files.values())) if dataset.shares_hits else files,
        "frame": frame,
        **dataset.pixels.parameters(),
        **unless_default(
            patches=[patch.pixels.parameters() | {"frame": patch.frame} for patch in dataset.patches],
            noise_hits=_noise_hits(planned),
            held_at=dataset.mask_nside != dataset.nside and dataset.mask_nside,
            # Version 0.1.0 let a footprint grow as it was rotated.
            trimmed=any(hits.file.frame not in (None, frame) for hits in dataset.hit_maps),
        ),
    }


def _stored_hit_maps(step: Step, record: RecordWriter) -> Iterator[Array]:
    """Yield the hit maps, and store those that a simulation's noise follows."""
    for number, hits in enumerate(read_hit_maps(step.dataset)):
        if names := _noise_hits(step):
            record[names[number]] = hits
        yield hits


@stage(
    "{dataset}/footprint.h5",
    doing="finding the footprint",
    wanted=lambda dataset: dataset.has_footprint,
    settings=_footprint_settings,
    holds=_noise_hits,
    size=sizes.Fitted(Counter.footprint),
    threaded_from_seconds=0,
)
def footprint(step: Step) -> None:
    """Store what the channels' hit maps have in common."""
    with step.write() as output:
        for field, record in step.each_field(output):
            common = make_footprint(field.dataset, _stored_hit_maps(field, record), field.dataset.patches)
            record["hits"], record["coverage"] = common.hits, common.coverage


def _foregrounds_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    files = {key: of_maps(dataset, key) for key in dataset.channels}
    return {
        **_galaxy_settings(planned),
        **of_transforms(dataset.analysis),
        "channels": {key: of_optics(channel) for key, channel in dataset.channels.items()},
        "files": {key: {name: maps[name] for name in maps.keys() & {"foregrounds"}} for key, maps in files.items()},
        "check_levels": dataset.check_levels,
        **unless_default(draws_errors=dataset.sky and dataset.sky.draws_errors),
    }


@stage(
    "{dataset}/foregrounds.h5",
    doing="simulating the Galaxy",
    wanted=lambda dataset: dataset.sky,
    settings=_foregrounds_settings,
    holds=lambda planned: [f"alm/{prefix}" for prefix in planned.dataset.held],
    size=sizes.of_foregrounds,
    threaded_from_seconds=0,
)
def foregrounds(step: Step) -> None:
    """Store each channel's foregrounds as it observes them, and the level from which a mask is made."""
    with step.write() as output:
        for field, record in step.each_field(output):
            dataset = field.dataset
            assert dataset.galaxy is not None
            inputs = [channel_inputs(dataset, key) for key in dataset.channels]
            given = ((origins["foregrounds"], read("foregrounds")) for origins, read in inputs)
            observed, screened = observe_galaxy(dataset, field.telescope, dataset.galaxy, given)
            for key, alm in observed.items():
                record[f"alm/{key}"] = alm
            stored.write_screened(record, screened, dataset.named(screened.warnings))


@stage(
    "{dataset}/shared.h5",
    doing="transforming the shared maps",
    wanted=lambda dataset: dataset.reads_suite,
    also=[made_by("transform")],
    size=sizes.Fitted(Counter.shared, like="transform"),
    threaded_from_seconds=0,
)
def shared(step: Step) -> None:
    """Store the maps that all of a suite's realisations share and, if they are the foregrounds, their level."""
    transforms = shared_transforms(step.fields)
    with step.write() as output:
        for field, record in step.each_field(output):
            dataset, galaxy = field.dataset, []
            for key, maps in prepare_shared(dataset, field.hits, transforms):
                stored.write_prepared(record, key, maps)
                galaxy += [maps["foregrounds"].seen] if dataset.level_rule == "shared" else []
            if galaxy:
                level = foreground_level(dataset, [channel.alm for channel in galaxy])
                holes = np.unique(np.concatenate([channel.holes for channel in galaxy]), axis=0)
                stored.write_screened(record, ScreenedMaps(level, holes, ()), ())


def _simulate_settings(planned: PlannedJob) -> Settings:
    dataset = planned.dataset
    sky, channel = dataset.sky, dataset.channels[planned.job.key]
    assert sky is not None
    files = {name: source for name, source in of_maps(dataset, planned.job.key).items() if name != "foregrounds"}
    return {
        "sky": {"r": sky.r, "seed": sky.seed, "lensing": sky.lensing, "splits": sky.splits},
        **unless_default(
            split_count=sky.split_count > 2 and sky.split_count,
            files=files,
            errors=sky.draws_errors and channel.errors,
            leakage=table(channel.leakage),
            split_weights=files and dataset.unequal_weights and dataset.split_weights,
        ),
        "channel": {
            "name": channel.name,
            "depth_p_uk_arcmin": channel.depth_p_uk_arcmin,
            "knee_ell": channel.knee_ell,
            "knee_slope": channel.knee_slope,
        },
        "theory": dataset.analysis.theory.digest,
    }


@stage(
    "{dataset}/{realisation}/simulated/{channel}.h5",
    doing="simulating the channels",
    wanted=lambda dataset: dataset.sky,
    settings=_simulate_settings,
    holds=lambda planned: [f"alm/{prefix}" for prefix in planned.dataset.held],
    size=sizes.Fitted(Counter.simulate),
    is_temporary=True,
    group="prepare",
)
def simulate(step: Step) -> None:
    """Simulate one channel."""
    key, realisation = step.job.key, step.job.realisation or 0
    with step.write() as output:
        for field, record in step.each_field(output):
            dataset = field.dataset
            with field.read("foregrounds") as galaxy:
                emission = {name: galaxy[f"alm/{name}"] for name in foreground_names(dataset, field.telescope, key)}
            noise = file_noise(dataset, field.hits)
            (components,) = draw_channels(dataset, field.telescope, emission, realisation, [key], noise)
            for component, alm in components.items():
                record[f"alm/{component}"] = alm
