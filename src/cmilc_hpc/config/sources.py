"""From a dataset's patterns to its input files, what their headers say, and what had to be assumed."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from cmilc_hpc.checks.maps import OVERRIDE
from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.file_order import misplaced
from cmilc_hpc.config.plan import Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.maps import inspect_map
from cmilc_hpc.io.units import parse_unit, reconcile
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.inputs import SPLITS

_PLACEHOLDER = re.compile(r"\{(freq|name)(?::([^{}]*))?\}", re.IGNORECASE)
WHOLE = ("total", "foregrounds", "noise")
_MISSPELT = re.compile(r"\{\w*(:[^{}]*)?\}")


def expand_home(path: str) -> str:
    """Return `path` with a leading ~/ replaced. Nothing else in a path is interpreted."""
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def _fill(pattern: str, channel: Channel) -> str:
    def value(match: re.Match[str]) -> str:
        spec = match[2] or ""
        try:
            if re.search(r"\d{4}", spec):
                raise ValueError("wider than any file name")
            if match[1].lower() == "name":
                return format(channel.name, spec)
            if spec.endswith("d"):
                return format(round(channel.freq_ghz), spec)
            return format(channel.freq_ghz, spec or "g")
        except (ValueError, OverflowError):
            raise CmilcError(f"'{match[0]}' in {pattern} is not a format. Use one like {{freq:03.0f}}.") from None

    return _PLACEHOLDER.sub(value, pattern)


def _paths(entries: Sequence[str], channels: Sequence[Channel]) -> list[str]:
    if len(entries) == 1 and not _PLACEHOLDER.search(entries[0]):
        found = f", and {stray[0]} means nothing" if (stray := _MISSPELT.search(entries[0])) else ""
        raise CmilcError(f"{entries[0]} has no {{freq}} or {{name}}{found}. Add one, or list a file for each channel.")
    if len(entries) not in (1, len(channels)):
        raise CmilcError(f"{len(entries)} files are listed for {len(channels)} channels. List one for each.")
    entries = list(entries) * (len(channels) // len(entries))
    return [expand_home(_fill(entry, channel)) for entry, channel in zip(entries, channels, strict=True)]


def _unit(channel: Channel, config: DatasetConfig) -> tuple[str | None, bool]:
    """Return the unit that the table and the config give a channel, and whether the table overrules the config."""
    own, general = parse_unit(channel.unit), parse_unit(config.unit)
    if not (own and general):
        return channel.unit or config.unit, False
    agreed = reconcile(own, general)
    return (config.unit if agreed == general else channel.unit), agreed is None


def _patterns(config: DatasetConfig) -> dict[str, list[str]]:
    if config.maps is not None:
        splits = dict(zip(SPLITS, config.maps.splits or (), strict=False))
        return config.maps.model_dump(include=set(WHOLE), exclude_none=True) | splits
    return {"foregrounds": config.sky.foregrounds} if config.sky and config.sky.foregrounds else {}


def _is_named(channel: Channel, name: str) -> bool:
    """Say whether a name is a channel's. YAML may have made 030 or 30.0 of a channel called 30."""
    with suppress(ValueError):
        return float(name) == float(channel.name)
    return name == channel.name


def _source(path: str, channel: Channel, config: DatasetConfig, field: str) -> Source:
    labels = config.model_dump(include={"ordering", "frame", "polarisation_convention"})
    labels["unit"] = _unit(channel, config)[0]
    for entry in config.overrule:
        if entry.channels is None or any(_is_named(channel, name) for name in entry.channels):
            labels |= {key: Overruling(one) for key, one in entry.model_dump(exclude={"channels"}).items() if one}
    file = inspect_map(
        path,
        field,
        unit=labels["unit"],
        ordering=labels["ordering"],
        frame=labels["frame"],
        convention=labels["polarisation_convention"],
        columns=config.columns,
    )
    if file.kind == "alm" and config.sky is None and (config.footprint or config.pixel_window):
        raise CmilcError(
            f"{path}: harmonic coefficients have no pixels, so `footprint` and `pixel_window` cannot apply. "
            "Give maps, or remove those keys."
        )
    return Source(file, fingerprint(path))


