"""A small table of numbers, such as a beam or a bandpass, from text or from FITS."""

import math

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.io.hdus import is_fits, read_hdus, read_image, read_values
from cmilc_hpc.io.text import read_named_columns
from cmilc_hpc.io.words import UNCERTAINTY, has_word, only_column

TRANSMISSION = "trans(m|miss(ion|ivity)|mittance)?|weights?|resp(onse|onsivity)?|throughput|efficiency|tau"
# "I_nu" is a brightness, "ratio_to_30GHz" a ratio, and "frequency_response" a transmission.
_FREQUENCY = "freq(s|uency|uencies)?(ghz)?|^(nu|ν)s?(?! ?[ifb] ?(nu|ν))"
_GHZ = r"(?<!\d)(?<!\d )(freq|frequency|nu|f)?ghz"
_NOT_FREQUENCY = f"{TRANSMISSION}|{UNCERTAINTY}|sed|spectrum|brightness|scaling"
_MAX_VALUES = 2 * 10**6


def frequency_column(path: str, names: tuple[str, ...]) -> int | None:
    """Return the column whose name says that it is the frequency, if any does."""
    named = [place for place, name in enumerate(names) if has_word(name, f"{_FREQUENCY}|{_GHZ}")]
    named = [place for place in named if not has_word(names[place], _NOT_FREQUENCY)]
    return only_column(path, "the frequency", names, named, _FREQUENCY, _GHZ) if named else None


def read_curves(path: str) -> tuple[tuple[str, ...], Array]:
    """Return the column names (none if there are none) and the finite values (row, column)."""
    if not is_fits(path):
        return read_named_columns(path)
    hdus = [hdu for hdu in read_hdus(path) if hdu.shape and all(hdu.shape)]
    if len(hdus) != 1:
        raise CmilcError(f"{path}: {len(hdus)} tables or images were found. Give a file with just this channel's.")
    hdu = hdus[0]
    sizes = {column.size for column in hdu.columns} if hdu.is_table else {math.prod(hdu.shape)}
    if len(sizes) != 1 or max(sizes) > _MAX_VALUES or len(hdu.shape) > 2 or hdu.text("ORDERING"):
        raise CmilcError(f"{path}: this is not a small table of equally long columns. Check the path.")
    values = np.array(read_values(path, hdu.columns)) if hdu.is_table else np.atleast_2d(read_image(hdu))
    if not np.all(np.isfinite(values)):
        raise CmilcError(f"{path}: some values are NaN or infinite. Remove those rows.")
    if hdu.is_table:
        return tuple(column.name for column in hdu.columns), values.T
    return (), values.T if len(values) < values.shape[1] else values
