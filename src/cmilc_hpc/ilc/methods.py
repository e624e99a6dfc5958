"""What a method is: for each needlet scale, the moments that it nulls and the covariance that it uses."""

from dataclasses import dataclass, field

from cmilc_hpc.sky.moments import Pivots, TabulatedSed

CONSTRAINED = "constrained"


@dataclass(frozen=True)
class Domain:
    """Where the covariance is averaged. Methods with one domain share one covariance.

    `masked_weight` is how much the sky under the mask counts, from 0 to 1.
    """

    ilc_bias: float = 0.001
    masked_weight: float = 1.0


@dataclass(frozen=True)
class Constraints:
    """One scale of a method.

    `partial` pairs a moment with the fraction of the weights' response to it that is removed.
    `solver` names an entry of `solvers.SOLVERS`.
    """

    moments: tuple[str | TabulatedSed, ...] = ()
    partial: tuple[tuple[str | TabulatedSed, float], ...] = ()
    pivots: Pivots = field(default_factory=Pivots)
    domain: Domain = field(default_factory=Domain)
    solver: str = CONSTRAINED

    @property
    def all_moments(self) -> tuple[str | TabulatedSed, ...]:
        """Return the nulled moments, then the partly nulled ones."""
        return (*self.moments, *(moment for moment, _ in self.partial))

    @property
    def count(self) -> int:
        """Return the number of constraints, the CMB's included."""
        return 1 + len(self.all_moments)


@dataclass(frozen=True)
class Method:
    """A named choice of constraints for every scale."""

    name: str
    scales: tuple[Constraints, ...]

    @property
    def fixed(self) -> bool:
        """Say whether the method nulls just the moments that it lists."""
        return self.scales[0].solver == CONSTRAINED

    @property
    def needs_mask(self) -> bool:
        """Say whether the weights depend on the mask."""
        return any(scale.domain.masked_weight != 1 for scale in self.scales)
