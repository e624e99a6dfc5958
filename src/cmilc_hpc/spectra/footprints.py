"""The part of the sky that all channels see, and how well, from their hit maps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import healpix, observation
from cmilc_hpc.sphere.healpix import Healpix


@dataclass(frozen=True)
class Footprint:
    """A survey's `hits`, zero outside it, and their coarse, tapered `coverage`, which weights the covariance."""

    hits: Array
    coverage: Array


def hit_map(values: Array, origin: Origin, frame: str | None, nside: int) -> Array:
    """Put a user's hit map in `frame` and at `nside`. A pixel that the footprint's edge crosses is left out."""
    native_nside = origin.pixels.nside if isinstance(origin.pixels, Healpix) else nside
    native = masks.from_user(values, origin, frame, native_nside)
    is_resampled = origin.pixels != Healpix(native_nside) or origin.frame not in (None, frame)
    if is_resampled:
        native *= masks.covered(values, origin, frame, native_nside) > masks.FULLY_COVERED
    hits = healpix.resample(native, Healpix(nside)) * observation.inside_footprint(native, Healpix(nside))
    if not np.any(hits):
        raise CmilcError(f"{origin.path} covers no whole pixel at nside {nside}. Use finer maps.")
    return hits


def common_footprint(hit_maps: Iterable[Array], patches: Iterable[Origin], frame: str | None, nside: int) -> Footprint:
    """Return the sky that all hit maps, and the grids of some `patches`, cover.

    The variances of the channels' noise add, so the hits are the harmonic mean of theirs: n / Σ (1 / h). It is
    updated map by map, so that only one of them is held at a time.
    """
    hits = None
    for count, channel in enumerate(hit_maps):
        if hits is None:
            hits = channel
        else:
            product = hits * channel
            hits = np.divide(
                (count + 1) * product, count * channel + hits, out=np.zeros_like(channel), where=product > 0
            )
    for patch in patches:
        inside = hit_map(np.ones(patch.pixels.size, np.float32), patch, frame, nside) > 0
        hits = inside.astype(np.float32) if hits is None else hits * inside
    if hits is None or not np.any(hits):
        raise CmilcError("the channels' footprints and patches have no sky in common. Check their frames.")
    coarse = healpix.resample(hits, Healpix(min(nside, masks.PREVIEW_NSIDE)))
    return Footprint(hits, masks.footprint_weight(coarse, masks.TAPER_DEG))
