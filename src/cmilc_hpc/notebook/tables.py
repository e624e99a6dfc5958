"""Rows as astropy tables, which a notebook displays and which `to_pandas` takes further."""

from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmilc_hpc.common import CmilcError, suggest
from cmilc_hpc.io.tables import Row

if TYPE_CHECKING:
    from astropy.table import Table

# These stay text, even where a user has named a method 1.
TEXTS = {"dataset", "method", "likelihood", "status", "map", "note", "warnings", "spectrum", "channel"}
TEXTS |= {"verdict", "tested"}
WHOLE_NUMBERS = {"realisation", "suite_realisation", "count", "failed", "fitted", "scale"}


def _column(name: str, cells: Sequence[Any]) -> Any:
    texts = ["" if cell is None else cell for cell in cells]
    if name not in TEXTS:
        try:
            numbers = np.array([np.nan if text == "" else float(text) for text in texts])
            return numbers.astype(int) if name in WHOLE_NUMBERS and np.isfinite(numbers).all() else numbers
        except ValueError:
            pass
    return np.array(texts, str)


def as_table(columns: Sequence[str], rows: Iterable[Row]) -> "Table":
    """Return the rows, with NaN for a number that is absent."""
    from astropy.table import Table  # It takes a third of a second to import.

    rows = list(rows)
    return Table({name: _column(name, [row.get(name) for row in rows]) for name in columns})


def choose(kind: str, name: str | None, names: Collection[str]) -> str:
    """Return a name if it is one of `names`. None stands for the only one."""
    if name is None and len(names) != 1:
        raise CmilcError(f"there is more than one {kind}. Name one of: {', '.join(names)}.")
    if name is not None and name not in names:
        raise CmilcError(f"there is no {kind} '{name}'. {suggest(str(name), names)}")
    return next(iter(names)) if name is None else name
