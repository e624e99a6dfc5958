"""What the checks say of the gains, angles and beams: of each channel against the others, and of all against theory.

Angles are in radians, unless their name says degrees.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL, Calibration
from cmilc_hpc.checks.cancellation import Cancellation
from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.sensitivity import Sensitivity
from cmilc_hpc.checks.spectrum import PowerFit
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, NOTABLE_SIGMAS, PRESENT_SHARE
from cmilc_hpc.checks.words import Fault, without_the_cmb
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel

# Beyond these a fault stops the run, as it is a mistake and no error of calibration. Each changes Q + iU by a tenth.
GROSS_GAIN, GROSS_ANGLE_DEG = 0.1, 3.0
# A channel is called untestable if its error is over twice those.
LARGEST_ERRORS = {"gain": 2 * GROSS_GAIN, "angle_deg": 2 * GROSS_ANGLE_DEG, "beam": 2 * GROSS_GAIN}
# A gain may differ by this share from that of a wrong unit, as the map's maker may have taken another band.
UNIT_TOLERANCE = 0.01
CHANNELS_DIFFER = "channels differ in gain, angle or beam"
PIXEL_WINDOW, COMMON_BEAM = "pixel window", "common beam"
RELATIVE_GAINS = (
    " Gains are relative: where several differ, the sky cannot tell which channels are at fault, and the values only "
    "make them agree."
)


def stored_arrays(calibration: Calibration, power: PowerFit, angle: float, angle_sigma: float) -> dict[str, Array]:
    """Return what was measured, as docs/outputs.md lists it. Each channel's angle includes the common `angle`."""
    gain, rotation, beam = calibration.gain, calibration.rotation, calibration.beam
    responses = calibration.responses(0)
    own_angles = np.where(rotation.clear | gain.clear, np.angle(responses), rotation.values) / 2
    return {
        "gain": np.array([np.where(gain.clear, np.abs(responses), 1 + gain.values), gain.sigmas]),
        "angle_deg": np.degrees([own_angles + angle, np.hypot(rotation.sigmas / 2, angle_sigma)]),
        "beam": np.array([1 + beam.values, beam.sigmas]),
        "clear": calibration.clear.astype(np.int8),
        "power": np.array([power.ell, power.ratios, power.sigmas]),
    }


def channel_table(arrays: Mapping[str, Array], channels: Sequence[Channel]) -> list[list[str]]:
    """Return the channels' `stored_arrays` as columns of text under a header, or nothing if the CMB was not seen."""
    if "gain" not in arrays:
        return []
    titles = {"gain": "Gain", "angle_deg": "Angle in degrees", "beam": f"Beam at l = {BEAM_ELL}, over the stated one"}
    columns = [["Channel", *(channel.name for channel in channels)]]
    for name, largest in LARGEST_ERRORS.items():
        if np.isfinite(arrays[name][1]).any():
            cells = (
                f"{value:z.4f} ± {sigma:.4f}" if sigma < largest else "untestable" for value, sigma in arrays[name].T
            )
            columns.append([titles[name], *cells])
    return columns


def summary(pair: str, power: PowerFit, angle: float, angle_sigma: float) -> list[str]:
    """Return a sentence on the cleaned spectrum `pair`, and one on EB if that was measured."""
    points = zip(power.ell, power.ratios, power.sigmas, strict=True)
    bands = ", ".join(f"{ratio:.2f} ± {sigma:.2f} at l = {ell:.0f}" for ell, ratio, sigma in points)
    sentences = [f"The cleaned {pair} over the theory's is {bands}."]
    if math.isfinite(angle_sigma):
        sentences.append(f"EB gives a common angle of {math.degrees(angle):+.3f}° ± {math.degrees(angle_sigma):.3f}°.")
    return sentences


def _mix_up_hint(degrees: float) -> str:
    """Return the mix-up of Q and U that gives this angle. Changing the sign of U turns any of them into a rotation."""
    causes = {
        45: "Q and U are swapped, and the sign of one is changed, as by an `overrule` of the convention",
        90: "both Q and U have the wrong sign, or Q has and an `overrule` of the convention changes U's",
    }
    matching = (cause for angle, cause in causes.items() if abs(abs(degrees) - angle) < GROSS_ANGLE_DEG)
    return "".join(f" Such an angle most likely means that {cause}." for cause in matching)


