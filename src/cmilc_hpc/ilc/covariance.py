"""The local covariance of a needlet scale (Eq. 9, under a Gaussian), from the rings that one rank holds."""

import math

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid, gauss_legendre
from cmilc_hpc.sphere.resampling import Resampler

# Rings are worked on in blocks of this many, which are meant to fit in the processor's cache.
RINGS_PER_BLOCK = 32
# The whitener is found from about this many pixels of each ring, and two more for each channel. Any whitener gives the
# same weights, to rounding.
WHITENING_LONGITUDES = 48
# The products are kept up to l = this / σ, where the Gaussian kernel of width σ has fallen below 1e-10.
KERNEL_ELL_SIGMA = 6.8
# A numerical guard: a channel is a combination of the others if they leave less than this share of its rms.
LEAST_INDEPENDENT_SHARE = 1e-13
# The whitened covariance is 1 on average, and single precision leaves errors of 1e-7 of that even where it is faint.
LEAST_SINGLE_VARIANCE = 1e-3
SINGULAR = (
    "the channels' covariance is singular to working precision: some channel is a combination of the others. "
    "Remove any channel that was made from the others, and give a simulated sky some noise."
)


def blocks(count: int) -> list[slice]:
    """Split `count` rings into blocks of RINGS_PER_BLOCK."""
    return [slice(start, min(start + RINGS_PER_BLOCK, count)) for start in range(0, count, RINGS_PER_BLOCK)]


def smoothing_limit(sigma: float, band_limit: int) -> int:
    """Return the band limit of a product of needlet maps, once a Gaussian of `sigma` radians has smoothed it."""
    return min(math.ceil(KERNEL_ELL_SIGMA / sigma), band_limit)


def whitening(data: Array, grid: Grid, weight: Array | None, comm: Communicator) -> Array:
    """Return U such that U · d has a covariance near 1 over the sky.

    A QR of the data keeps the digits that forming d dᵀ would lose. A sample of the pixels is enough, as the
    weights do not depend on U: it only conditions the problem.

    Shapes: data (channel, ring, longitude), each pixel's weight (ring, longitude) → (channel, channel).
    """
    stride = max(1, grid.nphi // (WHITENING_LONGITUDES + 2 * len(data)))
    area = grid.area[:, None] * stride / (4 * np.pi)
    sample = data[..., ::stride] * np.sqrt(area if weight is None else area * weight[:, ::stride])
    rank_factor = np.linalg.qr(sample.reshape(len(data), -1).T, mode="r")
    return whitener_of(np.concatenate(comm.collect(rank_factor)))


def whitener_of(rows: Array) -> Array:
    """Return U such that U · rowsᵀ · rows · Uᵀ = 1. It is R⁻ᵀ, for rows = QR. `rows` is (sample, channel)."""
    channels = rows.shape[1]
    factor = np.asarray(np.linalg.qr(rows, mode="r"))
    least_diagonal = LEAST_INDEPENDENT_SHARE * np.linalg.norm(factor, axis=0)
    if len(factor) < channels or not np.all(np.abs(np.diag(factor)) > least_diagonal):
        raise CmilcError(SINGULAR)
    return np.linalg.solve(factor.T, np.eye(channels))


def smoothed_products(
    data: Array,
    probes: Array,
    *,
    whitener: Array,
    weight: Array | None,
    grid: Grid,
    sigma: float,
    limit: int,
    comm: Communicator,
    dtype: type = np.float64,
) -> Array:
    """Return the coefficients, up to `limit`, of the smoothed products of the whitened channels.

    C_ab(p) = Σ_q G(p, q) weight(q) d_a(q) d_b(q). This is Eq. 9, with a Gaussian G of `sigma` radians as the domain.
    The rows are C_ab for b ≥ a, and then the same for u_k · d_a, for each probe u_k. The products and their sums along
    a ring are of `dtype`. The whitening, where the bright foregrounds cancel, is always in double precision.

    Shapes: data (channel, ring, longitude), probes (probe, ring, longitude) → (product, coefficient).
    """
    channels = len(data)
    resampler = Resampler(limit, grid, dtype)
    products: Array = np.empty((channels * (channels + 1) // 2 + len(probes) * channels, grid.nphi), dtype)
    gathered = np.zeros((limit + 1, len(products), 2 * limit + 1))
    for rings in blocks(len(grid.theta)):
        sums = []
        for ring in range(rings.start, rings.stop):
            whitened: Array = (whitener @ data[:, ring].astype(np.float64)).astype(dtype, copy=False)
            weighted = whitened if weight is None else whitened * weight[ring]
            row = 0
            for channel in range(channels):
                np.multiply(weighted[channel], whitened[channel:], out=products[row : row + channels - channel])
                row += channels - channel
            np.multiply(probes[:, ring, None], weighted, out=products[row:].reshape(-1, *whitened.shape))
            sums.append(resampler.ring_sums(products))
        gathered += resampler.gather(np.array(sums), rings)
    ell = np.arange(limit + 1)
    return sht.filtered(comm.sum(resampler.coefficients(gathered)), np.exp(-ell * (ell + 1) * sigma**2 / 2))


def local_covariance(products: Array, channels: int) -> tuple[Array, Array]:
    """Unpack maps of `smoothed_products`, (product, pixel).

    Returns C (pixel, channel, channel) and the probes' correlations (pixel, channel, probe).
    """
    upper = np.triu_indices(channels)
    index = np.zeros((channels, channels), int)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    correlations = products[len(upper[0]) :].reshape(-1, channels, products.shape[1])
    return products.T[:, index], correlations.T


def bears_single_precision(products: Array, channels: int) -> bool:
    """Say whether the covariance of some `smoothed_products` is everywhere far above their rounding errors.

    That is so if all its eigenvalues exceed LEAST_SINGLE_VARIANCE, which a Cholesky factorisation tests.
    """
    maps = gauss_legendre(sht.lmax_of(products)).synthesise(products).reshape(len(products), -1)
    try:
        np.linalg.cholesky(local_covariance(maps, channels)[0] - LEAST_SINGLE_VARIANCE * np.eye(channels))
    except np.linalg.LinAlgError:
        return False
    return True


def sky_covariance(data: Array, whitener: Array, weight: Array | None, grid: Grid, comm: Communicator) -> Array:
    """Return ∫ weight · (U d)(U d)ᵀ dΩ / 4π, the whitened channels' covariance over the whole sky.

    Shapes: data (channel, ring, longitude), weight (ring, longitude) → (channel, channel).
    """
    total = np.zeros((len(data), len(data)))
    for ring, area in enumerate(grid.area):
        whitened = whitener @ data[:, ring].astype(np.float64)
        total += area * (whitened if weight is None else whitened * weight[ring]) @ whitened.T
    return comm.sum(total) / (4 * np.pi)
