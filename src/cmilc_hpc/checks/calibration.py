"""Each channel's gain, angle and beam against the others, from the CMB that they all share.

B modes hold the same foregrounds and noise as E modes, and next to no CMB. So the ILC weights of B clean E too, and
cannot cancel its CMB whatever the gains are. Regressing each channel's E and B on that cleaned E gives its response.
Temperature has no such twin. Its own weights serve, held back from the CMB by a floor under the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmilc_hpc.checks.covariances import BandCovariance, greatest_noise, ilc_weights, inverse
from cmilc_hpc.common import Array

LOWEST_ELL = 20
# With few channels and no CMB, the foregrounds that are left can have this many times more E than B, and no more.
FOREGROUND_E_OVER_B = 10
# What is left of the foregrounds correlates with a channel by this much, times its amplitude over the CMB's. Empirical.
RESIDUAL_CORRELATION = 0.3
# Noise that is added to each channel before the weights are found, as a share of the CMB's TT or EE.
TEMPERATURE_FLOOR, CAUTIOUS_FLOOR = 0.003, 0.03
# No transform or beam model is trusted beyond these: a share of the gain, and radians of twice the angle.
LEAST_ERROR = 5e-4
CLEAR_SIGMAS = 4.5
# A channel whose gain is below this, and not clearly above 0, lacks the CMB.
LEAST_GAIN = 0.3
# A beam's error is quoted as the change of b_l at this l.
BEAM_ELL = 100


def _lacks_b_modes(band: BandCovariance) -> bool:
    """Say whether the foregrounds too have far more E than B, as in a test sky. B cannot then stand in for them."""
    matrix = band.matrix
    ratios = np.sort(np.linalg.eigvals(inverse(matrix[1, :, 1]) @ matrix[0, :, 0]).real)
    # The CMB is the largest, and a channel of another sky may be the next.
    return bool(ratios[-min(3, len(ratios))] > 3 * FOREGROUND_E_OVER_B)


@dataclass(frozen=True)
class Cleaned:
    """One band after an ILC: the CMB's `power` and what else is left, `rest`, and their cross-spectrum with B, `turn`.

    `responses`, (field, channel), is each channel's regression on the CMB, and `errors` its covariances.
    """

    band: BandCovariance
    weights: Array
    power: float
    rest: float
    turn: float
    responses: Array
    errors: Array

    @classmethod
    def of(cls, band: BandCovariance, *, cautious: bool = False) -> "Cleaned":
        """Clean a band. `cautious` weights clean less well, but keep the CMB even if some gain is far off."""
        matrix, count, polarised = band.matrix, len(band.channels), len(band.matrix) == 2
        floor = CAUTIOUS_FLOOR if cautious else 0 if polarised else TEMPERATURE_FLOOR
        weights = ilc_weights(matrix[-1, :, -1] + floor * band.expected * np.eye(count))
        with_map = matrix @ weights  # (field, channel, field)
        cleaned, overlaps = weights @ with_map, with_map[..., 0]
        if polarised:
            power, rest, turn = cleaned[0, 0] - cleaned[1, 1], cleaned[1, 1], cleaned[0, 1]
            responses, least = overlaps - [with_map[1, :, 1], 0 * weights], np.full(count, LEAST_ERROR)
        else:
            power, rest, turn = cleaned[0, 0], greatest_noise(matrix[0, :, 0], weights), 0.0
            responses, least = overlaps, floor * np.maximum(np.abs(weights), 1)
        left = np.einsum("fcfd->fcd", matrix) - overlaps[:, :, None] * overlaps[:, None] / cleaned[0, 0]
        chance = cleaned[0, 0] / (band.modes - count) + RESIDUAL_CORRELATION**2 * rest
        # The weights may lean on a faulty channel, so the unit is the median of the best measured ones.
        best = np.argsort(left[0].diagonal() / (responses[0] ** 2 + power**2))[: 2 * (count // 4) + 1]
        scale = (np.median(responses[0, best]) if count > 3 else power) or 1.0
        errors = left * chance / scale**2 + np.diag(least**2)
        return cls(band, weights, float(power), float(rest), float(turn), responses / scale, errors)

    @cached_property
    def shows_cmb(self) -> bool:
        """Say whether the CMB stands clearly above the rest."""
        expected, polarised = self.band.expected, len(self.responses) == 2
        if self.band.ell[0] < LOWEST_ELL or (polarised and _lacks_b_modes(self.band)):
            return False
        if polarised and self.power > FOREGROUND_E_OVER_B * self.rest:
            return True
        return self.rest < (0.5 if polarised else 0.1) * expected and self.power > max(0.2 * expected, self.rest)


def common_angle(bands: Sequence[BandCovariance]) -> float:
    """Return the angle in radians, of any size, by which the cleaned E has been turned into B."""
    total = 0j
    for one in (
        Cleaned.of(band, cautious=True) for band in bands if band.ell[0] >= LOWEST_ELL and len(band.matrix) == 2
    ):
        both = complex(one.power, 2 * one.turn)
        # A sky with no E modes has a B that would pass for them at 45°, but it is far fainter.
        if abs(both) > 0.3 * one.band.expected and abs(both) > (one.power + 2 * one.rest) / 3:
            total += one.band.modes * both / abs(both)
    return math.atan2(total.imag, total.real) / 4


@dataclass(frozen=True)
class Estimates:
    """A value and its error for each channel, with the others held. The `clear` ones were fitted together."""

    values: Array
    sigmas: Array
    clear: Array

    @property
    def kept(self) -> Array:
        """Return the clear values, and 0 for the others."""
        return np.where(self.clear, np.nan_to_num(self.values), 0)

    def given(self, place: int, found: tuple[float, float] | None) -> "Estimates":
        """Return them with one channel's value and error, if these were clearly `found` in another way."""
        if found is None:
            return self
        here = np.arange(len(self.values)) == place
        return Estimates(
            np.where(here, found[0], self.values), np.where(here, found[1], self.sigmas), self.clear | here
        )


