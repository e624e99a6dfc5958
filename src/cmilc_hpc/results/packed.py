"""Rows that wait to be written. As dicts, the bandpowers of 1,000 realisations would take half a gigabyte."""

import pickle
import zlib
from collections.abc import Iterable, Iterator

from cmilc_hpc.io.tables import Row


class PackedRows:
    """Holds rows compressed, and yields them once, in the order in which they came."""

    def __init__(self) -> None:
        self._blocks: list[bytes] = []

    def extend(self, rows: Iterable[Row]) -> None:
        """Add some rows."""
        if block := list(rows):
            self._blocks.append(zlib.compress(pickle.dumps(block), level=1))

    def __iter__(self) -> Iterator[Row]:
        # A block is let go once it is read, as the table's text then takes its place in memory.
        self._blocks.reverse()
        while self._blocks:
            yield from pickle.loads(zlib.decompress(self._blocks.pop()))
