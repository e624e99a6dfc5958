"""From maps in memory to r: the workflow's maths, with no files and no jobs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.datasets import components_of, split_weights_of
from cmilc_hpc.config.fields import check_alike, for_field
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.setup import choose_setup
from cmilc_hpc.config.sources import assumptions, find_tracers
from cmilc_hpc.io.maps import read_map
from cmilc_hpc.notebook import arguments
from cmilc_hpc.notebook.fields import Field
from cmilc_hpc.notebook.result import Separation, Work, result_of
from cmilc_hpc.pipeline.driver import Driver
from cmilc_hpc.pipeline.filters import check_matrix, filter_faults
from cmilc_hpc.pipeline.inputs import shared_transforms
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sphere.healpix import Healpix


def separate(
    maps: ArrayLike | None,
    instrument: str | os.PathLike[str] | Mapping[str, ArrayLike],
    *,
    foregrounds: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    splits: Sequence[ArrayLike] | None = None,
    split_weights: Sequence[float] | None = None,
    lensing_template: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    footprint: ArrayLike | None = None,
    methods: str | Sequence[str | Mapping[str, Any]] | None = None,
    field: str | Sequence[str] = "B",
    fwhm_arcmin: float | None = None,
    lmax: int | None = None,
    peaks: Sequence[int] | None = None,
    ilc_bias: float | None = None,
    needlets: Mapping[str, Any] | None = None,
    pivots: Mapping[str, float] | None = None,
    seds: Mapping[str, str | os.PathLike[str]] | None = None,
    a_lens: float | Sequence[float] | None = None,
    spectra: Mapping[str, Any] | None = None,
    theory: Mapping[str, Any] | None = None,
    data_likelihood: Mapping[str, Any] | None = None,
    pixel_window: bool = False,
    precision: str = "auto",
    iterations: int | None = None,
    check_levels: bool = True,
) -> Separation:
    """Clean HEALPix frequency maps with NILC, cMILC or any other method, and measure their spectra and r.

    The arrays are left as they are. They are checked as the workflow checks its files, and what it would print as a
    warning is a Python warning. The arguments from `methods` on are the config's keys, with the same defaults.

    Args:
        maps: (channel, 2 or 3, pixel) for Q, U or I, Q, U, or (channel, pixel) for T alone. They are in RING order, the
            COSMO convention and uK_CMB, unless they are astropy quantities. None stands for the mean of the `splits`.
        instrument: A built-in name, the path of a table, or `{"freq_ghz": [...], "fwhm_arcmin": [...]}`, with the
            channels in the order of `maps`.
        foregrounds: The foregrounds alone, like `maps`. They are cleaned with its weights.
        noise: The noise alone, likewise. With both, the likelihood `residual` forecasts the bias on r.
        splits: From 2 to 16 parts of the data with independent noise, each like `maps`. With them, r is measured.
            A split may be a list of the channels' maps, with None for a channel that has fewer splits.
        split_weights: The splits' inverse variances, if they are not equal.
        lensing_template: A map of lensing B modes, or their Q and U, in any unit and with no beam. It needs `splits`.
        mask: One map, 1 on the sky to keep, for the spectra and for the methods that set `masked_weight`. By default
            it is the cleanest half of the sky, apodised.
        footprint: The hit map or the binary mask of a survey. The maps may hold anything outside it.

    Raises:
        CmilcError: For bad input, with its cure.
    """
    given = arguments.components_given(maps, foregrounds, noise, splits)
    config = arguments.config_of(
        {"pixel_window": bool(pixel_window), "check_levels": bool(check_levels), "split_weights": split_weights},
        given,
        methods=methods,
        field=field,
        fwhm_arcmin=arguments.in_units("fwhm_arcmin", fwhm_arcmin, "arcmin"),
        lmax=lmax,
        needlets=arguments.needlets_of(needlets, peaks=peaks, ilc_bias=ilc_bias),
        pivots=pivots,
        seds=seds,
        a_lens=a_lens,
        spectra=spectra,
        theory=theory,
        data_likelihood=data_likelihood,
        precision=precision,
        iterations=iterations,
    )
    channels, problems = arguments.channels_of(instrument), Problems(notes=list(config.notes))
    given, missing = arguments.without_gaps(given, channels, problems.notes)
    inputs = arguments.inputs_of(given, [channel.band for channel in channels.values()], config, problems.notes)
    wanted = MethodList.read(config, problems)
    setup_of = partial(_setup, config, wanted=wanted, channels=channels, has_footprint=footprint is not None)
    setups = {name: replace(setup_of(name, inputs[name], problems), missing_splits=missing) for name in config.fields}
    main, *others = setups.values()
    for other in others:
        check_alike(main, other)
    regions, template = arguments.weights_of(mask=mask, footprint=footprint), arguments.template_of(lensing_template)
    if template is not None and not main.is_traced:
        cure = "Give those too" if main.measures_r else "Clean B, with a method that keeps the CMB"
        raise CmilcError(f"`lensing_template` delenses the r that is measured from `splits`. {cure}.")
    sources = find_tracers(wanted.tracers, config.datasets["maps"], config.fields[0])
    tracers = {name: (source.origin(), read_map(source.file, None, np.float32)[0]) for name, source in sources.items()}
    problems.notes += assumptions([], [source.file for source in sources.values()], config.datasets["maps"])

    rows, transforms = {key: row for row, key in enumerate(channels)}, shared_transforms(config.fields)
    fields = {name: Field(setup, rows, regions, tracers, problems.notes) for name, setup in setups.items()}
    intensity = inputs["I"].get("total")
    cleaned = Driver(fields).clean(lambda name: fields[name].read(inputs[name], transforms, intensity), main.methods)
    result = result_of(work := Work(config, fields, cleaned, template, problems.notes))
    problems.notes += [f"{name} failed: {why}." for name, why in result.failed.items()]
    work.warn(stacklevel=2)
    return result


def _setup(
    config: Config,
    field: str,
    inputs: Mapping[str, Array],
    problems: Problems,
    *,
    wanted: MethodList,
    channels: dict[str, Channel],
    has_footprint: bool,
) -> Setup:
    """Return one field's set-up, or stop on all the faults so far."""
    pixels, given = Healpix.of(next(iter(inputs.values()))), config.datasets["maps"]
    weights = split_weights_of(given)
    setup = choose_setup(
        for_field(config, field),
        given,
        wanted.of(field),
        problems,
        channels=channels,
        sizes=dict.fromkeys(channels, (Size(pixels, pixels.limit),)),
        components=components_of(given, len(weights)),
        frame=None,
        footprints=["footprint" if has_footprint else None],
    )
    problems.stop_on_faults()
    for key in setup.channels:
        check_matrix(setup, key)
    problems.notes += [fault.text for fault in filter_faults(setup)]
    return replace(setup, split_weights=weights, fields=tuple(config.fields))
