"""Component separation of maps in memory, for notebooks: the workflow's maths, with no files and no jobs."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.fields import check_alike, for_field
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.setup import choose_setup
from cmilc_hpc.config.sources import assumptions, find_tracers
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.notebook.arguments import (
    channel_sources,
    channels_of,
    config_of,
    in_uk_cmb,
    in_units,
    mask_of,
    needlets_of,
    stokes_maps,
    transforms_for,
)
from cmilc_hpc.notebook.result import Separation, result_of
from cmilc_hpc.pipeline import Setup, Transforms
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere.healpix import Healpix

__all__ = ["Separation", "separate"]


def separate(
    maps: ArrayLike,
    instrument: str | os.PathLike[str] | Mapping[str, ArrayLike],
    *,
    foregrounds: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    methods: str | Sequence[str | Mapping[str, Any]] | None = None,
    field: str | Sequence[str] = "B",
    fwhm_arcmin: float | None = None,
    lmax: int | None = None,
    peaks: Sequence[int] | None = None,
    ilc_bias: float | None = None,
    pivots: Mapping[str, float] | None = None,
    seds: Mapping[str, str | os.PathLike[str]] | None = None,
    mask: ArrayLike | None = None,
    pixel_window: bool = False,
    precision: str = "auto",
    iterations: int | None = None,
    check_levels: bool = True,
    needlets: Mapping[str, Any] | None = None,
) -> Separation:
    """Clean full-sky frequency maps with NILC, cMILC or any other method. The arrays are left as they are.

    `maps` is (channel, 2 or 3, pixel) for Q, U or I, Q, U, or (channel, pixel) for T alone: RING, COSMO, in uK_CMB.
    Astropy quantities are converted by their units.
    `instrument` is a built-in name, the path of a table, or {"freq_ghz": [...], "fwhm_arcmin": [...]}, with the
    channels in the order of `maps`. `foregrounds` and `noise` are cleaned with the weights of `maps`. `mask` serves
    the methods that set `masked_weight`. The other arguments are the config's keys, with the same defaults.

    The maps are checked as the workflow's are. Raises CmilcError for bad input, and warns where the workflow would.
    """
    config = config_of(
        {"pixel_window": bool(pixel_window), "check_levels": bool(check_levels)},
        methods=methods,
        field=field,
        fwhm_arcmin=in_units("fwhm_arcmin", fwhm_arcmin, "arcmin"),
        lmax=lmax,
        needlets=needlets_of(needlets, peaks=peaks, ilc_bias=ilc_bias),
        pivots=pivots,
        seds=seds,
        precision=precision,
        iterations=iterations,
    )
    channels, problems = channels_of(instrument), Problems(notes=list(config.notes))
    bands, rows = [one.band for one in channels.values()], {key: row for row, key in enumerate(channels)}
    given = {
        name: in_uk_cmb("maps" if name == "total" else name, one, bands, problems.notes)
        for name, one in {"total": maps, "foregrounds": foregrounds, "noise": noise}.items()
        if one is not None
    }
    wanted, asked = MethodList.read(config, problems), config.field
    inputs = {
        one: {name: stokes_maps(name, values, len(channels), one, asked) for name, values in given.items()}
        for one in config.fields
    }
    setups = [_setup(for_field(config, one), wanted.of(one), channels, inputs[one], problems) for one in config.fields]
    for other in setups[1:]:
        check_alike(setups[0], other)
    weight, transforms, fields = mask_of(mask, setups[0].methods.values(), problems), transforms_for(asked), []
    sources = find_tracers(wanted.tracers, config.datasets["maps"], config.fields[0])
    tracers = {name: (one.origin(), read_map(one.file, None, np.float32)[0]) for name, one in sources.items()}
    problems.notes += assumptions([], [one.file for one in sources.values()], config.datasets["maps"])
    for setup, own in zip(setups, inputs.values(), strict=True):
        needlet_maps, preview = _prepare(setup, rows, own, weight, transforms, problems.notes)
        scales = pipeline.make_scales(setup, None, preview, tracers)
        fields.append((setup, pipeline.solve_all(setup, scales, setup.methods, needlet_maps)))

    result = result_of(fields, rows, asked if isinstance(asked, str) else tuple(asked))
    for note in (*dict.fromkeys(problems.notes), *(f"{name} failed: {why}." for name, why in result.failed.items())):
        warnings.warn(note, stacklevel=2)
    return result


def _setup(
    config: Config, wanted: MethodList, channels: dict[str, Channel], inputs: Mapping[str, Array], problems: Problems
) -> Setup:
    """Return one field's set-up, or stop on all the faults so far."""
    if len({values.shape for values in inputs.values()}) > 1:
        raise CmilcError("`foregrounds` and `noise` must have the nside of `maps`.")
    pixels = Healpix.of(inputs["total"])
    setup = choose_setup(
        config,
        config.datasets["maps"],
        wanted,
        problems,
        channels=channels,
        sizes=dict.fromkeys(channels, (Size(pixels, pixels.limit),)),
        components=tuple(inputs),
        frame=None,
    )
    problems.stop_on_faults()
    return setup


def _prepare(
    setup: Setup,
    rows: Mapping[str, int],
    inputs: Mapping[str, Array],
    mask: Array | None,
    transforms: Transforms | None,
    notes: list[str],
) -> tuple[Callable[[str, int], Array], Array | None]:
    """Transform and check one field. Return what makes its needlet maps, and the mask as the solvers take it."""
    sources = {key: channel_sources(setup, key, rows[key], inputs) for key in setup.channels}
    found = {key: pipeline.prepare_channel(setup, key, *one, transforms=transforms) for key, one in sources.items()}
    survey = pipeline.screen(setup, [one[0] for one in sources.values()], [one[1] for one in found.values()])
    notes += survey.warnings
    if mask is not None:
        given = masks.UserMask(Origin("`mask`", Healpix.of(mask)), mask)
        mask, more = pipeline.choose_mask(setup, survey, None, [given], setup.pixels.resolution)
        mask = masks.preview(mask)
        notes += more
    return partial(pipeline.needlet_maps, setup, {key: one[0] for key, one in found.items()}), mask
