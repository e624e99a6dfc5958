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
from cmilc_hpc.pipeline import Setup

MOST_LISTED = 10


def numbered_places(places: Places, template: Place | None, given: DatasetConfig) -> tuple[Place, ...]:
    """Return the places that differ between the realisations, if there are several."""
    numbered = [one for mine in places.values() for one in mine.values() if one.is_numbered]
    if len(given.numbers) == 1:
        return ()
    if places and not numbered and given.sky is None:
        raise CmilcError("`realisations` needs a simulated `sky`, or {realisation} in the names of the `maps`.")
    if given.sky and any(
        not one.is_numbered for name in places if name != "foregrounds" for one in places[name].values()
    ):
        raise CmilcError("every realisation would have the same noise. Put {realisation} in the names of its files.")
    if template and not template.is_numbered:
        raise CmilcError("lensing_template: each realisation has its own lensing. Put {realisation} in its name.")
    return (*numbered, *filter(None, [template]))


def present(found: Mapping[int, str]) -> list[int]:
    """Return the realisations that have all their files."""
    return [number for number, fingerprint in found.items() if not fingerprint.startswith(INCOMPLETE)]


def _first_missing(places: Iterable[Place], number: int) -> str | None:
    # Unlike Path.exists, this does not raise for a name that is too long.
    return next(filterfalse(os.path.exists, (path for place in places for path in place.paths(number))), None)


def check_numbering(places: Places, given: DatasetConfig, problems: Problems) -> None:
    """Tell of numbered files that the dataset's `realisations` do not reach."""
    numbered = [one for mine in places.values() for one in mine.values() if one.is_numbered]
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
    listed = ", ".join(map(str, absent[:MOST_LISTED])) + ", ..." * (len(absent) > MOST_LISTED)
    who = f"realisation {listed}" if len(absent) == 1 else f"{len(absent)} realisations (numbers {listed})"
    return f"{who} will fail, for lack of a file such as {_first_missing(numbered, absent[0])}."


def with_places(maps: Maps, places: Places) -> Maps:
    """Tell a suite's numbered inputs where those of the other realisations are."""
    return {
        key: {
            name: replace(one, place=places[name][key]) if places[name][key].is_numbered else one
            for name, one in mine.items()
        }
        for key, mine in maps.items()
    }


def lender_of(name: str, config: Config) -> str | None:
    """Return the name of the dataset whose weights this one takes, if any."""
    lender = config.datasets[name].weights_from
    if lender is None:
        return None
    if lender not in config.datasets or lender == name:
        hint = suggest(lender, others) if (others := [one for one in config.datasets if one != name]) else "Add one."
        raise CmilcError(f"weights_from: there is no other dataset '{lender}'. {hint}")
    if further := config.datasets[lender].weights_from:
        raise CmilcError(f"weights_from: {lender} has no weights of its own. Name '{further}', whose it takes.")
    if len(config.datasets[lender].numbers) > 1:
        raise CmilcError(f"weights_from: {lender} has several realisations. Name a dataset of one sky.")
    return lender


def borrowing(setup: Setup, lender: Dataset) -> Setup:
    """Return a set-up with the lender's methods and scales, after checking that its weights suit it."""
    ours, theirs = setup.analysis, lender.analysis
    if list(setup.channels) != list(lender.channels):
        ours_named, theirs_named = (", ".join(one.name for one in who.channels.values()) for who in (setup, lender))
        raise CmilcError(
            f"weights_from: {lender.name} has the channels {theirs_named}, and this has {ours_named}. Give both the "
            "same instrument and `leave_out`."
        )
    if ours.needlets != theirs.needlets:
        raise CmilcError(
            f"weights_from: {lender.name} is cleaned from l = {theirs.needlets.lmin} to {theirs.lmax}, and this from "
            f"{ours.needlets.lmin} to {ours.lmax}. Set `lmax` to {min(ours.lmax, theirs.lmax)}, and filter them alike."
        )
    for scale, (held, needed) in enumerate(zip(setup.scale_channels, lender.scale_channels, strict=True)):
        if absent := [setup.channels[key].name for key in needed if key not in held]:
            raise CmilcError(
                f"weights_from: {lender.name} uses {', '.join(absent)} in scale {scale}, which these maps or beams do "
                "not resolve. Give finer maps, or lower `lmax`."
            )
    return replace(setup, scale_channels=lender.scale_channels).with_methods(lender.methods)
