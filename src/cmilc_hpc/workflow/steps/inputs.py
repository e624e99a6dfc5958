"""Reading the user's maps and masks, for the steps that need them."""

import math
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.checks.screening import sample_pixels
from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Analysis, Source
from cmilc_hpc.io.fingerprints import fingerprint
from cmilc_hpc.io.maps import read_alm, read_map
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sphere import frames, healpix, observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.holes import fill_holes, refine_holes

MOST_HOLES = 0.02
DEEPEST_HOLE_DEG = 1.5
SAMPLE_NSIDE = 32
CACHED_VALUES = 1 << 15
# Zero is an ordinary value of a rounded temperature map, unless it is this common.
MOST_TRUE_ZEROS = 1e-3


@dataclass(frozen=True)
class Observed:
    """A file's harmonics in the dataset's frame, a sample of its pixels, and the directions of those filled in."""

    alm: Array
    sample: Array
    holes: Array


def _unchanged(source: Source) -> Source:
    try:
        if fingerprint(source.file.path) == source.fingerprint:
            return source
    except OSError:
        pass
    raise CmilcError(f"{source.file.path} has changed since the run began. Run the same command again.")


def read_weight(source: Source, frame: str | None, nside: int) -> Array:
    """Return a mask or hit map in `frame` and at `nside`, with 0 for missing pixels and a maximum of about 1."""
    values = np.nan_to_num(read_map(_unchanged(source).file, None, np.float32)[0], copy=False)
    if values.max() <= 0 or values.min() < -0.01 * values.max():
        raise CmilcError(
            f"{source.file.path}: the values run from {values.min():g} to {values.max():g}. A mask or hit map must "
            "be above zero on the sky to keep, and zero elsewhere."
        )
    values = np.maximum(values, 0) / values.max()
    return healpix.resample(values, Healpix(nside), frames.rotation(source.file.frame, frame))


def inside_footprint(hits: Array, nside: int, rotation: Array | None = None) -> Array:
    """Return which pixels of a map lie wholly inside the footprint."""
    return healpix.resample((hits > 0).astype(np.float32), Healpix(nside), rotation) > 0.999


def _fill(maps: Array, missing: Array, inside: Array | None, path: str) -> Array:
    """Fill a few missing pixels from their neighbours, and return them."""
    nside = healpix.nside_of(maps)
    holes = np.flatnonzero(missing if inside is None else missing & inside)
    if inside is not None and not inside.any():
        raise CmilcError(f"{path}: no whole pixel of this map lies inside the footprint. Give a wider `footprint`.")
    share = len(holes) / (len(missing) if inside is None else np.count_nonzero(inside))
    if share == 1:
        raise CmilcError(f"{path}: all pixels are NaN, UNSEEN or zero. Give a map that holds data.")
    depth = max(3, math.ceil(math.radians(DEEPEST_HOLE_DEG) / Healpix(nside).resolution))
    usable = ~missing if inside is None else ~missing & inside
    if len(holes) and (share > MOST_HOLES or not fill_holes(maps, Healpix.of(maps), holes, usable, depth)):
        cure = (
            "For a survey of part of the sky, give the dataset a `footprint`; otherwise inpaint the map first."
            if inside is None
            else "Check that the `footprint` belongs to these maps and is in their frame, or shrink it."
        )
        raise CmilcError(
            f"{path}: {len(holes):,} pixels ({share:.1%}{'' if inside is None else ' of the footprint'}) are NaN, "
            f"UNSEEN or zero. Such holes are too large to fill. {cure}"
        )
    refine_holes(maps, Healpix.of(maps), holes, usable)
    return holes


def _has_nan_or_zero(maps: Array) -> bool:
    """Look for both in one pass, in pieces that stay in the processor's cache."""
    flat = maps.reshape(-1)
    return not all(np.abs(flat[start:][:CACHED_VALUES]).min() > 0 for start in range(0, len(flat), CACHED_VALUES))


def _missing(maps: Array, *, noisy: bool) -> Array:
    missing = np.asarray(np.isnan(maps).any(axis=0))
    zero = ~np.any(maps, axis=0)
    return missing | zero if noisy and (len(maps) == 2 or zero.mean() > MOST_TRUE_ZEROS) else missing


def _from_coefficients(source: Source, band: Band, analysis: Analysis, *, noisy: bool) -> Observed:
    alm: Array = read_alm(source.file, band, analysis.lmax).astype(analysis.complex)
    if noisy and not np.any(observation.pick(alm, analysis.field)):
        raise CmilcError(
            f"{source.file.path}: all coefficients of {analysis.field} are zero. Give a file that holds data."
        )
    return Observed(
        alm, Healpix(SAMPLE_NSIDE).synthesise(alm)[:, sample_pixels(Healpix(SAMPLE_NSIDE))], np.zeros((0, 3))
    )


def _from_pixels(source: Source, band: Band, analysis: Analysis, inside: Array | None, *, noisy: bool) -> Observed:
    file, holes = source.file, np.zeros((0, 3))
    maps = read_map(file, band, np.float64 if file.double and analysis.field == "T" else analysis.real)
    picked = sample_pixels(Healpix(file.nside))
    sample = maps[:, picked]
    if _has_nan_or_zero(maps) if noisy else math.isnan(maps.min()):
        missing = _missing(maps, noisy=noisy)
        sample[:, missing[picked]] = np.nan
        holes = Healpix(file.nside).directions(_fill(maps, missing, inside, file.path))
    if inside is not None:
        sample[:, ~inside[picked]] = np.nan
    lmax = min(analysis.lmax, source.limit)
    iterations = observation.iterations_for(lmax, file.nside, analysis.iterations)
    alm = observation.harmonics(maps, analysis.field, lmax, iterations=iterations, inside=inside)
    return Observed(sht.resize(alm, analysis.lmax).astype(analysis.complex, order="C"), sample, holes)


def observe(source: Source, band: Band, analysis: Analysis, hits: Array | None, *, noisy: bool) -> Observed:
    """Read one file up to the analysis's band limit. In a `noisy` map, exact zeros mark missing pixels."""
    file = _unchanged(source).file
    rotation = frames.rotation(file.frame, analysis.frame)
    if file.kind == "alm":
        seen = _from_coefficients(source, band, analysis, noisy=noisy)
    else:
        inside = (
            None if hits is None else inside_footprint(hits, file.nside, frames.rotation(analysis.frame, file.frame))
        )
        seen = _from_pixels(source, band, analysis, inside, noisy=noisy)
    if rotation is None:
        return Observed(seen.alm, seen.sample.astype(float), seen.holes)
    return Observed(sht.rotate(seen.alm, rotation), seen.sample.astype(float), seen.holes @ rotation.T)
