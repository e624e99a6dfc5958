"""The ILC of one needlet scale: from the channels' coefficients to each method's cleaned harmonics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.probes import probe_alm, probe_count
from cmilc_hpc.ilc.solvers.auto import choose_constraints
from cmilc_hpc.ilc.weights import ConstraintError, cholesky_solve, constrained_weights, factorise
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.needlets import Needlets
from cmilc_hpc.sphere.resampling import Resampler

PIXELS_PER_SOLVE = 1024
# Far outside a footprint the smoothed covariance is only truncation error. This floor keeps it positive.
COVARIANCE_FLOOR = 1e-9

Reader = Callable[[str, slice], Array]
"""Returns a component's needlet maps on some rings of the scale's grid, as (channel, ring, longitude)."""


@dataclass(frozen=True)
class Scale:
    """One needlet scale, with the channels that serve it.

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
    """One method's share of one scale. The coefficients are windowed twice, so the scales just add up.

    `alm` holds each component. `responses`, (probe, coefficient), is δw · d. `reason` says why an automatic
    method chose its constraints. A method that failed has only `error`.
    """

    alm: dict[str, Array] = field(default_factory=dict)
    responses: Array | None = None
    mean_weights: Array | None = None
    reason: str = ""
    error: str = ""


class LocalCovariance:
    """The factorised covariance of one domain, on the coarse grid where the weights are solved."""

    def __init__(self, scale: Scale, domain: Domain, total: Array, grid: Grid, probed: bool, comm: Communicator):
        needlets, channels = scale.needlets, len(scale.bands)
        sigma = needlets.kernel_sigma(scale.index, channels, domain.ilc_bias)
        limit = covariance.smoothing_limit(sigma, needlets.limit(scale.index))
        count = probe_count(needlets, scale.index, channels, domain.ilc_bias) if probed else 0
        probes = np.empty((count, *total.shape[1:]))
        window = needlets.window(scale.index)
        for index in range(count):
            probes[index] = grid.synthesise(sht.filtered(probe_alm(index, len(window) - 1), window))
        self.weight = scale.pixel_weight(domain, grid)
        self.whitener = covariance.whitening(total, grid, self.weight, comm)
        products = covariance.smoothed_products(
            total,
            probes,
            whitener=self.whitener,
            weight=self.weight,
            grid=grid,
            sigma=sigma,
            limit=limit,
            comm=comm,
        )
        self.resampler = Resampler(limit + 2, grid, total.dtype)
        self._bands, self._comm, self._columns = scale.bands, comm, 1 + count
        coarse = self.resampler.coarse
        rings = comm.share(len(coarse.theta))
        self._parts: list[tuple[Array, Array, Array | None]] = []
        self._error = ""
        step = max(1, PIXELS_PER_SOLVE // coarse.nphi)
        for part in (rings[start : start + step] for start in range(0, len(rings), step)):
            maps = coarse.part(part).synthesise(products).reshape(len(products), -1)
            matrices, correlations = covariance.local_covariance(maps, channels)
            try:
                factor = factorise(matrices + COVARIANCE_FLOOR * np.eye(channels))
            except CmilcError as error:  # Methods with another domain may still work.
                self._error = str(error)
                break
            self._parts.append((part, factor, cholesky_solve(factor, correlations) if count else None))

    def weights(self, constraints: Constraints) -> Array:
        """Return the weights and their change per probe, (1 + probe, channel, coarse ring, longitude)."""
        mixing = mixing_matrix(self._bands, constraints.all_moments, constraints.pivots)
        fractions = [fraction for _, fraction in constraints.partial]
        coarse = self.resampler.coarse
        weights = np.zeros((self._columns, len(self._bands), len(coarse.theta), coarse.nphi))
        error = self._error
        try:
            for rings, factor, pulls in self._parts:
                solved = constrained_weights(factor, self.whitener, mixing, fractions=fractions, pulls=pulls)
                weights[:, :, rings] = solved.T.reshape(*weights.shape[:2], len(rings), coarse.nphi)
        except (ConstraintError, np.linalg.LinAlgError) as failure:
            error = str(failure)
        # Every member must agree that a method has failed, or their collective calls would part ways.
        if error := max(self._comm.collect(error)):
            raise ConstraintError(error)
        return self._comm.sum(weights)


def apply_weights(
    resampler: Resampler, weights: Sequence[Array], read: Callable[[slice], Array], shape: tuple[int, ...]
) -> tuple[Array, list[Array]]:
    """Return w · d for each method and component, and δw · d of component 0 for each method and probe.

    `read` gives some rings as (component, channel, ring, longitude), and `shape` is that of all of them.
    """
    components, channels, ring_count, nphi = shape
    methods = len(weights)
    stacked = np.concatenate([w[:1] for w in weights] + [w[1:] for w in weights])
    modes = resampler.modes(stacked.reshape(-1, *stacked.shape[2:]))
    cleaned = np.empty((methods, components, ring_count, nphi), modes.dtype)
    responses = np.empty((len(stacked) - methods, ring_count, nphi), modes.dtype)
    fine = np.empty((len(stacked), channels, nphi), modes.dtype)
    for rings in covariance.blocks(ring_count):
        data = read(rings)
        for offset, terms in enumerate(resampler.ring_terms(modes, rings)):
            ring = rings.start + offset
            resampler.on_ring(terms, fine.reshape(-1, nphi))
            cleaned[:, :, ring] = np.einsum("mcp,kcp->mkp", fine[:methods], data[:, :, offset])
            responses[:, ring] = np.einsum("mcp,cp->mp", fine[methods:], data[0, :, offset])
    return cleaned, np.split(responses, methods)


def clean_scale(
    scale: Scale, methods: Mapping[str, Constraints], components: Sequence[str], read: Reader, comm: Communicator
) -> Iterator[tuple[str, Cleaned]]:
    """Clean every component with the weights of the first, and yield the methods one by one.

    Each member of `team` reads and holds only its own rings. The results are valid on rank 0. With a
    `split_difference` component, the ILC bias is probed as well.
    """
    whole = scale.needlets.grid(scale.index)
    rings = comm.rings(len(whole.theta))
    grid = whole.part(rings)
    window = scale.needlets.window(scale.index)

    def read_own(component: str, part: slice) -> Array:
        runs = np.split(rings[part], np.flatnonzero(np.diff(rings[part]) > 1) + 1)
        pieces = [read(component, slice(run[0], run[-1] + 1)) for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def harmonics(maps: Array) -> Array:
        alm = comm.sum_to_first(grid.analyse(maps, len(window) - 1))
        return sht.filtered(alm, window) if comm.rank == 0 else alm[..., :0].copy()

    total = read_own(components[0], slice(None))

    def read_all(part: slice) -> Array:
        return np.stack([total[:, part], *(read_own(component, part) for component in components[1:])])

    probed = "split_difference" in components
    for domain in dict.fromkeys(constraints.domain for constraints in methods.values()):
        local = LocalCovariance(scale, domain, total, grid, probed, comm)
        solved, reasons = {}, {}
        for name, constraints in methods.items():
            if constraints.domain != domain:
                continue
            try:
                if constraints.automatic:
                    sky, noise = (
                        covariance.sky_covariance(data, local.whitener, local.weight, grid, comm)
                        for data in (total, read_own("split_difference", slice(None)))
                    )
                    choice = choose_constraints(sky, noise, local.whitener, scale.bands, constraints)
                    constraints, reasons[name] = comm.collect(choice)[0]
                solved[name] = local.weights(constraints)
            except ConstraintError as error:
                yield name, Cleaned(error=f"scale {scale.index}: {error}")
        if not solved:
            continue
        shape = (len(components), *total.shape)
        cleaned, responses = apply_weights(local.resampler, list(solved.values()), read_all, shape)
        area = local.resampler.coarse.area / (4 * np.pi)
        for (name, weights), maps, response in zip(solved.items(), cleaned, responses, strict=True):
            yield (
                name,
                Cleaned(
                    alm={component: harmonics(one) for component, one in zip(components, maps, strict=True)},
                    responses=harmonics(response) if probed else None,
                    mean_weights=weights[0].sum(axis=-1) @ area,
                    reason=reasons.get(name, ""),
                ),
            )


def add_scales(parts: Sequence[Array], lmax: int) -> Array:
    """Return the sum of the scales' coefficients, up to `lmax`."""
    return np.sum([sht.resize(part, lmax) for part in parts], axis=0)