def _select(information: Array, gradient: Array, known: Array) -> Estimates:
    """Free the most significant parameter, refit, and go on while any is clear. The `known` ones start free."""
    free: list[int] = np.flatnonzero(known & (information.diagonal() > 0)).tolist()
    while True:
        joint = np.linalg.pinv(information[np.ix_(free, free)], rtol=1e-12, hermitian=True)
        across = information[:, free] @ joint
        left = information.diagonal() - np.sum(across * information[:, free], axis=1)
        variance = 1 / np.where(left > 1e-9 * np.abs(information.diagonal()), left, np.nan)
        values = (gradient - across @ gradient[free]) * variance
        values[free], variance[free] = joint @ gradient[free], np.abs(joint.diagonal())
        sigmas = np.nan_to_num(np.abs(values) / variance**0.5)
        sigmas[free] = 0
        if sigmas.max() < CLEAR_SIGMAS:
            return Estimates(values, variance**0.5, np.isin(np.arange(len(values)), free))
        free.append(int(sigmas.argmax()))


def _fit(cleaned: Sequence[Cleaned], count: int, field: int, slopes: Sequence[float], known: Array) -> Estimates:
    """Fit each channel's response with terms (l / BEAM_ELL)^slope. What all share in a band is left free."""
    information, gradient = np.zeros((len(slopes) * count,) * 2), np.zeros(len(slopes) * count)
    for one in cleaned:
        weight = inverse(one.errors[field])
        weight -= np.outer(weight.sum(axis=0), weight.sum(axis=0)) / weight.sum()
        design = np.kron((one.band.centre / BEAM_ELL) ** np.array(slopes), np.eye(count)[one.band.channels])
        information += design.T @ weight @ design
        gradient += design.T @ weight @ (one.responses[field] - (field == 0))
    return _select(information, gradient, known)


@dataclass(frozen=True)
class Calibration:
    """Each channel's gain − 1, twice its angle in radians, and the change of its b_l at BEAM_ELL."""

    gain: Estimates
    turn: Estimates
    beam: Estimates

    @classmethod
    def of(cls, cleaned: Sequence[Cleaned], count: int, earlier: "Calibration | None") -> "Calibration":
        """Fit the bands that show the CMB. A channel that is in none has NaN. What was clear `earlier` is refitted."""
        known = np.array([one.clear for one in vars(earlier).values()]) if earlier else np.zeros((3, count), bool)
        both, polarised = _fit(cleaned, count, 0, (0, 2), known[::2].ravel()), len(cleaned[0].responses) == 2
        turn = (
            _fit(cleaned, count, 1, (0,), known[1])
            if polarised
            else Estimates(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))
        )
        gain, beam = (Estimates(*(part[start:][:count] for part in vars(both).values())) for start in (0, count))
        return cls(gain, turn, beam)

    @property
    def is_sound(self) -> bool:
        """Say whether no channel clearly differs."""
        return not any(one.clear.any() for one in vars(self).values())

    def refined(self, later: "Calibration") -> "Calibration":
        """Return the sum of its clear errors and of those that were found after correcting for them."""
        total = self.responses(0) * (1 + later.gain.kept + 1j * later.turn.kept)
        parts = total.real - 1, total.imag, self.beam.kept + later.beam.kept * total.real
        joined = []
        for values, old, new in zip(parts, vars(self).values(), vars(later).values(), strict=True):
            clear, scale = old.clear | new.clear, np.abs(self.responses(0))
            sigmas = np.where(np.isfinite(new.sigmas), new.sigmas * scale, old.sigmas)
            joined.append(Estimates(np.where(clear, values, new.values), sigmas, clear))
        return Calibration(*joined)

    def responses(self, ell: float) -> Array:
        """Return each channel's gain · exp(2i · angle) at a multipole, from the clear errors alone."""
        gain, turn, beam = (one.kept for one in vars(self).values())
        return 1 + gain + beam * (ell / BEAM_ELL) ** 2 + 1j * turn
