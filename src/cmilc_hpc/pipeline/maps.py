"""The cleaned fields as maps in pixels."""

from collections.abc import Iterable, Mapping

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sphere import observation


def stokes_of(fields: Iterable[str]) -> str:
    """Return the Stokes parameters that a map of some fields holds."""
    fields = set(fields)
    return ("I" if "T" in fields else "") + ("QU" if fields - {"T"} else "")


def cleaned_maps(setup: Setup, alm: Mapping[str, Array], hits: Mapping[str, Array | None], *, stokes: bool) -> Array:
    """Return one component as (map, pixel), with NaN outside the footprints. `alm` and `hits` are by field.

    The maps are the one field itself, or else the `stokes_of` the fields, for which an absent E or B is 0.
    """
    zero, blocks = np.zeros_like(next(iter(alm.values()))), []
    for fields in ("T", "EB") if stokes else alm:
        if alm.keys() & set(fields):
            maps = setup.pixels.synthesise(np.array([alm.get(field, zero) for field in fields]))
            for field in fields:
                if (footprint := hits.get(field)) is not None:
                    maps[:, ~observation.inside_footprint(footprint, setup.pixels)] = np.nan
            blocks.append(maps)
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
