"""The ILC of one needlet scale: from the channels' coefficients to each method's cleaned harmonics (Sect. 3.3)."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.resampling import Resampler


def apply_weights(
    resampler: Resampler, weights: Sequence[Array], read: Callable[[slice], Array], shape: tuple[int, ...]
) -> tuple[Array, list[Array]]:
    """Return w · d (Eq. 4) for each method and component, and δw · d of component 0 for each method and probe.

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
    """Clean every component with the weights of `total`, which comes first, and yield the methods one by one.

    Each rank of `comm` reads and holds only its own rings. The results are valid on rank 0. With a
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

    total = read_own("total", slice(None))

    def read_whole(component: str) -> Array:
        return total if component == "total" else read_own(component, slice(None))

    def read_all(part: slice) -> Array:
        return np.stack([total[:, part], *(read_own(component, part) for component in components[1:])])

    probed = "split_difference" in components
    for domain in dict.fromkeys(constraints.domain for constraints in methods.values()):
        local = LocalCovariance(scale, domain, read_whole, grid, probed, comm)
        solved, reasons = {}, {}
        for name, constraints in methods.items():
            if constraints.domain != domain:
                continue
            try:
                solved[name], reasons[name] = SOLVERS[constraints.solver].solve(local, constraints)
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
                    reason=reasons[name],
                ),
            )


def add_scales(parts: Sequence[Array], lmax: int) -> Array:
    """Return the sum of the scales' coefficients, up to `lmax`."""
    return np.sum([sht.resize(part, lmax) for part in parts], axis=0)
