"""The factorised covariance of one scale, which every solver starts from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.methods import Domain
from cmilc_hpc.ilc.probes import probe_alm, probe_count
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.weights import ConstraintError, cholesky_solve, factorise, failing_together
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import Grid
from cmilc_hpc.sphere.resampling import Resampler

PIXELS_PER_SOLVE = 1024
# Far outside a footprint the smoothed covariance is only truncation error. This floor keeps it positive.
COVARIANCE_FLOOR = 1e-9

PixelSolver = Callable[..., Array]
"""From some pixels' Cholesky factors of C, and C⁻¹ c of the probes, to their weights: (pixel, channel, 1 + probe)."""


class LocalCovariance:
    """The covariance of the whitened channels in one domain, on the coarse grid where the weights are solved.

    `read` returns a component on this rank's rings, `grid`. The covariance is that of `total`. With `probed`, the
    correlations of the probes of the ILC bias are found with it. A solver may keep in `shared` what its methods have in
    common.
    """

    def __init__(
        self, scale: Scale, domain: Domain, read: Callable[[str], Array], grid: Grid, probed: bool, comm: Communicator
    ) -> None:
        needlets, channels = scale.needlets, len(total := read("total"))
        sigma = needlets.kernel_sigma(scale.index, len(scale.bands), domain.ilc_bias)
        limit = covariance.smoothing_limit(sigma, needlets.limit(scale.index))
        count = probe_count(needlets, scale.index, len(scale.bands), domain.ilc_bias) if probed else 0
        probes = np.empty((count, *total.shape[1:]), total.dtype)
        window = needlets.window(scale.index)
        for index in range(count):
            probes[index] = grid.synthesise(sht.filtered(probe_alm(index, len(window) - 1), window))
        self._weight = scale.pixel_weight(domain, grid)
        self.whitener = covariance.whitening(total, grid, self._weight, comm)
        self._smooth = partial(
            covariance.smoothed_products, weight=self._weight, grid=grid, sigma=sigma, limit=limit, comm=comm
        )
        # Single precision is twice as quick. It is no use to try it under a weight, which may leave next to nothing.
        single = total.dtype == np.float32 and self._weight is None
        products = self._smooth(total, probes, whitener=self.whitener, dtype=np.float32 if single else np.float64)
        if single and not all(comm.collect(covariance.bears_single_precision(products, channels))):
            products = self._smooth(total, probes, whitener=self.whitener)
        self.resampler = Resampler(limit + 2, grid, total.dtype)
        self.bands, self.comm, self._read, self._grid, self._columns = scale.bands, comm, read, grid, 1 + count
        self.scale = scale
        self.shared: dict[object, Any] = {}
        coarse = self.resampler.coarse
        rings = comm.share(len(coarse.theta))
        self._parts: list[tuple[Array, Array, Array | None]] = []
        self._error = ""
        step = max(1, PIXELS_PER_SOLVE // coarse.nphi)
        for part in (rings[start : start + step] for start in range(0, len(rings), step)):
            matrices, correlations = self._on_rings(products, channels, part)
            try:
                factor = factorise(matrices + COVARIANCE_FLOOR * np.eye(channels))
            except CmilcError as error:  # Methods with another domain may still work.
                self._error = str(error)
                break
            self._parts.append((part, factor, cholesky_solve(factor, correlations) if count else None))

    def _on_rings(self, products: Array, channels: int, rings: Array) -> tuple[Array, Array]:
        maps = self.resampler.coarse.part(rings).synthesise(products).reshape(len(products), -1)
        return covariance.local_covariance(maps, channels)

    def smoothed(self, component: str | None) -> Callable[[Array], Array]:
        """Return a function from some coarse rings to another component's local covariance there, whitened alike.

        None stands for one channel that is 1 everywhere, whose covariance is how much sky counts nearby.
        """
        maps = self._read(component) if component else np.ones((1, len(self._grid.theta), self._grid.nphi))
        whitener = self.whitener if component else np.eye(1)
        products = self._smooth(maps, maps[:0], whitener=whitener)
        return lambda rings: self._on_rings(products, len(whitener), rings)[0]

    def over_the_sky(self, component: str) -> Array:
        """Return the covariance of a component's whitened channels, averaged over the whole weighted sky."""
        return covariance.sky_covariance(self._read(component), self.whitener, self._weight, self._grid, self.comm)

    def weights(self, solve: PixelSolver, *others: Callable[[Array], Array], columns: int = 0) -> Array:
        """Solve every pixel. Return the weights and their change per probe, (1 + probe, channel, ring, longitude).

        `solve` also gets its pixels of any `others` that were `smoothed`, and may return another number of `columns`.
        """
        coarse = self.resampler.coarse
        weights = np.zeros((columns or self._columns, len(self.whitener), len(coarse.theta), coarse.nphi))
        with failing_together(self.comm):
            if self._error:
                raise ConstraintError(self._error)
            for rings, factor, probes in self._parts:
                found = solve(factor, probes, *(other(rings) for other in others))
                weights[:, :, rings] = found.T.reshape(*weights.shape[:2], len(rings), coarse.nphi)
        return self.comm.sum(weights)
