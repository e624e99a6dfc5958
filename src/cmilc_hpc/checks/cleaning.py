"""An ILC of one band that keeps the CMB whatever the channels' gains are, and each channel's response to that CMB.

B modes hold the same foregrounds and noise as E modes, and next to no CMB. So the ILC weights of B clean E too, and
cannot cancel its CMB. Temperature has no such counterpart. Its own weights serve, with a floor under the noise that
keeps them from cancelling the CMB.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, ilc_weights, inverse, noise_bound
from cmilc_hpc.checks.thresholds import PRESENT_SHARE
from cmilc_hpc.common import Array

# With few channels and no CMB, the foregrounds that are left can have this many times more E than B, and no more.
FOREGROUND_E_OVER_B = 10
# A combination of channels with this many times more E than B is no real foreground, by a margin.
PURE_E_OVER_B = 3 * FOREGROUND_E_OVER_B
# What is left of the foregrounds correlates with a channel by this much, times its amplitude over the CMB's. Empirical.
RESIDUAL_CORRELATION = 0.3
# Noise that is added to each channel before the weights are found, as a share of the CMB's TT or EE. The first is for
# temperature, where a slight error of gain would cancel the CMB. The second is for any field whose errors may be gross.
TEMPERATURE_FLOOR, CAUTIOUS_FLOOR = 0.003, 0.03
# No transform or beam model is trusted beyond this: a share of the gain, or radians of twice the angle.
LEAST_ERROR = 5e-4
# A band shows the CMB if the residual is below this share of the theory's power. Temperature needs the lower one, as
# its residual is only the noise, and the foregrounds that are left count as CMB.
LARGEST_RESIDUAL = {"polarisation": 0.5, "temperature": 0.1}
# It must also hold this share of the theory's power. That is low, as filtering may have taken much.
LEAST_CMB_SHARE = 0.2
# A band counts towards the common angle if |EE − BB + 2i EB| is over this share of EE + BB. Dust, with twice as much
# E as B, just reaches it.
LEAST_ASYMMETRY = 1 / 3


def _lacks_b_modes(band: BandCovariance) -> bool:
    """Say whether the foregrounds too have far more E than B, as in a test sky. B cannot then stand in for them."""
    e_over_b = np.sort(np.linalg.eigvals(inverse(band.matrix[1, :, 1]) @ band.matrix[0, :, 0]).real)
    # The CMB has the largest ratio, and a channel of another sky may have the next.
    return bool(e_over_b[-min(3, len(e_over_b))] > PURE_E_OVER_B)


@dataclass(frozen=True)
class CleanedBand:
    """One band after an ILC. Powers are mean C_l, in uK_CMB²."""

    band: BandCovariance
    weights: Array  # (channel)
    cmb_power: float  # The cleaned EE − BB, or TT
    residual_power: float  # The cleaned BB, or a bound on the noise in TT
    eb_power: float  # The cleaned EB, or 0
    responses: Array  # (field, channel): the share of the cleaned CMB in each channel's T, or in its E and B
    response_covariance: Array  # (field, channel, channel)

    @classmethod
    def of(cls, band: BandCovariance, *, cautious: bool = False) -> "CleanedBand":
        """Clean a band, and regress each channel on the result.

        With Ê and B̂ the cleaned fields, channel i has the responses (⟨E_i Ê⟩ − ⟨B_i B̂⟩) / P and ⟨B_i Ê⟩ / P, or
        ⟨T_i T̂⟩ / P. The unit P is the CMB's power in a typical channel. Their covariance is that of the channels
        with Ê regressed out, times (⟨Ê²⟩ / (modes − channels) + RESIDUAL_CORRELATION² · residual power) / P².

        `cautious` weights clean less well, but keep the CMB even if some gain is far off.
        """
        matrix, count = band.matrix, len(band.channels)
        floor = CAUTIOUS_FLOOR if cautious else 0 if band.polarised else TEMPERATURE_FLOOR
        weights = ilc_weights(matrix[-1, :, -1] + floor * band.theory_power * np.eye(count))
        with_cleaned = matrix @ weights  # (field, channel, cleaned field)
        spectra = weights @ with_cleaned  # (cleaned field, cleaned field)
        with_cmb = with_cleaned[..., 0]
        if band.polarised:
            cmb_power, residual_power, eb_power = spectra[0, 0] - spectra[1, 1], spectra[1, 1], spectra[0, 1]
            responses = with_cmb - [with_cleaned[1, :, 1], np.zeros(count)]
            least_errors = np.full(count, LEAST_ERROR)
        else:
            cmb_power, residual_power, eb_power = spectra[0, 0], noise_bound(matrix[0, :, 0], weights), 0.0
            responses = with_cmb
            least_errors = floor * np.maximum(np.abs(weights), 1)
        unexplained = np.einsum("fcfd->fcd", matrix) - with_cmb[:, :, None] * with_cmb[:, None] / spectra[0, 0]
        chance = spectra[0, 0] / (band.modes - count) + RESIDUAL_CORRELATION**2 * residual_power
        # The weights may lean on a faulty channel, so the unit is the median of the better measured half. That half is
        # made an odd number, and needs three channels to outvote one.
        best = np.argsort(unexplained[0].diagonal() / (responses[0] ** 2 + cmb_power**2))[: 2 * (count // 4) + 1]
        unit = (np.median(responses[0, best]) if len(best) > 1 else cmb_power) or 1.0
        covariance = unexplained * chance / unit**2 + np.diag(least_errors**2)
        powers = float(cmb_power), float(residual_power), float(eb_power)
        return cls(band, weights, *powers, responses / unit, covariance)

    @property
    def power_over_theory(self) -> float:
        """Return the CMB's power over the theory's."""
        return self.cmb_power / self.band.theory_power

    @cached_property
    def shows_cmb(self) -> bool:
        """Say whether the CMB stands clearly above the residual."""
        band = self.band
        if not band.is_above_lowest_ell or (band.polarised and _lacks_b_modes(band)):
            return False
        if band.polarised and self.cmb_power > FOREGROUND_E_OVER_B * self.residual_power:
            return True
        largest_residual = LARGEST_RESIDUAL["polarisation" if band.polarised else "temperature"] * band.theory_power
        least_cmb = max(LEAST_CMB_SHARE * band.theory_power, self.residual_power)
        return self.residual_power < largest_residual and self.cmb_power > least_cmb


def common_angle(bands: Sequence[BandCovariance]) -> float:
    """Return the angle α in radians, up to ±45°, by which the cleaned E has been turned into B.

    Such a turn makes EE − BB + 2i EB the sky's EE − BB times exp(4iα). The bands' phases are averaged by their modes.
    """
    phase_sum = 0j
    for band in bands:
        if not (band.is_above_lowest_ell and band.polarised):
            continue
        cleaned = CleanedBand.of(band, cautious=True)
        turned_power = complex(cleaned.cmb_power, 2 * cleaned.eb_power)
        total_power = cleaned.cmb_power + 2 * cleaned.residual_power
        # A sky with no E modes has a B that would pass for them at 45°, but it is far fainter.
        if abs(turned_power) > max(PRESENT_SHARE * band.theory_power, LEAST_ASYMMETRY * total_power):
            phase_sum += band.modes * turned_power / abs(turned_power)
    return math.atan2(phase_sum.imag, phase_sum.real) / 4
