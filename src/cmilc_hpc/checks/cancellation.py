"""In temperature, an ILC cancels the CMB if one channel's gain or beam is slightly off. That names the channel.

For a covariance C, the ILC's power is 1 / (aᵀ C⁻¹ a), with a = 1 in every channel. The CMB is so far above the noise
that this is its power only if a is its true response, and is far less otherwise. Freeing a in the faulty channel alone
brings the power back. A gain that all channels share lowers the power too, but then no such change restores it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL, CLEAR_SIGMAS, LEAST_ERROR, LOWEST_ELL, Cleaned
from cmilc_hpc.checks.covariances import BandCovariance, inverse
from cmilc_hpc.common import Array

# Noise that is added to each channel, as a share of the CMB's TT. It keeps an error of LEAST_ERROR from cancelling.
SHARP_FLOOR = 1e-5
# The CMB is cancelled if less than this share of it is kept, by this many times its cosmic variance.
LEAST_KEPT, CHANCE_SIGMAS = 0.9, 3
# If even cautious weights find no CMB, the power that is restored must be this near the theory's in all of at least so
# many bands. In fewer, a foreground can pass for it.
LIKE_THE_THEORY, FEWEST_BANDS = (0.7, 1.4), 3


@dataclass(frozen=True)
class _Band:
    """The share of the CMB that is `kept`, and the channels that each restore it with a response 1 + `errors`.

    `errors` and `sigmas` are by the channel's place in the dataset. `shown` says that cautious weights keep the CMB.
    """

    centre: float
    shown: bool
    kept: float
    cancelled: bool
    restoring: set[int]
    errors: dict[int, float]
    sigmas: dict[int, float]

    @classmethod
    def of(cls, band: BandCovariance) -> "_Band":
        count, cautious = len(band.channels), Cleaned.of(band, cautious=True)
        precision = inverse(band.matrix[0, :, 0] / band.expected + SHARP_FLOOR * np.eye(count))
        sums, own = precision.sum(axis=1), precision.diagonal()
        # Powers are in units of the theory's, without the ILC bias. `freed` is the greatest for each channel's a.
        unbiased = 1 / (1 - (count - 1) / band.modes)
        power = unbiased / sums.sum()
        freed = power / np.maximum(1 - sums**2 / (own * sums.sum()), np.finfo(float).eps)
        present = min(cautious.power / band.expected, 1) if cautious.shows_cmb else 1
        least = present * (LEAST_KEPT - CHANCE_SIGMAS * (2 / band.modes) ** 0.5)
        restores = freed > least if cautious.shows_cmb else (freed > LIKE_THE_THEORY[0]) & (freed < LIKE_THE_THEORY[1])
        sigmas = np.hypot(np.abs(own * freed * band.modes) ** -0.5, LEAST_ERROR)
        return cls(
            band.centre,
            cautious.shows_cmb,
            float(power / present),
            bool(power < least and (cautious.shows_cmb or restores.any())),
            set(band.channels[restores].tolist()),
            *(dict(zip(band.channels.tolist(), one.tolist(), strict=True)) for one in (-sums / own, sigmas)),
        )


@dataclass(frozen=True)
class Cancellation:
    """An ILC that keeps only the share `kept` of the CMB at `ell`. Any one of the `suspects` would explain it."""

    kept: float
    ell: float
    suspects: list[int]
    bands: Sequence[_Band]

    @classmethod
    def of(cls, covariances: Sequence[BandCovariance]) -> "Cancellation | None":
        """Return it if the CMB is there and is cancelled, which only temperature can show."""
        bands = [
            _Band.of(one)
            for one in covariances
            if len(one.matrix) == 1 and one.ell[0] >= LOWEST_ELL and len(one.channels) > 1
        ]
        if not (cancelled := [one for one in bands if one.cancelled]):
            return None
        suspects = sorted(set.intersection(*(one.restoring for one in cancelled)))
        like_the_cmb = len(suspects) == 1 and len(cancelled) == len(bands) >= FEWEST_BANDS
        if not (like_the_cmb or any(one.shown for one in cancelled)):
            return None
        worst = min(cancelled, key=lambda one: one.kept)
        return cls(worst.kept, worst.centre, suspects, bands)

    def _errors(self) -> Array:
        """Return the l of each band that holds the one suspect, its response − 1 there, and the error of that."""
        (place,) = self.suspects
        return np.array([(b.centre, b.errors[place], b.sigmas[place]) for b in self.bands if place in b.errors]).T

    def responses(self, ell: float, count: int) -> Array:
        """Return every channel's response at a multipole, if there is one suspect."""
        centres, errors, _ = self._errors()
        return 1 + np.interp(ell, centres, errors) * np.eye(count)[self.suspects[0]]

    def gain_and_beam(self) -> list[tuple[float, float] | None]:
        """Return the one suspect's gain − 1 and change of b_l at BEAM_ELL, each with its error if it is needed."""
        centres, errors, sigmas = self._errors()
        design, fits = np.array([centres**0, (centres / BEAM_ELL) ** 2]).T / sigmas[:, None], []
        for free in ([0], [1], [0, 1])[: 3 if len(centres) > 1 else 1]:
            covariance = np.linalg.inv(design[:, free].T @ design[:, free])
            values = covariance @ design[:, free].T @ (errors / sigmas)
            chi2 = np.sum((errors / sigmas - design[:, free] @ values) ** 2)
            spread = np.sqrt(covariance.diagonal() * max(1, chi2 / len(centres)))
            found = {n: (float(values[k]), float(spread[k])) for k, n in enumerate(free)}
            fits.append((chi2 + CLEAR_SIGMAS**2 * len(free), [found.get(0), found.get(1)]))
        return min(fits, key=lambda one: one[0])[1]
