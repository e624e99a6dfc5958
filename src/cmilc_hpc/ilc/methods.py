"""What a method is: for each needlet scale, the moments that it nulls and the covariance that it uses."""

from dataclasses import dataclass, field
from typing import Any

from cmilc_hpc.sky.moments import CMB, Pivots, TabulatedSed, unit_of

CONSTRAINED = "constrained"
# The name of the method whose r is the result, and what stands for its solver. It finds no needlet weights.
ROBUST = "robust"
# The name of the part of `robust` that runs on one sky of files even where the rest is not wanted.
NULL_TESTS = "null tests"
# As `keep`, this marks a method that passes all the foregrounds, as GNILC does. As a tracer, it names the component.
FOREGROUNDS = "foregrounds"


@dataclass(frozen=True)
class Domain:
    """Where the covariance is averaged. Methods with one domain share one covariance.

    `ilc_bias` is the fraction of the signal that the weights may cancel, which sets the kernel's width. `masked_weight`
    is how much the sky under the mask counts, from 0 to 1.
    """

    ilc_bias: float = 0.001
    masked_weight: float = 1.0


@dataclass(frozen=True)
class Constraints:
    """One scale of a method.

    The weights pass the spectrum `keep` unchanged, and null the `moments` (Eq. 30). `partial` pairs a moment with the
    fraction of the weights' response to it that is removed. `solver` names an entry of `solvers.SOLVERS`, and
    `settings` are that solver's own. With `local_pivots`, each pixel's foregrounds are first moved to the `pivots`.
    """

    moments: tuple[str | TabulatedSed, ...] = ()
    partial: tuple[tuple[str | TabulatedSed, float], ...] = ()
    pivots: Pivots = field(default_factory=Pivots)
    domain: Domain = field(default_factory=Domain)
    solver: str = CONSTRAINED
    keep: str | TabulatedSed = CMB
    settings: tuple[tuple[str, Any], ...] = ()
    local_pivots: bool = False

    def setting(self, name: str) -> Any:
        """Return one of the solver's own settings, or None if it has no such one."""
        return dict(self.settings).get(name)

    @property
    def all_moments(self) -> tuple[str | TabulatedSed, ...]:
        """Return the nulled moments, then the partly nulled ones."""
        return (*self.moments, *(moment for moment, _ in self.partial))

    @property
    def count(self) -> int:
        """Return the number of constraints, that of the spectrum to keep included."""
        return 1 + len(self.all_moments)


@dataclass(frozen=True)
class Method:
    """A named choice of constraints for every scale.

    A `cross` of two methods has no weights, and so no constraints, of its own. Its spectra are those between their
    maps, and its map is the mean of theirs.
    """

    name: str
    scales: tuple[Constraints, ...]
    cross: tuple["Method", ...] = ()

    @property
    def parts(self) -> tuple["Method", ...]:
        """Return the methods whose weights are found for it: itself, or the two that it crosses."""
        return self.cross or (self,)

    @property
    def is_robust(self) -> bool:
        """Say whether it is the built-in `robust`, which has an r but no map."""
        return self.scales[0].solver == ROBUST

    @property
    def fixed(self) -> bool:
        """Say whether the method is a cMILC: one that keeps the CMB, and nulls just the moments that it lists."""
        return self.scales[0].solver == CONSTRAINED and self.keeps_cmb and not self.cross

    @property
    def keeps_cmb(self) -> bool:
        """Say whether it has a map of the CMB."""
        return self.scales[0].keep == CMB and not self.is_robust

    @property
    def target(self) -> str:
        """Return the name of what it keeps."""
        keep = self.scales[0].keep
        return keep if isinstance(keep, str) else keep.name

    @property
    def unit(self) -> str:
        """Return the unit of its map."""
        keep = self.scales[0].keep
        return unit_of(CMB if keep == FOREGROUNDS else keep)

    @property
    def tracer(self) -> str | None:
        """Return the name of the user's map that it follows, if any."""
        tracer = self.scales[0].setting("tracer")
        return None if tracer == FOREGROUNDS else tracer

    @property
    def needs_mask(self) -> bool:
        """Say whether the weights depend on the mask."""
        return any(scale.domain.masked_weight != 1 for part in self.parts for scale in part.scales)
