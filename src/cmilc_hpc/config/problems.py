"""The faults and notes that planning finds, gathered so that the user gets them all at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cmilc_hpc.common import CmilcError


@dataclass
class Problems:
    """A fault stops the run. A note is an assumption or a warning."""

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self, place: str = "") -> Iterator[None]:
        """Record a fault under `place`, and go on after the block."""
        try:
            yield
        except CmilcError as error:
            self.faults += [f"{place}{line}" for line in str(error).splitlines()]

    def add(self, other: "Problems") -> None:
        """Take in those of another's faults and notes that are new."""
        self.faults += [fault for fault in other.faults if fault not in self.faults]
        self.notes += [note for note in other.notes if note not in self.notes]

    def stop_on_faults(self) -> None:
        """Raise one error that lists every fault, if there is any."""
        if self.faults:
            raise CmilcError("\n".join(self.faults))
