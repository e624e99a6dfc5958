"""From a dataset's patterns to its input files, what their headers say, and what had to be assumed."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace

from cmilc_hpc.checks.maps import OVERRIDE
from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.entries import FileConfig, FootprintConfig, MapConfig, MaskConfig
from cmilc_hpc.config.file_order import misplaced
from cmilc_hpc.config.patterns import Table, addresses, is_named, names_channels
from cmilc_hpc.config.plan import Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.io.map_columns import NO_POLARISATION
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.units import parse_unit, reconcile
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.splits import SPLITS
from cmilc_hpc.sphere.healpix import Healpix

WHOLE = ("total", "foregrounds", "noise")


def _unit(channel: Channel, config: DatasetConfig) -> tuple[str | None, bool]:
    """Return the unit that the table and the config give a channel, and whether the table overrules the config."""
    own, general = parse_unit(channel.unit), parse_unit(config.unit)
    if not (own and general):
        return channel.unit or config.unit, False
    agreed = reconcile(own, general)
    return (config.unit if agreed == general else channel.unit), agreed is None


def _entries(config: DatasetConfig) -> dict[str, list[MapConfig]]:
    if config.maps is not None:
        whole = {name: entries for name in WHOLE if (entries := getattr(config.maps, name))}
        return whole | dict(zip(SPLITS, config.maps.splits or (), strict=False))
    return {"foregrounds": config.sky.foregrounds} if config.sky and config.sky.foregrounds else {}


def _map_file(
    entry: MapConfig, cube: Mapping[int, int] | None, channel: Channel, config: DatasetConfig, field: str
) -> MapFile:
    labels = config.model_dump(include={"ordering", "frame", "polarisation_convention"})
    labels["unit"] = _unit(channel, config)[0]
    for one in config.overrule:
        if one.channels is None or any(is_named(channel, name) for name in one.channels):
            labels |= {key: Overruling(text) for key, text in one.model_dump(exclude={"channels"}).items() if text}
    labels["convention"] = labels.pop("polarisation_convention")
    try:
        file = inspect_map(addresses(entry, channel, field), field, columns=config.columns, cube=cube, **labels)
    except CmilcError as error:
        cure = "" if cube else f" To run without this channel, add `leave_out: ['{channel.name}']` to the dataset."
        raise CmilcError(f"{error}{cure * (NO_POLARISATION in str(error))}") from None
    if file.kind == "alm" and config.sky is None and (config.footprint or config.pixel_window):
        raise CmilcError(
            f"{file.path}: harmonic coefficients have no pixels, so `footprint` and `pixel_window` cannot apply. "
            "Give maps, or remove those keys."
        )
    if config.sky and not file.pixels.is_whole:
        raise CmilcError(f"{file.label} is a patch. A simulation needs the foregrounds of the whole sky.")
    return file


def _part(file: MapFile) -> tuple[object, ...]:
    """Return what tells the part of a file that has one checksum from any other."""
    return tuple((os.path.realpath(one.path), one.part if one.rows else one.hdus) for one in file.files)


def find_maps(config: DatasetConfig, table: Table, field: str, problems: Problems) -> dict[str, dict[str, Source]]:
    """Return each channel's inputs by component, in the table's order."""
    channels = table.kept
    maps: dict[str, dict[str, Source]] = {key: {} for key in channels}
    users: dict[object, tuple[str, object]] = {}
    summed = set()
    with problems.collecting("overrule.channels: "):
        table.keys_of([name for entry in config.overrule for name in entry.channels or ()])
    for component, entries in _entries(config).items():
        with problems.collecting(f"{component}: "):
            for key, (entry, cube) in table.maps(entries).items():
                channel = channels[key]
                role = f"channel {channel.name}, {component}"
                # Channels of one band and beam see the same foregrounds. A simulation applies the beams itself.
                beam = None if config.sky else (channel.beam_table or channel.fwhm_arcmin, channel.transfer_table)
                content = (channel.band, beam) if component == "foregrounds" else role
                # A cube's fault is that of all its channels, and is told once.
                with nullcontext() if cube else problems.collecting(f"{role}: "):
                    file = _map_file(entry, cube, channel, config, field)
                    place = _part(file), *((one.columns, one.rows) for one in file.files)
                    other, other_content = users.setdefault(place, (role, content))
                    if other_content != content:
                        raise CmilcError(
                            f"{file.label}: the same file is given twice; it is also {other}. Give each its own "
                            "file, and use {name} for channels that share a frequency."
                        )
                    # One job sums a cube for all. The others wait for it, in `screen`.
                    maps[key][component] = Source.of(replace(file, verified=place[0] not in summed))
                    summed.add(place[0])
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


def _weight(entry: MaskConfig | FootprintConfig, channel: Channel | None, config: DatasetConfig, field: str) -> MapFile:
    """Return a mask or hit map. Its own header outranks the config's `ordering`, which is for the maps."""
    where = addresses(entry, channel, "T")
    labels = {key: Overruling(text) for key, text in entry.model_dump(include={"frame", "ordering"}).items() if text}
    try:
        return inspect_map(where, "mask", masked=field, **labels)
    except CmilcError:
        return inspect_map(where, "mask", masked=field, **{"ordering": config.ordering} | labels)


