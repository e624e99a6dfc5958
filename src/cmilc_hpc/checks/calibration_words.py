"""What the checks say of the gains, angles and beams: of each channel against the others, and of all against theory."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cmilc_hpc.checks.calibration import BEAM_ELL, LEAST_GAIN, Calibration, Cleaned
from cmilc_hpc.checks.cancellation import Cancellation
from cmilc_hpc.checks.spectrum import PowerFit, Sensitivity
from cmilc_hpc.checks.words import Fault, without_the_cmb
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel

# Beyond these a fault stops the run: a share of the gain, and degrees.
GROSS_GAIN, GROSS_ANGLE_DEG = 0.1, 3.0
# With a larger error than this, a channel is called untestable.
LARGEST_ERRORS = {"gain": 0.2, "angle_deg": 6.0, "beam": 0.2}
RELATIVE_GAINS = (
    " Gains are relative: where several differ, the sky cannot tell which channels are at fault, and the values only "
    "make them agree."
)


def numbers(calibration: Calibration, power: PowerFit, angle: float, sigma: float) -> dict[str, Array]:
    """Return what was measured, in the user's units. Each channel's angle includes the common one."""
    gain, turn, beam, response = calibration.gain, calibration.turn, calibration.beam, calibration.responses(0)
    own = np.where(turn.clear | gain.clear, np.angle(response), turn.values) / 2
    return {
        "gain": np.array([np.where(gain.clear, np.abs(response), 1 + gain.values), gain.sigmas]),
        "angle_deg": np.degrees([own + angle, np.hypot(turn.sigmas / 2, sigma)]),
        "beam": np.array([1 + beam.values, beam.sigmas]),
        "clear": np.array([gain.clear, turn.clear, beam.clear], np.int8),
        "power": np.array([power.ell, power.ratios, power.sigmas]),
    }


def channel_table(arrays: Mapping[str, Array], channels: Sequence[Channel]) -> list[list[str]]:
    """Return the channels' `numbers` as columns of text under a header, or nothing if the CMB was not seen."""
    if "gain" not in arrays:
        return []
    titles = {"gain": "Gain", "angle_deg": "Angle in degrees", "beam": f"Beam at l = {BEAM_ELL}, over the stated one"}
    columns = [["Channel", *(channel.name for channel in channels)]]
    for name, largest in LARGEST_ERRORS.items():
        if np.isfinite(arrays[name][1]).any():
            cells = (f"{x:z.4f} ± {error:.4f}" if error < largest else "untestable" for x, error in arrays[name].T)
            columns.append([titles[name], *cells])
    return columns


def summary(pair: str, power: PowerFit, angle: float, sigma: float) -> list[str]:
    """Return a sentence on the cleaned spectrum `pair`, and one on EB."""
    points = zip(power.ell, power.ratios, power.sigmas, strict=True)
    bands = ", ".join(f"{ratio:.2f} ± {error:.2f} at l = {ell:.0f}" for ell, ratio, error in points)
    turn = f"EB gives a common angle of {math.degrees(angle):+.3f}° ± {math.degrees(sigma):.3f}°."
    return [f"The cleaned {pair} over the theory's is {bands}.", *[turn] * math.isfinite(sigma)]


def _mix_up_hint(degrees: float) -> str:
    """Return the mix-up of Q and U that gives this angle. Changing the sign of U turns any of them into a rotation."""
    causes = {
        45: "Q and U are swapped, and the sign of one is changed, as by an `overrule` of the convention",
        90: "both Q and U have the wrong sign, or Q has and an `overrule` of the convention changes U's",
    }
    near = (cause for angle, cause in causes.items() if abs(abs(degrees) - angle) < GROSS_ANGLE_DEG)
    return "".join(f" Such an angle most likely means that {cause}." for cause in near)


def of_angle(angle: float, sigma: float, channels: Sequence[Channel], effect: Sensitivity) -> Fault:
    """Describe a rotation of all channels."""
    degrees, given = math.degrees(angle), {one.map_angle_deg for one in channels}
    cure = f"put {degrees + min(given):.2f} in" if len(given) == 1 else f"add {degrees:.2f} to"
    return Fault(
        "polarisation angle",
        f"EB is not zero: the polarisation angle of all channels is off by {degrees:+.2f}° ± "
        f"{math.degrees(sigma):.2f}°.{_mix_up_hint(degrees)}{effect.words(math.sin(2 * angle) ** 2 * effect.e_modes)} "
        f"If that is an error of the maps, {cure} every channel's map_angle_deg in the instrument's table.",
        gross=abs(degrees) > GROSS_ANGLE_DEG,
    )


def of_power(pair: str, power: PowerFit, effect: Sensitivity) -> Fault:
    """Describe the explanation of a cleaned spectrum that is not the theory's."""
    label, cause, cure = {
        "window": ("pixel window", "the maps seem to carry the pixel window", "Set `pixel_window: true`."),
        "no window": ("pixel window", "the maps seem to carry no pixel window", "Remove `pixel_window: true`."),
        "amplitude": (
            "overall gain",
            f"all channels seem to have a gain of {power.value:.3g}",
            "If that is an error of the maps, and not another cosmology, multiply every channel's map_gain by it.",
        ),
        "beam": (
            "common beam",
            f"all channels' beams seem to be {power.value:.3g} times the stated ones at l = {BEAM_ELL}",
            "Check the beams, and any smoothing or pixel window that the maps have besides.",
        ),
    }[power.explanation]
    size = f"{power.ratios[-1]:.2f} ± {power.sigmas[-1]:.2f} times the theory's at l = {power.ell[-1]:.0f}"
    change = np.interp(effect.ell, power.ell, power.model - 1) * effect.lensing
    return Fault(label, f"the cleaned {pair} is {size}: {cause}.{effect.words(change)} {cure}")


