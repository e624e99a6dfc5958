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
from cmilc_hpc.ilc.local import PIXELS_PER_SOLVE
from cmilc_hpc.ilc.maps import ScaleMaps
from cmilc_hpc.ilc.methods import FOREGROUNDS, Constraints
from cmilc_hpc.ilc.probes import probe_count, windowed_probe
from cmilc_hpc.ilc.scale import Cleaned, Scale
from cmilc_hpc.ilc.solvers.base import Cleaner
from cmilc_hpc.ilc.weights import ConstraintError, channel_weights, cholesky_solve, failing_together
from cmilc_hpc.sky.moments import mixing_matrix
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.observation import DEFAULT_ITERATIONS

# With k modes for each channel, the scatter of the weights adds 1 / (k − 1) to the cleaned variance.
LEAST_MODES_PER_CHANNEL = 4
# A needlet's correlation is searched for its first zero at this many angles, which are under 1% apart.
TRIAL_ANGLES = 2000


def pixels_for(limit: int) -> Healpix:
    """Return the coarsest pixels, of nside 2ⁿ or 3 · 2ⁿ, that hold a band limit with lmax ≤ 2 · nside."""
    nside = 2 ** math.ceil(math.log2(max(limit / 2, 4)))
    return Healpix(3 * nside // 4 if 3 * nside >= 2 * limit else nside)


def neighbourhood(window: Array) -> float:
    """Return the angle γ, in radians, at which white noise in a needlet map first ceases to be correlated.

    That is the first zero of Σ (2l + 1) h²(l) P_l(cos γ).
    """
    angles = np.geomspace(1 / len(window), np.pi, TRIAL_ANGLES)
    correlation = legval(np.cos(angles), (2 * np.arange(len(window)) + 1) * window**2)
    return float(angles[np.argmax(correlation <= 0)])


def find_clusters(tracer: Array, weight: Array, most: int) -> Array:
    """Return each pixel's cluster, from 0: at `most` so many ranges of the tracer, of equal weight. All are (pixel).

    Equal values stay together. A tracer with no more than `most` values gives a cluster for each. NaN joins the last.
    """
    order = np.argsort(tracer)
    order = order[(weight[order] > 0) & ~np.isnan(tracer[order])]
    if not len(order):
        raise ConstraintError("the tracer has no value on the observed sky; check it")
    values = tracer[order]
    upper_edges = values[:-1][values[1:] > values[:-1]]
    if len(upper_edges) >= most:
        cumulative = np.cumsum(weight[order], dtype=float)
        upper_edges = np.unique(values[np.searchsorted(cumulative, cumulative[-1] * np.arange(1, most) / most)])
    return np.searchsorted(upper_edges[upper_edges < values[-1]], tracer)


def cluster_weights(
    data: Array, probes: Array, weight: Array, directions: Array, radius: float, mixing: Array, fractions: list[float]
) -> Iterator[tuple[slice, Array]]:
    """Yield a cluster's pixels batch by batch, with their `channel_weights`.

    A pixel's covariance is Σ weight · d dᵀ over the cluster's pixels that are further from it than `radius` radians.

    Shapes: data (channel, pixel), probes (probe, pixel), weight (pixel), directions (pixel, 3)
    → (pixel, channel, 1 + probe).
    """
    from scipy.sparse import csr_array  # Planning imports this module, and need not pay for scipy.
    from scipy.spatial import KDTree

    channels = len(data)
    tree = KDTree(directions)
    chord = 2 * math.sin(radius / 2)
    root_weight = np.sqrt(weight, dtype=float)
    whitener = covariance.whitener_of((data * root_weight).T)
    # The probes follow the channels, so that each sum of products holds C and then the probes' correlations c.
    fields = np.concatenate([whitener @ data, probes]).T * root_weight[:, None]
    cluster_sum = fields[:, :channels].T @ fields
    for start in range(0, len(fields), PIXELS_PER_SOLVE):
        batch = slice(start, start + PIXELS_PER_SOLVE)
        pairs = KDTree(directions[batch]).sparse_distance_matrix(tree, chord, output_type="ndarray")
        near, columns = np.unique(pairs["j"], return_inverse=True)
        is_neighbour = csr_array((np.ones(len(pairs)), (pairs["i"], columns)))
        products = (fields[near, :channels, None] * fields[near, None]).reshape(len(near), -1)
        sums = cluster_sum - (is_neighbour @ products).reshape(-1, *cluster_sum.shape)
        factor = np.linalg.cholesky(sums[..., :channels])
        c_inv_probes = cholesky_solve(factor, sums[..., channels:]) if len(probes) else None
        yield batch, channel_weights(factor, whitener, mixing, fractions=fractions, c_inv_probes=c_inv_probes)


class _HealpixMaps:
    """A scale's needlet maps on HEALPix pixels. Every rank transforms each map, and keeps its `rank_pixels` of it."""

    def __init__(self, maps: ScaleMaps) -> None:
        self.maps = maps
        self.window = maps.scale.needlets.window(maps.scale.index)
        self.lmax = len(self.window) - 1
        self.pixels = pixels_for(self.lmax)

    def from_rings(self, rings: Array) -> Array:
        """Return one whole map, (pixel), from every rank's rings of it, (ring, longitude)."""
        return self.pixels.synthesise(self.maps.comm.sum(self.maps.grid.analyse(rings[None], self.lmax)))[0]

    def read(self, component: str, rank_pixels: Array) -> Array:
        """Return a component, as (channel, pixel)."""
        return np.array([self.from_rings(rings)[rank_pixels] for rings in self.maps.whole(component)])

    def probes(self, count: int, rank_pixels: Array) -> Array:
        """Return the needlet maps of the probes of the ILC bias, as (probe, pixel)."""
        probes = np.empty((count, len(rank_pixels)))
        for index in range(count):
            probes[index] = self.pixels.synthesise(windowed_probe(index, self.window)[None])[0, rank_pixels]
        return probes

    def harmonics(self, values: Array, rank_pixels: Array) -> Array:
        """Return the scale's share of the field's coefficients, from every rank's cleaned pixels."""
        full_sky = np.zeros((1, self.pixels.size), self.maps.total.dtype)
        full_sky[0, rank_pixels] = values
        return self.maps.windowed(self.pixels.analyse(full_sky, self.lmax, iterations=DEFAULT_ITERATIONS)[0])

    def cleaned(self, weights: Array, rank_pixels: Array) -> dict[str, Array]:
        """Return the `harmonics` of w · d (Eq. 4) for each component. `weights` are (channel, pixel)."""
        return {
            component: self.harmonics(np.einsum("cp,cp->p", weights, self.read(component, rank_pixels)), rank_pixels)
            for component in self.maps.components
        }


def _tracer(sky: _HealpixMaps, constraints: Constraints, directions: Array) -> Array:
    """Return the user's tracer, or the ratio of the true foregrounds in the two channels nearest to `tracer_ghz`."""
    scale = sky.maps.scale
    name = constraints.setting("tracer")
    if name != FOREGROUNDS:
        return scale.tracers[name](directions)
    centres_ghz = np.array([np.dot(band.weight, band.freq_ghz) for band in scale.bands])
    from_first, from_second = (np.abs(np.log(centres_ghz / freq_ghz)) for freq_ghz in constraints.setting("tracer_ghz"))
    first = from_first.argmin()
    second = np.where(centres_ghz == centres_ghz[first], np.inf, from_second).argmin()
    foregrounds = sky.maps.whole(FOREGROUNDS)
    with np.errstate(divide="ignore", invalid="ignore"):
        return sky.from_rings(foregrounds[first]) / sky.from_rings(foregrounds[second])


def _most_clusters(scale: Scale, constraints: Constraints, weight: Array, modes: float) -> int:
    """Return the method's number of `clusters`, or fewer if each would hold too few samples for its covariance."""
    # In E and B the true foregrounds' clusters are scattered over the sky, and each samples far more than its share of
    # the modes. Their samples are the pixels. Other clusters may be compact.
    scattered = constraints.setting("tracer") == FOREGROUNDS and scale.field != "T"
    samples = weight.sum() ** 2 / np.sum(weight**2) if scattered else modes
    affordable = int(samples / (LEAST_MODES_PER_CHANNEL * len(scale.bands)))
    return max(min(constraints.setting("clusters"), affordable), 1)


def clean(maps: ScaleMaps, constraints: Constraints, probed: bool, given: Cleaned | None) -> Cleaned:
    """Find each pixel's weights (Eq. 31), as (channel, pixel), unless they are `given`, and apply them."""
    scale, comm = maps.scale, maps.comm
    sky = _HealpixMaps(maps)
    pixels = sky.pixels
    if given and given.weights is not None:
        rank_pixels = comm.share(pixels.size)
        return replace(given, alm=sky.cleaned(given.weights[:, rank_pixels], rank_pixels))

    directions = pixels.directions(np.arange(pixels.size))
    weight = scale.pixel_weight(constraints.domain, pixels)
    weight = np.ones(pixels.size) if weight is None else weight.astype(float)
    modes = scale.needlets.modes(scale.index) * weight.mean() ** 2 / np.mean(weight**2)
    most = _most_clusters(scale, constraints, weight, modes)
    clusters = find_clusters(_tracer(sky, constraints, directions), weight, most)
    cluster_count = int(clusters.max()) + 1
    rank_pixels = np.flatnonzero(clusters % comm.size == comm.rank)

    channels = len(scale.bands)
    total = sky.read("total", rank_pixels)
    ilc_bias = cluster_count * channels / modes
    probes = sky.probes(probe_count(scale.needlets, scale.index, channels, ilc_bias) if probed else 0, rank_pixels)
    radius = neighbourhood(sky.window)
    mixing = mixing_matrix(scale.bands, constraints.all_moments, constraints.pivots, constraints.keep)
    fractions = [fraction for _, fraction in constraints.partial]
    weights = np.empty_like(total)
    responses = np.empty_like(probes)
    with failing_together(comm):
        for cluster in range(comm.rank, cluster_count, comm.size):
            members = np.flatnonzero(clusters[rank_pixels] == cluster)  # These index `rank_pixels`.
            on_sky = rank_pixels[members]
            batches = cluster_weights(
                total[:, members], probes[:, members], weight[on_sky], directions[on_sky], radius, mixing, fractions
            )
            try:
                for batch, solved in batches:
                    weights[:, members[batch]] = solved[..., 0].T
                    responses[:, members[batch]] = np.einsum("pck,cp->kp", solved[..., 1:], total[:, members[batch]])
            except (CmilcError, np.linalg.LinAlgError):
                raise ConstraintError(
                    f"cluster {cluster} has {len(members)} pixels, too few for the covariance of {channels} channels; "
                    "lower `clusters`, widen the scale, or join any small region of your tracer to another"
                ) from None

    full_sky_weights = None
    if comm.size == 1 or scale.keeps_weights:
        full_sky_weights = np.zeros((channels, pixels.size), weights.dtype)
        full_sky_weights[:, rank_pixels] = weights
    return Cleaned(
        alm=sky.cleaned(weights, rank_pixels),
        responses=np.array([sky.harmonics(response, rank_pixels) for response in responses]) if probed else None,
        mean_weights=comm.sum(weights.sum(axis=1, dtype=float)) / pixels.size,
        reason=f"{cluster_count} cluster(s), each less the {math.degrees(radius):.2g}° around a pixel.",
        weights=None if full_sky_weights is None else comm.sum(full_sky_weights),
        chart=clusters.astype(np.int16),
    )


def lacks(constraints: Constraints, components: Collection[str]) -> str:
    """Ask for the true foregrounds, if they are the tracer and the dataset has none."""
    if constraints.setting("tracer") == FOREGROUNDS and FOREGROUNDS not in components:
        return "takes its tracer from the true foregrounds. Add maps.foregrounds, or name a map as its `tracer`"
    return ""


def caveat(constraints: Constraints) -> str:
    """Warn if the tracer is the true foregrounds, which no observer knows."""
    if constraints.setting("tracer") == FOREGROUNDS:
        return "a bound that no observer can reach, as its clusters follow the true foregrounds"
    return ""


SOLVER = Cleaner(
    clean,
    keys=("keep", "moments", "partial"),
    settings={"tracer": FOREGROUNDS, "tracer_ghz": (337.0, 119.0), "clusters": 50},
    lacks=lacks,
    caveat=caveat,
    chart="CLUSTERS",
    cost=150,
)
