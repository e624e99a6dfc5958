"""From the channels' fields to each method's cleaned one."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc.cleaning import add_scales, clean_scale
from cmilc_hpc.ilc.maps import STOKES
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.sphere import frames, healpix, observation

Weights = Sequence[Mapping[str, Cleaned]]
"""Each scale's weights, by method."""


def needlet_map(setup: Setup, channel: Components, name: str, scale: int) -> Array:
    """Return one scale of one of `setup.needlet_names` in a channel, as (ring, longitude)."""
    analysis = setup.analysis
    if name.startswith(STOKES):
        return analysis.needlets.stokes(channel[name.removeprefix(STOKES)], scale)
    return analysis.needlets.coefficients(analysis.own(channel[name]), scale)


def needlet_maps(setup: Setup, channels: Mapping[str, Components], name: str, scale: int) -> Array:
    """Return that in all the scale's channels, as (channel, ring, longitude)."""
    keys, grid = setup.scale_channels[scale], setup.analysis.needlets.grid(scale)
    maps: Array = np.empty((len(keys), len(grid.theta) * (1 + name.startswith(STOKES)), grid.nphi), setup.analysis.real)
    for row, key in zip(maps, keys, strict=True):  # One by one, so that no copy of all the coefficients is held.
        row[:] = needlet_map(setup, channels[key], name, scale)
    return maps


class NeedletMaps:
    """Makes the needlet maps of any realisation. Those of the components that all have `shared` are made once."""

    def __init__(self, setup: Setup, shared: Collection[str]) -> None:
        self._setup, self._shared = setup, shared
        self._kept: dict[tuple[str, int], Array] = {}

    def of(self, channels: Mapping[str, Components], component: str, scale: int) -> Array:
        """Return one scale of a realisation's component."""
        if component.removeprefix(STOKES) not in self._shared:
            return needlet_maps(self._setup, channels, component, scale)
        if (component, scale) not in self._kept:
            self._kept[component, scale] = needlet_maps(self._setup, channels, component, scale)
        return self._kept[component, scale]


def _sampler(origin: Origin, values: Array, frame: str | None) -> Callable[[Array], Array]:
    """Return a user's map as a function of unit vectors in the dataset's frame. It is NaN beyond a patch."""
    rotation = frames.rotation(origin.frame, frame)

    def at(directions: Array) -> Array:
        pixels = origin.pixels.pixels_at(directions if rotation is None else directions @ rotation)
        return np.where(pixels >= 0, values[pixels], np.nan)

    return at


def make_scales(
    setup: Setup,
    footprint: Footprint | None,
    mask_preview: Array | None,
    tracers: Mapping[str, tuple[Origin, Array]] | None = None,
) -> list[Scale]:
    """Return the dataset's scales. The mask and the `tracers` serve the methods that ask for them."""
    analysis, weights = setup.analysis, (footprint.coverage if footprint else None, mask_preview)
    coverage, mask = (None if values is None else partial(healpix.on_grid, values) for values in weights)
    cmb = analysis.spectra(2 * analysis.field)[0] * analysis.output_beam() ** 2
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
            tracers={name: _sampler(*one, analysis.frame) for name, one in (tracers or {}).items()},
            cmb_variance=analysis.needlets.modes(index, cmb) / (4 * np.pi),
            keeps_weights=setup.keeps_weights,
        )
        for index, keys in enumerate(setup.scale_channels)
    ]


def solve(
    setup: Setup,
    scale: Scale,
    methods: Iterable[str],
    read: Reader,
    comm: Communicator,
    given: Mapping[str, Cleaned] | None = None,
) -> Iterator[tuple[str, Cleaned]]:
    """Find the weights of some methods in one scale, unless they are `given`, and apply them to every component."""
    constraints = {key: setup.methods[key].scales[scale.index] for key in methods}
    try:
        yield from clean_scale(scale, constraints, setup.components, read, comm, probed=setup.is_probed, given=given)
    except CmilcError as error:
        patch = " Or the footprint is too small for this scale: raise the next peak." if scale.coverage else ""
        raise CmilcError(f"scale {scale.index}: {error}{patch}") from None


def solve_all(
    setup: Setup,
    scales: Sequence[Scale],
    methods: Iterable[str],
    maps: Callable[[str, int], Array],
    given: Weights | None = None,
) -> dict[str, list[Cleaned]]:
    """Solve every scale in this process, and return each method's. `maps` gives a component's maps in a scale."""
    parts: dict[str, list[Cleaned]] = {key: [] for key in methods}
    for scale in reversed(scales):  # The last needs the most memory, so it goes before the others' results are held.
        read = _reader(maps, scale.index)
        for key, cleaned in solve(setup, scale, parts, read, Communicator(), given[scale.index] if given else None):
            parts[key].insert(0, cleaned)
    return parts


def _reader(maps: Callable[[str, int], Array], scale: int) -> Reader:
    held = cache(maps)
    return lambda component, rings: held(component, scale)[:, rings]


def failure(parts: Sequence[Cleaned]) -> str:
    """Return why a method failed in some scale, or "" if it did not."""
    return next((part.error for part in parts if part.error), "")


def recombine(setup: Setup, parts: Sequence[Cleaned]) -> Components:
    """Add up a method's scales into the cleaned field of each component that they hold."""
    held = (name for name in setup.components if name in parts[0].alm)
    return {name: add_scales([part.alm[name] for part in parts], setup.analysis.lmax) for name in held}


def cleaned_maps(setup: Setup, alm: Iterable[Array], hits: Array | None = None) -> Array:
    """Return a map of each cleaned field, with NaN outside the footprint."""
    maps = np.concatenate([setup.pixels.synthesise(one[None]) for one in alm])
    if hits is not None:
        maps[:, ~observation.inside_footprint(hits, setup.pixels)] = np.nan
    return maps
