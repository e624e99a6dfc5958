"""The checks of the sky itself: what the maps' values say of their labels, and the cure for each fault.

The checks go from gross to fine. A gross fault ends them, as the later ones would only repeat it in other words.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cmilc_hpc.checks import calibration_words, components, foregrounds, poles, spectrum, words
from cmilc_hpc.checks.cancellation import Cancellation
from cmilc_hpc.checks.cleaning import CleanedBand
from cmilc_hpc.checks.covariances import FAINTEST_BEAM, BandCovariance, FaintSky
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.masks import rim_faults
from cmilc_hpc.checks.measurement import Measurement, channels_without_the_cmb
from cmilc_hpc.checks.sensitivity import Sensitivity
from cmilc_hpc.checks.thresholds import CLEAR_SIGMAS, NOTABLE_SIGMAS, PRESENT_SHARE
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array, Test
from cmilc_hpc.sky.channels import Channel, gaussian_beam
from cmilc_hpc.sky.inputs import COMPONENT_LMAX
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, observation, sht
from cmilc_hpc.sphere.healpix import Healpix

# For speed, the other sign of U is tried only up to this l.
FLIPPED_LMAX = 128
# The report's pictures are smoothed over a little more than one of their pixels.
PICTURE_FWHM_ARCMIN = 150


@dataclass(frozen=True)
class Inspection:
    """The `faults`, a sentence on each check of the whole dataset, and the numbers, by the names in docs/outputs.md.

    The result lists the `tests` by name.
    """

    faults: Sequence[Fault] = ()
    summary: Sequence[str] = ()
    arrays: Mapping[str, Array] = field(default_factory=dict)
    tests: Sequence[Test] = ()


def _any_gross(faults: Sequence[Fault]) -> bool:
    return any(fault.gross for fault in faults)


def _remove_m_zero(alm: Array) -> None:
    """Remove in place the coefficients that hold an offset in Q or U."""
    alm[..., : sht.lmax_of(alm) + 1] = 0


class SkyChecks:
    """Checks one dataset. `level` is the smooth map of its foregrounds' brightness, and `hits` its footprint.

    `alm`, (channel, field, coefficient), has the totals with no beam, each up to its one of the `limits`. `beams` is
    (channel, l), and `mask` keeps the faint sky.
    """

    def __init__(self, samples: Samples, channels: Sequence[Channel], level: Array, hits: Array | None) -> None:
        self._samples, self._channels, self.level, self.hits = samples, channels, level, hits
        self._analysis = samples.analysis
        self._count = len(channels)
        self.mask = masks.default_mask(level, hits, masks.COARSE_NSIDE)
        self._lmax = min(sht.lmax_of(samples.low_ell_alm), max(samples.limits))
        self.beams = np.array([channel.beam(self._lmax, self._analysis.field) for channel in channels])
        self.limits = np.minimum(samples.limits, np.sum(self.beams > FAINTEST_BEAM, axis=1) - 1)
        self.alm = self.without_beam(samples.low_ell_alm)
        self._polarised = self.alm.shape[1] == 2
        self._words = words.Words(samples, channels)

    def without_beam(self, alm: Array) -> Array:
        """Divide (channel, field, coefficient) by the output beam, and cut each channel at its limit."""
        ell = np.arange(min(self._lmax, sht.lmax_of(alm)) + 1)
        filters = (ell <= self.limits[:, None]) / self._analysis.output_beam()[: len(ell)]
        return np.array([sht.filtered(fields, window) for fields, window in zip(alm, filters, strict=True)])

    @cached_property
    def sky(self) -> FaintSky:
        """Return what forms the covariances under the mask."""
        return FaintSky(self.mask, self._lmax, self.limits, self._analysis.field, self._analysis.theory)

    @cached_property
    def _masked(self) -> Array:
        return self.sky.masked(self.alm)

    @cached_property
    def covariances(self) -> list[BandCovariance]:
        """Return the channels' covariance in each band that the faint sky has modes enough for."""
        return self.sky.covariances(self._masked) if self.mask.any() else []

    @cached_property
    def interior(self) -> Array:
        """Return which pixels of the `level` are observed, and away from a footprint's edge."""
        inside = np.ones(len(self.level)) if self.hits is None else masks.edge_taper(self.hits > 0, masks.TAPER_DEG)
        return healpix.resample(inside, Healpix.of(self.level)) > 0.5

    def run(self) -> Inspection:
        """Return what all the checks find, and a picture of each channel."""
        inspection = self._inspect()
        faults = [*rim_faults(self.hits, self._samples.low_ell_alm), *inspection.faults]
        return replace(inspection, faults=faults, arrays={**inspection.arrays, "pictures": self._pictures()})

    @cached_property
    def _inside(self) -> Array:
        pixels = foregrounds.PATTERN_PIXELS
        return np.ones(pixels.size, bool) if self.hits is None else observation.inside_footprint(self.hits, pixels)

    def _pictures(self) -> Array:
        """Return each channel's smoothed Q or T in uK_CMB, (channel, pixel), with NaN outside the footprint."""
        alm, pixels = self._samples.low_ell_alm, foregrounds.PATTERN_PIXELS
        beam = gaussian_beam(PICTURE_FWHM_ARCMIN, min(sht.lmax_of(alm), pixels.limit), "T")
        pictures = np.array([pixels.synthesise(sht.filtered(fields, beam))[0] for fields in alm], np.float32)
        pictures[:, ~self._inside] = np.nan
        return pictures

    def _inspect(self) -> Inspection:
        if faults := list(self._pixel_faults()):
            return Inspection(faults)
        if not self.mask.any():
            return Inspection(summary=[words.UNTESTABLE])
        sky, masked, bands = self.sky, self._masked, self.covariances
        offsets, clear_offsets = poles.find_offsets(self.alm, self.beams)
        sees_both_poles = self.hits is None or self.hits[[0, -1]].all()
        if has_offsets := self._polarised and clear_offsets.any() and sees_both_poles:
            _remove_m_zero(self.alm)  # They would fail other checks too.
            bands = sky.covariances(masked := sky.masked(self.alm))
        measurement = Measurement.of(bands, self._count)
        faults = (
            list(self._convention_faults(measurement))
            or list(self._missing_cmb_faults(bands, measurement))
            or list(self._unit_faults(bands, measurement))
            or list(self._order_faults(measurement))
        )
        if _any_gross(faults):
            return Inspection(faults)
        if not measurement.cleaned_bands:
            return Inspection(faults, [words.UNTESTABLE])
        sensitivity = Sensitivity(measurement.cleaned_bands, sky.f_sky, self._analysis.field)
        if has_offsets:
            residual = poles.offset_residual(offsets[:, 1], measurement.cleaned_bands, sky)
            faults.append(self._words.of_offsets(offsets * clear_offsets, residual, sensitivity))
        inspection = self._inspect_calibration(bands, measurement, sensitivity)
        faults += inspection.faults
        if not _any_gross(faults):
            leaks = self._leak_faults(sky, masked, measurement, sensitivity)
            faults = [*leaks, *faults, *self._component_faults(sky, measurement)]
        if any(fault.label == words.ALIASED for fault in faults):  # Averaging leaves a window too, but that is no cure.
            windows = (calibration_words.PIXEL_WINDOW, calibration_words.COMMON_BEAM)
            faults = [fault for fault in faults if fault.label not in windows]
        return replace(inspection, faults=faults)

    def _inspect_calibration(
        self, bands: Sequence[BandCovariance], measurement: Measurement, sensitivity: Sensitivity
    ) -> Inspection:
        """Report the common angle, each channel's errors, and the cleaned spectrum against theory."""
        cancellation = Cancellation.of([cleaned.band for cleaned in measurement.cleaned_bands])
        cancelled = [calibration_words.of_cancellation(cancellation, self._channels)] if cancellation else []
        calibration, cmb_bands = measurement.calibration, measurement.cmb_bands
        if calibration is None or not cmb_bands:
            return Inspection(cancelled, [words.UNTESTABLE])
        pair = "EE" if self._polarised else "TT"
        remaining_angle, angle_sigma = spectrum.fit_angle(cmb_bands) if self._polarised else (0.0, math.nan)
        angle = measurement.angle + remaining_angle
        power = spectrum.fit_power(cmb_bands, self._pixel_windows(), self.hits is not None)
        faults = []
        stated = math.radians(np.median([channel.errors[1] for channel in self._channels]))
        if is_turned := abs(angle) > max(CLEAR_SIGMAS * angle_sigma, NOTABLE_SIGMAS * stated):
            faults.append(calibration_words.of_angle(angle, angle_sigma, self._channels, sensitivity))
        uncorrected = [CleanedBand.of(band) for band in bands]
        faults += calibration_words.of_channels(
            calibration, self._channels, self._samples.labels["total"], uncorrected, sensitivity, is_turned * angle
        )
        if cancelled:  # Power that the ILC has cancelled says nothing of a common gain or beam.
            faults += cancelled
        elif power.explanation:
            faults.append(calibration_words.of_power(pair, power, sensitivity))
        return Inspection(
            faults,
            calibration_words.summary(pair, power, angle, angle_sigma),
            calibration_words.stored_arrays(calibration, power, angle, angle_sigma),
        )

    def _pixel_faults(self) -> Iterator[Fault]:
        yield from self._words.of_orderings()
        if share := components.faded_share(self._samples.values["total"], footprint=self.hits is not None):
            yield words.multiplied_by_a_mask(share)

    def _convention_faults(self, measurement: Measurement) -> Iterator[Fault]:
        """Try other frames and the other sign of U on channels unlike the rest, and that sign on them all."""
        changes = foregrounds.find_other_conventions(self.alm, self._inside, self._analysis.frame)
        rotations = {channel: change for channel, change in changes.items() if change != foregrounds.FLIP}
        yield from self._words.of_frames(rotations)
        flips = np.array([changes.get(channel) == foregrounds.FLIP for channel in range(self._count)])
        # Of the two groups, the one to flip is that whose flip brings out the E modes.
        if self._polarised and (flips.any() or measurement.calibration is None) and self._shows_cmb_flipped(~flips):
            flips = ~flips
        if flips.any():
            yield self._words.of_flips(np.flatnonzero(flips).tolist())

    def _shows_cmb_flipped(self, flips: Array) -> bool:
        """Say whether the CMB is seen once U has the other sign in the channels that `flips` marks."""
        sky = FaintSky(self.mask, min(self._lmax, FLIPPED_LMAX), self.limits, "B", self._analysis.theory)
        alm = sht.resize(self.alm, sky.lmax)
        alm = np.array(
            [foregrounds.flipped(fields) if flip else fields for fields, flip in zip(alm, flips, strict=True)]
        )
        return Measurement.of(sky.covariances(sky.masked(alm)), self._count).calibration is not None

    def _missing_cmb_faults(self, bands: Sequence[BandCovariance], measurement: Measurement) -> Iterator[Fault]:
        if not measurement.is_sound:
            for channel in channels_without_the_cmb(bands, self._count):
                yield words.without_the_cmb(self._samples.labels["total"][channel])

    def _unit_faults(self, bands: Sequence[BandCovariance], measurement: Measurement) -> Iterator[Fault]:
        """Try Rayleigh-Jeans units for thermodynamic ones, and the reverse, on all channels."""
        if measurement.is_sound or not bands:
            return
        sees_no_cmb = measurement.calibration is None
        as_read = {cleaned.band.centre: cleaned.power_over_theory for cleaned in measurement.cleaned_bands}
        cmb_per_rj = np.array([band.response(np.ones_like) for band in self._samples.bands])
        for kind, gains in (("RJ", 1 / cmb_per_rj), ("CMB", cmb_per_rj)):
            converted = Measurement.of([band.corrected(gains) for band in bands], self._count)
            # A unit that cures just one error explains no more than that channel's gain does.
            if converted.error_count < measurement.error_count - 1 or (converted.is_sound and sees_no_cmb):
                if not converted.cmb_bands:
                    continue
                before, after = np.median(
                    [(as_read.get(one.band.centre, 0), one.power_over_theory) for one in converted.cmb_bands], axis=0
                )
                # Channels that are too few or too noisy to show the CMB seem to in a unit that scales their noise
                # down. But that takes its power further from the theory's, where the right unit brings it nearer.
                is_nearer = before <= 0 or abs(math.log(after)) < abs(math.log(before))
                if PRESENT_SHARE < after < 1 / PRESENT_SHARE and (is_nearer or not sees_no_cmb):
                    yield words.wrong_unit(kind)
                    return

    def _order_faults(self, measurement: Measurement) -> Iterator[Fault]:
        if not measurement.cleaned_bands:
            return
        amplitudes = foregrounds.shared_amplitudes(measurement.cleaned_bands[0].band, self._count)
        misfit, worst = foregrounds.spectral_misfit(amplitudes, self._samples.bands)
        if misfit > 0:
            freq_ghz = [channel.freq_ghz for channel in self._channels]
            order = foregrounds.explain_order(amplitudes, self._samples.bands, freq_ghz)
            # A sky may hold a spectrum that we do not know, so only a mistake that explains it stops the run.
            yield self._words.of_order(worst, order, gross=bool(order))

    def _pixel_windows(self) -> dict[str, Array]:
        """Return the factor on b_l that a wrong `pixel_window` would leave, under the name of that mistake."""
        if (pixels := self._samples.coarsest) is None:
            return {}
        window = pixels.window(min(self._lmax, pixels.limit), self._analysis.field)
        window = np.pad(window, (0, self._lmax + 1 - len(window)), mode="edge")
        return {"no window": 1 / window} if self._analysis.pixel_window else {"window": window}

    def _leak_faults(
        self, sky: FaintSky, masked: Array, measurement: Measurement, sensitivity: Sensitivity
    ) -> Iterator[Fault]:
        """Yield what turns E into B in every channel: aliasing, and smoothing Q and U as scalars."""
        if not self._polarised:
            return
        if np.any(rising := spectrum.rising_b_modes(measurement.cleaned_bands)):
            yield words.aliasing(rising, measurement.cleaned_bands, sensitivity)
        if not measurement.cmb_bands:
            return
        middle = min(measurement.cmb_bands, key=lambda cleaned: abs(cleaned.band.centre - poles.POLE_LMAX / 2))
        channels, ell = middle.band.channels, middle.band.ell[0]
        # A Gaussian beam has b_l / b_2 = exp(−σ² (l (l + 1) − 6) / 2).
        beam_variances = -2 * np.log(self.beams[channels, ell] / self.beams[channels, 2]) / (ell * (ell + 1) - 6)
        e_modes = middle.weights @ self.alm[channels, 0]
        if leak := poles.scalar_smoothing(e_modes, masked[channels, 1], beam_variances, sky):
            amplitude, unit_power = leak
            yield words.scalar_smoothing(unit_power * (amplitude * middle.weights @ beam_variances) ** 2, sensitivity)

    def _component_faults(self, sky: FaintSky, measurement: Measurement) -> Iterator[Fault]:
        if not {"foregrounds", "noise"} <= set(self._samples.fields) or self._lmax <= components.LEAST_LMAX:
            return
        alms = {name: self.without_beam(alm) for name, alm in self._samples.fields.items()}
        for alm in alms.values():
            _remove_m_zero(alm)  # An offset would pass for noise.
        if reached := [cleaned for cleaned in measurement.cmb_bands if cleaned.band.ell[0] < COMPONENT_LMAX]:
            channels, weights = reached[-1].band.channels, reached[-1].weights
            cleaned_alms = {name: sky.masked(weights @ alm[channels, 0]) for name, alm in alms.items()}
            if component := components.component_with_the_cmb(cleaned_alms):
                yield self._words.of_cmb_in(component)
                return
        if self._analysis.field == "B":  # Only an r depends on the depth of the noise maps.
            yield from self._noise_faults(sky, alms)

    def _noise_faults(self, sky: FaintSky, alms: Mapping[str, Array]) -> Iterator[Fault]:
        """Compare the B modes of `noise` with the noise in the total. `alms` has each component without its beam."""
        channels = np.flatnonzero(self.limits >= min(self._lmax, COMPONENT_LMAX))
        remainder = sky.masked((alms["total"] - alms["foregrounds"])[channels, -1])
        ratios = components.noise_ratios(remainder, sky.masked(alms["noise"][channels, -1]))
        lowest, highest = components.NOISE_RATIOS
        if not len(ratios) or lowest < (ratio := float(np.median(ratios))) < highest:
            return
        # Foregrounds that are not the total's stay in the remainder, where they would pass for its noise.
        mismatch = components.foreground_mismatch(remainder, sky.masked(alms["foregrounds"][channels, -1]), sky.f_sky)
        if ratio < 1 and mismatch.any():
            yield self._words.of_other_foregrounds(channels[mismatch].tolist())
        else:
            yield self._words.of_noise(ratio)
