"""From one dataset of the config, and its files' headers, to its part of the plan."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.entries import expand_home
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size, choose_binning
from cmilc_hpc.config.patterns import Table
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config, DatasetConfig, SkyConfig
from cmilc_hpc.config.setup import choose_setup, file_names
from cmilc_hpc.config.sources import (
    WHOLE,
    assumptions,
    common_frame,
    find_footprints,
    find_maps,
    find_masks,
    find_template,
)
from cmilc_hpc.io.frequency_tables import LFI_AS_RADIANCE
from cmilc_hpc.io.instrument import read_instrument
from cmilc_hpc.likelihood.base import FitSettings
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.foregrounds import FOREGROUND_MODELS
from cmilc_hpc.sky.foregrounds.base import ForegroundModel, Galaxy
from cmilc_hpc.sky.simulation import Sky
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.sphere.healpix import Healpix


def read_channels(instrument: str) -> dict[str, Channel]:
    """Return an instrument's channels in the table's order, by the names of their files."""
    table = read_instrument(expand_home(instrument))
    if len(table) < 2:
        raise CmilcError(f"{instrument}: an ILC needs at least two channels. Add rows to the table.")
    return dict(zip(file_names(channel.name for channel in table), table, strict=True))


def _split_weights(given: DatasetConfig) -> tuple[float, ...]:
    """Return each split's share of their mean."""
    count = len(given.maps.splits or ()) if given.maps else int(given.sky.splits) if given.sky else 0
    if given.sky and given.sky.splits is True:
        count = len(given.split_weights or "ab")
    weights = given.split_weights or [1.0] * count
    if len(weights) != count:
        raise CmilcError(
            f"split_weights has {len(weights)} values for {count} splits. Give one for each, or remove it."
        )
    return tuple(weight / math.fsum(weights) for weight in weights)


def _components(given: DatasetConfig, splits: int) -> tuple[str, ...]:
    differences = DIFFERENCES[: max(splits - 1, 0)]
    if given.maps is None:
        return (*WHOLE, *differences)
    parts = [name for name in WHOLE[1:] if getattr(given.maps, name)]
    return ("total", *parts, *(["split_mean"] if splits and given.maps.total else []), *differences)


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
    settings: dict[str, Any] = {key: tuple(one) if isinstance(one, list) else one for key, one in given.items()}
    galaxy = Galaxy(sky.model, **settings)
    return model(replace(galaxy, origin=model(galaxy, sky.nside).origin()), sky.nside)


def plan_dataset(name: str, folder: str, config: Config, wanted: MethodList, problems: Problems) -> Dataset | None:
    """Return the dataset, or None if it has faults. Those that leave nothing more to check are raised."""
    given = config.datasets[name]
    template = sky = galaxy = None
    masks: tuple[Source, ...] = ()
    footprints: dict[str, Source] = {}
    with problems.collecting("mask: "):
        masks = find_masks(given, config.field)
    with problems.collecting("lensing_template: "):
        template = find_template(given.maps.lensing_template if given.maps else None, given)
    if (given.maps is None) == (given.sky is None):
        raise CmilcError("give either `maps`, to read files, or `sky`, to simulate them (`sky: {}` is the default).")
    if given.sky is None and given.realisations > 1:
        raise CmilcError("`realisations` needs a simulated `sky`. For several sets of files, list several datasets.")
    weights = _split_weights(given)
    listed = Table.of(read_channels(given.instrument), given.leave_out)
    with problems.collecting("footprint: "):
        footprints = find_footprints(given, listed, config.field)
    table, maps = listed.kept, find_maps(given, listed, config.field, problems)
    files = [source.file for inputs in maps.values() for source in inputs.values()]
    hit_maps = [source.file for source in dict.fromkeys(footprints.values())]
    others = [*hit_maps, *(source.file for source in (*masks, template) if source)]
    frame = common_frame(
        files, others, problems, footprints=hit_maps, chosen=given.frame, default="G" if given.sky else None
    )
    problems.notes += assumptions(files, others, given)

    if lfi := [one.name for one in table.values() if one.band_label.endswith(LFI_AS_RADIANCE)]:
        problems.notes.append(
            f"the bands of {', '.join(lfi)} are LFI's, and are taken to weight radiance, as PySM does. For LFI's real "
            "maps, put rj in the table's band_weighting column; for PySM's, put radiance."
        )

    origins = {key: [source.origin() for source in inputs.values()] for key, inputs in maps.items()}
    sizes = {key: {Size(one.pixels, one.limit, one.frame) for one in mine} for key, mine in origins.items()}
    if given.sky is not None:
        pixels = Healpix(given.sky.nside)
        sizes = {key: {Size(pixels, pixels.limit)} for key in table}
        sky = Sky(given.sky.r, given.sky.seed, given.sky.lensing, bool(weights), max(len(weights), 2))
        with problems.collecting():
            galaxy = _choose_galaxy(given.sky)
            problems.notes += galaxy.check()
        with problems.collecting():
            _check_depths(table.values())
        if any((channel.map_gain, channel.map_angle_deg) != (1, 0) for channel in table.values()):
            problems.notes.append(
                "map_gain and map_angle_deg correct maps from files, and do nothing to a simulated sky."
            )
    components = _components(given, len(weights))
    setup = choose_setup(
        config, given, wanted, problems, channels=table, sizes=sizes, components=components, frame=frame
    )
    setup = replace(setup, split_weights=weights)
    lmax = setup.analysis.lmax
    if sky and (coarse := [one for mine in origins.values() for one in mine if one.limit < lmax]):
        raise CmilcError(
            f"{coarse[0].path} holds nothing above l = {coarse[0].limit}, so the sky would have no foregrounds "
            f"from there to lmax = {lmax}. Set sky.nside to {coarse[0].pixels.nside}, or lower lmax."
        )
    with problems.collecting():
        binning, fit_lmax = choose_binning(config, lmax)
    simulated = given.sky is not None and given.sky.lensing_template
    if (template or simulated) and not setup.is_traced:
        cure = "Set `field: B`" if config.field != "B" else "Add sky.splits: true" if simulated else "Add maps.splits"
        problems.faults.append(f"a lensing_template delenses the r that is measured from splits. {cure}, or remove it.")
    if problems.faults or not setup.methods:
        return None

    fitted = config.data_likelihood
    lensing = fitted.lensing if fitted.lensing is not None else sky.lensing if sky else 1.0
    dataset = Dataset(
        **vars(setup),
        name=name,
        folder=folder,
        binning=binning,
        fit_lmax=fit_lmax,
        fit_settings=FitSettings(
            tuple(config.a_lens),
            lensing,
            fitted.marginalise_lensing,
            "file" if template else "simulated" if simulated else None,
        ),
        maps={key: maps[key] for key in setup.channels},
        masks=masks,
        footprints={key: footprints[key] for key in setup.channels if key in footprints},
        lensing_template=template,
        sky=sky,
        galaxy=galaxy,
        realisations=given.realisations,
    )
    if dataset.patches and (alm := [file for file in files if file.kind == "alm"]):
        raise CmilcError(f"{alm[0].path}: harmonic coefficients cannot be cut to the other channels' patch. Give maps.")
    if config.field == "B" and not dataset.likelihoods:
        problems.notes.append(
            "there will be maps and spectra but no r, which needs `splits`, or `foregrounds` and `noise`."
        )
    return dataset
