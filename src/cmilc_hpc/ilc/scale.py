"""What the cleaning of one needlet scale is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import Domain
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.needlets import Needlets

Reader = Callable[[str, slice], Array]
"""Returns a component's needlet maps on some rings of the scale's grid, as (channel, ring, longitude)."""


@dataclass(frozen=True)
class Scale:
    """One needlet scale, with the bands of its channels.

    `coverage` weights the covariance, and `mask` serves the methods that ask for it. Each is a function from
    a grid to its values there.
    """

    needlets: Needlets
    index: int
    bands: tuple[Band, ...]
    coverage: Callable[[Grid], Array] | None = None
    mask: Callable[[Grid], Array] | None = None

    def pixel_weight(self, domain: Domain, grid: Grid) -> Array | None:
        """Return how much each pixel counts in the covariance, or None if all count alike."""
        weight = None if self.coverage is None else self.coverage(grid)
        if domain.masked_weight != 1 and self.mask is not None:
            masked = domain.masked_weight + (1 - domain.masked_weight) * self.mask(grid)
            weight = masked if weight is None else weight * masked
        return weight


@dataclass(frozen=True)
class Cleaned:
    """One method's result in one scale. The coefficients are windowed twice, so the scales just add up.

    `alm` holds each component. `responses`, (probe, coefficient), is δw · d. `weights` are (channel, ring, longitude),
    on their coarse Gauss-Legendre grid. `reason` is what the solver has to say of its choices.
    A method that failed has only `error`.
    """

    alm: dict[str, Array] = field(default_factory=dict)
    responses: Array | None = None
    mean_weights: Array | None = None
    reason: str = ""
    error: str = ""
    weights: Array | None = None