def of_angle(angle: float, sigma: float, channels: Sequence[Channel], sensitivity: Sensitivity) -> Fault:
    """Describe a rotation of all channels, which leaks sin²(2 · angle) of EE into BB."""
    degrees = math.degrees(angle)
    stated = {channel.map_angle_deg for channel in channels}
    cure = f"put {degrees + min(stated):.2f} in" if len(stated) == 1 else f"add {degrees:.2f} to"
    effect = sensitivity.describe(math.sin(2 * angle) ** 2 * sensitivity.e_modes)
    return Fault(
        "polarisation angle",
        f"EB is not zero: the polarisation angle of all channels is off by {degrees:+.2f}° ± "
        f"{math.degrees(sigma):.2f}°.{_mix_up_hint(degrees)}{effect} "
        f"If that is an error of the maps, {cure} every channel's map_angle_deg in the instrument's table.",
        gross=abs(degrees) > GROSS_ANGLE_DEG,
    )


def of_power(pair: str, power: PowerFit, sensitivity: Sensitivity) -> Fault:
    """Describe the explanation of a cleaned spectrum that is not the theory's."""
    label, cause, cure = {
        "window": (PIXEL_WINDOW, "the maps seem to carry the pixel window", "Set `pixel_window: true`."),
        "no window": (PIXEL_WINDOW, "the maps seem to carry no pixel window", "Remove `pixel_window: true`."),
        "amplitude": (
            "overall gain",
            f"all channels seem to have a gain of {power.factor:.3g}",
            "If that is an error of the maps, and not another cosmology, multiply every channel's map_gain by it.",
        ),
        "beam": (
            COMMON_BEAM,
            f"all channels' beams seem to be {power.factor:.3g} times the stated ones at l = {BEAM_ELL}",
            "Check the beams, and any smoothing or pixel window that the maps have besides.",
        ),
    }[power.explanation]
    ratio = f"{power.ratios[-1]:.2f} ± {power.sigmas[-1]:.2f} times the theory's at l = {power.ell[-1]:.0f}"
    effect = sensitivity.describe(np.interp(sensitivity.ell, power.ell, power.model - 1) * sensitivity.lensing)
    return Fault(label, f"the cleaned {pair} is {ratio}: {cause}.{effect} {cure}")


def of_cancellation(cancellation: Cancellation, channels: Sequence[Channel]) -> Fault:
    """Describe channels whose differences cancel the CMB, and cannot be measured one by one."""
    names = " or ".join(channels[suspect].name for suspect in cancellation.suspects)
    cause = f"An error in channel {names} would explain it" if names else "No one channel explains it"
    return Fault(
        CHANNELS_DIFFER,
        f"the channels' gains or beams differ, so that an ILC cancels the CMB: it keeps {100 * cancellation.kept:.2g}% "
        f"of TT at l = {cancellation.ell:.0f}. {cause}. Check each channel's calibration and beam, or leave out the "
        "doubtful ones. A factor common to all channels is no cure.",
    )


def _unit_hint(channel: Channel, gain: float, sigma: float) -> str:
    """Return the wrong unit that gives this gain, if the match is at least three times closer than that with 1."""
    cmb_per_rj = channel.band.response(np.ones_like)
    for kind, factor in (("RJ", 1 / cmb_per_rj), ("CMB", cmb_per_rj)):
        tolerance = NOTABLE_SIGMAS * sigma + UNIT_TOLERANCE * factor
        if abs(gain - factor) < tolerance < abs(factor - 1) / 3:
            return f" A wrong unit gives that gain: try `overrule: {{unit: uK_{kind}, channels: [{channel.name!r}]}}`."
    return ""


def _beam_cure(channel: Channel, change: float) -> str:
    """Return the cure for a b_l that is 1 + `change` times the stated one at BEAM_ELL.

    A Gaussian beam has ln b_l = −l² FWHM² / (16 ln 2), with the FWHM in radians.
    """
    if channel.beam_table or channel.fwhm_arcmin is None or change <= -1:
        return " Check its beam, and whether it alone has a pixel window."
    arcmin_per_radian = math.degrees(60)
    squared = channel.fwhm_arcmin**2 - 16 * math.log(2) * math.log1p(change) * (arcmin_per_radian / BEAM_ELL) ** 2
    return f" Its fwhm_arcmin would be {max(squared, 0) ** 0.5:.1f}, unless it alone has a pixel window."


