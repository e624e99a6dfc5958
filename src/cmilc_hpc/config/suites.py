"""What ties a dataset to numbered files, or to another dataset's weights."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.config.map_files import Maps, Places
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.problems import Problems
from cmilc_hpc.config.schema import Config, DatasetConfig
from cmilc_hpc.io.numbered import INCOMPLETE, Place
from cmilc_hpc.pipeline.setup import Setup

MOST_LISTED = 10


def _numbered(places: Places) -> list[Place]:
    return [place for by_channel in places.values() for place in by_channel.values() if place.is_numbered]


def numbered_places(places: Places, template: Place | None, given: DatasetConfig) -> tuple[Place, ...]:
    """Return the places that differ between the realisations, if there are several."""
    numbered = _numbered(places)
    if len(given.numbers) == 1:
        return ()
    if places and not numbered and given.sky is None:
        raise CmilcError("`realisations` needs a simulated `sky`, or {realisation} in the names of the `maps`.")
    if given.sky and any(
        not place.is_numbered for name in places if name != "foregrounds" for place in places[name].values()
    ):
        raise CmilcError("every realisation would have the same noise. Put {realisation} in the names of its files.")
    if template and not template.is_numbered:
        raise CmilcError("lensing_template: each realisation has its own lensing. Put {realisation} in its name.")
    return (*numbered, *filter(None, [template]))


def present(fingerprints: Mapping[int, str]) -> list[int]:
    """Return the realisations that have all their files."""
    return [number for number, fingerprint in fingerprints.items() if not fingerprint.startswith(INCOMPLETE)]


def _first_missing(places: Iterable[Place], number: int) -> str | None:
    # Unlike Path.exists, this does not raise for a name that is too long.
    return next(filterfalse(os.path.exists, (path for place in places for path in place.paths(number))), None)


def check_numbering(places: Places, given: DatasetConfig, problems: Problems) -> None:
    """Tell of numbered files that the dataset's `realisations` do not reach."""
    numbered = _numbered(places)
    is_counted = "realisations" in given.model_fields_set
    if numbered and not is_counted:
        problems.notes.append("the files' names hold {realisation}, but only number 0 is run. Set `realisations`.")
    if given.numbers[0] == 0 and _first_missing(numbered, 0) and not _first_missing(numbered, 1):
        count = len(given.numbers) if is_counted else "COUNT"
        # A suite goes on without its first realisation, but a single sky cannot.
        (problems.notes if len(given.numbers) > 1 else problems.faults).append(
            f"if the files are numbered from 1, set `realisations: {{first: 1, count: {count}}}`."
        )


def absence(numbered: Sequence[Place], absent: Sequence[int]) -> str:
    """Return the warning of the realisations that lack some file."""
    listed = ", ".join(map(str, absent[:MOST_LISTED])) + (", ..." if len(absent) > MOST_LISTED else "")
    who = f"realisation {listed}" if len(absent) == 1 else f"{len(absent)} realisations (numbers {listed})"
    return f"{who} will fail, for lack of a file such as {_first_missing(numbered, absent[0])}."


def with_places(maps: Maps, places: Places) -> Maps:
    """Tell a suite's numbered inputs where those of the other realisations are."""
    return {
        key: {
            name: replace(source, place=places[name][key]) if places[name][key].is_numbered else source
            for name, source in sources.items()
        }
        for key, sources in maps.items()
    }


def weights_source(name: str, config: Config) -> str | None:
    """Return the name of the dataset whose weights this one takes, if any."""
    source = config.datasets[name].weights_from
    if source is None:
        return None
    if source not in config.datasets or source == name:
        others = [other for other in config.datasets if other != name]
        hint = suggest(source, others) if others else "Add one."
        raise CmilcError(f"weights_from: there is no other dataset '{source}'. {hint}")
    if further := config.datasets[source].weights_from:
        raise CmilcError(f"weights_from: {source} has no weights of its own. Name '{further}', whose it takes.")
    if len(config.datasets[source].numbers) > 1:
        raise CmilcError(f"weights_from: {source} has several realisations. Name a dataset of one sky.")
    return source


def with_weights_of(setup: Setup, source: Dataset) -> Setup:
    """Return a set-up with the methods and scales of `source`, after checking that its weights suit it."""
    ours, theirs = setup.analysis, source.analysis
    if list(setup.channels) != list(source.channels):
        ours_named = ", ".join(channel.name for channel in setup.channels.values())
        theirs_named = ", ".join(channel.name for channel in source.channels.values())
        raise CmilcError(
            f"weights_from: {source.name} has the channels {theirs_named}, and this has {ours_named}. Give both the "
            "same instrument and `leave_out`."
        )
    if ours.needlets != theirs.needlets:
        raise CmilcError(
            f"weights_from: {source.name} is cleaned from l = {theirs.needlets.lmin} to {theirs.lmax}, and this from "
            f"{ours.needlets.lmin} to {ours.lmax}. Set `lmax` to {min(ours.lmax, theirs.lmax)}, and filter them alike."
        )
    for scale, (held, needed) in enumerate(zip(setup.scale_channels, source.scale_channels, strict=True)):
        if absent := [setup.channels[key].name for key in needed if key not in held]:
            raise CmilcError(
                f"weights_from: {source.name} uses {', '.join(absent)} in scale {scale}, which these maps or beams do "
                "not resolve. Give finer maps, or lower `lmax`."
            )
    return replace(setup, scale_channels=source.scale_channels).with_methods(source.methods)
