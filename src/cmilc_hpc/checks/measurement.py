"""The channels' calibration, measured again after each correction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmilc_hpc.checks.calibration import Calibration
from cmilc_hpc.checks.cancellation import Cancellation
from cmilc_hpc.checks.cleaning import RESIDUAL_CORRELATION, CleanedBand, common_angle
from cmilc_hpc.checks.covariances import BandCovariance
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, PRESENT_SHARE
from cmilc_hpc.common import Array

# The fit is linear in the errors, so a gross one needs a few rounds. Sound channels need one, after the cautious fit.
REFITS = 3
# A channel that shows less of the CMB than this is left out of the later checks. Correcting it would magnify its noise.
LEAST_RESPONSE = 0.1


def _floored(responses: Array) -> Array:
    """Return responses that are safe to divide by."""
    return np.where(np.abs(responses) < LEAST_RESPONSE, LEAST_RESPONSE, responses)


def _corrected(bands: Sequence[BandCovariance], responses: Array) -> list[BandCovariance]:
    """Return the bands with their `responses`, (band, channel), taken out."""
    return [band.corrected(response) for band, response in zip(bands, responses, strict=True)]


@dataclass(frozen=True)
class Measurement:
    """What the CMB says of the channels."""

    cleaned_bands: Sequence[CleanedBand]  # With the channels' clear errors and the common angle taken out
    calibration: Calibration | None  # None if no band shows the CMB
    angle: float  # The common angle, in radians

    @classmethod
    def of(cls, bands: Sequence[BandCovariance], count: int) -> "Measurement":
        """Measure `count` channels, after taking out the error of one that alone makes an ILC cancel the CMB."""
        cancellation = Cancellation.of(bands)
        if cancellation is None or len(cancellation.suspects) != 1:
            return cls._refitted(bands, count)
        responses = np.array([cancellation.responses(band.centre, count) for band in bands])
        measurement = cls._refitted(_corrected(bands, _floored(responses)), count)
        if (others := measurement.calibration) is None:
            return cls._refitted(bands, count)
        (suspect,) = cancellation.suspects
        gain, beam = cancellation.gain_and_beam()
        calibration = replace(
            others, gain=others.gain.with_channel(suspect, gain), beam=others.beam.with_channel(suspect, beam)
        )
        return replace(measurement, calibration=calibration)

    @classmethod
    def _refitted(cls, bands: Sequence[BandCovariance], count: int) -> "Measurement":
        """Measure, correct and measure again, since a large error spoils the weights that measured it."""
        angle = common_angle(bands)
        responses = np.ones((len(bands), count), complex)
        calibration = None
        for refit in range(REFITS + 1):
            without_cmb = np.flatnonzero(np.abs(responses).max(axis=0, initial=0) < LEAST_RESPONSE).tolist()
            usable = [band.without(without_cmb) for band in _corrected(bands, _floored(responses) * np.exp(2j * angle))]
            cleaned_bands = [CleanedBand.of(band, cautious=refit == 0) for band in usable if len(band.channels)]
            if not (cmb_bands := [cleaned for cleaned in cleaned_bands if cleaned.shows_cmb]):
                continue
            latest = Calibration.of(cmb_bands, count, calibration)
            calibration = latest if calibration is None else calibration.refined(latest)
            if refit > 0 and calibration.is_sound:
                break
            responses = np.array([calibration.responses(band.centre) for band in bands])
        return cls(cleaned_bands, calibration, angle)

    @property
    def cmb_bands(self) -> list[CleanedBand]:
        """Return the bands that show the CMB."""
        return [cleaned for cleaned in self.cleaned_bands if cleaned.shows_cmb]

    @property
    def is_sound(self) -> bool:
        """Say whether the CMB is seen, and alike in all channels."""
        return self.calibration is not None and self.calibration.is_sound

    @property
    def error_count(self) -> float:
        """Return how many of the channels' parameters are clearly off, or infinity if no CMB is seen."""
        return math.inf if self.calibration is None else int(self.calibration.clear.sum())


def _lacks_the_cmb(bands: Sequence[BandCovariance], channel: int) -> bool:
    """Say whether a channel's response to the CMB of the others alone is clearly not 1, and may be 0.

    The response is that of `CleanedBand.of`, as a complex number, averaged over the bands by its inverse variance.
    """
    responses, variances = [], []
    for band in bands:
        tested = band.channels == channel
        if not tested.any() or len(tested) <= 2:
            continue
        others = CleanedBand.of(band.without([channel]), cautious=True)
        if not others.shows_cmb:
            continue
        crosses = band.matrix[:, tested][..., ~tested][:, 0] @ others.weights  # (its field, the cleaned field)
        cross = complex(crosses[0, 0] - crosses[1, 1], crosses[1, 0]) if band.polarised else crosses[0, 0]
        cmb_power, residual_power = others.cmb_power, others.residual_power
        chance = (cmb_power + residual_power) / band.modes + RESIDUAL_CORRELATION**2 * residual_power
        responses.append(cross / cmb_power)
        variances.append(band.matrix[0, tested, 0, tested][0] * chance / cmb_power**2)
    if not responses:
        return False
    weights = 1 / np.maximum(variances, np.finfo(float).eps)
    gain = abs(np.average(responses, weights=weights))
    sigma = weights.sum() ** -0.5
    return bool(gain < min(PRESENT_SHARE, CLEAR_SIGMAS * sigma) and 1 - gain > CLEAR_SIGMAS * sigma)


def channels_without_the_cmb(bands: Sequence[BandCovariance], count: int) -> list[int]:
    """Return the channels that lack the CMB on which all the others agree.

    Each is left out of the weights that test it. Weights that lean on it would find its own sky in it.
    """
    if not (lacking := [channel for channel in range(count) if _lacks_the_cmb(bands, channel)]):
        return []
    other_channels = [band.without(lacking) for band in bands]
    usable = [band for band in other_channels if len(band.channels) > 1]
    return lacking if Measurement.of(usable, count).is_sound else []