def _channel_effect(
    index: int, calibration: Calibration, uncorrected: Sequence[CleanedBand], sensitivity: Sensitivity
) -> str:
    """Return the effect on r of one channel's errors.

    With its weight w and response a, the cleaned map has the response R = 1 + w (a − 1). BB gains (Re R)² − 1 of the
    lensing, and (Im R)² of EE.
    """
    centres = [cleaned.band.centre for cleaned in uncorrected]
    weights = [np.sum(cleaned.weights[cleaned.band.channels == index]) for cleaned in uncorrected]
    errors = np.array([calibration.responses(centre)[index] - 1 for centre in centres]) * weights
    response = 1 + np.interp(sensitivity.ell, centres, errors)
    return sensitivity.describe((response.real**2 - 1) * sensitivity.lensing + response.imag**2 * sensitivity.e_modes)


def of_channels(
    calibration: Calibration,
    channels: Sequence[Channel],
    labels: Sequence[str],
    uncorrected: Sequence[CleanedBand],
    sensitivity: Sensitivity,
    common_angle: float,
) -> Iterator[Fault]:
    """Yield each channel that clearly differs from the others. `uncorrected` is the ILC of the maps as they are."""
    gains, rotations, beams = calibration.gain, calibration.rotation, calibration.beam
    responses = calibration.responses(0)
    several_gains = np.sum(gains.clear & (np.abs(np.abs(responses) - 1) > NOTABLE_SIGMAS * gains.sigmas)) > 1
    for index in np.flatnonzero(calibration.clear.any(axis=0)).tolist():
        channel, response, gain_sigma = channels[index], responses[index], gains.sigmas[index]
        if abs(response) < min(PRESENT_SHARE, CLEAR_SIGMAS * gain_sigma):
            yield without_the_cmb(labels[index])
            continue
        if uncorrected[0].band.polarised:
            gain, degrees = abs(response), math.degrees(np.angle(response) / 2)
        else:
            gain, degrees = response.real, 0.0
        gross_angle = abs(degrees) > GROSS_ANGLE_DEG
        errors, entries = [], []
        # An early fit may free a parameter that the last one finds sound. The table's own uncertainties are in sigma_r.
        gain_error, angle_error_deg, _ = channel.errors
        if wrong_gain := gains.clear[index] and abs(gain - 1) > NOTABLE_SIGMAS * math.hypot(gain_sigma, gain_error):
            errors.append(f"a gain of {gain:.4g} ± {gain_sigma:.1g}")
            entries.append(f"{gain * channel.map_gain:.4g} in its map_gain")
        if (rotations.clear[index] and abs(degrees) >= NOTABLE_SIGMAS * angle_error_deg) or gross_angle:
            errors.append(f"a polarisation angle of {degrees:+.2f}° ± {math.degrees(rotations.sigmas[index] / 2):.2f}°")
            entries.append(f"{degrees + math.degrees(common_angle) + channel.map_angle_deg:.2f} in its map_angle_deg")
        cure = ""
        if entries:
            cure = f" If that is an error of the map, put {' and '.join(entries)} in the instrument's table."
        # The beam is fitted in E, which a gross angle empties.
        beam, beam_sigma = beams.values[index], beams.sigmas[index]
        if beams.clear[index] and abs(beam) > NOTABLE_SIGMAS * beam_sigma and not gross_angle:
            errors.append(f"{1 + beam:.4g} ± {beam_sigma:.1g} times its stated beam at l = {BEAM_ELL}")
            cure += _beam_cure(channel, beam)
        if not errors:
            continue
        gross = bool(abs(gain - 1) > GROSS_GAIN or gross_angle)
        # A gross error remakes the weights, so its effect is not that of a small one scaled up.
        effect = "" if gross else _channel_effect(index, calibration, uncorrected, sensitivity)
        caveat = RELATIVE_GAINS if several_gains and wrong_gain else ""
        yield Fault(
            CHANNELS_DIFFER,
            f"against the other channels, {labels[index]} has {' and '.join(errors)}.{_mix_up_hint(degrees)}"
            f"{effect}{cure}{_unit_hint(channel, gain, gain_sigma)}{caveat}",
            gross,
        )
