"""From a dataset's patterns to its input files, and what their headers say."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.fingerprints import fingerprint
from cmilc_hpc.files.map_header import inspect_map
from cmilc_hpc.maths.channels import Channel
from cmilc_hpc.plan import SPLITS, Source

_PLACEHOLDER = re.compile(r"\{(freq|name)(?::([^{}]*))?\}", re.IGNORECASE)


@dataclass
class Findings:
    """The faults and notes found so far, so that the user gets them all at once."""

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self, place: str) -> Iterator[None]:
        """Record a fault under `place`, and go on after the block."""
        try:
            yield
        except CmilcError as error:
            self.faults += [f"{place}{line}" for line in str(error).splitlines()]


def expand_home(path: str) -> str:
    """Return `path` with a leading ~/ replaced. Nothing else in a path is interpreted."""
    return str(Path.home() / path[2:]) if path.startswith("~/") else path


def _fill(pattern: str, channel: Channel) -> str:
    def value(match: re.Match[str]) -> str:
        spec = match[2] or ""
        try:
            if match[1].lower() == "name":
                return format(channel.name, spec)
            if spec.endswith("d"):
                return format(round(channel.freq_ghz), spec)
            return format(channel.freq_ghz, spec or "g")
        except ValueError:
            raise CmilcError(
                f"'{match[0]}' in {pattern} is not a format. Use one like {{freq:03.0f}}."
            ) from None

    return _PLACEHOLDER.sub(value, pattern)


def _paths(entries: Sequence[str], channels: Sequence[Channel]) -> list[str]:
    if len(entries) == 1 and not _PLACEHOLDER.search(entries[0]):
        raise CmilcError(
            f"{entries[0]} has no {{freq}} or {{name}}. Add one, or list a file for each channel."
        )
    if len(entries) not in (1, len(channels)):
        raise CmilcError(f"{len(entries)} files are listed for {len(channels)} channels. List one for each.")
    entries = list(entries) * (len(channels) // len(entries))
    return [expand_home(_fill(entry, channel)) for entry, channel in zip(entries, channels, strict=True)]


def find_maps(
    config: DatasetConfig, channels: Mapping[str, Channel], field: str, place: str, findings: Findings
) -> dict[str, dict[str, Source]]:
    """Return each channel's inputs by component. `channels` is in the table's order."""
    given: dict[str, list[str] | None] = {}
    if config.maps is not None:
        given = config.maps.model_dump(exclude={"splits"})
        given |= dict(zip(SPLITS, config.maps.splits or (), strict=False))
    elif config.sky is not None:
        given = {"foregrounds": config.sky.foregrounds}
    maps: dict[str, dict[str, Source]] = {key: {} for key in channels}
    users: dict[Path, str] = {}
    for component, entries in given.items():
        if entries is None:
            continue
        with findings.collecting(f"{place}{component}: "):
            for (key, channel), path in zip(
                channels.items(), _paths(entries, list(channels.values())), strict=True
            ):
                role = f"channel {channel.name}, {component}"
                with findings.collecting(f"{place}{role}: "):
                    file = inspect_map(
                        path,
                        field,
                        unit=channel.unit or config.unit,
                        ordering=config.ordering,
                        frame=config.frame,
                        convention=config.polarisation_convention,
                        columns=config.columns,
                    )
                    if (other := users.setdefault(Path(path).resolve(), role)) != role:
                        raise CmilcError(
                            f"{path}: the same file is given twice; it is also {other}. Give each its own "
                            "file, and use {name} for channels that share a frequency."
                        )
                    if file.kind == "alm" and (config.footprint or config.pixel_window):
                        raise CmilcError(
                            f"{path}: harmonic coefficients have no pixels, so `footprint` and `pixel_window` "
                            "cannot apply. Give maps, or remove those keys."
                        )
                    maps[key][component] = Source(file, fingerprint(path))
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


def common_frame(
    maps: Sequence[Source], masks: Sequence[Source], place: str, findings: Findings
) -> str | None:
    """Return the frame that most maps are in, to which the rest are rotated."""
    stated = Counter(source.file.frame for source in maps if source.file.frame)
    everywhere = {source.file.frame for source in (*maps, *masks)} - {None}
    silent = [source.file.path for source in (*maps, *masks) if source.file.frame is None]
    frame = stated.most_common(1)[0][0] if stated else min(filter(None, everywhere), default=None)
    if silent and len(everywhere) > 1:
        findings.faults.append(
            f"{place}{silent[0]} has no COORDSYS, and the other files are in several frames. Add COORDSYS to "
            "its header or, for a map, set the dataset's `frame`."
        )
    elif silent and frame:
        others = f" and {len(silent) - 1} more files have" if len(silent) > 1 else " has"
        findings.notes.append(
            f"{place}{silent[0]}{others} no COORDSYS. Frame {frame} is assumed, as for the rest."
        )
    return frame
