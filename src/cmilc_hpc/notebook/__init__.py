"""Component separation of maps in memory, for notebooks: the workflow's maths, with no files and no jobs."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc import pipeline
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.datasets import read_channels
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.methods import MethodList
from cmilc_hpc.config.multipoles import Size
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config
from cmilc_hpc.config.setup import choose_setup
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.pipeline import Components, Setup
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import ChannelSample, Origin
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix
from cmilc_hpc.sphere.healpix import Healpix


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
        {"pixel_window": bool(pixel_window), "check_levels": bool(check_levels)},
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
    pixels, problems = Healpix.of(inputs["total"]), Problems(notes=list(config.notes))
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
        weight, notes = pipeline.choose_mask(setup, survey, None, (origin, weight), pixels.resolution)
        weight, problems.notes = masks.preview(weight), problems.notes + notes
    needlet_maps = partial(pipeline.needlet_maps, setup, dict(zip(prepared, fields, strict=True)))
    solved = pipeline.solve_all(setup, pipeline.make_scales(setup, None, weight), setup.methods, needlet_maps)

    cleaned, failed = {}, {}
    for key, parts in solved.items():
        if error := pipeline.failure(parts):
            failed[setup.methods[key].name] = error
        else:
            alm = pipeline.recombine(setup, parts)
            cleaned[setup.methods[key].name] = dict(zip(alm, pipeline.cleaned_maps(setup, alm.values()), strict=True))
    for note in (*problems.notes, *(f"{name} failed: {error}." for name, error in failed.items())):
        warnings.warn(note, stacklevel=2)
    analysis = setup.analysis
    return Separation(cleaned, analysis.field, analysis.fwhm_arcmin, analysis.lmax, analysis.needlets.peaks, failed)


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


# No sky is this bright, while UNSEEN is, even after a change of unit.
_LARGEST = 1e23


def _plain(value: Any) -> Any:
    """Return a value as YAML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def config_of(dataset: Mapping[str, Any], **settings: Any) -> Config:
    """Return the config of one dataset, `maps`, with these keys and top-level `settings`, checked as a file's is."""
    return validate({"datasets": {"maps": {"instrument": "in memory", **dataset}}, **_plain(settings)}, "separate")


def channels_of(instrument: Any) -> dict[str, Channel]:
    """Return the channels of a built-in name, a table, or a mapping of frequencies and beams."""
    if isinstance(instrument, str | os.PathLike):
        return read_channels(os.fspath(instrument))
    try:
        freq_ghz, fwhm_arcmin = (np.asarray(instrument[name], float) for name in ("freq_ghz", "fwhm_arcmin"))
        sound = (
            len(instrument) == 2 and freq_ghz.ndim == 1 and len(freq_ghz) > 1 and freq_ghz.shape == fwhm_arcmin.shape
        )
    except (TypeError, ValueError, LookupError):
        sound = False
    if not sound:
        raise CmilcError(
            "`instrument` must be a built-in name, the path of a table, or a dict of just `freq_ghz` and "
            "`fwhm_arcmin`, each with one number for each of two or more channels."
        )
    if not np.all((freq_ghz >= 0.01) & (freq_ghz <= 5000) & (fwhm_arcmin >= 0) & (fwhm_arcmin <= 3600)):
        raise CmilcError("`instrument` needs freq_ghz from 0.01 to 5000, and fwhm_arcmin from 0 to 3600.")
    pairs = zip(freq_ghz.tolist(), fwhm_arcmin.tolist(), strict=True)
    return {str(index): Channel("", freq, delta_band(freq), fwhm) for index, (freq, fwhm) in enumerate(pairs)}


def _healpix_array(name: str, given: ArrayLike) -> Array:
    try:
        values: Any = np.ma.asarray(given)
    except ValueError:
        raise CmilcError(f"`{name}` holds maps of different sizes. Bring them to one nside.") from None
    if values.dtype.kind not in "fiub" or values.ndim == 0:
        raise CmilcError(f"`{name}` must be an array of real numbers, not {values.dtype} of shape {values.shape}.")
    if not values.shape[-1] or 12 * healpix.nside_of(values) ** 2 != values.shape[-1]:
        raise CmilcError(f"`{name}` has the shape {values.shape}, but its last axis must hold 12 · nside² pixels.")
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values.data


def stokes_maps(component: str, given: ArrayLike, channels: int, field: str) -> Array:
    """Return (channel, 1, pixel) for T, or (channel, 2, pixel) for Q and U."""
    name = "maps" if component == "total" else component
    values = _healpix_array(name, given)
    allowed = [(channels,), (channels, 1), (channels, 3)] if field == "T" else [(channels, 2), (channels, 3)]
    if values.shape[:-1] not in allowed:
        shapes = " or ".join(f"({', '.join(map(str, shape))}, pixel)" for shape in allowed)
        raise CmilcError(
            f"`{name}` has the shape {values.shape}, but field {field} of {channels} channels needs {shapes}."
        )
    values = values.reshape(channels, -1, values.shape[-1])
    values = values[:, :1] if field == "T" else values[:, -2:]
    for index, channel in enumerate(values):
        missing = ~np.all(np.abs(channel) < _LARGEST, axis=0)
        # As in files, a pixel where both Q and U of the data are exactly zero was not observed.
        if component == "total" and field != "T":
            missing |= ~np.any(channel, axis=0)
        if missing.any():
            raise CmilcError(
                f"`{name}[{index}]` has {np.count_nonzero(missing):,} pixels that are NaN, UNSEEN, masked or zero. "
                "Fill them, or use the workflow, which fills small holes and takes a `footprint`."
            )
    return values


def mask_of(mask: ArrayLike | None, methods: Iterable[Method], problems: Problems) -> Array | None:
    """Return the mask, if any method uses it."""
    users = [method.name for method in methods if method.needs_mask]
    if mask is None:
        if users:
            raise CmilcError(f"{users[0]} sets `masked_weight`, which needs a `mask`.")
        return None
    values = _healpix_array("mask", mask).astype(np.float32)
    if values.ndim != 1 or not (0 < values.max() < _LARGEST and values.min() >= -0.01 * values.max()):
        raise CmilcError("`mask` must be one map with no NaN or UNSEEN: above zero on the sky to keep, zero elsewhere.")
    if not users:
        problems.notes.append("`mask` changes nothing, as no method sets `masked_weight`.")
    return values if users else None
