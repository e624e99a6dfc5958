"""Reading the user's files, as they were when the run was planned."""

from contextlib import suppress

import numpy as np

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset, Source
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.map_file import MapFile
from cmilc_hpc.io.maps import read_alm, read_map
from cmilc_hpc.sky.inputs import Origin


def _unchanged(source: Source) -> MapFile:
    with suppress(OSError):
        if fingerprint(source.file.path) == source.fingerprint:
            return source.file
    raise CmilcError(f"{source.file.path} has changed since the run began. Run the same command again.")


def read_input(dataset: Dataset, key: str, component: str) -> Array:
    """Return one component of a channel in uK_CMB: its map, or its harmonic coefficients."""
    source, band = dataset.maps[key][component], dataset.channels[key].band
    if source.file.kind == "alm":
        return read_alm(_unchanged(source), band, dataset.analysis.lmax)
    return read_map(_unchanged(source), band, source.origin().precision(dataset.analysis))


def read_weight(source: Source) -> tuple[Origin, Array]:
    """Return a mask or a hit map."""
    return source.origin(), read_map(_unchanged(source), None, np.float32)[0]
