"""The conventions of a dataset's files as a whole: their common frame, and what had to be assumed of them."""

from collections import Counter
from collections.abc import Iterator, Sequence

from cmilc_hpc.config.problems import Problems
from cmilc_hpc.io.map_file import MapFile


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
