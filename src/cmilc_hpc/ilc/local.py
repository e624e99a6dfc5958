"""The factorised covariance of one scale, which every solver starts from."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.methods import Domain
from cmilc_hpc.ilc.probes import probe_count, windowed_probe
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.weights import ConstraintError, cholesky_solve, factorise, failing_together
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.resampling import Resampler

# Pixels are solved in batches of about this many, to bound the memory.
PIXELS_PER_SOLVE = 1024
# A convention: the weights are no linear function of the covariance, so their grid has a band limit higher by this.
WEIGHTS_MARGIN = 2
# A numerical guard: far outside a footprint the smoothed covariance is only truncation error. This keeps it positive.
COVARIANCE_FLOOR = 1e-9

PixelSolver = Callable[..., Array]
"""From some pixels' Cholesky factors of C, and C⁻¹ c of the probes, to their weights: (pixel, channel, 1 + probe)."""


class _Batch(NamedTuple):
    """Some coarse rings, with their pixels' Cholesky factors of C, and C⁻¹ c of any probes."""

    rings: Array
    factor: Array
    c_inv_probes: Array | None


class LocalCovariance:
    """The covariance of the whitened channels in one domain, on the coarse grid where the weights are solved.

    `read` returns a component on this rank's rings, `grid`. The covariance is that of `total`. With `probed`, the
    correlations of the probes of the ILC bias are found with it. A solver may keep in `shared` what its methods have in
    common.
    """

    def __init__(
        self, scale: Scale, domain: Domain, read: Callable[[str], Array], grid: Grid, probed: bool, comm: Communicator
    ) -> None:
        self.scale = scale
        self.bands = scale.bands
        self.comm = comm
        self.shared: dict[object, Any] = {}
        self._read = read
        self._grid = grid
        self._weight = scale.pixel_weight(domain, grid)

        needlets = scale.needlets
        sigma = needlets.kernel_sigma(scale.index, len(scale.bands), domain.ilc_bias)
        limit = covariance.smoothing_limit(sigma, needlets.limit(scale.index))
        self._smooth = partial(
            covariance.smoothed_products, weight=self._weight, grid=grid, sigma=sigma, limit=limit, comm=comm
        )
        total = read("total")
        self._probe_count = probe_count(needlets, scale.index, len(scale.bands), domain.ilc_bias) if probed else 0
        probes = np.empty((self._probe_count, *total.shape[1:]), total.dtype)
        for index in range(self._probe_count):
            probes[index] = grid.synthesise(windowed_probe(index, needlets.window(scale.index)))
        self.whitener = covariance.whitening(total, grid, self._weight, comm)
        products = self._products(total, probes)
        self.resampler = Resampler(limit + WEIGHTS_MARGIN, grid, total.dtype)

        self._batches: list[_Batch] = []
        self._error = ""
        try:
            self._batches = list(self._factorised(products))
        except CmilcError as error:  # It is raised by `weights`, as methods with another domain may still work.
            self._error = str(error)

    def _products(self, total: Array, probes: Array) -> Array:
        """Return the `smoothed_products`, in single precision where that is enough, as it is twice as quick."""
        # It is no use to try it under a weight, which may leave next to nothing.
        if total.dtype == np.float32 and self._weight is None:
            products = self._smooth(total, probes, whitener=self.whitener, dtype=np.float32)
            if all(self.comm.collect(covariance.bears_single_precision(products, len(total)))):
                return products
        return self._smooth(total, probes, whitener=self.whitener)

    def _factorised(self, products: Array) -> Iterator[_Batch]:
        """Yield this rank's share of the coarse rings, batch by batch."""
        coarse = self.resampler.coarse
        channels = len(self.whitener)
        rank_rings = self.comm.share(len(coarse.theta))
        step = max(1, PIXELS_PER_SOLVE // coarse.nphi)
        for start in range(0, len(rank_rings), step):
            rings = rank_rings[start : start + step]
            matrices, correlations = self._on_rings(products, channels, rings)
            factor = factorise(matrices + COVARIANCE_FLOOR * np.eye(channels))
            yield _Batch(rings, factor, cholesky_solve(factor, correlations) if self._probe_count else None)

    def _on_rings(self, products: Array, channels: int, rings: Array) -> tuple[Array, Array]:
        """Return the `local_covariance` of smoothed products on some coarse rings."""
        maps = self.resampler.coarse.part(rings).synthesise(products).reshape(len(products), -1)
        return covariance.local_covariance(maps, channels)

    def smoothed(self, component: str | None) -> Callable[[Array], Array]:
        """Return a function from coarse rings to a component's whitened covariance there, (pixel, channel, channel).

        None stands for one channel that is 1 everywhere, whose covariance is the local mean of the pixels' weight.
        """
        maps = self._read(component) if component else np.ones((1, len(self._grid.theta), self._grid.nphi))
        whitener = self.whitener if component else np.eye(1)
        products = self._smooth(maps, probes=maps[:0], whitener=whitener)
        return lambda rings: self._on_rings(products, len(whitener), rings)[0]

    def over_the_sky(self, component: str) -> Array:
        """Return a component's whitened covariance, (channel, channel), averaged over the whole weighted sky."""
        return covariance.sky_covariance(self._read(component), self.whitener, self._weight, self._grid, self.comm)

    def weights(self, solve: PixelSolver, *others: Callable[[Array], Array], columns: int = 0) -> Array:
        """Solve every pixel. Return the weights and their change per probe, (1 + probe, channel, ring, longitude).

        `solve` also gets its pixels of any `others` that were `smoothed`, and may return another number of `columns`.
        """
        coarse = self.resampler.coarse
        weights = np.zeros((columns or 1 + self._probe_count, len(self.whitener), len(coarse.theta), coarse.nphi))
        with failing_together(self.comm):
            if self._error:
                raise ConstraintError(self._error)
            for rings, factor, c_inv_probes in self._batches:
                solved = solve(factor, c_inv_probes, *(other(rings) for other in others))
                weights[:, :, rings] = solved.T.reshape(*weights.shape[:2], len(rings), coarse.nphi)
        return self.comm.sum(weights)
