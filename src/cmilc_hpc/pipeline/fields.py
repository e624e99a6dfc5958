"""Several fields, each cleaned on its own: their cross-spectra, and their maps of I, Q and U."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.inputs import FIELDS
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra, group_of
from cmilc_hpc.spectra.master import Binning, build_master
from cmilc_hpc.sphere import observation


def pairs_of(fields: Iterable[str]) -> list[str]:
    """Return the names of the cross-spectra, such as TE."""
    return ["".join(pair) for pair in itertools.combinations(sorted(fields, key="TEB".index), 2)]


def stokes_of(fields: Iterable[str]) -> str:
    """Return the Stokes parameters that a map of some fields holds."""
    fields = set(fields)
    return "I" * ("T" in fields) + "QU" * bool(fields - {"T"})


def pair_estimators(fields: Mapping[str, tuple[Setup, Masks]], binning: Binning) -> dict[str, Estimator]:
    """Return the estimator of each cross-spectrum. Each field is a scalar map, under its own mask."""
    found = {}
    for pair in pairs_of(fields):
        one, other = (fields[field][1].estimators["full"] for field in pair)
        beams = [fields[field][0].analysis.output_beam() * fields[field][0].analysis.kept for field in pair]
        master = build_master(one.master.mask_alm, np.sqrt(beams[0] * beams[1]), binning, other.master.mask_alm)
        found[pair] = Estimator(master, np.sqrt(np.abs(one.transfer * other.transfer)))
    return found


def join_fields(fields: Mapping[str, tuple[Spectra, Masks]], halves: tuple[str, str]) -> Spectra:
    """Return one method's results as one: those of the first field, of the others in their groups, and of the pairs.

    The first field's masks have the pairs' estimators. `halves` are the splits' mean and difference, if there are any.
    """
    (_, (first, masks)), *others = fields.items()
    if failed := [(field, one.error) for field, (one, _) in fields.items() if one.error]:
        return first if first.error else Spectra(error="{1} (in the field {0})".format(*failed[0]))
    arrays = dict(first.arrays)
    arrays |= {group_of(field) + name: values for field, (one, _) in others for name, values in one.arrays.items()}
    powers: dict[str, dict[str, Array]] = {pair: {} for pair in masks.pairs}
    for name in (name[4:] for name in first.arrays if others and name.startswith("alm/")):
        masked = {key: made.estimators["full"].masked(one.arrays[f"alm/{name}"]) for key, (one, made) in fields.items()}
        for pair, estimator in masks.pairs.items():
            powers[pair][name] = estimator.of_masked(masked[pair[0]], masked[pair[1]])
    for pair, found in powers.items():
        arrays |= {f"pairs/{pair}/{name}": found[name] for name in FIELDS if name in found}
        if differences := [found[name] for name in DIFFERENCES if name in found]:
            arrays[f"pairs/{pair}/cross"] = found[halves[0]] - np.mean(differences, axis=0)
    notes = dict.fromkeys(note for one, _ in fields.values() for note in one.notes)
    return replace(first, arrays=arrays, notes=tuple(notes))


def stokes_maps(setup: Setup, alm: Mapping[str, Array], hits: Mapping[str, Array | None]) -> Array:
    """Return the maps of `stokes_of` some cleaned fields, with NaN outside their footprints. An absent E or B is 0."""
    zero, found = np.zeros_like(next(iter(alm.values()))), []
    for rows in (rows for rows in ("T", "EB") if alm.keys() & set(rows)):
        found.append(maps := setup.pixels.synthesise(np.array([alm.get(field, zero) for field in rows])))
        for own in (one for field in rows if (one := hits.get(field)) is not None):
            maps[:, ~observation.inside_footprint(own, setup.pixels)] = np.nan
    return np.concatenate(found)
