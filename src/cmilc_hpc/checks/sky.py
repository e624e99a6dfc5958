"""The checks of the sky itself: what the maps' values say of their labels, and the cure for each fault.

The checks go from gross to fine. A gross fault ends them, as the later ones would only repeat it in other words.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cmilc_hpc.checks import calibration_words, components, poles, sharing, spectrum, words
from cmilc_hpc.checks.calibration import CLEAR_SIGMAS, Cleaned
from cmilc_hpc.checks.cancellation import LIKE_THE_THEORY, Cancellation
from cmilc_hpc.checks.covariances import FAINTEST_BEAM, BandCovariance, FaintSky
from cmilc_hpc.checks.maps import Samples
from cmilc_hpc.checks.measurement import Measurement, channels_without_the_cmb
from cmilc_hpc.checks.spectrum import Sensitivity
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array
from cmilc_hpc.sky.channels import Channel, gaussian_beam
from cmilc_hpc.sky.inputs import COMPONENT_LMAX
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import observation, sht

FLIPPED_LMAX, PICTURE_FWHM_ARCMIN = 128, 150
NOISE_RATIOS = (0.75, 1.33)


@dataclass(frozen=True)
class Inspection:
    """The `faults`, a sentence on each check of the whole dataset, and the numbers, by the names in docs/checks.md."""

    faults: Sequence[Fault] = ()
    summary: Sequence[str] = ()
    arrays: Mapping[str, Array] = field(default_factory=dict)


class SkyChecks:
    """Checks one dataset. `level` is the smooth map of its foregrounds, and `hits` its footprint."""

    def __init__(self, samples: Samples, channels: Sequence[Channel], level: Array, hits: Array | None) -> None:
        self._samples, self._channels, self._hits = samples, channels, hits
        self._weight = masks.default_mask(level, hits, masks.COARSE_NSIDE)
        analysis, self._count = samples.analysis, len(channels)
        self._lmax = min(sht.lmax_of(samples.low_ell_alm), max(samples.limits))
        self._beams = np.array([one.beam(self._lmax, analysis.field) for one in channels])
        self._limits = np.minimum(samples.limits, np.sum(self._beams > FAINTEST_BEAM, axis=1) - 1)
        self._alm = self._without_beam(samples.low_ell_alm)
        self._words = words.Words(samples, channels)

    def _without_beam(self, alm: Array) -> Array:
        ell = np.arange(min(self._lmax, sht.lmax_of(alm)) + 1)
        filters = (ell <= self._limits[:, None]) / self._samples.analysis.output_beam()[: len(ell)]
        return np.array([sht.filtered(one, response) for one, response in zip(alm, filters, strict=True)])

    def run(self) -> Inspection:
        """Return what all the checks find, and a picture of each channel."""
        low_ell_alm, pixels = self._samples.low_ell_alm, sharing.PATTERN_PIXELS
        smooth = gaussian_beam(PICTURE_FWHM_ARCMIN, min(sht.lmax_of(low_ell_alm), pixels.limit), "T")
        pictures = np.array([pixels.synthesise(sht.filtered(one, smooth))[0] for one in low_ell_alm], np.float32)
        pictures[:, ~self._inside] = np.nan
        found = self._inspect()
        return replace(found, arrays={**found.arrays, "pictures": pictures})

    @cached_property
    def _inside(self) -> Array:
        pixels = sharing.PATTERN_PIXELS
        return np.ones(pixels.size, bool) if self._hits is None else observation.inside_footprint(self._hits, pixels)

    def _inspect(self) -> Inspection:
        if faults := list(self._pixels()):
            return Inspection(faults)
        if not self._weight.any():
            return Inspection(summary=[words.UNTESTABLE])
        sky = FaintSky(
            self._weight, self._lmax, self._limits, self._samples.analysis.field, self._samples.analysis.theory
        )
        offsets, clear = poles.find_offsets(self._alm, self._beams)
        if offset := self._alm.shape[1] == 2 and clear.any() and (self._hits is None or self._hits[[0, -1]].all()):
            self._alm[..., : self._lmax + 1] = 0  # They are all in m = 0, and would fail other checks too.
        masked = sky.masked(self._alm)
        bands = sky.covariances(masked)
        found = Measurement.of(bands, self._count)
        faults = (
            list(self._conventions(found))
            or self._other_skies(bands, found)
            or list(self._units(bands, found))
            or list(self._order(found))
        )
        if any(one.gross for one in faults):
            return Inspection(faults)
        if not found.cleaned:
            return Inspection(faults, [words.UNTESTABLE])
        effect = Sensitivity(found.cleaned, sky.f_sky, self._samples.analysis.field)
        if offset:
            left = poles.offsets_left(offsets[:, 1], found.cleaned, sky)
            faults.append(self._words.of_offsets(offsets * clear, left, effect))
        result = self._against_the_cmb(bands, found, effect)
        faults += result.faults
        if not any(one.gross for one in faults):
            faults = [*self._leaks(sky, masked, found, effect), *faults, *self._components(sky, found)]
        if any(one.label == words.ALIASED for one in faults):  # Averaging leaves a window too, but that is no cure.
            faults = [one for one in faults if one.label not in ("pixel window", "common beam")]
        return replace(result, faults=faults)

    def _against_the_cmb(self, bands: Sequence[BandCovariance], found: Measurement, effect: Sensitivity) -> Inspection:
        cancellation = Cancellation.of([one.band for one in found.cleaned])
        cancelled = [calibration_words.of_cancellation(cancellation, self._channels)] if cancellation else []
        if found.calibration is None or not found.shown:
            return Inspection(cancelled, [words.UNTESTABLE])
        pair = "TT" if self._samples.analysis.field == "T" else "EE"
        small, sigma = spectrum.fit_angle(found.shown) if pair == "EE" else (0.0, math.nan)
        angle, power = found.angle + small, spectrum.fit_power(found.shown, self._windows(), self._hits is not None)
        turned = abs(angle) > CLEAR_SIGMAS * sigma
        faults = [calibration_words.of_angle(angle, sigma, self._channels, effect)] if turned else []
        labelled, as_given = (
            list(zip(self._channels, self._samples.labels["total"], strict=True)),
            map(Cleaned.of, bands),
        )
        faults += calibration_words.of_channels(found.calibration, labelled, list(as_given), effect, turned * angle)
        # Power that the ILC has cancelled says nothing of a common gain or beam.
        faults += cancelled or ([calibration_words.of_power(pair, power, effect)] if power.explanation else [])
        arrays = calibration_words.numbers(found.calibration, power, angle, sigma)
        return Inspection(faults, calibration_words.summary(pair, power, angle, sigma), arrays)

    def _pixels(self) -> Iterator[Fault]:
        yield from self._words.of_orderings()
        if share := components.faded_share(self._samples.values["total"], footprint=self._hits is not None):
            yield words.multiplied_by_a_mask(share)

    def _conventions(self, found: Measurement) -> Iterator[Fault]:
        """Try other frames and the other sign of U on channels unlike the rest, and that sign on them all."""
        strangers = sharing.find_strangers(self._alm, self._inside, self._samples.analysis.frame)
        flips = np.array([strangers.get(n) == sharing.FLIP for n in range(self._count)])
        yield from self._words.of_frames({n: change for n, change in strangers.items() if change != sharing.FLIP})
        if self._alm.shape[1] == 2 and (flips.any() or found.calibration is None):
            # Of the two groups, the one to flip is that whose flip brings out the E modes.
            low = FaintSky(
                self._weight, min(self._lmax, FLIPPED_LMAX), self._limits, "B", self._samples.analysis.theory
            )
            alm = sht.resize(self._alm, low.lmax)
            others = np.array([sharing.flipped(one) if flip else one for one, flip in zip(alm, ~flips, strict=True)])
            if Measurement.of(low.covariances(low.masked(others)), self._count).calibration is not None:
                flips = ~flips
        if flips.any():
            yield self._words.of_flips(np.flatnonzero(flips).tolist())

    def _other_skies(self, bands: Sequence[BandCovariance], found: Measurement) -> list[Fault]:
        places = [] if found.is_sound else channels_without_the_cmb(bands, self._count)
        return [words.without_the_cmb(self._samples.labels["total"][n]) for n in places]

    def _units(self, bands: Sequence[BandCovariance], found: Measurement) -> Iterator[Fault]:
        """Try Rayleigh-Jeans units for thermodynamic ones, and the reverse, on all channels."""
        if found.is_sound or not bands:
            return
        if found.calibration is None and found.cleaned:
            # A wrong unit changes the CMB's power, or cancels it. If that is all there, the channels are just too few
            # or too noisy to show it, and a unit that scales their noise down would only seem to.
            kept = np.median([one.power / one.band.expected for one in found.cleaned])
            if LIKE_THE_THEORY[0] < kept < LIKE_THE_THEORY[1]:
                return
        per_rj = np.array([band.response(np.ones_like) for band in self._samples.bands])
        for kind, gains in (("RJ", 1 / per_rj), ("CMB", per_rj)):
            other = Measurement.of([band.corrected(gains) for band in bands], self._count)
            if other.doubts < found.doubts - 1 or other.is_sound and found.calibration is None:
                ratios = [one.power / one.band.expected for one in other.shown]
                if ratios and 0.3 < np.median(ratios) < 3:
                    yield words.wrong_unit(kind)
                    return

    def _order(self, found: Measurement) -> Iterator[Fault]:
        if not found.cleaned:
            return
        amplitudes = sharing.foreground_amplitudes(found.cleaned[0].band, self._count)
        excess, worst = sharing.disorder(amplitudes, self._samples.bands)
        if excess > 0:
            # A sky may hold a spectrum that we do not know, so only a mistake that explains it stops the run.
            order = sharing.explain_order(amplitudes, self._samples.bands, [one.freq_ghz for one in self._channels])
            yield self._words.of_order(worst, order, gross=bool(order))

    def _windows(self) -> dict[str, Array]:
        analysis, pixels = self._samples.analysis, self._samples.coarsest
        if pixels is None:
            return {}
        window = pixels.window(min(self._lmax, pixels.limit), analysis.field)
        window = np.pad(window, (0, self._lmax + 1 - len(window)), mode="edge")
        return {"no window": 1 / window} if analysis.pixel_window else {"window": window}

    def _leaks(self, sky: FaintSky, masked: Array, found: Measurement, effect: Sensitivity) -> Iterator[Fault]:
        if masked.shape[1] == 1:
            return
        if np.any(rising := spectrum.rising_b_modes(found.cleaned)):
            yield words.aliasing(rising, found.cleaned, effect)
        if found.shown:
            best = min(found.shown, key=lambda one: abs(one.band.centre - poles.HIGHEST_ELL / 2))
            channels, ell = best.band.channels, best.band.ell[0]
            variances = -2 * np.log(self._beams[channels, ell] / self._beams[channels, 2]) / (ell * (ell + 1) - 6)
            if leak := poles.scalar_smoothing(
                best.weights @ self._alm[channels, 0], masked[channels, 1], variances, sky
            ):
                yield words.scalar_smoothing(leak[1] * (leak[0] * best.weights @ variances) ** 2, effect)

    def _components(self, sky: FaintSky, found: Measurement) -> Iterator[Fault]:
        fields = self._samples.fields
        if not {"foregrounds", "noise"} <= set(fields) or self._lmax <= components.LOWEST_ELL + 10:
            return
        whole = np.flatnonzero(self._limits >= min(self._lmax, COMPONENT_LMAX))
        fields = {name: self._without_beam(one) for name, one in fields.items()}
        for one in fields.values():
            one[..., : sht.lmax_of(one) + 1] = 0  # An offset in m = 0 would pass for noise.
        if shown := [one for one in found.shown if one.band.ell[0] < COMPONENT_LMAX]:
            channels, weights = shown[-1].band.channels, shown[-1].weights
            cleaned = {name: sky.masked(weights @ one[channels, 0]) for name, one in fields.items()}
            if holder := components.holder_of_the_cmb(cleaned):
                yield self._words.of_cmb_in(holder)
                return
        if self._samples.analysis.field != "B":  # Only an r depends on the depth of the noise maps.
            return
        rest, noise = (sky.masked(one[whole, -1]) for one in (fields["total"] - fields["foregrounds"], fields["noise"]))
        ratios = components.noise_ratios(rest, noise)
        if not len(ratios) or NOISE_RATIOS[0] < (ratio := float(np.median(ratios))) < NOISE_RATIOS[1]:
            return
        # Foregrounds that are not the total's stay in the rest, where they would pass for its noise.
        mismatch = components.foreground_mismatch(rest, sky.masked(fields["foregrounds"][whole, -1]), sky.f_sky)
        if ratio < 1 and mismatch.any():
            yield self._words.of_other_foregrounds(whole[mismatch].tolist())
        else:
            yield self._words.of_noise(ratio)
