"""Taking an input to harmonics, while noting what the checks need of its pixels."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.missing import MOST_HOLES, fill_missing, missing_pixels
from cmilc_hpc.checks.pixels import other_ordering, wild_pixels
from cmilc_hpc.checks.thresholds import WIDER_BAND
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.inputs import Observed, Origin
from cmilc_hpc.sphere import frames, observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

# Coefficients are sampled on the coarsest HEALPix grid that has more pixels than there are samples.
ALM_SAMPLE_PIXELS = Healpix(32)


def _inside_footprint(hits: Array, origin: Origin, analysis: Analysis) -> Array:
    """Return which of an input's pixels lie in the footprint, whose `hits` are in the dataset's frame."""
    return observation.inside_footprint(hits, origin.pixels, frames.rotation(analysis.frame, origin.frame))


def _is_hit(hits: Array, directions: Array) -> Array:
    return hits[Healpix.of(hits).pixels_at(directions)] > 0


def observe_on_grid(
    values: Array, origin: Origin, analysis: Analysis, hits: Array, grid: Pixelisation, *, noisy: bool
) -> Observed:
    """Observe a map of other pixels or of another frame, and if it is whole, cut it on the survey's own `grid`.

    What a cut does to the bright foregrounds depends on its exact edge. Unless that is the same in every channel, the
    ILC is left with patterns that have no spectrum.
    """
    missing = missing_pixels(values, noisy=noisy)
    if origin.pixels.is_whole and (missing is None or missing.mean() <= MOST_HOLES):
        lmax = max(analysis.lmax, min(int(WIDER_BAND * analysis.lmax), 2 * origin.pixels.nside))
        wider = replace(analysis, needlets=replace(analysis.needlets, lmax=lmax))
        with suppress(CmilcError):  # A hole that is too deep to fill may lie outside the footprint.
            whole = observe(values.copy(), origin, wider, None, noisy=noisy)
            inside = observation.inside_footprint(hits, grid)
            alm = replace(analysis, pixel_window=False).harmonics(grid.synthesise(whole.alm), grid, inside)
            directions = origin.pixels.directions(screening.sample_pixels(origin.pixels))
            if (rotation := frames.rotation(origin.frame, analysis.frame)) is not None:
                directions = directions @ rotation.T
            sample = np.where(_is_hit(hits, directions), whole.sample, np.nan)
            holes = whole.holes[_is_hit(hits, whole.holes)] if len(whole.holes) else whole.holes
            alm = sht.resize(alm, analysis.lmax).astype(analysis.complex, order="C")
            return Observed(alm, sample, holes, min(whole.wild, len(holes)), whole.ordering)
    return observe(values, origin, analysis, hits, noisy=noisy)


def observe(
    values: Array, origin: Origin, analysis: Analysis, hits: Array | None, *, noisy: bool, smooth: bool = True
) -> Observed:
    """Take one input to harmonics in the dataset's frame, filling small holes. `values` is overwritten.

    In a `noisy` map, exact zeros are missing pixels. So are wild ones in one that a beam has made `smooth`. Only the
    pixels inside the footprint of `hits` are used.
    """
    if origin.alm_lmax is None:
        observed = _observe_pixels(values, origin, analysis, hits, noisy=noisy, smooth=smooth)
    else:
        observed = _observe_coefficients(values, origin, analysis, noisy=noisy)
    if (rotation := frames.rotation(origin.frame, analysis.frame)) is None:
        return observed
    return replace(observed, alm=sht.rotate(observed.alm, rotation), holes=observed.holes @ rotation.T)


def _observe_coefficients(values: Array, origin: Origin, analysis: Analysis, *, noisy: bool) -> Observed:
    alm: Array = values.astype(analysis.complex)
    if noisy and not np.any(observation.pick(alm, analysis.field)):
        raise CmilcError(f"{origin.path}: all coefficients of {analysis.field} are zero. Give a file that holds data.")
    sample = ALM_SAMPLE_PIXELS.synthesise(alm)[:, screening.sample_pixels(ALM_SAMPLE_PIXELS)]
    return Observed(alm, sample.astype(float), np.zeros((0, 3)))


def _observe_pixels(
    values: Array, origin: Origin, analysis: Analysis, hits: Array | None, *, noisy: bool, smooth: bool
) -> Observed:
    pixels = origin.pixels
    sampled = screening.sample_pixels(pixels)
    # A patch may hold few of the sampled directions, or none. Its smoothness is then judged on pixels of its own.
    probed = sampled if sampled.min() >= 0 else np.linspace(0, pixels.size - 1, len(sampled)).astype(int)
    ordering = other_ordering(values, pixels, probed[::2])
    inside = None
    if hits is not None:
        inside = _inside_footprint(hits, origin, analysis)
        values[:, ~inside] = 0
    wild = np.zeros(0, int)
    if smooth and not ordering:
        wild = wild_pixels(values, pixels, probed)
        values[:, wild] = np.nan
    sample = values[:, sampled]
    if inside is not None:
        sample[:, ~inside[sampled] | (sampled < 0)] = np.nan
    holes = np.zeros((0, 3))
    if (missing := missing_pixels(values, noisy=noisy)) is not None:
        sample[:, missing[sampled]] = np.nan
        holes = pixels.directions(fill_missing(values, pixels, missing, inside, origin.path, ordering))
    alm = sht.resize(analysis.harmonics(values, pixels, inside, origin.matrix), analysis.lmax)
    return Observed(alm.astype(analysis.complex, order="C"), sample.astype(float), holes, len(wild), ordering)


def observe_template(values: Array, origin: Origin, analysis: Analysis, hits: Array | None) -> Array:
    """Return a lensing template's B modes in the dataset's frame and at the output beam, in any unit.

    `values` are coefficients, a map of B, or Q and U. A missing or wild pixel holds no estimate, and so counts as 0.
    """
    values = np.nan_to_num(values)
    if origin.alm_lmax is None:
        values[:, wild_pixels(values, origin.pixels, screening.sample_pixels(origin.pixels))] = 0
    if not np.any(values):
        return np.zeros(sht.alm_size(analysis.lmax), analysis.complex)
    values /= np.abs(values).max()
    if origin.alm_lmax is None:
        if len(values) == 2:
            inside = None if hits is None else _inside_footprint(hits, origin, analysis)
            values = analysis.harmonics(values, origin.pixels, inside)
        else:
            lmax = min(analysis.lmax, origin.limit)
            iterations = observation.iterations_for(lmax, origin.pixels.nside, analysis.iterations)
            values = origin.pixels.analyse(values, lmax, iterations=iterations)
    alm: Array = sht.resize(values[-1:], analysis.lmax).astype(analysis.complex)
    if (rotation := frames.rotation(origin.frame, analysis.frame)) is not None:
        alm = sht.rotate(alm, rotation)
    return sht.filtered(alm[0], analysis.output_beam() * (np.arange(analysis.lmax + 1) >= 2))
