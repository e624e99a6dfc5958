"""The stages of preparing.smk: the channels' needlet maps, their checks, the mask and the templates."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.io.records import Record
from cmilc_hpc.pipeline import inputs
from cmilc_hpc.pipeline.cleaning import needlet_map
from cmilc_hpc.pipeline.inputs import ScreenedMaps
from cmilc_hpc.pipeline.masks import choose_mask, make_masks, with_pairs
from cmilc_hpc.pipeline.setup import POLARISATION
from cmilc_hpc.pipeline.simulated import to_output_beam
from cmilc_hpc.pipeline.sources import source_parts
from cmilc_hpc.results import provenance, stored
from cmilc_hpc.results.findings import Findings
from cmilc_hpc.results.settings import (
    of_errors,
    of_maps,
    of_optics,
    of_source,
    of_suite_files,
    of_transforms,
    unless_default,
)
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.spectra.bandpowers import Masks, within
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.spectra.stability import MORE_SKY
from cmilc_hpc.workflow.edges import PlannedJob, made_by
from cmilc_hpc.workflow.sizing import sizes
from cmilc_hpc.workflow.sizing.counts import Counter
from cmilc_hpc.workflow.steps import suites
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.stage import Settings, stage
from cmilc_hpc.workflow.steps.user_files import channel_inputs, read_lensing_templates, read_weight, temperatures_of


def _scales_of_channel(planned: PlannedJob) -> list[int]:
    scales, job = planned.dataset.analysis.needlets.scales, planned.job
    return [scale for scale in scales if job.key in planned.plan.channels_in(job.dataset, scale)]


def _transform_settings(planned: PlannedJob) -> Settings:
    dataset, key = planned.dataset, planned.job.key
    analysis, channel = dataset.analysis, dataset.channels[key]
    settings = {
        **of_optics(channel),
        "analysis": of_transforms(analysis) | {"peaks": analysis.needlets.peaks, "fwhm_arcmin": analysis.fwhm_arcmin},
        "scales": _scales_of_channel(planned),
        "files": None if dataset.sky else of_maps(dataset, key),
        **unless_default(lmin=analysis.needlets.lmin, windows=analysis.needlets.parameters()),
    }
    if dataset.sky:
        return settings
    errors = channel.map_gain, channel.map_angle_deg
    return settings | unless_default(
        cut_on_grid=dataset.has_footprint and any(map(dataset.is_off_grid, dataset.origins(key).values())),
        split_weights=dataset.unequal_weights and dataset.split_weights,
        split_count=key in dataset.missing_splits and len(dataset.split_weights),
        map_errors=errors != (1, 0) and errors,
    )


def _transform_holds(planned: PlannedJob) -> list[str]:
    needlets = [f"needlets/total/{scale}" for scale in _scales_of_channel(planned)]
    return needlets + [prefix for prefix in planned.dataset.held if prefix]


@stage(
    "{dataset}/{realisation}/needlets/{channel}.h5",
    doing="transforming the maps",
    settings=_transform_settings,
    holds=_transform_holds,
    size=sizes.Fitted(Counter.transform),
    is_temporary=True,
    group="prepare",
)
def transform(step: Step) -> None:
    """Write every component's needlet maps, in the scales that the channel is in, and any `POLARISATION`."""
    key, transforms = step.job.key, inputs.shared_transforms(step.fields)
    with step.write() as output:
        for field, record in step.each_field(output):
            dataset = field.dataset
            if dataset.sky:
                with field.read("simulated") as simulated:
                    components = to_output_beam(dataset, key, simulated.group("alm"))
            else:
                files = channel_inputs(dataset, key)
                components, sample = inputs.prepare_channel(dataset, key, files, field.hits, transforms=transforms)
                stored.write_sample(record, sample)
            for name, scale in itertools.product(dataset.needlet_names, _scales_of_channel(step)):
                record[f"needlets/{name}/{scale}"] = needlet_map(dataset, components, name, scale)
            for name, alm in within(components, POLARISATION).items():
                record[POLARISATION + name] = alm