def of_cancellation(found: Cancellation, channels: Sequence[Channel]) -> Fault:
    """Describe channels whose differences cancel the CMB, and cannot be measured one by one."""
    names = " or ".join(channels[n].name for n in found.suspects)
    which = f"An error in channel {names} would explain it" if names else "No one channel explains it"
    return Fault(
        "channels differ in gain, angle or beam",
        f"the channels' gains or beams differ, so that an ILC cancels the CMB: it keeps {100 * found.kept:.2g}% of TT "
        f"at l = {found.ell:.0f}. {which}. Check each channel's calibration and beam, or leave out the doubtful ones. "
        "A factor common to all channels is no cure.",
    )


def _unit_hint(channel: Channel, gain: float, sigma: float) -> str:
    per_rj = channel.band.response(np.ones_like)
    for kind, factor in (("RJ", 1 / per_rj), ("CMB", per_rj)):
        if abs(gain - factor) < 3 * sigma + 0.01 * factor < abs(factor - 1) / 3:
            return f" A wrong unit gives that gain: try `overrule: {{unit: uK_{kind}, channels: [{channel.name!r}]}}`."
    return ""


def _beam_cure(channel: Channel, change: float) -> str:
    if channel.beam_table or channel.fwhm_arcmin is None or change <= -1:
        return " Check its beam, and whether it alone has a pixel window."
    squared = channel.fwhm_arcmin**2 - 16 * math.log(2) * math.log1p(change) * (math.degrees(60) / BEAM_ELL) ** 2
    return f" Its fwhm_arcmin would be {max(squared, 0) ** 0.5:.1f}, unless it alone has a pixel window."


def _channel_effect(place: int, calibration: Calibration, bands: Sequence[Cleaned], effect: Sensitivity) -> str:
    """Return the effect of one channel's errors, through the weights of the maps as they are."""
    weights = [np.sum(one.weights[one.band.channels == place]) for one in bands]
    errors = np.array([calibration.responses(one.band.centre)[place] - 1 for one in bands]) * weights
    response = 1 + np.interp(effect.ell, [one.band.centre for one in bands], errors)
    return effect.words((response.real**2 - 1) * effect.lensing + response.imag**2 * effect.e_modes)


def of_channels(
    calibration: Calibration,
    channels: Sequence[tuple[Channel, str]],
    bands: Sequence[Cleaned],
    effect: Sensitivity,
    angle: float,
) -> Iterator[Fault]:
    """Yield each channel, given with its map's label, that clearly differs from the others. `angle` is a common one."""
    gain, turn, beam = calibration.gain, calibration.turn, calibration.beam
    gains = calibration.responses(0)
    several = np.sum(gain.clear & (np.abs(np.abs(gains) - 1) > 3 * gain.sigmas)) > 1
    for n in np.flatnonzero(gain.clear | turn.clear | beam.clear).tolist():
        (channel, label), response = channels[n], gains[n]
        if abs(response) < min(LEAST_GAIN, 5 * gain.sigmas[n]):
            yield without_the_cmb(label)
            continue
        size, degrees = abs(response), math.degrees(np.angle(response) / 2)
        if len(bands[0].responses) == 1:
            size, degrees = response.real, 0.0
        found, values, cure = [], [], ""
        if gain.clear[n] and abs(size - 1) > 3 * gain.sigmas[n]:
            found.append(f"a gain of {size:.4g} ± {gain.sigmas[n]:.1g}")
            values.append(f"{size * channel.map_gain:.4g} in its map_gain")
        if turn.clear[n] or abs(degrees) > GROSS_ANGLE_DEG:
            found.append(f"a polarisation angle of {degrees:+.2f}° ± {math.degrees(turn.sigmas[n] / 2):.2f}°")
            values.append(f"{degrees + math.degrees(angle) + channel.map_angle_deg:.2f} in its map_angle_deg")
        if values:
            cure = f" If that is an error of the map, put {' and '.join(values)} in the instrument's table."
        # An early fit may free a beam that the last one finds sound. It is fitted in E, which a gross angle empties.
        if beam.clear[n] and abs(beam.values[n]) > 3 * beam.sigmas[n] and abs(degrees) <= GROSS_ANGLE_DEG:
            found.append(f"{1 + beam.values[n]:.4g} ± {beam.sigmas[n]:.1g} times its stated beam at l = {BEAM_ELL}")
            cure += _beam_cure(channel, beam.values[n])
        if found:
            text = f"against the other channels, {label} has {' and '.join(found)}.{_mix_up_hint(degrees)}"
            gross = bool(abs(size - 1) > GROSS_GAIN or abs(degrees) > GROSS_ANGLE_DEG)
            # A gross error remakes the weights, so its effect is not that of a small one scaled up.
            text += "" if gross else _channel_effect(n, calibration, bands, effect)
            text += cure + _unit_hint(channel, size, gain.sigmas[n])
            text += RELATIVE_GAINS if several and found[0].startswith("a gain") else ""
            yield Fault("channels differ in gain, angle or beam", text, gross)
