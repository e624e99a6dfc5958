"""A dataset's masks, hit maps and template; the frame of all its files; and what had to be assumed of them."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.entries import FileConfig, FootprintConfig, MaskConfig, TracerConfig
from cmilc_hpc.config.map_files import MOST_INSPECTED
from cmilc_hpc.config.patterns import Table, addresses, names_channels
from cmilc_hpc.config.plan import Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.io.map_file import MapFile, Request
from cmilc_hpc.io.map_headers import inspect_map
from cmilc_hpc.io.map_keywords import Overruling
from cmilc_hpc.io.numbered import Place
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sphere.healpix import Healpix


def _weight_map(
    entry: MaskConfig | FootprintConfig | TracerConfig, channel: Channel | None, config: DatasetConfig, field: str
) -> MapFile:
    """Return a mask, hit map or tracer. Its own header outranks the config's `ordering`, which is for the maps."""
    where = addresses(entry, channel, "T")
    labels = {key: Overruling(text) for key, text in entry.model_dump(include={"frame", "ordering"}).items() if text}
    try:
        return inspect_map(where, "mask", masked=field, **labels)
    except CmilcError:
        return inspect_map(where, "mask", masked=field, **{"ordering": config.ordering} | labels)


def find_masks(config: DatasetConfig, field: str) -> tuple[Source, ...]:
    """Return the masks that are to be multiplied."""
    files = (mask for mask in config.mask or () if mask.file)
    return tuple(Source.of(_weight_map(mask, None, config, field), mask.apodise_deg) for mask in files)


def find_tracers(entries: Mapping[str, TracerConfig], config: DatasetConfig, field: str) -> dict[str, Source]:
    """Return the maps that the methods follow."""
    return {name: Source.of(_weight_map(tracer, None, config, field)) for name, tracer in entries.items()}


def find_footprints(config: DatasetConfig, table: Table, field: str) -> dict[str, Source]:
    """Return the hit map of each channel that has one."""
    inspected: dict[object, Source] = {}  # An entry that is no pattern is opened once for all its channels.
    footprints = {}
    for key, entry in table.assign(config.footprint).items() if config.footprint else ():
        identity = id(entry), key if names_channels(entry) else None
        if identity not in inspected:
            inspected[identity] = Source.of(_weight_map(entry, table.kept[key], config, field))
        footprints[key] = inspected[identity]
    return footprints


def template_place(entry: FileConfig | None) -> Place | None:
    """Return where a lensing template is."""
    return Place(tuple(addresses(entry, None, "B")), Request("lensing")) if entry else None


def find_template(place: Place, numbers: Sequence[int], config: DatasetConfig) -> Source:
    """Return a lensing template. It comes from another pipeline, so the config only fills what its header lacks."""
    ordering, convention = config.ordering, config.polarisation_convention
    requests = (
        Request("lensing", ordering=ordering, convention=convention),
        Request("lensing"),
        Request("lensing", ordering=ordering),
    )
    for number, request in itertools.product(numbers[:MOST_INSPECTED], requests):
        with suppress(CmilcError):
            attempt = replace(place, request=request)
            return replace(Source.of(attempt.inspect(number)), place=attempt if len(config.numbers) > 1 else None)
    return Source.of(replace(place, request=requests[-1]).inspect(numbers[0]))


def _some(files: Sequence[MapFile], singular: str, plural: str) -> str:
    """Return the start of a sentence about some files, as in "a.fits and 2 more are"."""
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
    counts = (Counter(file.frame for file in group if file.frame) for group in (grids, surveys, maps, masks))
    stated = next(filter(None, counts), Counter())
    frame = chosen or (stated.most_common(1)[0][0] if stated else default)
    unstated = [file for file in files if file.frame is None]
    rotated = [file for file in files if file.frame not in (None, frame)]
    if unstated and rotated and not chosen:
        problems.faults.append(
            f"{_some(unstated, 'has', 'have')} no COORDSYS, and the other files are in several frames. Add COORDSYS "
            "to each header or, if all the maps share a frame, set the dataset's `frame`."
        )
        return frame
    if unstated and frame and (rotated or not chosen):
        problems.notes.append(
            f"{_some(unstated, 'has', 'have')} no COORDSYS, so frame {frame} is assumed. If that is wrong, add "
            "COORDSYS or set `frame`."
        )
    if rotated:
        problems.notes.append(f"{_some(rotated, 'is', 'are')} rotated to frame {frame}.")
    return frame


def assumptions(maps: Sequence[MapFile], others: Sequence[MapFile], config: DatasetConfig) -> Iterator[str]:
    """Yield a note for each guess that would change r if it were wrong. The `others` are masks and templates."""
    files = list({(file.label, file.notes): file for file in (*maps, *others)}.values())
    for note in dict.fromkeys(note for file in files for note in file.notes):
        yield f"{_some([file for file in files if note in file.notes], '', '').strip()}: {note}"
    if bare := [file for file in maps if file.unit and file.unit.is_temperature and file.unit.assumed]:
        kelvin = f"{bare[0].unit.prefix if bare[0].unit else ''}K"
        yield (
            f"{_some(bare, 'is', 'are')} in plain {kelvin}, which is taken as thermodynamic. Set `unit` to "
            f"{kelvin}_CMB or {kelvin}_RJ to settle it."
        )
    cosmo = [file for file in maps if file.convention == "COSMO" and not file.states_convention]
    overruled = any(entry.polarisation_convention for entry in config.overrule)
    if cosmo and not overruled and any(file.convention == "IAU" and file.states_convention for file in maps):
        yield (
            f"{_some(cosmo, 'is', 'are')} read as COSMO, while other maps say POLCCONV = IAU. If all are IAU, set "
            "`polarisation_convention: IAU`."
        )
