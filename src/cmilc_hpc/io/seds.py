"""A user's own spectrum to null, from a table."""

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.io.curves import frequency_column, read_curves
from cmilc_hpc.io.text import located
from cmilc_hpc.io.words import has_word
from cmilc_hpc.sky.moments import TabulatedSed

_OTHER_UNIT = "[a-z]*(jy|jansky)(per)?(sr)?|[a-z]*cmb|[a-z]*thermo(dynamic)?|(freq|frequency|nu|f)?[kmt]?hz"


def read_sed(name: str, path: str) -> TabulatedSed:
    """Read a table of frequencies in GHz and Rayleigh-Jeans brightness. Column names, if any, set their order."""
    names, table = read_curves(path)
    needs = f"{path}: the spectrum '{name}' needs two columns, the frequency in GHz and the Rayleigh-Jeans brightness"
    if table.shape[1] != 2:
        raise CmilcError(f"{needs}, but the table has {table.shape[1]}.")
    if foreign := next((column for column in names if has_word(column, _OTHER_UNIT)), None):
        raise CmilcError(f"{needs}, but one is headed '{foreign}'. Convert it, and rename it.")
    with located(path):
        table = table[:, ::-1] if frequency_column(names) == 1 else table
    freq_ghz, sed_rj = table[np.argsort(table[:, 0])].T
    if len(freq_ghz) < 2 or freq_ghz[0] <= 0 or np.any(np.diff(freq_ghz) == 0):
        raise CmilcError(f"{needs}, at two or more frequencies above 0, each listed once.")
    if not np.any(sed_rj):
        raise CmilcError(f"{needs}, but the brightness is zero in every row.")
    return TabulatedSed(name, tuple(freq_ghz.tolist()), tuple(sed_rj.tolist()))
