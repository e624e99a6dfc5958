"""MC-NILC: weights for each cluster of pixels whose foregrounds are alike (Carones et al. 2023, arXiv:2212.04456).

The clusters have equal areas, and are cut from the values of a tracer. Each pixel has weights of its own, from its
cluster less its neighbourhood, so that they cannot fit the CMB there. The work is done on HEALPix pixels, which have
equal areas too, and the ranks share out the clusters.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legval

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.maps import ScaleMaps
from cmilc_hpc.ilc.methods import FOREGROUNDS, Constraints
from cmilc_hpc.ilc.probes import probe_alm, probe_count
from cmilc_hpc.ilc.scale import Cleaned
from cmilc_hpc.ilc.solvers.base import Cleaner
from cmilc_hpc.ilc.weights import ConstraintError, channel_weights, cholesky_solve, failing_together
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix

# With k modes for each channel, the scatter of the weights adds 1 / (k − 1) to the cleaned variance.
LEAST_MODES_PER_CHANNEL = 4
PIXELS_PER_SOLVE = 1024
ITERATIONS = 3


def pixels_for(limit: int) -> Healpix:
    """Return the coarsest pixels, of nside 2ⁿ or 3 · 2ⁿ, that hold a band limit with lmax ≤ 2 · nside."""
    nside = 2 ** math.ceil(math.log2(max(limit / 2, 4)))
    return Healpix(3 * nside // 4 if 3 * nside >= 2 * limit else nside)


def neighbourhood(window: Array) -> float:
    """Return the angle at which white noise in a needlet map first ceases to be correlated."""
    angles = np.geomspace(1 / len(window), np.pi, 2000)
    return float(angles[np.argmax(legval(np.cos(angles), (2 * np.arange(len(window)) + 1) * window**2) <= 0)])


def find_clusters(tracer: Array, weight: Array, most: int) -> Array:
    """Number the pixels from 0 by their tracer, in shares of equal weight. Equal values stay together.

    A tracer with no more than `most` values gives a cluster for each. NaN joins the last.
    """
    order = np.argsort(tracer)
    order = order[(weight[order] > 0) & ~np.isnan(tracer[order])]
    if not len(order):
        raise ConstraintError("the tracer has no value on the observed sky; check it")
    values, shares = tracer[order], np.cumsum(weight[order], dtype=float)
    tops = values[:-1][values[1:] > values[:-1]]
    if len(tops) >= most:
        tops = np.unique(values[np.searchsorted(shares, shares[-1] * np.arange(1, most) / most)])
    return np.searchsorted(tops[tops < values[-1]], tracer)


def cluster_weights(
    data: Array, probes: Array, weight: Array, directions: Array, radius: float, mixing: Array, fractions: list[float]
) -> Iterator[tuple[slice, Array]]:
    """Yield some of a cluster's pixels, and their `channel_weights`, until all have them.

    A pixel's covariance is Σ weight · d dᵀ over the pixels that are further from it than `radius`.
    Shapes: data (channel, pixel), probes (probe, pixel), directions (pixel, 3) → (pixel, channel, 1 + probe).
    """
    from scipy.sparse import csr_array  # Planning imports this module, and need not pay for scipy.
    from scipy.spatial import KDTree

    channels, tree, root = len(data), KDTree(directions), np.sqrt(weight, dtype=float)
    whitener = covariance.whitener_of((data * root).T)
    fields = np.concatenate([whitener @ data, probes]).T * root[:, None]
    whole = fields[:, :channels].T @ fields
    for start in range(0, len(fields), PIXELS_PER_SOLVE):
        some = KDTree(directions[part := slice(start, start + PIXELS_PER_SOLVE)])
        pairs = some.sparse_distance_matrix(tree, 2 * math.sin(radius / 2), output_type="ndarray")
        near, places = np.unique(pairs["j"], return_inverse=True)
        products = (fields[near, :channels, None] * fields[near, None]).reshape(len(near), -1)
        sums = whole - (csr_array((np.ones(len(pairs)), (pairs["i"], places))) @ products).reshape(-1, *whole.shape)
        factor = np.linalg.cholesky(sums[..., :channels])
        c_inv_probes = cholesky_solve(factor, sums[..., channels:]) if len(probes) else None
        yield part, channel_weights(factor, whitener, mixing, fractions=fractions, c_inv_probes=c_inv_probes)


class _OnPixels:
    """A scale's needlet maps on HEALPix pixels. Every rank transforms each map, and keeps its own pixels of it."""

    def __init__(self, maps: ScaleMaps) -> None:
        self.maps, self.window = maps, maps.scale.needlets.window(maps.scale.index)
        self.pixels = pixels_for(len(self.window) - 1)

    def values(self, rings: Array) -> Array:
        """Return the whole map, from every rank's rings of it."""
        return self.pixels.synthesise(self.maps.comm.sum(self.maps.grid.analyse(rings[None], len(self.window) - 1)))[0]

    def read(self, component: str, own: Array) -> Array:
        """Return a component, as (channel, pixel)."""
        return np.array([self.values(rings)[own] for rings in self.maps.whole(component)])

    def harmonics(self, values: Array, own: Array) -> Array:
        """Return the scale's share of the field, from every rank's cleaned pixels."""
        whole = np.zeros((1, self.pixels.size), self.maps.total.dtype)
        whole[0, own] = values
        return self.maps.windowed(self.pixels.analyse(whole, len(self.window) - 1, iterations=ITERATIONS)[0])

    def cleaned(self, weights: Array, own: Array) -> dict[str, Array]:
        """Return that of w · d, for each component."""
        sums = ((name, np.einsum("cp,cp->p", weights, self.read(name, own))) for name in self.maps.components)
        return {name: self.harmonics(values, own) for name, values in sums}


