"""From a dataset's entries to each channel's files, and for a suite to those of a typical realisation."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace

from cmilc_hpc.checks.maps import OVERRIDE
from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.entries import MapConfig
from cmilc_hpc.config.file_order import misplaced
from cmilc_hpc.config.patterns import Table, addresses, is_named
from cmilc_hpc.config.plan import Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.io.map_columns import NO_POLARISATION
from cmilc_hpc.io.map_file import MapFile, Request
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.numbered import Place
from cmilc_hpc.io.units import parse_unit, reconcile
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.splits import NOISE_SPLITS, SPLITS

WHOLE = ("total", "foregrounds", "noise")  # The components that are not splits.
# The headers of at most so many realisations are read, to find two that agree. A convention.
MOST_INSPECTED = 5
# A fault that all channels share is reported once, if there are at least so many. A convention.
FEWEST_ALIKE = 3

Places = dict[str, dict[str, Place]]
"""Each channel's place, by component."""
Maps = dict[str, dict[str, Source]]
"""Each component's input, by channel."""


def _unit(channel: Channel, config: DatasetConfig) -> tuple[str | None, bool]:
    """Return the unit that the table and the config give a channel, and whether the table overrules the config."""
    of_channel, of_dataset = parse_unit(channel.unit), parse_unit(config.unit)
    if not (of_channel and of_dataset):
        return channel.unit or config.unit, False
    agreed = reconcile(of_channel, of_dataset)
    return (config.unit if agreed == of_dataset else channel.unit), agreed is None


def _entries(config: DatasetConfig) -> dict[str, list[MapConfig | None]]:
    section = config.maps or config.sky
    by_component = {name: entries for name in (*WHOLE, "cmb") if (entries := getattr(section, name, None))}
    for names, key in ((SPLITS, "splits"), (NOISE_SPLITS, "noise_splits")):
        if isinstance(entries := getattr(section, key), list):
            by_component |= dict(zip(names, entries, strict=False))
    if "total" in by_component or SPLITS[0] in by_component:
        by_component.pop("cmb", None)
    return by_component


def _request(channel: Channel, cube: Mapping[int, int] | None, config: DatasetConfig, field: str) -> Request:
    labels = config.model_dump(include={"ordering", "frame", "polarisation_convention"})
    labels["unit"] = _unit(channel, config)[0]
    for entry in config.overrule:
        if entry.channels is None or any(is_named(channel, name) for name in entry.channels):
            labels |= {key: Overruling(text) for key, text in entry.model_dump(exclude={"channels"}).items() if text}
    labels["convention"] = labels.pop("polarisation_convention")
    return Request(field, columns=config.columns, cube=cube, **labels)


def check_split_counts(counts: Mapping[str, int], most: int) -> list[str]:
    """Stop unless each channel has two splits, and return a note on any that lack some. `counts` is by name."""
    if lacking := [name for name, count in counts.items() if count < 2]:
        raise CmilcError(
            f"no entry is for the channels {', '.join(lacking)}, or only one. Give each two splits, or leave it out."
        )
    fewer = ", ".join(f"{name} has {count}" for name, count in counts.items() if count < most)
    return [f"of the {most} splits, channel {fewer}. Those are weighted equally."] if fewer else []


def find_places(config: DatasetConfig, table: Table, field: str, problems: Problems) -> Places:
    """Return where the maps are. No file is opened."""
    places: Places = {}
    with problems.collecting("overrule.channels: "):
        table.keys_of([name for entry in config.overrule for name in entry.channels or ()])
    for component, entries in _entries(config).items():
        with problems.collecting(f"{component}: "):
            by_channel = {}
            for key, (entry, cube) in table.maps(entries, complete=component in (*WHOLE, "cmb")).items():
                channel = table.kept[key]
                by_channel[key] = Place(tuple(addresses(entry, channel, field)), _request(channel, cube, config, field))
            numbered = [place for place in by_channel.values() if place.is_numbered]  # This checks the formats too.
            if numbered and config.sky and component == "foregrounds":
                raise CmilcError("all realisations of a `sky` share their foregrounds. Remove {realisation}.")
            places[component] = by_channel
    splits = [by_channel for component, by_channel in places.items() if component in (*SPLITS, *NOISE_SPLITS)]
    if splits and not problems.faults:
        counts = {channel.name: sum(key in split for split in splits) for key, channel in table.kept.items()}
        with problems.collecting("splits: "):
            problems.notes += check_split_counts(counts, len(splits))
    if overruled := [channel.name for channel in table.kept.values() if _unit(channel, config)[1]]:
        problems.notes.append(
            f"the instrument table's unit is used in place of `unit: {config.unit}` for {', '.join(overruled)}."
        )
    return places


