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
    for unit in (1, 1e-3, 1e-9) if len(stated) == len(files) else ():
        yield "FREQ cards or lists", [unit * freq for freq in stated]
    numbers = [[float(text.replace("p", ".")) for text in _NUMBER.findall(file.label)] for file in files]
    for place in range(-1, -1 - min(map(len, numbers)), -1):
        yield "names", [mine[place] for mine in numbers]


def misplaced(files: Sequence[MapFile], channels: Sequence[Channel]) -> str:
    """Return a fault if the files plainly hold the channels' frequencies, but in another order. Otherwise return ""."""
    wanted = [channel.freq_ghz for channel in channels]

    def differ(one: float, other: float) -> bool:
        return abs(one / other - 1) > TOLERANCE

    for source, found in _hints(files):
        if not any(map(differ, sorted(found), sorted(wanted))):
            wrong = [n for n, pair in enumerate(zip(found, wanted, strict=True)) if differ(*pair)]
            if not wrong:
                return ""
            return (
                f"by their {source}, the files are not in the order of the instrument's table: {files[wrong[0]].label} "
                f"is of {found[wrong[0]]:g} GHz, but is listed for channel {channels[wrong[0]].name}. List them in the "
                "table's order, or give a pattern of {freq}."
            )
    return ""
