"""The cleaned spectra against theory: EE or TT as it should be, no EB, and no more common B than the CMB can have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL, LEAST_ERROR, LOWEST_ELL, RESIDUAL_CORRELATION, Cleaned
from cmilc_hpc.checks.covariances import greatest_noise
from cmilc_hpc.common import Array
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.spectra.master import Binning

# A sound sky's cosmology may differ from ours by this much in power: overall, on a footprint, and in each band.
AMPLITUDE_ERROR, FOOTPRINT_ERROR, SHAPE_ERROR = 0.04, 0.08, 0.02
# Filtering takes power from low l. It is allowed as any sum of (l / 40)^−n, with these n, and errors of their sizes.
FILTER_ELL, FILTERS = 40, {1: 0.3, 2: 1.0, 4: 3.0}
# By how much χ² must fall for a free amplitude or beam, and for a window of known shape.
CLEAR_CHI2, CLEAR_WINDOW_CHI2 = 20, 11
# An explanation with no free parameter wins unless its χ² is worse by this much.
SIMPLER = 5
DELTA_ELL = 16


@dataclass(frozen=True)
class PowerFit:
    """The cleaned power over the theory's in each band, and the best `explanation` if that is not 1.

    That is one of the windows that were offered, `amplitude` or `beam`. `value` is the factor in the amplitude, or
    in b_l at BEAM_ELL, and `model` its effect on each band's power.
    """

    ell: Array
    ratios: Array
    sigmas: Array
    explanation: str
    value: float
    model: Array


def fit_power(cleaned: Sequence[Cleaned], windows: Mapping[str, Array], footprint: bool) -> PowerFit:
    """Compare the bands that show the CMB with theory. `windows` are factors on the maps' b_l that may explain them."""
    from scipy.optimize import lsq_linear  # Planning imports this module, and need not pay for scipy.

    ell, expected, modes = (
        np.array([getattr(one.band, name) for one in cleaned]) for name in ("centre", "expected", "modes")
    )
    power, rest = (np.array([getattr(one, name) for one in cleaned]) for name in ("power", "rest"))
    if len(cleaned[0].responses) == 2:  # The power is EE less BB.
        power = power + [one.band.lensing for one in cleaned]
    ratios = power / expected
    sigmas = np.sqrt(2 / modes * (1 + rest / power) ** 2 + (rest / power) ** 2 + SHAPE_ERROR**2)
    amplitude = FOOTPRINT_ERROR if footprint else AMPLITUDE_ERROR

    def fit(known: Array | float = 1.0, free: Array | None = None) -> tuple[float, float]:
        terms = [np.full(len(ell), amplitude), *(-size * (ell / FILTER_ELL) ** -n for n, size in FILTERS.items())]
        design = np.vstack(
            [np.column_stack([*terms, 0 * ell if free is None else 100 * free]) / sigmas[:, None], np.eye(5)]
        )
        wanted = np.append(np.log(ratios / known) / sigmas, np.zeros(5))
        found = lsq_linear(design, wanted, ([-np.inf, 0, 0, 0, -np.inf], np.inf), method="bvls")
        return 2 * found.cost, 100 * found.x[-1]

    plain, options = fit()[0], []
    for name, window in windows.items():
        model = np.array([one.band.mean(window**2) for one in cleaned])
        if plain - (chi2 := fit(model)[0]) > CLEAR_WINDOW_CHI2:
            options.append((chi2 - SIMPLER, name, 1.0, model))
    for name, shape in (("amplitude", np.ones(len(ell))), ("beam", (ell / BEAM_ELL) ** 2)):
        chi2, size = fit(free=shape)
        if plain - chi2 > CLEAR_CHI2:
            options.append((chi2, name, float(np.exp(size / 2)), np.exp(size * shape)))
    best = min(options, key=lambda one: one[0], default=(0, "", 1.0, np.ones(len(ell))))
    return PowerFit(ell, ratios, sigmas * ratios, *best[1:])


def fit_angle(cleaned: Sequence[Cleaned]) -> tuple[float, float]:
    """Return the small angle in radians that turns the cleaned E into B, and its error."""
    turns = np.array([one.turn / one.power for one in cleaned])
    variances = np.array(
        [
            (1 + (share := one.rest / one.power)) * share / (one.band.modes - len(one.weights))
            + (RESIDUAL_CORRELATION * share) ** 2
            for one in cleaned
        ]
    )
    variance = 1 / np.sum(1 / variances)
    return float(variance * np.sum(turns / variances) / 2), float(np.hypot(variance**0.5, LEAST_ERROR) / 2)


def rising_b_modes(cleaned: Sequence[Cleaned]) -> Array:
    """Return each band's B power that all channels share, beyond a lower band's. It is 0 unless that is clear.

    The C_l of lensing, tensors and foregrounds do not rise with l.
    """
    noise = np.array([greatest_noise(one.band.matrix[1, :, 1], one.weights) for one in cleaned])
    total = np.array([one.rest for one in cleaned])
    sigma = total * np.sqrt([2 / one.band.modes for one in cleaned])
    usable = np.array([one.band.ell[0] >= LOWEST_ELL for one in cleaned])
    if not usable.any():
        return 0 * total
    first = int(usable.argmax())
    excess = usable * (total - noise - total[first])
    least = np.maximum(noise, [one.band.lensing for one in cleaned])
    return np.maximum(excess, 0) * np.any(excess > np.maximum(least, 5 * np.hypot(sigma, sigma[first])))


class Sensitivity:
    """The r that some extra B-mode power would fake, roughly: by the paper's weights, for the power of these bands."""

    def __init__(self, cleaned: Sequence[Cleaned], f_sky: float, field: str) -> None:
        self._gives_r = field == "B"
        self.ell = np.arange(cleaned[-1].band.ell[-1] + 1)
        self._centres = [one.band.centre for one in cleaned]
        (self.lensing, tensor), self.e_modes = theory("BB", self.ell[-1]), theory("EE", self.ell[-1])[0]
        binning = Binning(2, self.ell[-1], min(DELTA_ELL, self.ell[-1] - 1))
        to_bins = binning.members() * self.ell * (self.ell + 1)
        total = to_bins @ self.at_each_ell([one.rest for one in cleaned])
        weight = (binning.centres + 0.5) * binning.delta_ell * f_sky * (to_bins @ tensor) / total**2 @ to_bins
        self.sigma_r = float(weight @ tensor) ** -0.5
        self._weight = weight * self.sigma_r**2

    def at_each_ell(self, values: Sequence[float] | Array) -> Array:
        """Return values of the bands at every l."""
        return np.interp(self.ell, self._centres, values)

    def words(self, spectrum: Array) -> str:
        """Return a sentence on the effect of an extra C_l, or nothing for a field that gives no r."""
        if not self._gives_r:
            return ""
        shift = float(self._weight[: len(spectrum)] @ spectrum[: len(self._weight)])
        sigmas = f"{abs(shift) / self.sigma_r:.1g}"
        if abs(shift) < 0.05 * self.sigma_r:
            return " It moves r by little."
        return f" It moves r by roughly {shift:+.1g}, or {float(sigmas):g} sigma_r."
