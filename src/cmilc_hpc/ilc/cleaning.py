"""The ILC of one needlet scale: from the channels' coefficients to each method's cleaned harmonics (Sect. 3.3)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.maps import ScaleMaps
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.ilc.solvers.base import Cleaner, Solver
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.resampling import Resampler


def apply_weights(
    resampler: Resampler, weights: Sequence[Array], read: Callable[[slice], Array], shape: tuple[int, ...]
) -> tuple[list[Array], list[Array]]:
    """Return w · d (Eq. 4) for each method and component, and δw · d of component 0 for each method and probe.

    `read` gives some rings as (component, channel, ring, longitude), and `shape` is that of all of them.
    """
    components, channels, ring_count, nphi = shape
    methods = len(weights)
    stacked = np.concatenate([w[:1] for w in weights] + [w[1:] for w in weights])
    modes = resampler.modes(stacked.reshape(-1, *stacked.shape[2:]))
    # Apart, the methods' maps fit into memory that was freed before, and each can be freed once it is analysed.
    cleaned = [np.empty((components, ring_count, nphi), modes.dtype) for _ in weights]
    responses = np.empty((len(stacked) - methods, ring_count, nphi), modes.dtype)
    fine = np.empty((len(stacked), channels, nphi), modes.dtype)
    for rings in covariance.blocks(ring_count):
        data = read(rings)
        for offset, terms in enumerate(resampler.ring_terms(modes, rings)):
            ring = rings.start + offset
            resampler.on_ring(terms, fine.reshape(-1, nphi))
            for maps, ring_weights in zip(cleaned, fine, strict=False):
                np.einsum("cp,kcp->kp", ring_weights, data[:, :, offset], out=maps[:, ring])
            responses[:, ring] = np.einsum("mcp,cp->mp", fine[methods:], data[0, :, offset])
    return cleaned, np.split(responses, np.cumsum([len(w) - 1 for w in weights[:-1]], dtype=int))


Solved = tuple[Resampler | None, dict[str, Cleaned], list[Array]]
"""Some methods on one coarse grid, with their weights and the probes' change of them; or, with no grid, failures."""
Covariances = dict[Domain, LocalCovariance]
"""One scale's covariances, for a caller that tries method after method on the same maps."""


def _failed(scale: Scale, error: Exception) -> Cleaned:
    return Cleaned(error=f"scale {scale.index}: {error}")


def _solved_weights(
    maps: ScaleMaps, methods: Mapping[str, Constraints], probed: bool, covariances: Covariances | None
) -> Iterator[Solved]:
    for domain in dict.fromkeys(constraints.domain for constraints in methods.values()):
        kept = {} if covariances is None else covariances
        if domain not in kept:
            kept[domain] = LocalCovariance(maps.scale, domain, maps.whole, maps.grid, probed, maps.comm)
        local = kept[domain]
        solved, stacks = {}, list[Array]()
        for name, constraints in methods.items():
            if constraints.domain != domain:
                continue
            try:
                weights, reason, chart = cast(Solver, SOLVERS[constraints.solver]).solve(local, constraints)
            except ConstraintError as error:
                yield None, {name: _failed(maps.scale, error)}, []
                continue
            # Where a channel has several maps, the weight of its first stands for it.
            mean = weights[0].sum(axis=-1).reshape(len(local.bands), -1, weights.shape[2])[:, 0]
            mean = mean @ local.resampler.coarse.area / (4 * np.pi)
            solved[name] = Cleaned(mean_weights=mean, reason=reason, weights=weights[0], chart=chart)
            stacks.append(weights)
        if solved:
            yield local.resampler, solved, stacks


def _given_weights(maps: ScaleMaps, given: Mapping[str, Cleaned]) -> Iterator[Solved]:
    stacks = {name: cleaned.weights[None] for name, cleaned in given.items() if cleaned.weights is not None}
    for rings in dict.fromkeys(stack.shape[2] for stack in stacks.values()):
        names = [name for name, stack in stacks.items() if stack.shape[2] == rings]
        resampler = Resampler(rings - 1, maps.grid, maps.total.dtype)
        yield resampler, {name: given[name] for name in names}, [stacks[name] for name in names]


def _clean(
    maps: ScaleMaps,
    methods: Mapping[str, Constraints],
    probed: bool,
    given: Mapping[str, Cleaned] | None,
    covariances: Covariances | None,
) -> Iterator[tuple[str, Cleaned]]:
    """Clean with the methods that act on the same maps."""
    smooth = {}
    for name, constraints in methods.items():
        if given and given[name].error:
            yield name, given[name]
        elif isinstance(solver := SOLVERS[constraints.solver], Cleaner):
            try:
                yield name, solver.clean(maps, constraints, probed, given[name] if given else None)
            except ConstraintError as error:
                yield name, _failed(maps.scale, error)
        else:
            smooth[name] = constraints
    if given:
        groups = _given_weights(maps, {name: given[name] for name in smooth})
    else:
        groups = _solved_weights(maps, smooth, probed, covariances)
    for resampler, solved, stacks in groups:
        if resampler is None:
            yield from solved.items()
            continue
        cleaned, responses = apply_weights(resampler, stacks, maps.block, (len(maps.components), *maps.total.shape))
        for (name, solution), response in zip(solved.items(), responses, strict=True):
            alm = dict(zip(maps.components, map(maps.harmonics, cleaned.pop(0)), strict=True))
            yield name, replace(solution, alm=alm, responses=maps.harmonics(response) if len(response) else None)


def clean_scale(
    scale: Scale,
    methods: Mapping[str, Constraints],
    components: Sequence[str],
    read: Reader,
    comm: Communicator,
    *,
    probed: bool = False,
    given: Mapping[str, Cleaned] | None = None,
    covariances: Covariances | None = None,
) -> Iterator[tuple[str, Cleaned]]:
    """Clean some components with the weights of `total`, and yield the methods one by one.

    Each rank of `comm` reads and holds only its own rings. The results are valid on rank 0. The ILC bias may be
    `probed` as well, if `total` is the first of the components. Weights that are `given`, from other maps, are used as
    they are, and have no such bias.
    """
    for kind in dict.fromkeys(SOLVERS[constraints.solver].maps for constraints in methods.values()):
        alike = {name: methods[name] for name in methods if SOLVERS[methods[name].solver].maps is kind}
        yield from _clean(kind(scale, components, read, comm), alike, probed, given, covariances)


def add_scales(parts: Sequence[Array], lmax: int) -> Array:
    """Return the sum of the scales' coefficients, up to `lmax`."""
    total = parts[0]
    for part in parts[1:]:  # The sum grows with the scales, so that the small ones are not each padded to `lmax`.
        limit = max(sht.lmax_of(total), sht.lmax_of(part))
        total = sht.resize(total, limit) + sht.resize(part, limit)
    return sht.resize(total, lmax)
