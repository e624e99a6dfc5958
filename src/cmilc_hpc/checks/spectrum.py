"""The cleaned spectra against theory: EE or TT as it should be, no EB, and no more common B than the CMB can have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL
from cmilc_hpc.checks.cleaning import LEAST_ERROR, RESIDUAL_CORRELATION, CleanedBand
from cmilc_hpc.checks.covariances import noise_bound
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS
from cmilc_hpc.common import Array

# A sound sky's cosmology may differ from ours by this much in power: overall, on a footprint, and in each band.
AMPLITUDE_ERROR, FOOTPRINT_ERROR, SHAPE_ERROR = 0.04, 0.08, 0.02
# Filtering takes power from low l. It is allowed as any sum of (l / 40)^−n, with these n, and errors of their sizes.
FILTER_ELL, FILTERS = 40, {1: 0.3, 2: 1.0, 4: 3.0}
# The width of the prior on the log of a free amplitude or beam, which is so broad as to be none.
FREE_WIDTH = 100
# By how much χ² must fall for a pixel window. It is below CLEAR_SIGMAS², as a window is a common mistake of known size.
CLEAR_WINDOW_CHI2 = 11
# For that reason a window wins over the other explanations, unless its χ² is worse by this much.
WINDOW_PREFERENCE_CHI2 = 5


@dataclass(frozen=True)
class PowerFit:
    """The cleaned power over the theory's in each band, and the best explanation if that is not 1."""

    ell: Array
    ratios: Array
    sigmas: Array
    explanation: str  # One of the windows that were offered, "amplitude", "beam", or ""
    factor: float  # In the maps' amplitude, or in b_l at BEAM_ELL
    model: Array  # The explanation's factor on each band's power


def fit_power(cleaned_bands: Sequence[CleanedBand], windows: Mapping[str, Array], footprint: bool) -> PowerFit:
    """Compare the bands that show the CMB with theory. `windows` are factors on the maps' b_l that may explain them.

    The model is ln(power / theory) = A − Σ_n f_n (l / FILTER_ELL)^−n + ln(explanation), with Gaussian priors on the
    cosmology's A and on the filters' f_n ≥ 0. With x the residual's power over the CMB's, a band has the variance
    2 (1 + x)² / modes + x² + SHAPE_ERROR².
    """
    from scipy.optimize import lsq_linear  # Planning imports this module, and need not pay for scipy.

    bands = [cleaned.band for cleaned in cleaned_bands]
    ell = np.array([band.centre for band in bands])
    modes = np.array([band.modes for band in bands])
    power = np.array([cleaned.cmb_power for cleaned in cleaned_bands])
    if bands[0].polarised:  # The power is EE less BB.
        power = power + [band.lensing_power for band in bands]
    ratios = power / [band.theory_power for band in bands]
    residual_share = np.array([cleaned.residual_power for cleaned in cleaned_bands]) / power
    sigmas = np.sqrt(2 / modes * (1 + residual_share) ** 2 + residual_share**2 + SHAPE_ERROR**2)
    ones = np.ones(len(ell))
    # Each term is in units of its prior's width.
    cosmology = ones * (FOOTPRINT_ERROR if footprint else AMPLITUDE_ERROR)
    filters = [-width * (ell / FILTER_ELL) ** -exponent for exponent, width in FILTERS.items()]
    lower_bounds = [-np.inf, *[0] * len(filters), -np.inf]

    def fit(fixed_factor: Array, free_shape: Array) -> tuple[float, float]:
        """Return χ² with its priors, and the best multiple of `free_shape` in the log of the power."""
        terms = np.column_stack([cosmology, *filters, FREE_WIDTH * free_shape])
        design = np.vstack([terms / sigmas[:, None], np.eye(terms.shape[1])])
        data = np.append(np.log(ratios / fixed_factor) / sigmas, np.zeros(terms.shape[1]))
        solution = lsq_linear(design, data, (lower_bounds, np.inf), method="bvls")
        return 2 * solution.cost, FREE_WIDTH * solution.x[-1]

    plain_chi2, _ = fit(ones, 0 * ones)
    explanations = []
    for name, window in windows.items():
        model = np.array([band.mean(window**2) for band in bands])
        chi2, _ = fit(model, 0 * ones)
        if plain_chi2 - chi2 > CLEAR_WINDOW_CHI2:
            explanations.append((chi2 - WINDOW_PREFERENCE_CHI2, name, 1.0, model))
    for name, shape in (("amplitude", ones), ("beam", (ell / BEAM_ELL) ** 2)):
        chi2, log_factor = fit(ones, shape)
        if plain_chi2 - chi2 > CLEAR_SIGMAS**2:
            explanations.append((chi2, name, float(np.exp(log_factor / 2)), np.exp(log_factor * shape)))
    _, name, factor, model = min(explanations, key=lambda explanation: explanation[0], default=(0, "", 1.0, ones))
    return PowerFit(ell, ratios, sigmas * ratios, name, factor, model)


def fit_angle(cleaned_bands: Sequence[CleanedBand]) -> tuple[float, float]:
    """Return the small angle α in radians that turns the cleaned E into B, and its error.

    Each band gives 2α = EB / (EE − BB). With x = BB / (EE − BB), that has the variance
    x (1 + x) / (modes − channels) + (RESIDUAL_CORRELATION · x)².
    """
    rotations = np.array([cleaned.eb_power / cleaned.cmb_power for cleaned in cleaned_bands])
    shares = np.array([cleaned.residual_power / cleaned.cmb_power for cleaned in cleaned_bands])
    free_modes = np.array([cleaned.band.modes - len(cleaned.weights) for cleaned in cleaned_bands])
    variances = (1 + shares) * shares / free_modes + (RESIDUAL_CORRELATION * shares) ** 2
    variance = 1 / np.sum(1 / variances)
    return float(variance * np.sum(rotations / variances) / 2), float(np.hypot(variance**0.5, LEAST_ERROR) / 2)


def rising_b_modes(cleaned_bands: Sequence[CleanedBand]) -> Array:
    """Return each band's BB that all channels share, beyond the whole BB of the first band above LOWEST_ELL.

    The C_l of lensing, tensors and foregrounds do not rise with l. The result, in uK_CMB², is 0 unless in some band it
    is clear, and above both the noise and the lensing.
    """
    bands = [cleaned.band for cleaned in cleaned_bands]
    usable = np.array([band.is_above_lowest_ell for band in bands])
    if not usable.any():
        return np.zeros(len(bands))
    noise = np.array([noise_bound(cleaned.band.matrix[1, :, 1], cleaned.weights) for cleaned in cleaned_bands])
    power = np.array([cleaned.residual_power for cleaned in cleaned_bands])
    sigmas = power * np.sqrt([2 / band.modes for band in bands])
    first = int(usable.argmax())
    excess = usable * (power - noise - power[first])
    lensing = np.array([band.lensing_power for band in bands])
    least_excess = np.max([noise, lensing, CLEAR_SIGMAS * np.hypot(sigmas, sigmas[first])], axis=0)
    return np.maximum(excess, 0) * np.any(excess > least_excess)
