"""The one way to name an array in a file, for maps, masks, beams and bandpasses alike."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cmilc_hpc.common import CmilcError

_SHORT = re.compile(r"(?P<path>.+)\[\s*(?P<part>[^\[\]]+?)\s*\]", re.DOTALL)
MOST_LISTED = 40  # A convention, which keeps a message short.


@dataclass(frozen=True)
class Address:
    """A file, and where in it the numbers are.

    `part` is a FITS extension's name or number, or the key of an array in .npz or HDF5. `short` says that it was
    written as file[part], where 30 may be a name or a number. `columns` are a table's column names, and `index` picks
    along an array's first axes.
    """

    path: str
    part: str | int | None = None
    columns: tuple[str, ...] = ()
    index: tuple[int, ...] = ()
    short: bool = False

    @classmethod
    def of(
        cls, text: str, part: str | int | None = None, columns: Sequence[str] = (), index: Sequence[int] = ()
    ) -> "Address":
        """Read `file` or `file[part]`. Brackets that are really in a file's name are left there."""
        short = _SHORT.fullmatch(text)
        if short is None or os.path.lexists(text):
            return cls(text, part, tuple(columns), tuple(index))
        if part is not None:
            raise CmilcError(f"{text}: `hdu` or `key` names a second part of this file, '{part}'. Keep one.")
        return cls(short["path"], short["part"], tuple(columns), tuple(index), short=True)

    def __str__(self) -> str:
        return self.path if self.part is None else f"{self.path}[{self.part}]"


def choices(names: Sequence[str]) -> str:
    """Return the parts of a file as a list in a message."""
    more = f", and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more


def ask_which(path: str, what: str, names: Sequence[str], key: str) -> CmilcError:
    """Return the error for a file in which several parts could be meant. `key` is the config key that picks one."""
    example = f"{os.path.basename(path)}[{names[0].partition(' (')[0]}]"  # noqa: PTH119
    return CmilcError(
        f"it holds {len(names)} {what}: {choices(names)}. Choose one, as in '{example}', or with `{key}`."
    )
