"""The r that a fault would fake, roughly, for the message that describes it."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.common import Array
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra.master import Binning

# The bins are those of the paper's likelihood, whatever the config's are.
DELTA_ELL = 16
# A shift of r below this many sigma is not worth a number.
NEGLIGIBLE_SIGMAS = 0.05


class Sensitivity:
    """The paper's estimate of r, linearised, for a map that has the cleaned power of these bands.

    With T the tensors' bandpowers for r = 1, C the cleaned BB and w = modes · T / 2C², an extra power ΔC moves r by
    Σ w ΔC / Σ w T, and sigma_r is (Σ w T)^−½. Spectra are C_l in uK_CMB², from l = 0 to the end of the last band.
    """

    def __init__(self, cleaned_bands: Sequence[CleanedBand], f_sky: float, field: str) -> None:
        lmax = cleaned_bands[-1].band.ell[-1]
        self._gives_r = field == "B"
        self._centres = [cleaned.band.centre for cleaned in cleaned_bands]
        self.ell = np.arange(lmax + 1)
        self.lensing, tensor = theory("BB", lmax)
        self.e_modes = theory("EE", lmax)[0]
        binning = Binning(2, lmax, min(DELTA_ELL, lmax - 1))
        to_bins = binning.members() * self.ell * (self.ell + 1)
        total = to_bins @ self.at_each_ell([cleaned.residual_power for cleaned in cleaned_bands])
        half_modes = (binning.centres + 0.5) * binning.delta_ell * f_sky
        weight = half_modes * (to_bins @ tensor) / total**2 @ to_bins
        self.sigma_r = float(weight @ tensor) ** -0.5
        self._r_per_power = weight * self.sigma_r**2

    def at_each_ell(self, values: Sequence[float] | Array) -> Array:
        """Interpolate values of the bands to every l."""
        return np.interp(self.ell, self._centres, values)

    def describe(self, extra_power: Array) -> str:
        """Return a sentence on the effect of an extra C_l, or nothing for a field that gives no r."""
        if not self._gives_r:
            return ""
        shift = float(self._r_per_power[: len(extra_power)] @ extra_power[: len(self.ell)])
        if abs(shift) < NEGLIGIBLE_SIGMAS * self.sigma_r:
            return " It moves r by little."
        rounded_sigmas = float(f"{abs(shift) / self.sigma_r:.1g}")
        return f" It moves r by roughly {shift:+.1g}, or {rounded_sigmas:g} sigma_r."
