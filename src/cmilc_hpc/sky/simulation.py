"""A simulated sky: its settings, its Gaussian CMB and noise, and what an instrument measures of it.

Each draw depends on its seed and labels alone, never on the rank or the order of the jobs.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import Theory
from cmilc_hpc.sky.splits import DIFFERENCES
from cmilc_hpc.sphere import observation, sht
from cmilc_hpc.sphere.pixelisation import Pixelisation


@dataclass(frozen=True)
class Sky:
    """The CMB and noise of a simulated dataset. `lensing` scales the lensing B modes.

    Of the `split_count` splits, only the differences are drawn. Their depths do not matter to those.
    """

    r: float = 0.0
    seed: int = 1
    lensing: float = 1.0
    splits: bool = False
    split_count: int = 2
    theory: Theory = Theory()


def gaussian_alm(spectrum: Array, *labels: int | str) -> Array:
    """Draw the field of the spectrum C_l that belongs to `labels`, such as (seed, realisation, component)."""
    digest = hashlib.sha256(repr(labels).encode()).digest()
    rng = np.random.default_rng(int.from_bytes(digest, "little"))
    return sht.filtered(sht.white_alm(rng, len(spectrum) - 1), np.sqrt(spectrum))


def cmb_alm(sky: Sky, realisation: int, field: str, lmax: int) -> Array:
    """Draw one field of a realisation, with no beam. T and E of the same realisation are correlated."""

    def spectrum(pair: str) -> Array:
        lensed, tensor = sky.theory.spectra(pair, lmax)
        return (sky.lensing if pair == "BB" else 1) * lensed + sky.r * tensor

    if field != "T":
        return gaussian_alm(spectrum(2 * field), sky.seed, realisation, "cmb", field)
    ee, te = spectrum("EE"), spectrum("TE")
    slope = np.divide(te, ee, out=np.zeros(lmax + 1), where=ee > 0)
    own = gaussian_alm(spectrum("TT") - slope * te, sky.seed, realisation, "cmb", "T")
    return own + sht.filtered(cmb_alm(sky, realisation, "E", lmax), slope)


def lensing_template_alm(sky: Sky, realisation: int, a_lens: float, lmax: int) -> Array:
    """Draw a template of a realisation's lensing B modes, with no beam, that leaves `a_lens` of their power.

    The B modes b are drawn whole. Their lensing part is drawn given them: its mean is s · b, where s is lensing's
    share of the power L, and its variance (1 − s) L. The template is Wiener-filtered, so its best weight is 1.
    """
    lensed, tensor = sky.theory.spectra("BB", lmax)
    lensed, labels = sky.lensing * lensed, (sky.seed, realisation)
    share = np.divide(lensed, lensed + sky.r * tensor, out=np.zeros(lmax + 1), where=lensed > 0)
    lensing = sht.filtered(cmb_alm(sky, realisation, "B", lmax), share)
    lensing += gaussian_alm((1 - share) * lensed, *labels, "lensing")
    return (1 - a_lens) * lensing + gaussian_alm(a_lens * (1 - a_lens) * lensed, *labels, "lensing_template")


def noise_spectrum(channel: Channel, field: str, lmax: int) -> Array:
    """Return N_l = depth² · (1 + (l / knee)^slope) in uK_CMB². Temperature is √2 deeper than polarisation."""
    assert channel.depth_p_uk_arcmin is not None
    white = math.radians(channel.depth_p_uk_arcmin / 60) ** 2 / (2 if field == "T" else 1)
    ell = np.arange(lmax + 1)
    red = (np.maximum(ell, 1) / channel.knee_ell) ** channel.knee_slope if channel.knee_ell else 0
    return white * (1 + red) * (ell >= 2)


def noise_amplitude(hits: Array) -> Array:
    """Return each pixel's noise relative to the channel's depth, which holds at the hit-weighted mean of the hits."""
    typical = np.sum(hits.astype(float) ** 2) / np.sum(hits, dtype=float)
    return np.sqrt(np.divide(typical, hits, out=np.zeros(len(hits)), where=hits > 0))


class Telescope:
    """Observes one sky. Only a survey of part of it, with the HEALPix map `hits`, has to pass through pixels.

    The noise follows those hits, unless `own_hits` gives each channel's, or None for one that is even.
    """

    def __init__(
        self,
        sky: Sky,
        analysis: Analysis,
        pixels: Pixelisation,
        hits: Array | None,
        own_hits: Callable[[Channel], Array | None] | None = None,
    ) -> None:
        self._own_hits = own_hits or (lambda _: hits)
        self.sky, self.analysis, self.pixels, self.hits = sky, analysis, pixels, hits
        self.fields = analysis.field if hits is None and not analysis.both else observation.rows_of(analysis.field)

    def _analysed(self, alm: Array, amplitude: Array | float = 1.0) -> Array:
        analysis = self.analysis
        if self.hits is not None:
            maps = self.pixels.synthesise(alm.astype(analysis.complex))
            maps *= amplitude
            alm = analysis.harmonics(maps, self.pixels, self.hits > 0)
        return analysis.held(alm).astype(analysis.complex)

    def see(self, alm: Array, channel: Channel) -> Array:
        """Return the field of a sky as a channel measures it, through its beam and the footprint."""
        return self._analysed(sht.filtered(alm, self.analysis.beam(channel, self.pixels, self.analysis.lmax)))

    def cmb(self, realisation: int) -> Array:
        """Return the CMB of a realisation."""
        return np.array([cmb_alm(self.sky, realisation, field, self.analysis.lmax) for field in self.fields])

    def lensing_template(self, realisation: int, a_lens: float) -> Array:
        """Return a realisation's lensing template, through the footprint and at the output beam."""
        analysis = self.analysis
        alm = sht.filtered(lensing_template_alm(self.sky, realisation, a_lens, analysis.lmax), analysis.output_beam())
        return analysis.own(self._analysed(np.array([alm * (field == "B") for field in self.fields])))

    def noise(self, channel: Channel, realisation: int) -> dict[str, Array]:
        """Draw a channel's noise, and its splits' differences."""
        hits, lmax, found = self._own_hits(channel), self.analysis.lmax, {}
        for component in ("noise", *DIFFERENCES[: (self.sky.split_count - 1) * self.sky.splits]):
            labels = self.sky.seed, realisation, component, channel.name
            alm = [gaussian_alm(noise_spectrum(channel, field, lmax), *labels, field) for field in self.fields]
            found[component] = self._analysed(np.array(alm), 1.0 if hits is None else noise_amplitude(hits))
        return found

    def components(
        self, channel: Channel, realisation: int, cmb: Array, foregrounds: Array, noise: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """Return a channel's components, given its `foregrounds` as it sees them. Its `noise` is drawn unless given."""
        found = {"foregrounds": foregrounds, **(noise or self.noise(channel, realisation))}
        return found | {"total": self.see(cmb, channel) + found["noise"] + foregrounds}
