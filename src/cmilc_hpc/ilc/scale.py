"""What the cleaning of one needlet scale is given, and what it gives back."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import Domain
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.needlets import Needlets

Reader = Callable[[str, slice], Array]
"""Returns a component's needlet maps on some rings of the scale's grid, as (channel, ring, longitude)."""


@dataclass(frozen=True)
class Scale:
    """One needlet scale of a `field`, with the bands and the keys of its `channels`, which hold the `components`.

    `coverage` weights the covariance, and `mask` serves the methods that ask for it. Each is a function from
    a grid to its values there. `tracers` are the user's maps, as functions of unit vectors. `cmb_variance` is the
    theory's variance of the CMB in the needlet maps, in uK_CMB². If the dataset `keeps_weights`, every solver must
    return them.
    """

    needlets: Needlets
    index: int
    bands: tuple[Band, ...]
    coverage: Callable[[Grid | Healpix], Array] | None = None
    mask: Callable[[Grid | Healpix], Array] | None = None
    field: str = "B"
    channels: tuple[str, ...] = ()
    components: tuple[str, ...] = ("total",)
    tracers: Mapping[str, Callable[[Array], Array]] = dataclasses.field(default_factory=dict)
    cmb_variance: float = 0.0
    keeps_weights: bool = False

    def pixel_weight(self, domain: Domain, grid: Grid | Healpix) -> Array | None:
        """Return how much each pixel counts in the covariance, or None if all count alike.

        It is coverage · (m + (1 − m) · mask), where m is the domain's `masked_weight`.
        """
        weight = None if self.coverage is None else self.coverage(grid)
        if domain.masked_weight != 1 and self.mask is not None:
            masked = domain.masked_weight + (1 - domain.masked_weight) * self.mask(grid)
            weight = masked if weight is None else weight * masked
        return weight


@dataclass(frozen=True)
class Cleaned:
    """One method's result in one scale. The coefficients are windowed twice, so the scales just add up.

    `alm` holds w · d for each component. `responses`, (probe, coefficient), is δw · d. `weights` are (channel, ring,
    longitude), on their coarse Gauss-Legendre grid, or whatever a `Cleaner` makes them. `mean_weights`, (channel), is
    their mean over the sky. `reason` explains the solver's choices, and `chart` is its HEALPix map of them.
    `pivots` has the HEALPix maps of any local pivots, by name. A method that failed has only `error`.
    """

    alm: dict[str, Array] = dataclasses.field(default_factory=dict)
    responses: Array | None = None
    mean_weights: Array | None = None
    reason: str = ""
    error: str = ""
    weights: Array | None = None
    chart: Array | None = None
    pivots: Mapping[str, Array] = dataclasses.field(default_factory=dict)
