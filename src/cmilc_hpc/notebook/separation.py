"""Component separation of maps in memory, for notebooks: the workflow's maths, with no files and no jobs."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc.checks import screening
from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size, choose_analysis, choose_scale_channels
from cmilc_hpc.config.plan import Analysis
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.ilc.cleaning import Cleaned, Scale, add_scales, clean_scale
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.notebook.arguments import channels_of, config_of, mask_of, stokes_maps
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.mask import PREVIEW_NSIDE
from cmilc_hpc.workflow.steps.screen import Evidence, find_doubts, find_faults


@dataclass(frozen=True)
class Separation:
    """The cleaned field. `maps[method][component]` is a RING map in uK_CMB, at `fwhm_arcmin` and up to `lmax`.

    `failed` says why each method that is absent from `maps` could not meet its constraints.
    """

    maps: Mapping[str, Mapping[str, Array]]
    field: str
    fwhm_arcmin: float
    lmax: int
    peaks: tuple[int, ...]
    failed: Mapping[str, str]


def separate(
    maps: ArrayLike,
    instrument: str | os.PathLike[str] | Mapping[str, ArrayLike],
    *,
    foregrounds: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    methods: str | Sequence[str | Mapping[str, Any]] | None = None,
    field: str = "B",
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
) -> Separation:
    """Clean full-sky frequency maps with NILC and cMILC. The arrays are left as they are.

    `maps` is (channel, 2 or 3, pixel) for Q, U or I, Q, U, or (channel, pixel) for T: RING, COSMO, in uK_CMB.
    `instrument` is a built-in name, the path of a table, or {"freq_ghz": [...], "fwhm_arcmin": [...]}, with the
    channels in the order of `maps`. `foregrounds` and `noise` are cleaned with the weights of `maps`. `mask` serves
    the methods that set `masked_weight`. The other arguments are the config's keys, with the same defaults.

    Raises CmilcError for bad input. The workflow's notes become warnings.
    """
    config = config_of(
        methods=methods,
        field=field,
        fwhm_arcmin=fwhm_arcmin,
        lmax=lmax,
        needlets={"peaks": peaks, "ilc_bias": ilc_bias},
        pivots=pivots,
        seds=seds,
        precision=precision,
        iterations=iterations,
    )
    channels = channels_of(instrument)
    given = {"total": maps, "foregrounds": foregrounds, "noise": noise}
    inputs = {
        name: stokes_maps(name, one, len(channels), config.field) for name, one in given.items() if one is not None
    }
    if len({values.shape for values in inputs.values()}) > 1:
        raise CmilcError("`foregrounds` and `noise` must have the nside of `maps`.")
    size, problems = Size.of_map(healpix.nside_of(inputs["total"])), Problems()
    wanted = MethodList.read(config, problems)
    analysis = choose_analysis(config, [size], problems.notes, frame=None, pixel_window=pixel_window)
    served = choose_scale_channels(analysis, channels, dict.fromkeys(channels, (size,)), problems)
    bands = [tuple(channels[key].band for key in keys) for keys in served]
    chosen = wanted.fitting(analysis.needlets, bands, problems)
    problems.stop_on_faults()
    if any(method.scales[0].automatic for method in chosen):
        raise CmilcError("the method 'auto' takes the noise from two splits. Run it through the workflow.")
    sampler = None
    if (weight := mask_of(mask, chosen, problems)) is not None:
        sampler = partial(healpix.on_grid, healpix.resample(weight, Healpix(min(size.nside, PREVIEW_NSIDE))))

    alm = {name: _harmonics(values, list(channels.values()), analysis) for name, values in inputs.items()}
    evidence = _evidence(inputs, alm["total"], list(channels.values()), analysis)
    Problems(find_faults(evidence, check_levels=check_levels)).stop_on_faults()
    problems.notes += find_doubts(evidence)

    parts: dict[str, list[Cleaned]] = {method.name: [] for method in chosen}
    row = 1 if config.field == "B" else 0
    for index, keys in enumerate(served):
        scale = Scale(analysis.needlets, index, bands[index], mask=sampler)
        serving = [key in keys for key in channels]
        for name, cleaned in _clean(scale, chosen, {name: values[serving, row] for name, values in alm.items()}):
            parts[name].append(cleaned)
    failed = {name: error for name, scales in parts.items() if (error := max(part.error for part in scales))}
    for note in (*problems.notes, *(f"{name} failed: {error}." for name, error in failed.items())):
        warnings.warn(note, stacklevel=2)

    def recombined(method: str, component: str) -> Array:
        whole = add_scales([part.alm[component] for part in parts[method]], analysis.lmax)
        return Healpix(size.nside).synthesise(whole[None])[0]

    results = {name: {one: recombined(name, one) for one in inputs} for name in parts if name not in failed}
    return Separation(results, analysis.field, analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks, failed)


def _harmonics(maps: Array, channels: Sequence[Channel], analysis: Analysis) -> Array:
    """Return T, or E and B, at the output beam: (channel, field, coefficient)."""
    size = Size.of_map(healpix.nside_of(maps))
    iterations = observation.iterations_for(analysis.lmax, size.nside, analysis.iterations)
    # A monopole would swamp the single precision in which the rest is held.
    real = np.float64 if maps.dtype == np.float64 and analysis.field == "T" else analysis.real
    found = []
    for values, channel in zip(maps, channels, strict=True):
        alm = observation.harmonics(
            np.array(values, real, order="C"), analysis.field, analysis.lmax, iterations=iterations
        )
        found.append(sht.filtered(alm.astype(analysis.complex), analysis.beam_ratio(channel, *size)))
    return np.array(found)


def _evidence(inputs: Mapping[str, Array], total: Array, channels: Sequence[Channel], analysis: Analysis) -> Evidence:
    order = np.argsort([channel.freq_ghz for channel in channels], kind="stable")
    nside = healpix.nside_of(inputs["total"])
    picked = screening.sample_pixels(Healpix(nside))
    return Evidence(
        samples={name: values[..., picked][order].astype(float) for name, values in inputs.items()},
        labels={
            name: [
                f"`{'maps' if name == 'total' else name}[{index}]` (channel {channels[index].name})" for index in order
            ]
            for name in inputs
        },
        thumbnails=sht.resize(total, min(masks.LOW_ELL_LMAX, analysis.lmax))[order],
        bands=[channels[index].band for index in order],
        nsides=[nside] * len(channels),
        double=inputs["total"].dtype == np.float64,
        analysis=analysis,
    )


def _clean(scale: Scale, methods: Sequence[Method], alm: Mapping[str, Array]) -> list[tuple[str, Cleaned]]:
    needlets = {name: scale.needlets.coefficients(values, scale.index) for name, values in alm.items()}
    constraints = {method.name: method.scales[scale.index] for method in methods}
    return list(
        clean_scale(scale, constraints, list(alm), lambda name, rings: needlets[name][:, rings], Communicator())
    )
