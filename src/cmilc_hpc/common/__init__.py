"""What every package shares: the array type, the error that users see, a test's outcome, and the communicator."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
# `cmilc run` sets this for its jobs while it shows their progress: to "live" in a terminal, and else to "lines".
DISPLAY_VARIABLE = "CMILC_DISPLAY"


class CmilcError(Exception):
    """A fault that the user can cure. The message names the file or key, what was found, and what to do."""


def is_lasting(error: BaseException | None) -> bool:
    """Say whether an error is a fault in the input, and not one of the disk, the network or the program."""
    if not isinstance(error, CmilcError):
        return False
    while error := error.__context__:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            return False
    return True


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or lists them all if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower.values())}."


@dataclass(frozen=True)
class Test:
    """What was tested of an estimate, what was found in a few words, and whether that passes. None is not run."""

    subject: str
    finding: str
    passed: bool | None
    __test__ = False  # For pytest, which would collect it by its name.

    def __str__(self) -> str:
        return f"{self.subject} ({'not run: ' if self.passed is None else ''}{self.finding})"


class Communicator:
    """Collective operations. Every rank must make the same calls in the same order."""

    rank = 0
    size = 1

    def sum(self, array: Array) -> Array:
        """Return the sum of every rank's array to each of them. `array` may be overwritten."""
        return array

    def sum_to_first(self, array: Array) -> Array:
        """Return the sum on rank 0. What other ranks get means nothing."""
        return array

    def collect(self, value: Any) -> list[Any]:
        """Return every rank's (small) value to each of them."""
        return [value]

    def first(self, count: int) -> "Communicator | None":
        """Return the communicator of the first `count` ranks, or None to the others."""
        return self

    def share(self, count: int) -> Array:
        """Return this rank's contiguous part of range(count)."""
        return np.array_split(np.arange(count), self.size)[self.rank]

    def rings(self, count: int) -> Array:
        """Return this rank's rings: two northern bands and their mirror images, which a transform gets for free.

        Rings cost more towards the equator, so the rank nearest the pole also takes the band nearest to that.
        """
        bands = np.array_split(np.arange((count + 1) // 2), 2 * self.size)
        north = np.concatenate([bands[self.rank], bands[-1 - self.rank]])
        return np.union1d(north, count - 1 - north)
