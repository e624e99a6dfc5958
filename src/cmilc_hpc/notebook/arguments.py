"""The arguments of `separate`, checked and brought to the pipeline's forms and units."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.datasets import read_channels
from cmilc_hpc.config.load import validate
from cmilc_hpc.config.map_files import check_split_counts
from cmilc_hpc.config.schema import Config
from cmilc_hpc.io.map_file import BRIGHTEST
from cmilc_hpc.io.units import parse_unit, to_uk_cmb
from cmilc_hpc.pipeline.inputs import ChannelInputs
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.bands import Band, delta_band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.sphere import healpix


def in_units(name: str, value: Any, unit: str) -> Any:
    """Return an astropy quantity, or a list of them, as plain numbers in `unit`. Anything else is left as it is."""
    if isinstance(value, list | tuple):
        return [in_units(name, item, unit) for item in value]
    try:
        return value.to_value(unit) if hasattr(value, "to_value") else value
    except ValueError:
        raise CmilcError(
            f"`{name}` is in '{value.unit}', which cannot be converted to {unit}. Give it in {unit}."
        ) from None


def in_uk_cmb(name: str, given: Any, bands: Sequence[Band], notes: list[str]) -> Any:
    """Return maps that are astropy quantities, as one or channel by channel, as plain numbers in uK_CMB."""

    def convert(values: Any, band: Band) -> Any:
        if isinstance(values, list | tuple) and values and np.ndim(values[0]):
            return [convert(row, band) for row in values]
        if not hasattr(values, "to_value"):
            return values
        try:
            unit = parse_unit(str(values.unit))
        except CmilcError as error:
            raise CmilcError(f"`{name}`: {error}") from None
        if unit and unit.is_temperature and unit.assumed:
            notes.append(f"`{name}` is in plain {values.unit}, which is taken as thermodynamic.")
        return values.value * to_uk_cmb(unit, band) if unit else values.value

    if not (isinstance(given, list | tuple) or (hasattr(given, "to_value") and given.ndim)):
        return given
    if len(given) != len(bands):  # `stokes_maps` says what is wrong.
        return [getattr(one, "value", one) for one in given]
    return [convert(values, band) for values, band in zip(given, bands, strict=True)]


def _plain(value: Any) -> Any:
    """Return a value as YAML would give it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def components_given(maps: Any, foregrounds: Any, noise: Any, splits: Any) -> dict[str, Any]:
    """Return the arrays that were given, by component."""
    found = {"total": maps, "foregrounds": foregrounds, "noise": noise}
    if splits is not None:
        sequence = isinstance(splits, list | tuple) or np.ndim(splits) > 0
        if not (sequence and 2 <= len(splits) <= len(SPLITS)):
            raise CmilcError(f"`splits` must be a list of 2 to {len(SPLITS)} arrays, each like `maps`.")
        found |= dict(zip(SPLITS, splits, strict=False))
    elif maps is None:
        raise CmilcError("`maps` is None. Give the frequency maps, or their `splits`.")
    return {name: one for name, one in found.items() if one is not None or name in SPLITS}


def without_gaps(
    given: Mapping[str, Any], channels: Mapping[str, Channel], notes: list[str]
) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """Return the components with a stand-in for each None in a split, and the splits that each such channel lacks."""
    filled, missing = dict(given), dict[str, tuple[int, ...]]()
    splits = [name for name in SPLITS if name in given]
    for index, name in enumerate(splits):
        if isinstance(maps := given[name], list | tuple) and len(maps) == len(channels):
            stand_in = next((values for values in maps if values is not None), None)
            filled[name] = [stand_in if values is None else values for values in maps]
            for key in (key for key, values in zip(channels, maps, strict=True) if values is None):
                missing[key] = (*missing.get(key, ()), index)
    notes += check_split_counts({channels[key].name: len(splits) - len(missing[key]) for key in missing}, len(splits))
    return filled, missing


def _argument(component: str) -> str:
    """Return what the user called a component."""
    return (
        f"splits[{SPLITS.index(component)}]" if component in SPLITS else "maps" if component == "total" else component
    )


