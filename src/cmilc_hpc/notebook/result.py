"""What `separate` returns: the cleaned maps, and the weights with which to clean others."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from numpy.typing import ArrayLike

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.notebook.arguments import (
    channel_sources,
    in_uk_cmb,
    stokes_maps,
    transforms_for,
)
from cmilc_hpc.pipeline import Components, Setup, Weights
from cmilc_hpc.sphere.healpix import Healpix


class _Found(NamedTuple):
    """One field's weights, and what is needed to apply them. `rows` has each channel's place in the user's arrays."""

    setup: Setup
    rows: dict[str, int]
    weights: Weights


Solved = Mapping[str, Sequence[Cleaned]]


@dataclass(frozen=True)
class Separation:
    """The cleaned field. `maps[method][component]` is a RING map, at `fwhm_arcmin` and up to `lmax`.

    If `field` is a list, it is (Stokes, pixel). `units` has each method's unit: uK_CMB, unless it keeps something else.
    `charts[method]` has any maps of its choices, by the names of a FITS file's extensions. `failed` says why each
    method that is absent from `maps` could not meet its constraints.
    """

    maps: Mapping[str, Mapping[str, Array]]
    field: str | tuple[str, ...]
    fwhm_arcmin: float
    lmax: int
    peaks: tuple[int, ...]
    failed: Mapping[str, str]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    charts: Mapping[str, Mapping[str, Array]] = dataclasses.field(default_factory=dict, repr=False)
    _found: Sequence[_Found] = dataclasses.field(default=(), repr=False, compare=False)

    def apply(self, maps: ArrayLike) -> "Separation":
        """Clean other maps of the same channels with these weights, such as a simulation or its noise alone.

        They are given as the first were, and at their nside. They come back as the component `total`, and are not
        checked against the sky, as they need not be one.
        """
        if not self._found:
            raise CmilcError("this result holds no weights. Only one that `separate` returned can be applied.")
        notes: list[str] = []
        fields, transforms = [], transforms_for(self.field)
        for setup, rows, weights in self._found:
            bands = [setup.channels[key].band for key in rows]
            plain = in_uk_cmb("maps", maps, bands, notes)
            values = stokes_maps("maps", plain, len(rows), setup.analysis.field, self.field)
            if Healpix.of(values) != setup.pixels:
                raise CmilcError(f"`maps` must have the nside of those that gave the weights, {setup.pixels.nside}.")
            setup, channels = replace(setup, components=("total",)), {}
            for key, row in rows.items():
                origins, read = channel_sources(setup, key, row, {"maps": values})
                prepared = pipeline.prepare_map(setup, key, "maps", origins["maps"], read, None, transforms)
                channels[key] = {"total": prepared.alm}
            scales = pipeline.make_scales(setup, None, None)
            needlet_maps = partial(pipeline.needlet_maps, setup, channels)
            fields.append((setup, pipeline.solve_all(setup, scales, setup.methods, needlet_maps, weights)))
        for note in dict.fromkeys(notes):
            warnings.warn(note, stacklevel=2)
        return replace(self, maps=_cleaned(fields, self.field))


def _cleaned(fields: Sequence[tuple[Setup, Solved]], asked: str | Sequence[str]) -> dict[str, Components]:
    """Return the maps of the methods that failed in no field."""
    first, found = fields[0][0], {}
    for key, method in first.methods.items():
        if any(pipeline.failure(solved[key]) for _, solved in fields):
            continue
        alm = {setup.analysis.field: pipeline.recombine(setup, solved[key]) for setup, solved in fields}
        found[method.name] = {
            name: pipeline.cleaned_maps(first, [alm[asked][name]])[0]
            if isinstance(asked, str)
            else pipeline.stokes_maps(first, {field: one[name] for field, one in alm.items()})
            for name in first.components
        }
    return found


def result_of(fields: Sequence[tuple[Setup, Solved]], rows: dict[str, int], asked: str | tuple[str, ...]) -> Separation:
    failed, found = {}, []
    charts: dict[str, dict[str, Array]] = {}
    for setup, solved in fields:
        for key, parts in solved.items():
            method = setup.methods[key]
            if error := pipeline.failure(parts):
                failed[method.name] = error
            elif name := SOLVERS[method.scales[0].solver].chart:
                own = {
                    f"{name}_{setup.analysis.field}_{j}": p.chart for j, p in enumerate(parts) if p.chart is not None
                }
                charts.setdefault(method.name, {}).update(own)
        scales = setup.analysis.needlets.scales
        found.append(
            _Found(setup, rows, [{key: replace(one[j], alm={}) for key, one in solved.items()} for j in scales])
        )
    analysis, units = setup.analysis, {method.name: method.unit for method in setup.methods.values()}
    settings = asked, analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks
    return Separation(_cleaned(fields, asked), *settings, failed, units, charts, found)
