"""Each channel's gain, angle and beam against the others, fitted to its responses to the cleaned CMB in all bands.

The model of a channel's response, of which E shows the real part and B the imaginary part, is

    1 + gain + beam · (l / BEAM_ELL)² + i · rotation,

where `rotation` is twice the error of the polarisation angle, in radians. All three are 0 in a sound channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.covariances import inverse
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS
from cmilc_hpc.common import Array

# A beam's error is quoted as the change of b_l at this l, a round number near the middle of the bands.
BEAM_ELL = 100
# A numerical guard: parameters are degenerate if freeing the others leaves less than this share of their information.
DEGENERATE_SHARE = 1e-9


@dataclass(frozen=True)
class Estimates:
    """A value and its error for each channel, with the others held. The `clear` ones were fitted together."""

    values: Array
    sigmas: Array
    clear: Array

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        """Return the estimates of a parameter that could not be measured."""
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))

    def __getitem__(self, part: slice) -> "Estimates":
        return Estimates(self.values[part], self.sigmas[part], self.clear[part])

    @property
    def clear_values(self) -> Array:
        """Return the clear values, and 0 for the others."""
        return np.where(self.clear, np.nan_to_num(self.values), 0)

    def with_channel(self, channel: int, estimate: tuple[float, float] | None) -> "Estimates":
        """Return them with one channel's value and error replaced by a clear `estimate`, if there is one."""
        if estimate is None:
            return self
        value, sigma = estimate
        chosen = np.arange(len(self.values)) == channel
        return Estimates(
            np.where(chosen, value, self.values), np.where(chosen, sigma, self.sigmas), self.clear | chosen
        )


def _forward_selection(information: Array, gradient: Array, already_free: Array) -> Estimates:
    """Free the most significant parameter, refit, and go on while any is clear.

    The fit is linear, with χ² = θᵀ F θ − 2 gᵀ θ + constant for the `information` F and the `gradient` g. The free
    parameters f are F_ff⁻¹ g_f. Any other k, if it alone were freed too, would have the variance
    v = 1 / (F_kk − F_kf F_ff⁻¹ F_fk) and the value v · (g_k − F_kf F_ff⁻¹ g_f).
    """
    free: list[int] = np.flatnonzero(already_free & (information.diagonal() > 0)).tolist()
    while True:
        free_covariance = np.linalg.pinv(information[np.ix_(free, free)], rtol=DEGENERATE_SHARE, hermitian=True)
        projection = information[:, free] @ free_covariance
        remaining = information.diagonal() - np.sum(projection * information[:, free], axis=1)
        variances = 1 / np.where(remaining > DEGENERATE_SHARE * np.abs(information.diagonal()), remaining, np.nan)
        values = (gradient - projection @ gradient[free]) * variances
        values[free] = free_covariance @ gradient[free]
        variances[free] = np.abs(free_covariance.diagonal())
        significances = np.nan_to_num(np.abs(values) / variances**0.5)
        significances[free] = 0
        if significances.max() < CLEAR_SIGMAS:
            return Estimates(values, variances**0.5, np.isin(np.arange(len(values)), free))
        free.append(int(significances.argmax()))


def _fit_responses(
    cleaned_bands: Sequence[CleanedBand], count: int, field: int, exponents: Sequence[float], already_free: Array
) -> Estimates:
    """Fit the responses in one field with terms (l / BEAM_ELL)^exponent. The result is (exponent × channel).

    What all channels share in a band is marginalised over, as it says nothing of one against the others.
    """
    size = len(exponents) * count
    information, gradient = np.zeros((size, size)), np.zeros(size)
    sound_response = 1 if field == 0 else 0
    for cleaned in cleaned_bands:
        precision = inverse(cleaned.response_covariance[field])
        precision -= np.outer(precision.sum(axis=0), precision.sum(axis=0)) / precision.sum()
        design = np.kron((cleaned.band.centre / BEAM_ELL) ** np.array(exponents), np.eye(count)[cleaned.band.channels])
        information += design.T @ precision @ design
        gradient += design.T @ precision @ (cleaned.responses[field] - sound_response)
    return _forward_selection(information, gradient, already_free)


@dataclass(frozen=True)
class Calibration:
    """The three parameters of each channel's response."""

    gain: Estimates
    rotation: Estimates
    beam: Estimates

    @classmethod
    def of(cls, cleaned_bands: Sequence[CleanedBand], count: int, earlier: "Calibration | None") -> "Calibration":
        """Fit the bands that show the CMB. A channel that is in none has NaN. What was clear `earlier` is refitted."""
        free_gain, free_rotation, free_beam = earlier.clear if earlier else np.zeros((3, count), bool)
        gain_and_beam = _fit_responses(cleaned_bands, count, 0, (0, 2), np.append(free_gain, free_beam))
        if cleaned_bands[0].band.polarised:
            rotation = _fit_responses(cleaned_bands, count, 1, (0,), free_rotation)
        else:
            rotation = Estimates.unknown(count)
        return cls(gain_and_beam[:count], rotation, gain_and_beam[count:])

    @property
    def clear(self) -> Array:
        """Return which gains, rotations and beams are clearly off: (3, channel)."""
        return np.array([self.gain.clear, self.rotation.clear, self.beam.clear])

    @property
    def is_sound(self) -> bool:
        """Say whether no channel clearly differs."""
        return not self.clear.any()

    def refined(self, later: "Calibration") -> "Calibration":
        """Return its clear errors together with the `later` ones, which were measured after correcting for them."""
        response = self.responses(0) * (1 + later.gain.clear_values + 1j * later.rotation.clear_values)
        beam = self.beam.clear_values + later.beam.clear_values * response.real

        def joined(values: Array, old: Estimates, new: Estimates) -> Estimates:
            clear = old.clear | new.clear
            sigmas = np.where(np.isfinite(new.sigmas), new.sigmas * np.abs(self.responses(0)), old.sigmas)
            return Estimates(np.where(clear, values, new.values), sigmas, clear)

        return Calibration(
            joined(response.real - 1, self.gain, later.gain),
            joined(response.imag, self.rotation, later.rotation),
            joined(beam, self.beam, later.beam),
        )

    def responses(self, ell: float) -> Array:
        """Return each channel's complex response at a multipole, from the clear errors alone."""
        real = 1 + self.gain.clear_values + self.beam.clear_values * (ell / BEAM_ELL) ** 2
        return real + 1j * self.rotation.clear_values
