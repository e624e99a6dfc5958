"""From one dataset of the config, and its files' headers, to its part of the plan."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config import suites
from cmilc_hpc.config.entries import expand_home
from cmilc_hpc.config.inputs import Inputs, find_inputs
from cmilc_hpc.config.map_files import WHOLE
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size, choose_binning
from cmilc_hpc.config.names import file_names
from cmilc_hpc.config.patterns import Table
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.robust import depth_notes, with_tests
from cmilc_hpc.config.schema import Config, DatasetConfig, SkyConfig
from cmilc_hpc.config.setup import choose_setup
from cmilc_hpc.config.sources import find_masks, find_tracers
from cmilc_hpc.io.frequency_tables import LFI_AS_RADIANCE
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.pipeline.filters import check_matrix, filter_faults
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.base import ForegroundModel, Galaxy
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.sky.splits import DIFFERENCES, missing_splits
from cmilc_hpc.sphere.healpix import Healpix


def read_channels(instrument: str, depth_scale: float = 1.0) -> dict[str, Channel]:
    """Return an instrument's channels in the table's order, by the names of their files."""
    table = read_instrument(expand_home(instrument))
    if len(table) < 2:
        raise CmilcError(f"{instrument}: an ILC needs at least two channels. Add rows to the table.")
    scaled = (
        replace(channel, depth_p_uk_arcmin=(depth := channel.depth_p_uk_arcmin) and depth * depth_scale)
        for channel in table
    )
    return dict(zip(file_names(channel.name for channel in table), scaled, strict=True))


def split_weights_of(given: DatasetConfig) -> tuple[float, ...]:
    """Return each split's share of their mean."""
    section = given.maps or given.sky
    assert section is not None
    count = len(section.noise_splits or (given.maps and given.maps.splits) or ())
    if given.sky and given.sky.splits and not count:
        if given.sky.noise:
            raise CmilcError("with sky.noise, the splits' noise must come from files too. Add sky.noise_splits.")
        count = (len(given.split_weights or ()) or 2) if given.sky.splits is True else given.sky.splits
    weights = given.split_weights or [1.0] * count
    if len(weights) != count:
        raise CmilcError(
            f"split_weights has {len(weights)} values for {count} splits. Give one for each, or remove it."
        )
    return tuple(weight / math.fsum(weights) for weight in weights)


def components_of(given: DatasetConfig, splits: int) -> tuple[str, ...]:
    """Return the components that are cleaned."""
    differences = DIFFERENCES[: max(splits - 1, 0)]
    if given.maps is None:
        return (*WHOLE, *differences)
    maps = given.maps
    held = {
        "foregrounds": maps.foregrounds,
        "noise": maps.noise or maps.noise_splits,
        "split_mean": maps.splits and maps.total,
    }
    return ("total", *(name for name, files in held.items() if files), *differences)


def _check_depths(channels: Collection[Channel]) -> None:
    """Stop unless the channels' noise can be simulated."""
    if missing := [channel.name for channel in channels if channel.depth_p_uk_arcmin is None]:
        raise CmilcError(f"a simulation needs depth_p_uk_arcmin. Add it for channels {', '.join(missing)}.")
    if not any(channel.depth_p_uk_arcmin for channel in channels):
        raise CmilcError(
            "every depth_p_uk_arcmin is 0, and the covariance of a noise-free sky is singular. Give the channels "
            "some noise, however little."
        )


def _choose_galaxy(sky: SkyConfig) -> ForegroundModel:
    """Return the foregrounds to simulate."""
    model = FOREGROUND_MODELS[sky.model]
    others = {key for other in FOREGROUND_MODELS.values() for key in other.keys} - set(model.keys)
    if foreign := sky.model_fields_set & others:
        keys = ", ".join(f"sky.{key}" for key in sorted(foreign))
        raise CmilcError(f"the model '{sky.model}' has no use for {keys}. Remove that, or change the model.")
    if "foregrounds" in model.keys and sky.foregrounds is None:
        raise CmilcError(f"the sky model '{sky.model}' needs sky.foregrounds. Add a pattern or a list of files.")
    given = sky.model_dump(include=set(model.keys) - {"foregrounds"})
    settings: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in given.items()}
    galaxy = Galaxy(sky.model, **settings)
    return model(replace(galaxy, origin=model(galaxy, sky.nside).origin()), sky.nside)


