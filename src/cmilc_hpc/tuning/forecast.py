"""The residual spectra of many candidate methods on one sky, changing one scale at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from cmilc_hpc.common.communicator import Communicator
from cmilc_hpc.common.types import Array
from cmilc_hpc.ilc.cleaning import add_scales, apply_weights
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import sht

# A mask spreads a scale's residuals about this far past its band limit.
MASK_REACH = 64


class Forecast:
    """One sky. Masking is linear, so the masked residuals of the scales that a candidate keeps are reused."""

    def __init__(self, scales: Sequence[Scale], load: Callable[[str, int], Array], master: Master) -> None:
        """`load` returns a component's needlet maps in a scale."""
        self._scales, self._load, self._master = scales, load, master
        self._masked: dict[tuple[int, Constraints], Array] = {}
        self._loaded = -1
        self._maps = np.empty(0)
        self._covariances: dict[Domain, LocalCovariance] = {}

    def _residuals(self, scale: Scale, constraints: Constraints) -> Array:
        grid, window = scale.needlets.grid(scale.index), scale.needlets.window(scale.index)
        if self._loaded != scale.index:  # The search stays in a scale for long, so only one is held.
            self._loaded, self._covariances = scale.index, {}
            self._maps = np.array([self._load(name, scale.index) for name in ("total", "foregrounds", "noise")])
        domain, residuals = constraints.domain, self._maps[1:]
        if domain not in self._covariances:
            self._covariances[domain] = LocalCovariance(
                scale, domain, lambda _: self._maps[0], grid, False, Communicator()
            )
        local = self._covariances[domain]
        weights = [SOLVERS[constraints.solver].solve(local, constraints)[0]]
        cleaned, _ = apply_weights(local.resampler, weights, lambda rings: residuals[:, :, rings], residuals.shape)
        alm = sht.filtered(grid.analyse(cleaned[0], len(window) - 1), window)
        return self._master.masked(alm, min(len(window) + MASK_REACH, self._master.lmax))

    def masked_spectra(self, method: Sequence[Constraints], keep: Sequence[Constraints] = ()) -> Array:
        """Return C_l of the cleaned foregrounds and noise under the mask. The scales of `keep` stay in memory."""
        wanted = {*enumerate(method), *enumerate(keep)}
        self._masked = {key: value for key, value in self._masked.items() if key in wanted}
        for scale, constraints in zip(self._scales, method, strict=True):
            if (scale.index, constraints) not in self._masked:
                self._masked[scale.index, constraints] = self._residuals(scale, constraints)
        total = add_scales([self._masked[key] for key in enumerate(method)], self._master.lmax)
        return np.array([sht.cross_spectrum(one, one) for one in total])