def config_of(dataset: Mapping[str, Any], components: Collection[str], **settings: Any) -> Config:
    """Return the config of one dataset, `maps`, with these keys and top-level `settings`, checked as a file's is."""
    maps: dict[str, Any] = {name: _argument(name) for name in components if name not in SPLITS}
    maps["splits"] = [_argument(name) for name in components if name in SPLITS] or None
    dataset = {"instrument": "in memory", "maps": maps, **dataset}
    return validate(_plain({"datasets": {"maps": dataset}, **settings}), "separate")


def inputs_of(
    given: Mapping[str, Any], bands: Sequence[Band], config: Config, notes: list[str]
) -> dict[str, dict[str, Array]]:
    """Return each field's maps of each component, in uK_CMB. Under I is any temperature of the total."""
    plain = {name: in_uk_cmb(_argument(name), one, bands, notes) for name, one in given.items()}
    found = {
        field: {name: stokes_maps(name, one, len(bands), field, config.field) for name, one in plain.items()}
        for field in config.fields
    }
    total = _healpix_array("maps", plain["total" if "total" in plain else SPLITS[0]])
    found["I"] = {"total": total[:, :1]} if total.shape[1:-1] == (3,) else {}
    (first, usual), *others = found[config.fields[0]].items()
    if odd := [name for name, values in others if values.shape != usual.shape]:
        raise CmilcError(f"`{_argument(odd[0])}` must have the nside of `{_argument(first)}`.")
    return found


def needlets_of(section: Any, **short: Any) -> Any:
    """Return the config's `needlets`, with the keys that were given as arguments of their own."""
    short = {key: value for key, value in short.items() if value is not None}
    if not isinstance(section, Mapping):
        return short if section is None else section
    if twice := sorted(short.keys() & section.keys()):
        raise CmilcError(f"`{twice[0]}` is given on its own, and in `needlets` too. Remove one.")
    return {**section, **short}


def channels_of(instrument: Any) -> dict[str, Channel]:
    """Return the channels of a built-in name, a table, or a mapping of frequencies, beams and known errors."""
    if isinstance(instrument, str | os.PathLike):
        return read_channels(os.fspath(instrument))
    try:
        freq_ghz, fwhm_arcmin = (
            np.asarray(in_units(name, instrument[name], unit), float)
            for name, unit in (("freq_ghz", "GHz"), ("fwhm_arcmin", "arcmin"))
        )
        gains, angles = (
            np.asarray(in_units(name, instrument[name], unit), float)
            if name in instrument
            else np.full_like(freq_ghz, usual)
            for name, unit, usual in (("map_gain", "", 1), ("map_angle_deg", "deg", 0))
        )
        sound = (
            len(instrument) == 2 + sum(name in instrument for name in ("map_gain", "map_angle_deg"))
            and freq_ghz.ndim == 1
            and len(freq_ghz) > 1
            and freq_ghz.shape == fwhm_arcmin.shape == gains.shape == angles.shape
        )
    except (TypeError, ValueError, LookupError):
        sound = False
    if not sound:
        raise CmilcError(
            "`instrument` must be a built-in name, the path of a table, or a dict of just `freq_ghz` and "
            "`fwhm_arcmin`, and optionally `map_gain` and `map_angle_deg`, each with one number for each of two or "
            "more channels."
        )
    if not np.all((freq_ghz >= 0.01) & (freq_ghz <= 5000) & (fwhm_arcmin >= 0) & (fwhm_arcmin <= 3600)):
        raise CmilcError("`instrument` needs freq_ghz from 0.01 to 5000, and fwhm_arcmin from 0 to 3600.")
    if not np.all((gains != 0) & (np.abs(gains) <= 1000) & (np.abs(angles) <= 180)):
        raise CmilcError(
            "`instrument` needs map_gain from -1000 to 1000 but not 0, and map_angle_deg from -180 to 180. Give 1 and "
            "0 for a map with no known error."
        )
    return {
        str(index): Channel("", freq, delta_band(freq), fwhm, map_gain=gain, map_angle_deg=angle)
        for index, (freq, fwhm, gain, angle) in enumerate(np.array([freq_ghz, fwhm_arcmin, gains, angles]).T.tolist())
    }