@stage(
    "{dataset}/checksums.h5",
    doing="recording the inputs",
    wanted=lambda dataset: dataset.sky is None and not dataset.is_suite,
    settings=None,
    also=[made_by("transform")],
    size=sizes.of_checksums,
    is_temporary=True,
    group="prepare",
)
def checksums(step: Step) -> None:
    """Find the maps' checksums while a core is free, so that the summary need not wait for them."""
    paths = (file.path for field in step.fields.values() for each in field.dataset.sources for file in each.file.files)
    with step.write() as record:
        record.details["files"] = provenance.file_rows(step.plan, paths, readers=1)


def _screen_settings(planned: PlannedJob) -> Settings:
    dataset, theory = planned.dataset, planned.dataset.analysis.theory
    return {
        "check_levels": dataset.check_levels,
        **unless_default(theory=theory != Theory() and theory.digest, errors=of_errors(dataset)),
        **of_suite_files(dataset, dataset.screened),
    }


@stage(
    "{dataset}/screen.h5",
    doing="checking the maps",
    wanted=lambda dataset: dataset.sky is None,
    settings=_screen_settings,
    # `shared` has no settings of its own: it only keeps a part of what `transform` would give.
    ignores=lambda planned, section: section.rule == "shared",
    size=sizes.of_screen,
    group="prepare",
    threaded_from_seconds=4,
)
def screen(step: Step) -> None:
    """Stop on a fault. Otherwise store what the mask needs: the foregrounds' level and the filled pixels."""
    with step.write() as output:
        for field, record in step.each_field(output):
            dataset = field.dataset
            rejected: dict[int, str] = {}
            if dataset.is_suite:
                screened, rejected = suites.screen_first(dataset, suites.stored_shared(field), field.hits)
            else:
                with field.read_all("needlets") as channels:
                    samples = list(map(stored.read_sample, channels.values()))
                origins = list(map(dataset.origins, dataset.channels))
                screened = inputs.screen(dataset, origins, samples, field.hits, temperatures_of(dataset))
            step.log.write("warning", "\n".join(dataset.named(screened.warnings)))
            stored.write_screened(record, screened, dataset.named(screened.warnings))
            record.details["rejected"] = rejected


def _stored_alm(step: Step, channel: Record, component: str, lmax: int) -> Array:
    return step.dataset.analysis.needlets.harmonics(lambda scale: channel[f"needlets/{component}/{scale}"], lmax)


@stage(
    "{dataset}/without_sources.h5",
    doing="taking off the sources",
    wanted=lambda dataset: dataset.sky is None and not dataset.is_suite and dataset.fields[0] == "B",
    settings=None,
    size=sizes.of_without_sources,
    is_temporary=True,
    group="prepare",
    threaded_from_seconds=15,
)
def without_sources(step: Step) -> None:
    """If `screen` found sources, write each channel again without them. Otherwise the file is empty."""
    dataset = step.dataset
    with step.read("screened") as screened:
        sources = stored.read_sources(screened)
    with step.write() as output:
        if sources is None:
            return
        with step.read_all("needlets") as channels:
            for key, channel in channels.items():
                b_modes = partial(_stored_alm, step, channel, lmax=len(sources.points.weights) - 1)
                parts, record = dict(source_parts(dataset, sources.points, b_modes)), output.within(f"{key}/")
                scales = [scale for scale, keys in enumerate(dataset.scale_channels) if key in keys]
                for name, scale in itertools.product(dataset.needlet_names, scales):
                    array = f"needlets/{name}/{scale}"
                    record[array] = channel[array] - needlet_map(dataset, parts, name, scale)
                for name in parts.keys() - dataset.components:
                    record[name] = channel[name] - parts[name]


