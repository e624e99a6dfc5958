"""The faults and notes that planning finds, gathered so that the user gets them all at once."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.plan import Variation

MOST_NAMED = 4  # A convention, which keeps a warning short.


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


def said_once(lines: Iterable[str], names: Collection[str], variations: Mapping[str, Variation]) -> list[str]:
    """Return warnings or faults without repeats. One that several of the datasets `names` have is said of them all.

    A dataset's own name stands for all its variations.
    """
    concerned: dict[tuple[bool, str], list[str]] = {}
    for line in dict.fromkeys(lines):
        name = max((name for name in names if line.startswith(f"dataset {name}: ")), key=len, default="")
        concerned.setdefault((bool(name), line.removeprefix(f"dataset {name}: ")), []).append(name)
    sizes = Counter(variation.grid for variation in variations.values())

    def subject(sharing: Sequence[str]) -> str:
        grids = {name: variations[name].grid for name in sharing if name in variations}
        whole = {grid for grid, count in Counter(grids.values()).items() if count == sizes[grid]}
        listed = list(dict.fromkeys(grids[name] if grids.get(name) in whole else name for name in sharing))
        more = f" and {len(listed) - MOST_NAMED} more" if len(listed) > MOST_NAMED else ""
        return f"dataset{'s' * (len(listed) > 1)} {', '.join(listed[:MOST_NAMED])}{more}"

    return [f"{subject(sharing)}: {text}" if is_named else text for (is_named, text), sharing in concerned.items()]
