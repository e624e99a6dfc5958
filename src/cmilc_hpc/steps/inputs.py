"""Reading the user's maps and masks, for the steps that need them."""

import math
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.errors import CmilcError
from cmilc_hpc.files.fingerprints import fingerprint
from cmilc_hpc.files.maps import read_alm, read_map
from cmilc_hpc.maths import frames, observation, pixels, sht
from cmilc_hpc.maths.bands import Band
from cmilc_hpc.maths.screening import sample_pixels
from cmilc_hpc.maths.types import Array
from cmilc_hpc.plan import Analysis, Source

MOST_HOLES = 0.02
DEEPEST_HOLE_DEG = 1.5
SAMPLE_NSIDE = 32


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
    return pixels.resample(values, nside, frames.rotation(source.file.frame, frame))


def inside_footprint(hits: Array, nside: int, rotation: Array | None = None) -> Array:
    """Return which pixels of a map lie wholly inside the footprint."""
    return pixels.resample((hits > 0).astype(np.float32), nside, rotation) > 0.999


def _fill(maps: Array, missing: Array, inside: Array | None, path: str) -> Array:
    """Fill a few missing pixels from their neighbours, and return them."""
    nside = sht.nside_of(maps)
    holes = np.flatnonzero(missing if inside is None else missing & inside)
    share = len(holes) / (len(missing) if inside is None else np.count_nonzero(inside))
    if share == 1:
        raise CmilcError(f"{path}: all pixels are NaN, UNSEEN or zero. Give a map that holds data.")
    depth = max(3, math.ceil(math.radians(DEEPEST_HOLE_DEG) / pixels.pixel_size(nside)))
    usable = ~missing if inside is None else ~missing & inside
    if len(holes) and (share > MOST_HOLES or not pixels.fill_holes(maps, holes, usable, depth)):
        cure = (
            "For a survey of part of the sky, give the dataset a `footprint`; otherwise inpaint the map first."
            if inside is None
            else "Check that the `footprint` belongs to these maps and is in their frame, or shrink it."
        )
        raise CmilcError(
            f"{path}: {len(holes):,} pixels ({share:.1%}{'' if inside is None else ' of the footprint'}) are NaN, "
            f"UNSEEN or zero. Such holes are too large to fill. {cure}"
        )
    return holes


def observe(source: Source, band: Band, analysis: Analysis, hits: Array | None, *, noisy: bool) -> Observed:
    """Read one file up to the analysis's band limit. In a `noisy` map, exact zeros mark missing pixels."""
    file = _unchanged(source).file
    rotation = frames.rotation(file.frame, analysis.frame)
    holes = np.zeros((0, 3))
    if file.kind == "alm":
        alm = read_alm(file, band, analysis.lmax).astype(analysis.complex)
        sample = sht.to_healpix(alm, SAMPLE_NSIDE)[:, sample_pixels(SAMPLE_NSIDE)]
        if noisy and not np.any(alm):
            raise CmilcError(f"{file.path}: all coefficients are zero. Give a file that holds data.")
    else:
        maps = read_map(file, band, np.float64 if file.double and analysis.field == "T" else analysis.real)
        inside = (
            None
            if hits is None
            else inside_footprint(hits, file.nside, None if rotation is None else rotation.T)
        )
        picked = sample_pixels(file.nside)
        zeros = noisy and np.mean(~np.any(maps[:, picked], axis=0)) > 1e-3
        if zeros or math.isnan(maps.min()):
            missing = np.isnan(maps).any(axis=0) | (noisy & ~np.any(maps, axis=0))
            holes = sht.healpix(file.nside).pix2vec(_fill(maps, missing, inside, file.path))
            sample = np.where(missing[picked], np.nan, maps[:, picked])
        else:
            sample = maps[:, picked]
        if inside is not None:
            sample[:, ~inside[picked]] = np.nan
        lmax = min(analysis.lmax, source.limit)
        iterations = observation.iterations_for(lmax, file.nside, analysis.iterations)
        alm = observation.harmonics(maps, analysis.field, lmax, iterations=iterations, inside=inside)
        alm = sht.resize(alm, analysis.lmax).astype(analysis.complex, order="C")
    if rotation is not None:
        alm, holes = sht.rotate(alm, rotation), holes @ rotation.T
    return Observed(alm, sample.astype(float), holes)