def _tracer(sky: _OnPixels, constraints: Constraints, directions: Array) -> Array:
    """Return the user's tracer, or the ratio of the true foregrounds in two of the scale's channels."""
    scale = sky.maps.scale
    if (name := constraints.setting("tracer")) != FOREGROUNDS:
        return scale.tracers[name](directions)
    freq = np.array([np.dot(band.weight, band.freq_ghz) for band in scale.bands])
    first, second = (np.abs(np.log(freq / one)) for one in constraints.setting("tracer_ghz"))
    places = [first.argmin(), np.where(freq == freq[first.argmin()], np.inf, second).argmin()]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(*map(sky.values, sky.maps.whole(FOREGROUNDS)[places]))


def clean(maps: ScaleMaps, constraints: Constraints, probed: bool, given: Cleaned | None) -> Cleaned:
    """Find each pixel's weights, (channel, pixel), unless they are given, and apply them."""
    sky, scale, comm = _OnPixels(maps), maps.scale, maps.comm
    pixels, channels = sky.pixels, len(scale.bands)
    if given and given.weights is not None:
        own = comm.share(pixels.size)
        return replace(given, alm=sky.cleaned(given.weights[:, own], own))
    directions, weight = pixels.directions(np.arange(pixels.size)), scale.pixel_weight(constraints.domain, pixels)
    weight = np.ones(pixels.size) if weight is None else weight.astype(float)
    modes = scale.needlets.modes(scale.index) * weight.mean() ** 2 / np.mean(weight**2)
    # In E and B the true colour's clusters are scattered over the sky, and each samples far more than its share of the
    # modes. Other clusters may be compact.
    scattered = constraints.setting("tracer") == FOREGROUNDS and scale.field != "T"
    samples = weight.sum() ** 2 / np.sum(weight**2) if scattered else modes
    most = max(min(constraints.setting("clusters"), int(samples / (LEAST_MODES_PER_CHANNEL * channels))), 1)
    labels = find_clusters(_tracer(sky, constraints, directions), weight, most)
    count = int(labels.max()) + 1
    own = np.flatnonzero(labels % comm.size == comm.rank)
    total, radius = sky.read("total", own), neighbourhood(sky.window)
    probes = np.empty((probed * probe_count(scale.needlets, scale.index, channels, count * channels / modes), len(own)))
    for index, row in enumerate(probes):
        row[:] = pixels.synthesise(sht.filtered(probe_alm(index, len(sky.window) - 1), sky.window)[None])[0, own]
    mixing = mixing_matrix(scale.bands, constraints.all_moments, constraints.pivots, constraints.keep)
    fractions = [fraction for _, fraction in constraints.partial]
    weights, responses = np.empty_like(total), np.empty_like(probes)
    with failing_together(comm):
        for label in range(comm.rank, count, comm.size):
            mine = np.flatnonzero(labels[own] == label)
            arrays = total[:, mine], probes[:, mine], weight[own[mine]], directions[own[mine]]
            try:
                for part, found in cluster_weights(*arrays, radius, mixing, fractions):
                    weights[:, mine[part]] = found[..., 0].T
                    responses[:, mine[part]] = np.einsum("pck,cp->kp", found[..., 1:], total[:, mine[part]])
            except (CmilcError, np.linalg.LinAlgError):
                raise ConstraintError(
                    f"cluster {label} has {len(mine)} pixels, too few for the covariance of {channels} channels; lower "
                    "`clusters`, widen the scale, or join any small region of your tracer to another"
                ) from None
    whole = None
    if comm.size == 1 or scale.keeps_weights:
        whole = np.zeros((channels, pixels.size), weights.dtype)
        whole[:, own] = weights
    return Cleaned(
        sky.cleaned(weights, own),
        np.array([sky.harmonics(row, own) for row in responses]) if probed else None,
        comm.sum(weights.sum(axis=1, dtype=float)) / pixels.size,
        f"{count} cluster(s), each less the {math.degrees(radius):.2g}° around a pixel.",
        weights=None if whole is None else comm.sum(whole),
        chart=labels.astype(np.int16),
    )


def lacks(constraints: Constraints, components: Collection[str]) -> str:
    """Ask for a tracer."""
    cure = "takes its tracer from the true foregrounds. Add maps.foregrounds, or name a map as its `tracer`"
    return cure * (constraints.setting("tracer") == FOREGROUNDS and FOREGROUNDS not in components)


def caveat(constraints: Constraints) -> str:
    """Say that the true foregrounds are no observer's."""
    words = "a bound that no observer can reach, as its clusters follow the true foregrounds"
    return words * (constraints.setting("tracer") == FOREGROUNDS)


SOLVER = Cleaner(
    clean,
    keys=("keep", "moments", "partial"),
    settings={"tracer": FOREGROUNDS, "tracer_ghz": (337.0, 119.0), "clusters": 50},
    lacks=lacks,
    caveat=caveat,
    chart="CLUSTERS",
    cost=150,
)
