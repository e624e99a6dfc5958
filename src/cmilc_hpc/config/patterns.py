"""From the config's entries to each channel's address: which entry is its, and what fills the entry's pattern."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.entries import FileConfig, MapConfig, expand_home
from cmilc_hpc.io.address import Address
from cmilc_hpc.io.numbered import REALISATION
from cmilc_hpc.sky.channels import Channel

Entry = TypeVar("Entry", bound=MapConfig)
_PLACEHOLDER = re.compile(r"\{(freq|name)(?::([^{}]*))?\}", re.IGNORECASE)
_STOKES = re.compile(r"\{stokes\}", re.IGNORECASE)
_STOKES_OR_REALISATION = re.compile(f"{_STOKES.pattern}|{REALISATION.pattern}", re.IGNORECASE)
_MISSPELT = re.compile(r"\{\w*(:[^{}]*)?\}")


def _texts(entry: FileConfig) -> str:
    return " ".join([entry.file, *map(str, entry.parts), *entry.column_names])


def names_channels(entry: FileConfig) -> bool:
    """Say whether an entry is a pattern, which differs from channel to channel."""
    return bool(_PLACEHOLDER.search(_texts(entry)))


def _fill(pattern: str, channel: Channel | None, stokes: str) -> str:
    def value(match: re.Match[str]) -> str:
        spec = match[2] or ""
        try:
            if re.search(r"\d{4}", spec):
                raise ValueError("wider than any file name")
            if channel is None:
                return match[0]
            if match[1].lower() == "name":
                return format(channel.name, spec)
            if spec.endswith("d"):
                return format(round(channel.freq_ghz), spec)
            return format(channel.freq_ghz, spec or "g")
        except (ValueError, OverflowError):
            raise CmilcError(f"'{match[0]}' in {pattern} is not a format. Use one like {{freq:03.0f}}.") from None

    return _PLACEHOLDER.sub(value, _STOKES.sub(stokes, pattern))


def addresses(entry: FileConfig, channel: Channel | None, field: str) -> list[Address]:
    """Return where a channel's field is: at one address, or at those of Q and of U."""
    parts: Sequence[str | int | None] = entry.parts or [None]
    if field == "T" and len(parts) == 2:
        raise CmilcError(f"{entry.file}: {list(parts)} stand for Q and U, but one map is needed. Name just that.")
    apart = field != "T" and (len(parts) > 1 or _STOKES.search(_texts(entry)))
    filled = []
    for stokes in "QU" if apart else "I":
        part = parts[{"I": 0, "Q": -2, "U": -1}[stokes] if len(parts) > 1 else 0]
        part = _fill(part, channel, stokes) if isinstance(part, str) else part
        columns = [_fill(name, channel, stokes) for name in entry.column_names]
        filled.append(Address.of(expand_home(_fill(entry.file, channel, stokes)), part, columns, entry.index))
    return filled


def is_named(channel: Channel, name: str) -> bool:
    """Say whether a name is a channel's. YAML may have made 030 or 30.0 of a channel called 30."""
    with suppress(ValueError):
        return float(name) == float(channel.name)
    return name == channel.name


@dataclass(frozen=True)
class Table:
    """An instrument's channels in its table's order, by key: `every` one, and those that are `kept`."""

    every: Mapping[str, Channel]
    kept: Mapping[str, Channel]

    @classmethod
    def of(cls, channels: Mapping[str, Channel], leave_out: Sequence[str]) -> "Table":
        """Leave some channels out, by name."""
        try:
            dropped = cls(channels, channels).keys_of(leave_out)
        except CmilcError as error:
            raise CmilcError(f"leave_out: {error}") from None
        if len(channels) - len(dropped) < 2:
            raise CmilcError("leave_out: an ILC needs at least two channels. Leave fewer out.")
        return cls(channels, {key: channel for key, channel in channels.items() if key not in dropped})

    def keys_of(self, names: Sequence[str]) -> list[str]:
        """Return the keys of some channels, in the table's order."""
        for name in names:
            if not any(is_named(channel, name) for channel in self.every.values()):
                hint = suggest(name, [channel.name for channel in self.every.values()])
                raise CmilcError(f"there is no channel '{name}'. {hint}")
        return [key for key, channel in self.every.items() if any(is_named(channel, name) for name in names)]

    def assign(self, entries: Sequence[Entry | None]) -> dict[str, Entry]:
        """Return the entry of each kept channel that has one. A plain list covers every channel, or the kept ones."""
        named = [(entry, entry.channels) for entry in entries if entry and entry.channels]
        rest = [entry for entry in entries if not (entry and entry.channels)]
        if len(rest) > 1:
            keys = next((keys for keys in (self.every, self.kept) if len(keys) == len(rest)), None)
            if named or keys is None:
                cure = "Give `channels` in all but one." if named else "List one for each."
                raise CmilcError(f"{len(entries)} files are listed for {len(self.kept)} channels. {cure}")
            return {key: entry for key, entry in zip(keys, entries, strict=True) if entry and key in self.kept}
        claimed: dict[str, Entry] = {}
        for entry, names in named:
            for key in self.keys_of(names):
                if claimed.setdefault(key, entry) is not entry:
                    raise CmilcError(f"channel {self.every[key].name} is in the `channels` of two entries. Keep one.")
        default = rest[0] if rest else None
        return {key: chosen for key in self.kept if (chosen := claimed.get(key, default))}

    def maps(
        self, entries: Sequence[MapConfig | None], *, complete: bool = True
    ) -> dict[str, tuple[MapConfig, dict[int, int] | None]]:
        """Return each kept channel's entry and, if that is a cube, the channel's row for each length it may have.

        The entries of a split need not be `complete`.
        """
        assigned = self.assign(entries)
        by_channel: dict[str, tuple[MapConfig, dict[int, int] | None]] = {}
        if complete and (missing := [channel.name for key, channel in self.kept.items() if key not in assigned]):
            raise CmilcError(f"no entry is for the channels {', '.join(missing)}. Add one, or use `leave_out`.")
        claimed = self.keys_of([name for entry in entries if entry for name in entry.channels or ()])
        unclaimed = [key for key in self.every if key not in claimed]
        for key, entry in assigned.items():
            _fill(_texts(entry), self.kept[key], "I")  # A wrong format is one fault, not one for each channel.
            kept = [other for other in assigned if assigned[other] is entry]
            if names_channels(entry) or len(kept) == 1:
                by_channel[key] = entry, None
                continue
            if not Path(entry.address().path).is_file() and not _STOKES_OR_REALISATION.search(entry.file):
                stray = f", and {match[0]} means nothing" if (match := _MISSPELT.search(entry.file)) else ""
                raise CmilcError(
                    f"{entry.file} has no {{freq}} or {{name}}{stray}, and is no file. Add one, or list a file for "
                    "each channel."
                )
            every = self.keys_of(entry.channels) if entry.channels else unclaimed
            by_channel[key] = entry, {len(keys): keys.index(key) for keys in (every, kept)}
        return by_channel
