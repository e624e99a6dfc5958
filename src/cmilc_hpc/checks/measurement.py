"""The channels' calibration, measured again after each correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.checks.calibration import (
    CLEAR_SIGMAS,
    LEAST_GAIN,
    RESIDUAL_CORRELATION,
    Calibration,
    Cleaned,
    common_angle,
)
from cmilc_hpc.checks.cancellation import Cancellation
from cmilc_hpc.checks.covariances import BandCovariance
from cmilc_hpc.common import Array

REFITS = 3
# A channel that shows less of the CMB than this is not corrected, but left out of the later checks.
LEAST_RESPONSE = 0.1


@dataclass(frozen=True)
class Measurement:
    """What the CMB says of the channels. `responses`, (band, channel), and `angle` have been taken out of `cleaned`."""

    cleaned: Sequence[Cleaned]
    calibration: Calibration | None
    responses: Array
    angle: float

    @classmethod
    def of(cls, bands: Sequence[BandCovariance], count: int) -> "Measurement":
        """Measure the channels, after taking out the error of the one that alone makes an ILC cancel the CMB."""
        cancellation = Cancellation.of(bands)
        if cancellation is None or len(cancellation.suspects) != 1:
            return cls._refitted(bands, count)
        responses = np.array([cancellation.responses(band.centre, count) for band in bands])
        responses[np.abs(responses) < LEAST_RESPONSE] = LEAST_RESPONSE
        found = cls._refitted([band.corrected(one) for band, one in zip(bands, responses, strict=True)], count)
        if found.calibration is None:
            return cls._refitted(bands, count)
        place, (gain, beam), others = cancellation.suspects[0], cancellation.gain_and_beam(), found.calibration
        calibration = replace(others, gain=others.gain.given(place, gain), beam=others.beam.given(place, beam))
        return replace(found, calibration=calibration, responses=found.responses * responses)

    @classmethod
    def _refitted(cls, bands: Sequence[BandCovariance], count: int) -> "Measurement":
        """Measure, correct and measure again, since a large error spoils the weights that found it."""
        angle, responses, first = common_angle(bands), np.ones((len(bands), count), complex), None
        for turn in range(REFITS + 1):
            lost = np.flatnonzero(np.abs(responses).max(axis=0, initial=0) < LEAST_RESPONSE)
            usable = np.where(np.abs(responses) < LEAST_RESPONSE, LEAST_RESPONSE, responses) * np.exp(2j * angle)
            kept = [band.corrected(one).without(lost.tolist()) for band, one in zip(bands, usable, strict=True)]
            cleaned = [Cleaned.of(band, cautious=turn == 0) for band in kept if len(band.channels)]
            if not (shown := [one for one in cleaned if one.shows_cmb]):
                continue
            found = Calibration.of(shown, count, first)
            first = found if first is None else first.refined(found)
            if turn == REFITS or (turn > 0 and first.is_sound):
                break
            responses = np.array([first.responses(band.centre) for band in bands])
        return cls(cleaned, first, responses, angle)

    @property
    def shown(self) -> list[Cleaned]:
        """Return the bands that show the CMB."""
        return [one for one in self.cleaned if one.shows_cmb]

    @property
    def is_sound(self) -> bool:
        """Say whether the CMB is seen, and alike in all channels."""
        return self.calibration is not None and self.calibration.is_sound

    @property
    def doubts(self) -> float:
        """Return how many of the channels' parameters are clearly off, or infinity if no CMB is seen."""
        return math.inf if self.calibration is None else sum(one.clear.sum() for one in vars(self.calibration).values())


def _lacks_the_cmb(bands: Sequence[BandCovariance], place: int) -> bool:
    """Say whether a channel's regression on the CMB of the others alone is clearly not 1, and may be 0."""
    responses, variances = [], []
    for band in bands:
        mine = band.channels == place
        if mine.any() and len(mine) > 2 and (others := Cleaned.of(band.without([place]), cautious=True)).shows_cmb:
            overlaps = band.matrix[:, mine][..., ~mine][:, 0] @ others.weights  # (its field, the cleaned field)
            polarised = len(overlaps) == 2
            overlap = complex(overlaps[0, 0] - overlaps[1, 1], overlaps[1, 0]) if polarised else overlaps[0, 0]
            chance = (others.power + others.rest) / band.modes + RESIDUAL_CORRELATION**2 * others.rest
            responses.append(overlap / others.power)
            variances.append(band.matrix[0, mine, 0, mine][0] * chance / others.power**2)
    if not responses:
        return False
    weights = 1 / np.maximum(variances, np.finfo(float).eps)
    size, sigma = abs(np.average(responses, weights=weights)), weights.sum() ** -0.5
    return bool(size < min(LEAST_GAIN, CLEAR_SIGMAS * sigma) and 1 - size > CLEAR_SIGMAS * sigma)


def channels_without_the_cmb(bands: Sequence[BandCovariance], count: int) -> list[int]:
    """Return the channels that lack the CMB on which all the others agree.

    Each is left out of the weights that test it. Weights that lean on it would find its own sky in it.
    """
    if not (lacking := [place for place in range(count) if _lacks_the_cmb(bands, place)]):
        return []
    others = [one for band in bands if len((one := band.without(lacking)).channels) > 1]
    return lacking if Measurement.of(others, count).is_sound else []
