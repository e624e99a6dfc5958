"""The steps of the rules in cleaning.smk, but for the ensembles'."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc import pipeline
from cmilc_hpc.checks.observing import observe_template
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.io.records import RecordWriter
from cmilc_hpc.pipeline import Spectrometer, Survey
from cmilc_hpc.results import stored
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import save_map, write_spectra
from cmilc_hpc.spectra.bandpowers import Masks
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step, for_each_field, read_input, read_template, read_weight


def transform(step: Step) -> None:
    """Write every component's needlet maps, in the scales that the channel is in."""
    key, transforms = step.job.key, step.transforms()
    with step.write() as whole:
        for view in step.views:
            dataset, record = view.dataset, whole.within(view.dataset.group)
            if dataset.sky is None:
                inputs = dataset.origins(key), partial(read_input, dataset, key), view.hits
                components, sample = pipeline.prepare_channel(dataset, key, *inputs, transforms=transforms)
                stored.write_sample(record, sample)
            else:
                with view.read("simulated") as simulated:
                    components = pipeline.to_output_beam(dataset, key, simulated.group("alm"))
            for name, scale in itertools.product(dataset.needlet_names, map(int, step.arguments["scales"])):
                record[f"needlets/{name}/{scale}"] = pipeline.needlet_map(dataset, components, name, scale)


@for_each_field
def screen(step: Step, record: RecordWriter) -> None:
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


def _masks_of(step: Step) -> tuple[Masks, list[str], Sequence[Fault]]:
    """Return one field's estimators, the warnings so far, and the faults of its inputs."""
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
    return masks, [*own.warnings, *dataset.named(warnings + leakage)], own.inspection.faults


def mask(step: Step) -> None:
    """Make the mask and its estimators, and pass on the warnings so far."""
    views, made = step.dataset.views, list(map(_masks_of, step.views))
    fields = {view.analysis.field: (view, masks) for view, (masks, _, _) in zip(views, made, strict=True)}
    pairs = pipeline.pair_estimators(fields, step.dataset.binning)
    with step.write() as record:
        for view, (masks, warnings, faults) in zip(views, made, strict=True):
            stored.write_masks(
                record.within(view.group), replace(masks, pairs={} if view.group else pairs), warnings, faults
            )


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


def _solve_field(step: Step, comm: Communicator, record: RecordWriter | None) -> None:
    dataset, index = step.dataset, int(step.job.key)
    scale, keys = step.scales(masked=dataset.needs_mask)[index], step.store.dataset(step.job).channels_in(index)
    nphi = scale.needlets.grid(index).nphi
    with ExitStack() as stack:
        files = dict(zip(keys, map(stack.enter_context, step.each("needlets")), strict=True))

        def read(component: str, rings: slice) -> Array:
            maps = np.empty((len(scale.channels), rings.stop - rings.start, nphi), dataset.analysis.real)
            for row, key in zip(maps, scale.channels, strict=True):
                row[:] = files[key].rows(f"needlets/{component}/{index}", rings)
            return maps

        for key, cleaned in pipeline.solve(
            dataset, scale, step.arguments["methods"], read, comm, step.weights[index] if step.weights else None
        ):
            if record is not None:
                step.log.write("failed", cleaned.error and f"{dataset.methods[key].name}: {cleaned.error}")
                stored.write_cleaned(record, key, cleaned, with_weights=dataset.keeps_weights)


def solve(step: Step) -> None:
    """Clean the scale with every method. Rank 0 writes each result as it is summed, and keeps none."""
    grid = step.dataset.analysis.needlets.grid(int(step.job.key))
    # Ranks beyond one per pair of rings would have nothing to do.
    if (comm := step.comm.first((len(grid.theta) + 1) // 2)) is None:
        return
    with step.write() if comm.rank == 0 else nullcontext() as record:
        for view in step.views:
            _solve_field(view, comm, record and record.within(view.dataset.group))


@for_each_field
def weights(step: Step, record: RecordWriter) -> None:
    """Gather every method's weights from the scales."""
    for scale, solved in enumerate(step.each("scales")):
        with solved:
            for key in step.dataset.methods:
                found = stored.read_cleaned(solved, key, skip=("alm/", "responses"))
                stored.write_cleaned(record, f"{key}/{scale}", found, with_weights=True)
    record.details["channels"] = step.dataset.scale_channels


def recombine(step: Step) -> None:
    """Write the method's map, then its spectra."""
    fields = []
    for view in step.views:
        parts = []
        for record in view.each("scales"):
            with record:
                parts.append(stored.read_cleaned(record, step.job.key))
        fields.append(Spectrometer(view.dataset, view.masks.estimators).measure(parts))
    spectra = step.joined(fields)
    save_map(step.store, step.job, step.path("map"), spectra, step.all_hits)
    write_spectra(step.store, step.path("out"), {step.job: spectra})