def find_maps(
    config: DatasetConfig, channels: Mapping[str, Channel], field: str, problems: Problems
) -> dict[str, dict[str, Source]]:
    """Return each channel's inputs by component. `channels` is in the table's order."""
    maps: dict[str, dict[str, Source]] = {key: {} for key in channels}
    users: dict[str, tuple[str, object]] = {}
    for name in (name for entry in config.overrule for name in entry.channels or ()):
        if not any(_is_named(channel, name) for channel in channels.values()):
            hint = suggest(name, [channel.name for channel in channels.values()])
            problems.faults.append(f"overrule.channels: there is no channel '{name}'. {hint}")
    for component, entries in _patterns(config).items():
        with problems.collecting(f"{component}: "):
            for (key, channel), path in zip(channels.items(), _paths(entries, list(channels.values())), strict=True):
                role = f"channel {channel.name}, {component}"
                # Channels of one band and beam see the same foregrounds. A simulation applies the beams itself.
                beam = None if config.sky else channel.beam_table or channel.fwhm_arcmin
                content = (channel.band, beam) if component == "foregrounds" else role
                with problems.collecting(f"{role}: "):
                    source = _source(path, channel, config, field)
                    other, other_content = users.setdefault(os.path.realpath(path), (role, content))
                    if other_content != content:
                        raise CmilcError(
                            f"{path}: the same file is given twice; it is also {other}. Give each its own "
                            "file, and use {name} for channels that share a frequency."
                        )
                    maps[key][component] = source
        files = [mine[component].file for mine in maps.values() if component in mine]
        if len(files) == len(channels) and (fault := misplaced(files, list(channels.values()))):
            if config.check_levels:
                problems.faults.append(f"{component}: {fault} If they are right, {OVERRIDE}")
            else:
                problems.notes.append(f"{component}: {fault}")
    if overruled := [channel.name for channel in channels.values() if _unit(channel, config)[1]]:
        problems.notes.append(
            f"the instrument table's unit is used in place of `unit: {config.unit}` for {', '.join(overruled)}."
        )
    return maps


def find_mask(path: str | None, config: DatasetConfig) -> Source | None:
    """Return a mask or hit map. Its own header outranks the config's `ordering`, which is for the maps."""
    if path is None:
        return None
    path = expand_home(path)
    try:
        file = inspect_map(path, "mask")
    except CmilcError:
        file = inspect_map(path, "mask", ordering=config.ordering)
    return Source(file, fingerprint(path))


def find_template(path: str | None, config: DatasetConfig) -> Source | None:
    """Return a lensing template. It comes from another pipeline, so the config only fills what its header lacks."""
    if path is None:
        return None
    path = expand_home(path)
    try:
        file = inspect_map(path, "lensing", ordering=config.ordering, convention=config.polarisation_convention)
    except CmilcError:
        try:
            file = inspect_map(path, "lensing")
        except CmilcError:
            file = inspect_map(path, "lensing", ordering=config.ordering)
    return Source(file, fingerprint(path))


def _some(files: Sequence[MapFile], singular: str, plural: str) -> str:
    return f"{files[0].path} " + (f"and {len(files) - 1} more {plural}" if len(files) > 1 else singular)


def common_frame(
    maps: Sequence[MapFile], masks: Sequence[MapFile], problems: Problems, *, chosen: str | None, default: str | None
) -> str | None:
    """Return the frame to which every file is rotated: the config's, or else that of most maps, or else a mask's."""
    files = [*maps, *masks]
    stated = Counter(file.frame for file in maps if file.frame) or Counter(file.frame for file in masks if file.frame)
    frame = chosen or (stated.most_common(1)[0][0] if stated else default)
    silent = [file for file in files if file.frame is None]
    turned = [file for file in files if file.frame not in (None, frame)]
    if silent and turned and not chosen:
        problems.faults.append(
            f"{_some(silent, 'has', 'have')} no COORDSYS, and the other files are in several frames. Add COORDSYS "
            "to each header or, if all the maps share a frame, set the dataset's `frame`."
        )
        return frame
    if silent and frame and (turned or not chosen):
        problems.notes.append(
            f"{_some(silent, 'has', 'have')} no COORDSYS, so frame {frame} is assumed. If that is wrong, add "
            "COORDSYS or set `frame`."
        )
    if turned:
        problems.notes.append(f"{_some(turned, 'is', 'are')} rotated to frame {frame}.")
    return frame


def assumptions(maps: Sequence[MapFile], convention: str | None) -> Iterator[str]:
    """Yield a note for each guess that would change r if it were wrong. `convention` is the config's."""
    if bare := [file for file in maps if file.unit and file.unit.is_temperature and file.unit.assumed]:
        kelvin = f"{bare[0].unit.prefix if bare[0].unit else ''}K"
        yield (
            f"{_some(bare, 'is', 'are')} in plain {kelvin}, which is taken as thermodynamic. Set `unit` to "
            f"{kelvin}_CMB or {kelvin}_RJ to settle it."
        )
    cosmo = [file for file in maps if file.convention == "COSMO"]
    if convention is None and 0 < len(cosmo) < len(maps):
        yield (
            f"{_some(cosmo, 'is', 'are')} read as COSMO, while other maps say POLCCONV = IAU. If all are IAU, set "
            "`polarisation_convention: IAU`."
        )
