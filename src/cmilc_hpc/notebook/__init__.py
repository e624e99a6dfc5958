"""Component separation of maps in memory, for notebooks: the workflow's maths, with no files and no jobs."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.setup import choose_setup
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.notebook.arguments import channels_of, config_of, in_uk_cmb, in_units, mask_of, needlets_of, stokes_maps
from cmilc_hpc.pipeline import Components, Setup, Weights
from cmilc_hpc.sky.inputs import ChannelSample, Origin
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere.healpix import Healpix


class _Found(NamedTuple):
    """The weights, and what is needed to apply them. `rows` has each channel's place in the user's arrays."""

    setup: Setup
    rows: dict[str, int]
    weights: Weights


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
    _found: "_Found | None" = dataclasses.field(default=None, repr=False, compare=False)

    def apply(self, maps: ArrayLike) -> "Separation":
        """Clean other maps of the same channels with these weights, such as a simulation or its noise alone.

        They are given as the first were, and at their nside. They come back as the component `total`, and are not
        checked against the sky, as they need not be one.
        """
        if self._found is None:
            raise CmilcError("this result holds no weights. Only one that `separate` returned can be applied.")
        setup, rows, weights = self._found
        notes: list[str] = []
        bands = [setup.channels[key].band for key in rows]
        values = stokes_maps("maps", in_uk_cmb("maps", maps, bands, notes), len(rows), self.field)
        if Healpix.of(values) != setup.pixels:
            raise CmilcError(f"`maps` must have the nside of those that gave the weights, {setup.pixels.nside}.")
        setup, channels = replace(setup, components=("total",)), {}
        for key, row in rows.items():
            origin = Origin(f"`maps[{row}]`", setup.pixels, f"channel {key}", double=values.dtype == np.float64)
            own: Array = np.array(values[row], origin.precision(setup.analysis), order="C")
            channels[key] = {"total": pipeline.prepare_map(setup, key, "other", origin, own, None).alm}
        needlet_maps, scales = partial(pipeline.needlet_maps, setup, channels), pipeline.make_scales(setup, None, None)
        for note in dict.fromkeys(notes):
            warnings.warn(note, stacklevel=2)
        return replace(
            self, maps=_cleaned(setup, pipeline.solve_all(setup, scales, setup.methods, needlet_maps, weights))
        )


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
    needlets: Mapping[str, Any] | None = None,
) -> Separation:
    """Clean full-sky frequency maps with NILC and cMILC. The arrays are left as they are.

    `maps` is (channel, 2 or 3, pixel) for Q, U or I, Q, U, or (channel, pixel) for T: RING, COSMO, in uK_CMB.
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
    channels = channels_of(instrument)
    given = {"total": maps, "foregrounds": foregrounds, "noise": noise}
    problems, bands, inputs = Problems(notes=list(config.notes)), [one.band for one in channels.values()], {}
    for name, one in given.items():
        if one is not None:
            plain = in_uk_cmb("maps" if name == "total" else name, one, bands, problems.notes)
            inputs[name] = stokes_maps(name, plain, len(channels), config.field)
    if len({values.shape for values in inputs.values()}) > 1:
        raise CmilcError("`foregrounds` and `noise` must have the nside of `maps`.")
    pixels = Healpix.of(inputs["total"])
    setup = choose_setup(
        config,
        config.datasets["maps"],
        MethodList.read(config, problems),
        problems,
        channels=channels,
        sizes=dict.fromkeys(channels, (Size(pixels, pixels.limit),)),
        components=tuple(inputs),
        frame=None,
    )
    problems.stop_on_faults()
    weight = mask_of(mask, setup.methods.values(), problems)

    rows = {key: row for row, key in enumerate(channels)}
    prepared = {key: _prepare(setup, key, rows[key], inputs) for key in setup.channels}
    origins, fields, samples = zip(*prepared.values(), strict=True)
    survey = pipeline.screen(setup, origins, samples)
    problems.notes += survey.warnings
    if weight is not None:
        origin = Origin("`mask`", Healpix.of(weight))
        weight, notes = pipeline.choose_mask(setup, survey, None, [masks.UserMask(origin, weight)], pixels.resolution)
        weight, problems.notes = masks.preview(weight), problems.notes + notes
    needlet_maps = partial(pipeline.needlet_maps, setup, dict(zip(prepared, fields, strict=True)))
    solved = pipeline.solve_all(setup, pipeline.make_scales(setup, None, weight), setup.methods, needlet_maps)

    failed = {setup.methods[key].name: error for key, parts in solved.items() if (error := pipeline.failure(parts))}
    for note in (*dict.fromkeys(problems.notes), *(f"{name} failed: {error}." for name, error in failed.items())):
        warnings.warn(note, stacklevel=2)
    analysis = setup.analysis
    kept = [{key: replace(parts[scale], alm={}) for key, parts in solved.items()} for scale in analysis.needlets.scales]
    settings = analysis.field, analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks
    return Separation(_cleaned(setup, solved), *settings, failed, _Found(setup, rows, kept))


def _cleaned(setup: Setup, solved: Mapping[str, Sequence[Cleaned]]) -> dict[str, Components]:
    found = {}
    for key, parts in solved.items():
        if not pipeline.failure(parts):
            alm = pipeline.recombine(setup, parts)
            found[setup.methods[key].name] = dict(zip(alm, pipeline.cleaned_maps(setup, alm.values()), strict=True))
    return found


def _prepare(
    setup: Setup, key: str, row: int, inputs: Mapping[str, Array]
) -> tuple[dict[str, Origin], Components, ChannelSample]:
    origins = {
        name: Origin(
            f"`{'maps' if name == 'total' else name}[{row}]`",
            setup.pixels,
            f"channel {setup.channels[key].name}",
            double=values.dtype == np.float64,
        )
        for name, values in inputs.items()
    }

    def read(name: str) -> Array:
        return np.array(inputs[name][row], origins[name].precision(setup.analysis), order="C")

    return origins, *pipeline.prepare_channel(setup, key, origins, read)