def _plan_sky(
    given: DatasetConfig, table: Table, splits: int, problems: Problems
) -> tuple[Sky, ForegroundModel | None]:
    assert given.sky is not None
    galaxy = None
    with problems.collecting():
        galaxy = _choose_galaxy(given.sky)
        problems.notes += galaxy.check()
    with problems.collecting():
        if not (given.sky.noise or given.sky.noise_splits):
            _check_depths(table.kept.values())
    if any((channel.map_gain, channel.map_angle_deg) != (1, 0) for channel in table.kept.values()):
        problems.notes.append("map_gain and map_angle_deg correct maps from files, and do nothing to a simulated sky.")
    for key, own_key in (("true_r", "sky.r"), ("true_lensing", "sky.lensing")):
        if getattr(given, key) is not None:
            problems.faults.append(f"{key} is for a suite of `maps`. Set {own_key} instead.")
    draws_errors = given.sky.draw_errors and any(any(channel.errors) for channel in table.kept.values())
    sky = Sky(given.sky.r, given.sky.seed, given.sky.lensing, bool(splits), max(splits, 2), draws_errors=draws_errors)
    return sky, galaxy


def _plan_setup(
    config: Config, given: DatasetConfig, table: Table, inputs: Inputs, wanted: MethodList, problems: Problems
) -> Setup:
    origins = {key: {name: source.origin() for name, source in sources.items()} for key, sources in inputs.maps.items()}
    sizes = {key: {Size(each.pixels, each.limit, each.frame) for each in origins[key].values()} for key in origins}
    if given.sky is not None:
        sizes = {key: {Size(pixels := Healpix(given.sky.nside), pixels.limit)} for key in table.kept}
    weights = split_weights_of(given)
    components = components_of(given, len(weights))
    footprints = {inputs.footprints.get(key) for key in table.kept}
    setup = choose_setup(
        config,
        given,
        wanted,
        problems,
        channels=table.kept,
        sizes=sizes,
        components=components,
        frame=inputs.frame,
        footprints=footprints,
    )
    problems.notes += [] if given.weights_from else depth_notes(setup, footprints)
    setup = with_tests(setup, problems, is_observed=given.sky is None and given.realisations.count == 1)
    lmax = setup.analysis.lmax
    coarse = [(name, origin) for key in origins for name, origin in origins[key].items() if origin.limit < lmax]
    if given.sky and coarse:
        name, first = coarse[0]
        raise CmilcError(
            f"{first.path} holds nothing above l = {first.limit}, so the sky would have no {name.partition('_')[0]} "
            f"from there to lmax = {lmax}. Set sky.nside to {first.pixels.nside}, or lower lmax."
        )
    missing = {key: missing_splits(sources, len(weights)) for key, sources in inputs.maps.items()}
    return replace(setup, split_weights=weights, missing_splits={key: own for key, own in missing.items() if own})


def fit_settings(config: Config, given: DatasetConfig, template: Literal["file", "simulated"] | None) -> FitSettings:
    """Return how r is fitted. The lensing amplitude is the first of these that is stated."""
    fitted = config.data_likelihood
    amplitudes = (given.true_lensing, fitted.lensing, given.sky.lensing if given.sky else 1.0)
    lensing = next(amplitude for amplitude in amplitudes if amplitude is not None)
    return FitSettings(tuple(config.a_lens), lensing, fitted.marginalise_lensing, template)


def _lensing_warnings(dataset: Dataset) -> list[str]:
    """Warn if the fits of a simulated sky assume other lensing than it has. The difference would pass for r."""
    settings = dataset.fit_settings
    if not dataset.is_traced or settings.marginalise_lensing or dataset.true_lensing in (None, settings.lensing):
        return []
    return [
        f"its sky.lensing is {dataset.true_lensing:g}, but data_likelihood.lensing has its own fits assume "
        f"{settings.lensing:g}, which biases their r. Remove that key, and give any `maps` their `true_lensing`."
    ]


def in_memory(setups: Mapping[str, Setup], config: Config, *, has_template: bool) -> dict[str, Dataset]:
    """Return by field the dataset of one sky that has no files."""
    return {
        field: Dataset(
            **vars(setup),
            name="maps",
            folder="maps",
            fit_lmax=choose_binning(config, setup.analysis.lmax)[1],
            fit_settings=fit_settings(config, config.datasets["maps"], "file" if has_template else None),
            stokes=not isinstance(config.field, str),
        )
        for field, setup in setups.items()
    }