def _mask_settings(planned: PlannedJob) -> Settings:
    dataset, binning = planned.dataset, planned.dataset.binning
    files = list(map(of_source, dataset.masks))
    return {
        "file": files if len(files) > 1 else next(iter(files), None),
        "binning": {"lmin": binning.lmin, "lmax": binning.lmax, "delta_ell": binning.delta_ell},
        "fwhm_arcmin": dataset.analysis.fwhm_arcmin,
        "further_masks": list(dataset.further_masks),
        **unless_default(lmin=dataset.analysis.needlets.lmin, edges=binning.edges, fsky=dataset.fsky),
        "theory": dataset.analysis.theory.digest,
    }


def _mask_inputs(step: Step, screened: ScreenedMaps) -> ScreenedMaps:
    """Return the foreground brightness and the missing pixels from which the mask is made.

    A dataset with `weights_from` takes those of that dataset, so that both get the same mask, and adds the holes of its
    own `screened` maps. A suite has none of those, as one realisation's holes are not the others'.
    """
    dataset = step.dataset
    with step.read("level") as record:
        source = stored.read_screened(record)
    if not dataset.reads_suite:
        return replace(source, holes=np.unique(np.concatenate([source.holes, screened.holes]), axis=0))
    is_of_one_realisation = dataset.weights_from is None and dataset.level_rule == "screen"
    return replace(source, holes=source.holes[:0]) if is_of_one_realisation else source


def _masks_of(step: Step) -> tuple[Masks, list[str], Findings]:
    """Return one field's estimators, the warnings so far, and the checks' findings."""
    dataset = step.dataset
    with step.read("screened") as record:
        screened = stored.read_screened(record)
    sky = _mask_inputs(step, screened)
    given = (UserMask(*read_weight(source), source.apodise_deg) for source in dataset.masks)
    pixel_sizes = (source.file.pixels.resolution for source in (dataset.weights_from or dataset).sources)
    weight, warnings = choose_mask(dataset, sky, step.hits, given, max(pixel_sizes, default=dataset.pixels.resolution))
    masks, leakage = make_masks(dataset, weight, sky.level, step.hits, screened.sources)
    return masks, [*screened.warnings, *dataset.named(warnings + leakage)], Findings.of(screened)


@stage(
    "{dataset}/mask.h5",
    doing="making the mask",
    settings=_mask_settings,
    holds=lambda planned: [ROBUST, *[MORE_SKY] * planned.dataset.stability] if planned.dataset.robust else [],
    size=sizes.Fitted(Counter.mask),
    threaded_from_seconds=2,
)
def mask(step: Step) -> None:
    """Make the mask and its estimators, and pass on the warnings so far."""
    made = {name: _masks_of(field) for name, field in step.fields.items()}
    masks = with_pairs(step.plan.fields[step.job.dataset], {name: masks for name, (masks, _, _) in made.items()})
    with step.write() as output:
        for name, (_, warnings, findings) in made.items():
            stored.write_masks(output.within(step.fields[name].dataset.group), masks[name], warnings, findings)


def _lensing_template_settings(planned: PlannedJob) -> Settings:
    analysis = planned.dataset.analysis
    return {
        "file": of_source(planned.dataset.lensing_template),
        "analysis": of_transforms(analysis) | {"fwhm_arcmin": analysis.fwhm_arcmin},
    }


@stage(
    "{dataset}/lensing_template.h5",
    doing="transforming the template",
    wanted=lambda dataset: dataset.lensing_template and not dataset.is_suite,
    settings=_lensing_template_settings,
    size=sizes.Fitted(Counter.lensing_template, like="transform"),
)
def lensing_template(step: Step) -> None:
    """Store the template's B modes."""
    with step.write() as record:
        record["alm"] = read_lensing_templates(step.dataset, step.hits)["file"]


@stage(
    "{dataset}/{realisation}/tracers.h5",
    doing="tracing the foregrounds",
    wanted=lambda dataset: dataset.is_traced,
    size=sizes.Fitted(Counter.trace, like="transform"),
    group="finish",
)
def trace(step: Step) -> None:
    """Store the foregrounds' tracers, from the channels' largest scales."""
    with step.read_channels() as channels:
        tracers = step.driver.trace(lambda key, component, lmax: _stored_alm(step, channels[key], component, lmax))
    with step.write() as record:
        stored.write_tracers(record, tracers)
