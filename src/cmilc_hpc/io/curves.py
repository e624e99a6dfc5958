"""A small table of numbers, such as a beam or a bandpass, from text or from FITS."""

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.hdus import SIGNATURE, open_fits
from cmilc_hpc.io.text import opened, read_named_columns

_MAX_VALUES = 2 * 10**6


def read_curves(path: str) -> tuple[tuple[str, ...], Array]:
    """Return the column names (none if there are none) and the finite values (row, column)."""
    with opened(path) as stream:
        is_fits = stream.read(len(SIGNATURE)) == SIGNATURE
    if not is_fits:
        return read_named_columns(path)
    with open_fits(path) as hdus:
        filled = [hdu for hdu in hdus if hdu.shape and all(hdu.shape)]
        if len(filled) != 1:
            raise CmilcError(f"{len(filled)} tables or images were found. Give a file with just this channel's.")
        hdu = filled[0]
        sizes = {hdu.raw.data.size} if hdu.raw.is_image else {column.size for column in hdu.columns}
        if len(sizes) != 1 or max(sizes) > _MAX_VALUES or len(hdu.shape) > 2 or hdu.text("ORDERING"):
            raise CmilcError("this is not a small table of equally long columns. Check the path.")
        values = np.array([hdu.values(column) for column in hdu.columns] or hdu.raw.data, float, ndmin=2)
        if not np.all(np.isfinite(values)):
            raise CmilcError("some values are NaN or infinite. Remove those rows.")
    names = tuple(column.name for column in hdu.columns)
    return names, values.T if names or len(values) < values.shape[1] else values