def plan_dataset(
    name: str,
    folder: str,
    config: Config,
    wanted: MethodList,
    weights_from: Dataset | None,
    problems: Problems,
    frame: str | None = None,
) -> Dataset | None:
    """Return the dataset, or None if it has faults. Those that leave nothing more to check are raised."""
    given = config.datasets[name]
    masks: tuple[Source, ...] = ()
    with problems.collecting("mask: "):
        masks = find_masks(given, config.field)
    tracers: dict[str, Source] = {}
    with problems.collecting("tracer: "):
        tracers = {} if weights_from else find_tracers(wanted.tracers, given, config.field)
    if (given.maps is None) == (given.sky is None):
        raise CmilcError("give either `maps`, to read files, or `sky`, to simulate them (`sky: {}` is the default).")
    splits = len(split_weights_of(given))
    table = Table.of(read_channels(given.instrument or "", given.depth_scale), given.leave_out)
    inputs = find_inputs(given, table, config.field, (*masks, *tracers.values()), weights_from, problems, frame)
    if lfi := [channel.name for channel in table.kept.values() if channel.band_label.endswith(LFI_AS_RADIANCE)]:
        problems.notes.append(
            f"the bands of {', '.join(lfi)} are LFI's, and are taken to weight radiance, as PySM does. For LFI's real "
            "maps, put rj in the table's band_weighting column; for PySM's, put radiance."
        )
    sky, galaxy = _plan_sky(given, table, splits, problems) if given.sky else (None, None)
    if weights_from:  # It takes that dataset's methods, whether or not it could find their weights itself.
        wanted = replace(wanted, entries=())
    setup = _plan_setup(config, given, table, inputs, wanted, problems)
    if weights_from and not problems.faults:
        setup = suites.with_weights_of(setup, weights_from)
    if weights_from and not given.mask:
        masks, setup = weights_from.masks, replace(setup, fsky=weights_from.fsky)
    if given.keep_weights and (weights_from or len(given.numbers) > 1):
        problems.faults.append("keep_weights is for a dataset of one sky that has weights of its own. Remove it.")
    cleans_others = any(other.weights_from == name for other in config.datasets.values())
    setup, template = replace(setup, keeps_weights=cleans_others or given.keep_weights), inputs.template
    with problems.collecting():
        fit_lmax = choose_binning(config, setup.analysis.lmax)[1]
    simulated = given.sky is not None and given.sky.lensing_template
    if (template or simulated) and setup.methods and not setup.is_traced:
        cure = "Add sky.splits: true" if simulated else "Add maps.splits"
        cure = cure if setup.measures_r else "Set `field: B`, with a method that keeps the CMB"
        problems.faults.append(f"a lensing_template delenses the r that is measured from splits. {cure}, or remove it.")
    if problems.faults or not setup.methods:
        return None

    dataset = Dataset(
        **vars(setup),
        name=name,
        folder=folder,
        fit_lmax=fit_lmax,
        fit_settings=fit_settings(config, given, "file" if template else "simulated" if simulated else None),
        maps={key: inputs.maps[key] for key in setup.channels},
        masks=masks,
        footprints={key: inputs.footprints[key] for key in setup.channels if key in inputs.footprints},
        lensing_template=template,
        sky=sky and replace(sky, theory=setup.analysis.theory),
        galaxy=galaxy,
        numbers=given.numbers,
        true_r=sky.r if sky else given.true_r,
        true_lensing=sky.lensing if sky else given.true_lensing,
        fingerprints=inputs.fingerprints,
        places=inputs.places,
        weights_from=weights_from,
        tracers=tracers,
    )
    problems.notes += _lensing_warnings(dataset)
    problems.notes += [fault.text for fault in filter_faults(dataset) if sky is None]
    for key in dataset.channels:
        check_matrix(dataset, key, dataset.origins(key).values())
    files = [source.file for source in dataset.sources]
    if dataset.has_footprint and sky is None and (alm := [file for file in files if file.kind == "alm"]):
        raise CmilcError(f"{alm[0].path}: harmonic coefficients cannot be cut to a footprint or a patch. Give maps.")
    return dataset
