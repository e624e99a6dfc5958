"""In temperature, an ILC cancels the CMB if one channel's gain or beam is slightly off. That names the channel.

For a covariance C, the ILC's power is 1 / (aᵀ C⁻¹ a), with a = 1 in every channel. The CMB is so far above the noise
that this is its power only if a is its true response, and is far less otherwise. Freeing a in the faulty channel alone
brings the power back. A gain that all channels share lowers the power too, but then no such change restores it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL
from cmilc_hpc.checks.cleaning import LEAST_ERROR, CleanedBand
from cmilc_hpc.checks.covariances import BandCovariance, inverse
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, NOTABLE_SIGMAS
from cmilc_hpc.common import Array

# Noise that is added to each channel, as a share of the CMB's TT. It keeps an error of LEAST_ERROR from cancelling.
SHARP_FLOOR = 1e-5
# The CMB is cancelled if less than this share of it is kept, by more than its cosmic variance explains.
LEAST_KEPT = 0.9
# If even cautious weights find no CMB, the power that is restored must be this near the theory's in all of at least so
# many bands. In fewer, a foreground can pass for it.
LIKE_THE_THEORY, FEWEST_BANDS = (0.7, 1.4), 3


@dataclass(frozen=True)
class _BandTest:
    """What freeing each channel's response in turn does in one band. Channels are by their index in the dataset."""

    centre: float
    shows_cmb: bool  # Whether cautious weights keep the CMB
    kept: float  # The share of the CMB's power that the ILC keeps
    cancelled: bool
    restoring: set[int]  # The channels that each bring the power back
    errors: dict[int, float]  # Each channel's a − 1 at the greatest power
    sigmas: dict[int, float]

    @classmethod
    def of(cls, band: BandCovariance) -> "_BandTest":
        """Test a band.

        With s = C⁻¹ 1, the power 1 / Σ s is greatest for a_i − 1 = −s_i / (C⁻¹)_ii, where it is
        1 / (Σ s − s_i² / (C⁻¹)_ii). Powers are in units of the theory's, and are corrected for the ILC bias.
        """
        count = len(band.channels)
        cautious = CleanedBand.of(band, cautious=True)
        precision = inverse(band.matrix[0, :, 0] / band.theory_power + SHARP_FLOOR * np.eye(count))
        sums, diagonal = precision.sum(axis=1), precision.diagonal()
        bias_correction = 1 / (1 - (count - 1) / band.modes)
        power = bias_correction / sums.sum()
        freed_powers = power / np.maximum(1 - sums**2 / (diagonal * sums.sum()), np.finfo(float).eps)
        cmb_power = min(cautious.power_over_theory, 1) if cautious.shows_cmb else 1
        least_power = cmb_power * (LEAST_KEPT - NOTABLE_SIGMAS * (2 / band.modes) ** 0.5)
        if cautious.shows_cmb:
            restores = freed_powers > least_power
        else:
            restores = (freed_powers > LIKE_THE_THEORY[0]) & (freed_powers < LIKE_THE_THEORY[1])
        sigmas = np.hypot(np.abs(diagonal * freed_powers * band.modes) ** -0.5, LEAST_ERROR)
        channels = band.channels.tolist()
        return cls(
            centre=band.centre,
            shows_cmb=cautious.shows_cmb,
            kept=float(power / cmb_power),
            cancelled=bool(power < least_power and (cautious.shows_cmb or restores.any())),
            restoring=set(band.channels[restores].tolist()),
            errors=dict(zip(channels, (-sums / diagonal).tolist(), strict=True)),
            sigmas=dict(zip(channels, sigmas.tolist(), strict=True)),
        )


@dataclass(frozen=True)
class Cancellation:
    """An ILC that keeps only the share `kept` of the CMB at `ell`. Any one of the `suspects` would explain it."""

    kept: float
    ell: float
    suspects: list[int]
    tests: Sequence[_BandTest]

    @classmethod
    def of(cls, bands: Sequence[BandCovariance]) -> "Cancellation | None":
        """Return it if the CMB is there and is cancelled, which only temperature can show."""
        tests = [
            _BandTest.of(band)
            for band in bands
            if not band.polarised and band.is_above_lowest_ell and len(band.channels) > 1
        ]
        if not (cancelled := [test for test in tests if test.cancelled]):
            return None
        suspects = sorted(set.intersection(*(test.restoring for test in cancelled)))
        like_the_cmb = len(suspects) == 1 and len(cancelled) == len(tests) >= FEWEST_BANDS
        if not (like_the_cmb or any(test.shows_cmb for test in cancelled)):
            return None
        worst = min(cancelled, key=lambda test: test.kept)
        return cls(worst.kept, worst.centre, suspects, tests)

    def _suspect_errors(self) -> Array:
        """Return the l of each band that holds the one suspect, its response − 1 there, and the error of that."""
        (suspect,) = self.suspects
        tests = [test for test in self.tests if suspect in test.errors]
        return np.array([(test.centre, test.errors[suspect], test.sigmas[suspect]) for test in tests]).T

    def responses(self, ell: float, count: int) -> Array:
        """Return the response of all `count` channels at a multipole, if there is one suspect."""
        centres, errors, _ = self._suspect_errors()
        return 1 + np.interp(ell, centres, errors) * np.eye(count)[self.suspects[0]]

    def gain_and_beam(self) -> tuple[tuple[float, float] | None, tuple[float, float] | None]:
        """Return the one suspect's gain − 1 and change of b_l at BEAM_ELL, each with its error, or None if not needed.

        Its response − 1 is fitted as gain + beam · (l / BEAM_ELL)², with either term or both. Each term must lower χ²
        by CLEAR_SIGMAS². The errors are widened if the fit is poor.
        """
        centres, errors, sigmas = self._suspect_errors()
        design = np.array([np.ones(len(centres)), (centres / BEAM_ELL) ** 2]).T / sigmas[:, None]
        gain, beam = 0, 1
        fits = []
        for terms in [[gain], [beam], [gain, beam]] if len(centres) > 1 else [[gain]]:
            covariance = np.linalg.inv(design[:, terms].T @ design[:, terms])
            values = covariance @ design[:, terms].T @ (errors / sigmas)
            chi2 = np.sum((errors / sigmas - design[:, terms] @ values) ** 2)
            widened = np.sqrt(covariance.diagonal() * max(1, chi2 / len(centres)))
            estimates = {term: (float(values[k]), float(widened[k])) for k, term in enumerate(terms)}
            fits.append((chi2 + CLEAR_SIGMAS**2 * len(terms), estimates))
        _, best = min(fits, key=lambda fit: fit[0])
        return best.get(gain), best.get(beam)
