"""A simulated sky: its settings, its Gaussian CMB and noise, and what an instrument measures of it.

Each draw depends on its seed and labels alone, never on the rank or the order of the jobs.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.sphere import observation, scan_filter, sht
from cmilc_hpc.sphere.pixelisation import Pixelisation
from cmilc_hpc.sphere.scan_filter import ObservationMatrix


@dataclass(frozen=True)
class Sky:
    """The CMB and noise of a simulated dataset. `lensing` scales the power of the lensing B modes.

    With `splits`, the noise is drawn for the mean of `split_count` splits and for their differences. All of those have
    the same power, so the depths of the single splits do not enter. A sky that `draws_errors` gives each channel of
    each realisation its own errors of calibration.
    """

    r: float = 0.0
    seed: int = 1
    lensing: float = 1.0
    splits: bool = False
    split_count: int = 2
    theory: Theory = Theory()
    draws_errors: bool = False


def _generator(*labels: int | str) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(hashlib.sha256(repr(labels).encode()).digest(), "little"))


def gaussian_alm(spectrum: Array, *labels: int | str) -> Array:
    """Draw the a_lm of a Gaussian field whose C_l, from l = 0, is `spectrum`.

    The `labels`, such as (seed, realisation, component), are the seed: the same ones give the same draw.
    """
    return sht.filtered(sht.white_alm(_generator(*labels), len(spectrum) - 1), np.sqrt(spectrum))


def cmb_alm(sky: Sky, realisation: int, field: str, lmax: int) -> Array:
    """Draw the a_lm of one field of a realisation, in uK_CMB and with no beam.

    C_l = lensed + r · tensor, with the lensed BB scaled by `sky.lensing`. T is (TE / EE) · E, plus an independent field
    of the power TT − TE² / EE.
    """

    def spectrum(pair: str) -> Array:
        lensed, tensor = sky.theory.spectra(pair, lmax)
        return (sky.lensing if pair == "BB" else 1) * lensed + sky.r * tensor

    if field != "T":
        return gaussian_alm(spectrum(field + field), sky.seed, realisation, "cmb", field)
    ee, te = spectrum("EE"), spectrum("TE")
    t_per_e = np.divide(te, ee, out=np.zeros(lmax + 1), where=ee > 0)
    independent = gaussian_alm(spectrum("TT") - t_per_e * te, sky.seed, realisation, "cmb", "T")
    return independent + sht.filtered(cmb_alm(sky, realisation, "E", lmax), t_per_e)


def lensing_template_alm(sky: Sky, realisation: int, a_lens: float, lmax: int) -> Array:
    """Draw a template of a realisation's lensing B modes, with no beam, that leaves `a_lens` of their power.

    The B modes b are drawn whole. Their lensing part is drawn given them: its mean is s · b, where s is lensing's
    share of the power L, and its variance (1 − s) L. The template is Wiener-filtered, so its best weight is 1:
    it is (1 − a_lens) times the lensing part, plus noise of the power a_lens (1 − a_lens) L. Its a_lm are in uK_CMB.
    """
    lensed, tensor = sky.theory.spectra("BB", lmax)
    lensed = sky.lensing * lensed
    labels = (sky.seed, realisation)
    share = np.divide(lensed, lensed + sky.r * tensor, out=np.zeros(lmax + 1), where=lensed > 0)
    lensing = sht.filtered(cmb_alm(sky, realisation, "B", lmax), share)
    lensing += gaussian_alm((1 - share) * lensed, *labels, "lensing")
    return (1 - a_lens) * lensing + gaussian_alm(a_lens * (1 - a_lens) * lensed, *labels, "lensing_template")


def noise_spectrum(channel: Channel, field: str, lmax: int) -> Array:
    """Return N_l = depth² · (1 + (l / knee)^slope) in uK_CMB², for l = 0 ... lmax, and 0 below l = 2.

    The depth is that of polarisation. Temperature has half the noise power.
    """
    assert channel.depth_p_uk_arcmin is not None
    white = math.radians(channel.depth_p_uk_arcmin / 60) ** 2 / (2 if field == "T" else 1)
    ell = np.arange(lmax + 1)
    red = (np.maximum(ell, 1) / channel.knee_ell) ** channel.knee_slope if channel.knee_ell else 0
    return white * (1 + red) * (ell >= 2)


def noise_amplitude(hits: Array) -> Array:
    """Return √(h₀ / hits), each pixel's noise relative to the channel's depth, and 0 where there are no hits.

    The depth holds at h₀ = Σ hits² / Σ hits, the hit-weighted mean of the hits.
    """
    mean_hits = np.sum(hits.astype(float) ** 2) / np.sum(hits, dtype=float)
    return np.sqrt(np.divide(mean_hits, hits, out=np.zeros(len(hits)), where=hits > 0))


class Telescope:
    """Simulates what the channels measure of one sky, as a_lm in uK_CMB, in the form of `Analysis.held`.

    A survey of the whole sky stays in harmonic space. One of part of it, with the HEALPix map `hits`, passes through
    pixels. The noise follows those hits, unless `channel_hits` gives each channel's, or None for uniform noise.
    `matrices` are those that any of the channels has.
    """

    def __init__(
        self,
        sky: Sky,
        analysis: Analysis,
        pixels: Pixelisation,
        hits: Array | None,
        channel_hits: Callable[[Channel], Array | None] | None = None,
        matrices: Sequence[ObservationMatrix] = (),
    ) -> None:
        self.sky = sky
        self.analysis = analysis
        self.pixels = pixels
        self.hits = hits
        self._channel_hits = channel_hits or (lambda _: hits)
        # The fields to draw. A cut, a matrix or an angle mixes E and B, and so needs both.
        self._matrices = matrices
        is_mixed = hits is not None or analysis.both or matrices or sky.draws_errors
        self.fields = observation.rows_of(analysis.field) if is_mixed else analysis.field

    def analysing(self, analysis: Analysis) -> "Telescope":
        """Return the same instrument and sky under another analysis. The draws agree wherever both reach."""
        return Telescope(self.sky, analysis, self.pixels, self.hits, self._channel_hits, self._matrices)

    def _analysed(self, alm: Array, matrix: ObservationMatrix | None, amplitude: Array | float = 1.0) -> Array:
        """Take the `fields`, (field, coefficient), through any matrix and footprint. Each pixel has an `amplitude`."""
        analysis = self.analysis
        if self.hits is not None or matrix:
            maps = self.pixels.synthesise(alm.astype(analysis.complex))
            maps *= amplitude
            maps = scan_filter.filtered(maps, matrix) if matrix else maps
            alm = analysis.harmonics(maps, self.pixels, None if self.hits is None else self.hits > 0, matrix)
        return analysis.held(alm).astype(analysis.complex)

    def see(self, alm: Array, channel: Channel) -> Array:
        """Return a sky, (field, coefficient), as a channel measures it: through its beam, filter and footprint."""
        beam = self.analysis.beam(channel, self.pixels, self.analysis.lmax)
        return self._analysed(sht.filtered(alm, beam), channel.matrix)

    def cmb(self, realisation: int) -> Array:
        """Return the CMB of a realisation, (field, coefficient), with no beam and on the whole sky."""
        return np.array([cmb_alm(self.sky, realisation, field, self.analysis.lmax) for field in self.fields])

    def errors(self, channel: Channel, realisation: int) -> list[float]:
        """Draw a channel's errors of gain, of angle and of band centre."""
        draws = _generator(self.sky.seed, realisation, "calibration", channel.name).standard_normal(len(channel.errors))
        return list(draws * channel.errors)

    def lensing_template(self, realisation: int, a_lens: float) -> Array:
        """Return a realisation's lensing template, through the footprint and at the output beam."""
        analysis = self.analysis
        alm = sht.filtered(lensing_template_alm(self.sky, realisation, a_lens, analysis.lmax), analysis.output_beam())
        b_modes = np.array([alm * (field == "B") for field in self.fields])
        return analysis.own(self._analysed(b_modes, next(iter(self._matrices), None)))

    def noise(self, channel: Channel, realisation: int) -> dict[str, Array]:
        """Draw a channel's noise and its splits' differences, by component."""
        hits = self._channel_hits(channel)
        amplitude = 1.0 if hits is None else noise_amplitude(hits)
        spectra = {field: noise_spectrum(channel, field, self.analysis.lmax) for field in self.fields}
        differences = DIFFERENCES[: self.sky.split_count - 1] if self.sky.splits else ()
        noise = {}
        for component in ("noise", *differences):
            labels = (self.sky.seed, realisation, component, channel.name)
            alm = [gaussian_alm(spectrum, *labels, field) for field, spectrum in spectra.items()]
            noise[component] = self._analysed(np.array(alm), channel.matrix, amplitude)
        return noise

    def _leaked(self, channel: Channel, realisation: int) -> Array:
        """Draw the B modes of a channel's `leakage`: one Gaussian field for all channels and splits."""
        analysis, lmax = self.analysis, self.analysis.lmax
        alm = gaussian_alm(analysis.spectra("EE")[0], self.sky.seed, realisation, "leakage")
        alm = sht.filtered(alm, channel.leaked_amplitude(lmax) * channel.beam(lmax, "B"))
        return self._analysed(np.array([alm * (field == "B") for field in self.fields]), None)

    def components(
        self, channel: Channel, realisation: int, cmb: Array, foregrounds: Array, noise: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """Return a channel's components, given its `foregrounds` as it sees them. Its `noise` is drawn unless given."""
        noise = noise or self.noise(channel, realisation)
        if channel.leakage and "B" in self.fields:
            noise = noise | {"noise": noise["noise"] + self._leaked(channel, realisation)}
        return {"foregrounds": foregrounds, **noise, "total": self.see(cmb, channel) + noise["noise"] + foregrounds}
