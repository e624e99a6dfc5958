"""The score of a candidate method on one sky: its delta_r, guarded against the ways in which a search could cheat."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cmilc_hpc.common import Array, Communicator
from cmilc_hpc.ilc.cleaning import Covariances, add_scales, clean_scale
from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.scale import Reader, Scale
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.likelihood.base import MaskedTheory
from cmilc_hpc.likelihood.residual import forecast_r
from cmilc_hpc.pipeline.cleaning import ring_reader
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import sht
from cmilc_hpc.tuning.search import Candidate

# A mask spreads a scale's residuals about this far past its band limit.
MASK_REACH = 64
RESIDUALS = ("foregrounds", "noise")


class Forecast:
    """One sky. Masking is linear, so the masked residuals of the scales that a candidate keeps are reused."""

    def __init__(self, scales: Sequence[Scale], load: Callable[[str, int], Array], master: Master) -> None:
        """`load` returns a component's needlet maps in a scale."""
        self._scales, self._load, self._master = scales, load, master
        self._masked: dict[tuple[int, Constraints], Array] = {}
        self._loaded: dict[int, tuple[Reader, Covariances]] = {}

    def _residuals(self, scale: Scale, constraints: Constraints) -> Array:
        """Return one scale's cleaned foregrounds and noise under the mask, as (2, coefficient)."""
        if scale.index not in self._loaded:  # The search stays in a scale for long, so only one is held.
            self._loaded = {scale.index: (ring_reader(lambda component: self._load(component, scale.index)), {})}
        read, covariances = self._loaded[scale.index]
        ((_, cleaned),) = clean_scale(
            scale, {"": constraints}, RESIDUALS, read, Communicator(), covariances=covariances
        )
        if cleaned.error:
            raise ConstraintError(cleaned.error)
        alm = np.array([cleaned.alm[component] for component in RESIDUALS])
        return self._master.masked(alm, min(sht.lmax_of(alm) + 1 + MASK_REACH, self._master.lmax))

    def masked_spectra(self, method: Sequence[Constraints], keep: Sequence[Constraints] = ()) -> Array:
        """Return C_l of the cleaned foregrounds and noise under the mask. The scales of `keep` stay in memory."""
        wanted = {*enumerate(method), *enumerate(keep)}
        self._masked = {key: value for key, value in self._masked.items() if key in wanted}
        for scale, constraints in zip(self._scales, method, strict=True):
            if (scale.index, constraints) not in self._masked:
                self._masked[scale.index, constraints] = self._residuals(scale, constraints)
        total = add_scales([self._masked[key] for key in enumerate(method)], self._master.lmax)
        return np.array([sht.cross_spectrum(alm, alm) for alm in total])


class TrainingSky:
    """Scores candidates on one realisation of one dataset. `maps` gives a component's needlet maps in a scale."""

    def __init__(
        self,
        setup: Setup,
        scales: Sequence[Scale],
        maps: Callable[[str, int], Array],
        theory: MaskedTheory,
        a_lens: float,
    ) -> None:
        self.setup, self.theory, self.a_lens = setup, theory, a_lens
        needlets, binning, estimator = setup.analysis.needlets, theory.binning, theory.estimator.master
        self.forecast = Forecast(scales, maps, estimator)
        windows = [
            np.interp(binning.centres, np.arange(needlets.limit(j) + 1), needlets.window(j)) for j in needlets.scales
        ]
        self.squared_windows = np.square(windows)
        ell, mask_power = np.arange(needlets.lmax + 1), sht.cross_spectrum(estimator.mask_alm, estimator.mask_alm)
        kept = np.sum((2 * np.arange(len(mask_power)) + 1) * mask_power)
        to_d_ell = 2 * ell * (ell + 1) / (kept * setup.analysis.output_beam() ** 2)
        self.plain_average = binning.members() * to_d_ell / binning.widths[:, None]

    def _ilc_bias(self, method: Candidate) -> Array:
        """Estimate η in each bin: the fraction of the signal that the weights cancel by fitting the sky."""
        needlets, biases = self.setup.analysis.needlets, []
        for scale, (constraints, channels) in enumerate(zip(method, self.setup.scale_channels, strict=True)):
            domain, f_sky = constraints.domain, self.theory.f_sky
            used = f_sky + (1 - f_sky) * math.sqrt(domain.masked_weight)
            free = (len(channels) - 1 - len(constraints.moments)) / max(len(channels) - 1, 1)
            biases.append(free * ((len(channels) - 1) / needlets.modes(scale) / used + domain.ilc_bias))
        return np.minimum(np.array(biases) @ self.squared_windows, 0.5)

    def delta_r(self, method: Candidate, keep: Candidate) -> float:
        """Return delta_r, with the power that the ILC bias hides put back, so that fitting noise gains nothing."""
        if any(method[scale].count > len(channels) for scale, channels in enumerate(self.setup.scale_channels)):
            return math.inf
        try:
            masked = self.forecast.masked_spectra(method, keep)
        except ConstraintError:
            return math.inf
        # A very bright bin can drive its neighbours' estimates to zero or below, which the paper's sigma_r would
        # reward. So the noise is never taken as less than what the mask really lets into a bin.
        transfer = self.theory.estimator.transfer[0]
        foregrounds, noise = np.abs(masked @ self.theory.estimator.master.decoupling.T) / transfer
        noise = np.maximum(noise, self.plain_average @ masked[1] / transfer)
        eta = self._ilc_bias(method)
        hidden = 2 * eta / (1 - eta) * (noise + self.a_lens * self.theory.bandpowers[0] / 2)
        return forecast_r(self.theory, foregrounds, noise + hidden, self.a_lens).delta_r