def _healpix_array(name: str, given: ArrayLike) -> Array:
    first = given[0] if isinstance(given, list | tuple) and given else given
    if isinstance(first, str | os.PathLike):
        raise CmilcError(f"`{name}` must be an array, not a file's name. Read it first, as with healpy.read_map.")
    try:
        values: Any = np.ma.asarray(getattr(given, "value", given))
    except ValueError:
        raise CmilcError(f"`{name}` holds maps of different sizes. Bring them to one nside.") from None
    if values.dtype.kind not in "fiub" or values.ndim == 0:
        raise CmilcError(f"`{name}` must be an array of real numbers, not {values.dtype} of shape {values.shape}.")
    if not values.shape[-1] or 12 * healpix.nside_of(values) ** 2 != values.shape[-1]:
        raise CmilcError(f"`{name}` has the shape {values.shape}, but its last axis must hold 12 · nside² pixels.")
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values.data


def stokes_maps(component: str, given: ArrayLike, channels: int, field: str, fields: Sequence[str]) -> Array:
    """Return (channel, 1, pixel) for T, or (channel, 2, pixel) for Q and U. `field` is one of the `fields`."""
    name = _argument(component)
    values = _healpix_array(name, given)
    allowed = [(channels,), (channels, 1), (channels, 3)] if field == "T" else [(channels, 2), (channels, 3)]
    allowed = [(channels, 3)] if "T" in fields and len(fields) > 1 else allowed
    if values.shape[:-1] not in allowed:
        shapes = " or ".join(f"({', '.join(map(str, shape))}, pixel)" for shape in allowed)
        raise CmilcError(
            f"`{name}` has the shape {values.shape}, but field {', '.join(fields)} of {channels} channels needs "
            f"{shapes}."
        )
    values = values.reshape(channels, -1, values.shape[-1])
    return values[:, :1] if field == "T" else values[:, -2:]


def weights_of(**given: ArrayLike | None) -> dict[str, Array]:
    """Return those of the mask and the footprint that were given."""
    found = {name: _healpix_array(name, one).astype(np.float32) for name, one in given.items() if one is not None}
    for name, values in found.items():
        values[~(np.abs(values) < BRIGHTEST)] = 0
        if values.ndim != 1 or not (values.max() > 0 and values.min() >= -0.01 * values.max()):
            raise CmilcError(f"`{name}` must be one map: above zero on the sky to keep, and zero elsewhere.")
    return found


def template_of(given: ArrayLike | None) -> Array | None:
    """Return a lensing template as (1, pixel) for B, or (2, pixel) for Q and U."""
    if given is None:
        return None
    values = np.atleast_2d(_healpix_array("lensing_template", given))
    if values.ndim > 2 or len(values) > 3:
        raise CmilcError(f"`lensing_template` has the shape {values.shape}. Give one map of B, or Q and U.")
    return np.where(np.abs(values[-2:]) < BRIGHTEST, values[-2:], np.nan)


def channel_inputs(setup: Setup, key: str, row: int, inputs: Mapping[str, Array]) -> ChannelInputs:
    """Return what a channel's inputs are, and how to get a copy of each, with NaN for every missing pixel."""
    origins = {
        name: Origin(
            f"`{_argument(name)}[{row}]`",
            setup.pixels,
            f"channel {setup.channels[key].name}" + f", {name}" * (name in SPLITS),
            double=values.dtype == np.float64,
            matrix=setup.channels[key].matrix,
        )
        for name, values in inputs.items()
        if name not in (SPLITS[index] for index in setup.missing_splits.get(key, ()))
    }

    def read(name: str) -> Array:
        values = inputs[name][row]
        return np.where(np.abs(values) < BRIGHTEST, values, np.nan).astype(origins[name].precision(setup.analysis), "C")

    return ChannelInputs(with_sums(origins, setup.split_weights), read)
