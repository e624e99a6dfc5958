"""Whether a list of files is in the order of the instrument's table, as far as their headers or names tell."""

import re
from collections.abc import Iterator, Sequence

from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.sky.channels import Channel

# A band's name may differ from its frequency by this share, as Planck's 30 GHz does from 28.4.
TOLERANCE = 0.1
_NUMBER = re.compile(r"\d+(?:[.p]\d+)?")


def _hints(files: Sequence[MapFile]) -> Iterator[tuple[str, list[float]]]:
    """Yield each way in which the files may state their frequencies in GHz."""
    stated = [file.freq for file in files if file.freq]
    if len(stated) == len(files):
        for to_ghz in (1, 1e-3, 1e-9):  # From GHz, MHz or Hz.
            yield "FREQ cards or lists", [to_ghz * freq for freq in stated]
    numbers = [[float(text.replace("p", ".")) for text in _NUMBER.findall(file.label)] for file in files]
    for place in range(-1, -1 - min(map(len, numbers)), -1):
        yield "names", [in_name[place] for in_name in numbers]


def misplaced(files: Sequence[MapFile], channels: Sequence[Channel]) -> str:
    """Return a fault if the files plainly hold the channels' frequencies, but in another order. Otherwise return ""."""
    table_ghz = [channel.freq_ghz for channel in channels]

    def differ(stated: float, expected: float) -> bool:
        return abs(stated / expected - 1) > TOLERANCE

    for source, stated_ghz in _hints(files):
        if not any(map(differ, sorted(stated_ghz), sorted(table_ghz))):
            pairs = zip(files, stated_ghz, channels, strict=True)
            faults = (
                f"by their {source}, the files are not in the order of the instrument's table: {file.label} is of "
                f"{freq:g} GHz, but is listed for channel {channel.name}. List them in the table's order, or give a "
                "pattern of {freq}."
                for file, freq, channel in pairs
                if differ(freq, channel.freq_ghz)
            )
            return next(faults, "")
    return ""
