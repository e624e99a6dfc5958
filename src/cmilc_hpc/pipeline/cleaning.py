"""Into the needlet scales, and out of them again."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.cleaning import add_scales
from cmilc_hpc.ilc.maps import STOKES
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.sphere import frames, healpix

Weights = Sequence[Mapping[str, Cleaned]]
"""Each scale's weights, by method."""


def needlet_map(setup: Setup, channel: Components, name: str, scale: int) -> Array:
    """Return one scale of one of `setup.needlet_names` in a channel, as (ring, longitude) in uK_CMB."""
    analysis = setup.analysis
    if name.startswith(STOKES):
        return analysis.needlets.stokes(channel[name.removeprefix(STOKES)], scale)
    return analysis.needlets.coefficients(analysis.own(channel[name]), scale)


def needlet_maps(setup: Setup, channels: Mapping[str, Components], name: str, scale: int) -> Array:
    """Return the `needlet_map` of all the scale's channels, as (channel, ring, longitude)."""
    keys, grid = setup.scale_channels[scale], setup.analysis.needlets.grid(scale)
    rings = 2 * len(grid.theta) if name.startswith(STOKES) else len(grid.theta)
    maps: Array = np.empty((len(keys), rings, grid.nphi), setup.analysis.real)
    for row, key in zip(maps, keys, strict=True):  # One by one, so that no copy of all the coefficients is held.
        row[:] = needlet_map(setup, channels[key], name, scale)
    return maps


def ring_reader(maps: Callable[[str], Array]) -> Reader:
    """Return a reader of one scale's rings, which asks only once for each component's whole `maps`."""
    held = cache(maps)
    return lambda component, rings: held(component)[:, rings]


def _sampler(origin: Origin, values: Array, frame: str | None) -> Callable[[Array], Array]:
    """Return a user's map as a function of unit vectors in the dataset's frame. It is NaN beyond a patch."""
    rotation = frames.rotation(origin.frame, frame)

    def at(directions: Array) -> Array:
        pixels = origin.pixels.pixels_at(directions if rotation is None else directions @ rotation)
        return np.where(pixels >= 0, values[pixels], np.nan)

    return at


def make_scales(
    setup: Setup,
    footprint: Footprint | None = None,
    mask_preview: Array | None = None,
    tracers: Mapping[str, tuple[Origin, Array]] | None = None,
) -> list[Scale]:
    """Return the dataset's scales. The mask and the `tracers` serve the methods that ask for them."""
    analysis = setup.analysis
    coverage = None if footprint is None else partial(healpix.on_grid, footprint.coverage)
    mask = None if mask_preview is None else partial(healpix.on_grid, mask_preview)
    cmb_spectrum = analysis.spectra(2 * analysis.field)[0] * analysis.output_beam() ** 2
    return [
        Scale(
            analysis.needlets,
            index,
            tuple(setup.channels[key].band for key in keys),
            coverage,
            mask,
            field=analysis.field,
            channels=keys,
            components=setup.components,
            tracers={name: _sampler(*tracer, analysis.frame) for name, tracer in (tracers or {}).items()},
            cmb_variance=analysis.needlets.modes(index, cmb_spectrum) / (4 * np.pi),
            keeps_weights=setup.keeps_weights,
        )
        for index, keys in enumerate(setup.scale_channels)
    ]


def failure(scales: Sequence[Cleaned]) -> str:
    """Return why a method failed in some scale, or "" if it did not."""
    return next((cleaned.error for cleaned in scales if cleaned.error), "")


def add_up(setup: Setup, scales: Sequence[Cleaned], component: str, cmb: Array | None = None) -> Array:
    """Return the coefficients of a method's cleaned component: the sum of its scales.

    With a known `cmb` the scales hold no noise, which is the total less the foregrounds and the CMB.
    """
    if component == "noise" and cmb is not None:
        return add_up(setup, scales, "total") - add_up(setup, scales, "foregrounds") - cmb
    return add_scales([cleaned.alm[component] for cleaned in scales if component in cleaned.alm], setup.analysis.lmax)