def find_masks(config: DatasetConfig, field: str) -> tuple[Source, ...]:
    """Return the masks that are to be multiplied."""
    return tuple(Source.of(_weight(one, None, config, field), one.apodise_deg) for one in config.mask or ())


def find_footprints(config: DatasetConfig, table: Table, field: str) -> dict[str, Source]:
    """Return the hit map of each channel that has one."""
    found: dict[object, Source] = {}
    mine = {}
    for key, entry in table.assign(config.footprint).items() if config.footprint else ():
        which = id(entry), key if names_channels(entry) else None
        mine[key] = found[which] = found.get(which) or Source.of(_weight(entry, table.kept[key], config, field))
    return mine


def find_template(entry: FileConfig | None, config: DatasetConfig) -> Source | None:
    """Return a lensing template. It comes from another pipeline, so the config only fills what its header lacks."""
    if entry is None:
        return None
    where = addresses(entry, None, "B")
    try:
        file = inspect_map(where, "lensing", ordering=config.ordering, convention=config.polarisation_convention)
    except CmilcError:
        try:
            file = inspect_map(where, "lensing")
        except CmilcError:
            file = inspect_map(where, "lensing", ordering=config.ordering)
    return Source.of(file)


def _some(files: Sequence[MapFile], singular: str, plural: str) -> str:
    return f"{files[0].label} " + (f"and {len(files) - 1} more {plural}" if len(files) > 1 else singular)


def common_frame(
    maps: Sequence[MapFile],
    masks: Sequence[MapFile],
    problems: Problems,
    *,
    footprints: Sequence[MapFile],
    chosen: str | None,
    default: str | None,
) -> str | None:
    """Return the frame to which every file is rotated: the config's, or else that of most maps, or else a mask's.

    The result is written on the grid of any maps that are not HEALPix, so theirs comes first. So does that of a
    survey's `footprints`, if some maps are in it: maps of the whole sky can be rotated exactly, and a patch cannot.
    """
    files = [*maps, *masks]
    grids = [file for file in maps if not isinstance(file.pixels, Healpix) and default is None]
    surveys = [file for file in footprints if any(file.frame == other.frame for other in maps) and default is None]
    counts = (Counter(file.frame for file in some if file.frame) for some in (grids, surveys, maps, masks))
    stated = next(filter(None, counts), Counter())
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


def assumptions(maps: Sequence[MapFile], others: Sequence[MapFile], config: DatasetConfig) -> Iterator[str]:
    """Yield a note for each guess that would change r if it were wrong. The `others` are masks and templates."""
    files = list({(one.label, one.notes): one for one in (*maps, *others)}.values())
    for note in dict.fromkeys(note for file in files for note in file.notes):
        yield f"{_some([file for file in files if note in file.notes], '', '').strip()}: {note}"
    if bare := [file for file in maps if file.unit and file.unit.is_temperature and file.unit.assumed]:
        kelvin = f"{bare[0].unit.prefix if bare[0].unit else ''}K"
        yield (
            f"{_some(bare, 'is', 'are')} in plain {kelvin}, which is taken as thermodynamic. Set `unit` to "
            f"{kelvin}_CMB or {kelvin}_RJ to settle it."
        )
    cosmo = [file for file in maps if file.convention == "COSMO" and not file.states_convention]
    overruled = any(one.polarisation_convention for one in config.overrule)
    if cosmo and not overruled and any(file.convention == "IAU" and file.states_convention for file in maps):
        yield (
            f"{_some(cosmo, 'is', 'are')} read as COSMO, while other maps say POLCCONV = IAU. If all are IAU, set "
            "`polarisation_convention: IAU`."
        )
