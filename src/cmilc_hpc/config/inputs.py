"""All the files of a dataset, and the frame that they are brought to."""

from collections.abc import Sequence
from dataclasses import dataclass

from cmilc_hpc.config import suites
from cmilc_hpc.config.map_files import Maps, find_maps, find_places
from cmilc_hpc.config.patterns import Table
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import DatasetConfig
from cmilc_hpc.config.sources import assumptions, common_frame, find_footprints, find_template, template_place
from cmilc_hpc.io.numbered import Place, fingerprint_of


@dataclass(frozen=True)
class Inputs:
    """The files, under the names that `Dataset` gives them."""

    maps: Maps
    footprints: dict[str, Source]
    template: Source | None
    places: tuple[Place, ...]
    fingerprints: dict[int, str]
    frame: str | None


def find_inputs(
    given: DatasetConfig,
    table: Table,
    field: str,
    masks: Sequence[Source],
    weights_from: Dataset | None,
    problems: Problems,
    frame: str | None = None,
) -> Inputs:
    """Read the headers of a dataset's files. Of a suite's, all but a few are only looked for.

    They are brought to any `frame` that an earlier field has.
    """
    footprints, template = dict(weights_from.footprints) if weights_from and not given.footprint else {}, None
    with problems.collecting("footprint: "):
        footprints |= find_footprints(given, table, field)
    places = find_places(given, table, field, problems)
    of_template = template_place(given.maps.lensing_template if given.maps else None)
    numbered = suites.numbered_places(places, of_template, given)
    fingerprints = {number: fingerprint_of(numbered, number) for number in given.numbers if numbered}
    present = suites.present(fingerprints) or [given.numbers[0]]
    maps = find_maps(places, present, given, table, problems)
    with problems.collecting("lensing_template: "):
        template = find_template(of_template, present, given) if of_template else None
    if absent := sorted(set(fingerprints) - set(present)):
        problems.notes.append(suites.absence(numbered, absent))
    suites.check_numbering(places, given, problems)
    if given.maps and given.maps.cmb and "cmb" not in places:
        problems.notes.append("`cmb` is not read, as the total comes from `total` or `splits`.")

    files = [source.file for sources in maps.values() for source in sources.values()]
    hit_maps = [source.file for source in dict.fromkeys(footprints.values())]
    others = [*hit_maps, *(source.file for source in (*masks, template) if source)]
    chosen = (weights_from.analysis.frame if weights_from else None) or given.frame or frame
    frame = common_frame(
        files, others, problems, footprints=hit_maps, chosen=chosen, default="G" if given.sky else None
    )
    problems.notes += assumptions(files, others, given)
    return Inputs(
        suites.with_places(maps, places) if numbered else maps, footprints, template, numbered, fingerprints, frame
    )
