"""The ILC of one needlet scale: from the channels' coefficients to each method's cleaned harmonics (Sect. 3.3)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid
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
            for maps, own in zip(cleaned, fine, strict=False):
                np.einsum("cp,kcp->kp", own, data[:, :, offset], out=maps[:, ring])
            responses[:, ring] = np.einsum("mcp,cp->mp", fine[methods:], data[0, :, offset])
    return cleaned, np.split(responses, methods)


Solved = tuple[Resampler | None, dict[str, Cleaned], list[Array]]
"""Some methods on one coarse grid, with their weights and the probes' change of them; or, with no grid, failures."""


def _found_weights(
    scale: Scale,
    methods: Mapping[str, Constraints],
    read: Callable[[str], Array],
    grid: Grid,
    probed: bool,
    comm: Communicator,
) -> Iterator[Solved]:
    for domain in dict.fromkeys(constraints.domain for constraints in methods.values()):
        local = LocalCovariance(scale, domain, read, grid, probed, comm)
        solved, stacks = {}, list[Array]()
        for name, constraints in methods.items():
            if constraints.domain != domain:
                continue
            try:
                weights, reason = SOLVERS[constraints.solver].solve(local, constraints)
            except ConstraintError as error:
                yield None, {name: Cleaned(error=f"scale {scale.index}: {error}")}, []
                continue
            mean = weights[0].sum(axis=-1) @ local.resampler.coarse.area / (4 * np.pi)
            solved[name], stacks = Cleaned(mean_weights=mean, reason=reason, weights=weights[0]), [*stacks, weights]
        if solved:
            yield local.resampler, solved, stacks


def _given_weights(given: Mapping[str, Cleaned], grid: Grid, dtype: np.dtype) -> Iterator[Solved]:
    yield None, {name: one for name, one in given.items() if one.weights is None}, []
    stacks = {name: one.weights[None] for name, one in given.items() if one.weights is not None}
    for rings in dict.fromkeys(one.shape[2] for one in stacks.values()):
        names = [name for name, one in stacks.items() if one.shape[2] == rings]
        yield Resampler(rings - 1, grid, dtype), {name: given[name] for name in names}, [stacks[name] for name in names]


def clean_scale(
    scale: Scale,
    methods: Mapping[str, Constraints],
    components: Sequence[str],
    read: Reader,
    comm: Communicator,
    *,
    probed: bool = False,
    given: Mapping[str, Cleaned] | None = None,
) -> Iterator[tuple[str, Cleaned]]:
    """Clean every component with the weights of `total`, which comes first, and yield the methods one by one.

    Each rank of `comm` reads and holds only its own rings. The results are valid on rank 0. The ILC bias may be
    `probed` as well. Weights that are `given`, from other maps, are used as they are, and have no such bias.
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

    total = read_own("total", slice(None))

    def read_whole(component: str) -> Array:
        return total if component == "total" else read_own(component, slice(None))

    def read_all(part: slice) -> Array:
        return np.stack([total[:, part], *(read_own(component, part) for component in components[1:])])

    if given is None:
        groups = _found_weights(scale, methods, read_whole, grid, probed, comm)
    else:
        groups = _given_weights({name: given[name] for name in methods}, grid, total.dtype)
    for resampler, solved, stacks in groups:
        if resampler is None:
            yield from solved.items()
            continue
        cleaned, responses = apply_weights(resampler, stacks, read_all, (len(components), *total.shape))
        for (name, one), response in zip(solved.items(), responses, strict=True):
            alm = dict(zip(components, map(harmonics, cleaned.pop(0)), strict=True))
            yield name, replace(one, alm=alm, responses=harmonics(response) if len(response) else None)


def add_scales(parts: Sequence[Array], lmax: int) -> Array:
    """Return the sum of the scales' coefficients, up to `lmax`."""
    total = parts[0]
    for part in parts[1:]:  # The sum grows with the scales, so that the small ones are not each padded to `lmax`.
        limit = max(sht.lmax_of(total), sht.lmax_of(part))
        total = sht.resize(total, limit) + sht.resize(part, limit)
    return sht.resize(total, lmax)