def _map_file(place: Place, number: int, channel: Channel, config: DatasetConfig) -> MapFile:
    try:
        file = place.inspect(number)
    except CmilcError as error:
        if NO_POLARISATION not in str(error) or place.request.cube:
            raise
        cure = f"To run without this channel, add `leave_out: ['{channel.name}']` to the dataset."
        raise CmilcError(f"{error} {cure}") from None
    if file.kind == "alm" and config.sky is None and (config.footprint or config.pixel_window):
        raise CmilcError(
            f"{file.path}: harmonic coefficients have no pixels, so `footprint` and `pixel_window` cannot apply. "
            "Give maps, or remove those keys."
        )
    return file


def _checksum_scope(file: MapFile) -> tuple[object, ...]:
    """Return a key for the part of a file that one checksum covers."""
    return tuple((os.path.realpath(stored.path), stored.part if stored.rows else stored.hdus) for stored in file.files)


def _merge_shared_fault(faults: list[str], places: Mapping[str, Place], number: int) -> list[str]:
    """Return a component's faults, or only the first if every channel has the same one, which lies in the pattern."""
    if len(faults) != len(places) or len(places) < FEWEST_ALIKE:
        return faults
    wordings = set()
    for fault, place in zip(faults, places.values(), strict=True):
        for path in place.paths(number):
            fault = fault.replace(path, "")
        wordings.add(re.sub(r"^channel .*?, |\d+", "", fault))
    return faults if len(wordings) > 1 else [f"{faults[0]} The other {len(faults) - 1} channels have the same fault."]


def _inspect(places: Places, number: int, config: DatasetConfig, table: Table, problems: Problems) -> Maps:
    maps: Maps = {key: {} for key in table.kept}
    first_use: dict[object, tuple[str, object]] = {}
    checksummed = set()
    for component, by_channel in places.items():
        local = Problems()
        with local.collecting(f"{component}: "):
            for key, place in by_channel.items():
                channel = table.kept[key]
                role = f"channel {channel.name}, {component}"
                # Channels of one band and beam see the same sky. A simulation applies the beams itself.
                beam = None if config.sky else (channel.beam_table or channel.fwhm_arcmin, channel.transfer_table)
                content = {"foregrounds": (channel.band, beam), "cmb": ("cmb", beam)}.get(component, role)
                # A cube's fault is that of all its channels, and is told once.
                with nullcontext() if place.request.cube else local.collecting(f"{role}: "):
                    file = _map_file(place, number, channel, config)
                    if config.sky and component == "foregrounds" and not file.pixels.is_whole:
                        raise CmilcError(f"{file.label} is a patch. A simulation needs the whole sky's foregrounds.")
                    scope = _checksum_scope(file)
                    identity = scope, *((stored.columns, stored.rows) for stored in file.files)
                    other, other_content = first_use.setdefault(identity, (role, content))
                    if other_content != content:
                        raise CmilcError(
                            f"{file.label}: the same file is given twice; it is also {other}. Give each its own "
                            "file, and use {name} for channels that share a frequency."
                        )
                    # One job tests a cube's checksum for all channels. `screen` waits for it.
                    maps[key][component] = Source.of(replace(file, verified=scope not in checksummed))
                    checksummed.add(scope)
        problems.faults += _merge_shared_fault(local.faults, by_channel, number)
        files = [sources[component].file for sources in maps.values() if component in sources]
        channels = [table.kept[key] for key in by_channel]
        if files and len(files) == len(by_channel) and (fault := misplaced(files, channels)):
            if config.check_levels:
                problems.faults.append(f"{component}: {fault} If they are right, {OVERRIDE}")
            else:
                problems.notes.append(f"{component}: {fault}")
    return maps


def find_maps(places: Places, numbers: list[int], config: DatasetConfig, table: Table, problems: Problems) -> Maps:
    """Return each channel's inputs, in the table's order, from one of the realisations `numbers`.

    It is the first whose pixels another shares, so that one odd or damaged file cannot spoil a suite's plan.
    """
    tried: list[tuple[object, Maps, Problems]] = []
    counts: Counter[object] = Counter()
    for number in numbers[:MOST_INSPECTED]:
        maps = _inspect(places, number, config, table, local := Problems())
        files = (source.file for sources in maps.values() for source in sources.values())
        grids = None if local.faults else tuple((file.pixels, file.frame) for file in files)
        tried.append((grids, maps, local))
        if grids is not None:
            counts[grids] += 1
            if counts[grids] > 1:
                break
    _, maps, local = max(tried, key=lambda attempt: counts[attempt[0]])
    problems.faults += local.faults
    problems.notes += local.notes
    return maps
