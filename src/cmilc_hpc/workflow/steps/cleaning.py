"""The steps of the rules in cleaning.smk, but for the ensembles'."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.checks.observing import observe_template
from cmilc_hpc.common import Array
from cmilc_hpc.pipeline import Spectrometer, Survey
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import save_map, write_spectra
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step, read_input, read_template, read_weight


def transform(step: Step) -> None:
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
        for name in dataset.needlet_names:
            for scale in map(int, step.arguments["scales"]):
                record[f"needlets/{name}/{scale}"] = pipeline.needlet_map(dataset, components, name, scale)


def screen(step: Step) -> None:
    """Stop on a fault. Otherwise store what the mask needs: the foregrounds' level and the filled pixels."""
    dataset, samples = step.dataset, []
    rejected: dict[int, str] = {}
    if dataset.is_suite:
        survey, rejected = suites.screen_first(dataset, suites.stored_shared(step), step.hits)
    else:
        for needlets in step.each("needlets"):
            with needlets:
                samples.append(stored.read_sample(needlets))
        survey = pipeline.screen(dataset, list(map(dataset.origins, dataset.channels)), samples, step.hits)
    step.log.write("warning", "\n".join(dataset.named(survey.warnings)))
    with step.write() as record:
        stored.write_survey(record, survey, dataset.named(survey.warnings))
        record.details["rejected"] = rejected


def _sky_of_the_mask(step: Step, own: Survey) -> Survey:
    """Return the level and the holes that a mask follows: a lender's, so that the two masks are alike."""
    dataset, source = step.dataset, step.dataset.lender or step.dataset
    with replace(step, job=Job("mask", source.folder)).read("level") as record:
        found = stored.read_survey(record)
    if dataset.reads_suite:  # One realisation's holes are not the others'.
        return replace(found, holes=found.holes[:0]) if source is dataset and source.level_rule == "screen" else found
    return replace(found, holes=np.unique(np.concatenate([found.holes, own.holes]), axis=0))


def mask(step: Step) -> None:
    """Make the mask and its estimators, and pass on the warnings so far."""
    dataset, source = step.dataset, step.dataset.lender or step.dataset
    with step.read("survey") as record:
        own = stored.read_survey(record)
    survey = _sky_of_the_mask(step, own)
    given = (UserMask(*read_weight(one), one.apodise_deg) for one in dataset.masks)
    sizes = [one.pixels.resolution for key in source.channels for one in source.origins(key).values()]
    mask, warnings = pipeline.choose_mask(
        dataset, survey, step.hits, given, max(sizes, default=dataset.pixels.resolution)
    )
    masks, leakage = pipeline.make_masks(dataset, mask, survey.level, step.hits, dataset.binning)
    with step.write() as record:
        stored.write_masks(record, masks, [*own.warnings, *dataset.named(warnings + leakage)], own.inspection.faults)


def lensing_template(step: Step) -> None:
    """Store the template's B modes."""
    dataset = step.dataset
    assert dataset.lensing_template is not None
    values = read_template(dataset.lensing_template, dataset.analysis)
    with step.write() as record:
        record["alm"] = observe_template(values, dataset.lensing_template.origin(), dataset.analysis, step.hits)


def trace(step: Step) -> None:
    """Store the foregrounds' tracers, from the channels' largest scales."""
    dataset = step.dataset
    with ExitStack() as stack:
        files = dict(zip(dataset.channels, map(stack.enter_context, step.each("needlets")), strict=True))

        def alm(key: str, component: str, lmax: int) -> Array:
            return dataset.analysis.needlets.harmonics(lambda scale: files[key][f"needlets/{component}/{scale}"], lmax)

        tracers = pipeline.trace(dataset, step.masks, dataset.binning, alm)
    with step.write() as record:
        stored.write_tracers(record, tracers)


def solve(step: Step) -> None:
    """Clean the scale with every method. Rank 0 writes each result as it is summed, and keeps none."""
    dataset, index = step.dataset, int(step.job.key)
    scale = step.scales(masked=dataset.needs_mask)[index]
    grid = scale.needlets.grid(index)
    # Ranks beyond one per pair of rings would have nothing to do.
    comm = step.comm.first((len(grid.theta) + 1) // 2)
    if comm is None:
        return
    with ExitStack() as stack:
        channels = [stack.enter_context(needlets) for needlets in step.each("needlets")]
        record = stack.enter_context(step.write()) if comm.rank == 0 else None

        def read(component: str, rings: slice) -> Array:
            maps = np.empty((len(channels), rings.stop - rings.start, grid.nphi), dataset.analysis.real)
            for row, channel in zip(maps, channels, strict=True):
                row[:] = channel.rows(f"needlets/{component}/{index}", rings)
            return maps

        for key, cleaned in pipeline.solve(
            dataset, scale, step.arguments["methods"], read, comm, step.weights[index] if step.weights else None
        ):
            if record is not None:
                step.log.write("failed", cleaned.error and f"{dataset.methods[key].name}: {cleaned.error}")
                stored.write_cleaned(record, key, cleaned, with_weights=dataset.keeps_weights)


def weights(step: Step) -> None:
    """Gather every method's weights from the scales."""
    with step.write() as record:
        for scale, solved in enumerate(step.each("scales")):
            with solved:
                for key in step.dataset.methods:
                    found = stored.read_cleaned(solved, key, skip=("alm/", "responses"))
                    stored.write_cleaned(record, f"{key}/{scale}", found, with_weights=True)
        record.details["channels"] = step.dataset.scale_channels


def recombine(step: Step) -> None:
    """Write the method's map, then its spectra."""
    parts = []
    for record in step.each("scales"):
        with record:
            parts.append(stored.read_cleaned(record, step.job.key))
    spectra = Spectrometer(step.dataset, step.masks.estimators).measure(parts)
    save_map(step.store, step.job, step.path("map"), spectra, step.hits)
    write_spectra(step.store, step.path("out"), {step.job: spectra})
