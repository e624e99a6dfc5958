"""The footprint, the mask, and the estimators under it."""

import math
from collections.abc import Iterable

import numpy as np

from cmilc_hpc.checks import masks as mask_checks
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.inputs import Survey
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import footprints, masks, master, transfer
from cmilc_hpc.spectra.bandpowers import Estimator, Masks
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix


def make_footprint(setup: Setup, hit_maps: Iterable[Array], patches: Iterable[Origin] = ()) -> Footprint:
    """Return the sky that all the hit maps and the maps' `patches` cover."""
    return footprints.common_footprint(hit_maps, patches, setup.analysis.frame, setup.mask_nside)


def choose_mask(
    setup: Setup, survey: Survey, hits: Array | None, given: Iterable[UserMask], hole_size: float
) -> tuple[Array, list[str]]:
    """Return the product of the user's masks, or the default, and any warning.

    It is zero outside the footprint and on filled pixels.
    """
    analysis, mask, sharp = setup.analysis, None, {}
    names: list[str] = []
    warnings: list[str] = []
    pixels = Healpix(masks.nside_for(setup.mask_nside, analysis.lmax))
    for one in given:
        factor = one.at(analysis.frame, pixels.nside)
        warnings += mask_checks.inversion_warnings(one.origin.path, factor, survey.level, hits)
        if not one.apodise_deg and mask_checks.is_sharp(factor):
            sharp[one.origin.path] = healpix.resample(factor, Healpix.of(survey.level))
        names, mask = [*names, one.origin.path], factor if mask is None else mask * factor
    if mask is None:
        names, mask = ["the default mask"], masks.default_mask(survey.level, hits, pixels.nside)
    if hits is not None:
        mask = mask * healpix.resample((hits > 0).astype(np.float32), pixels)
    if len(survey.holes):
        taper = max(2 * hole_size, math.radians(2 * analysis.fwhm_arcmin / 60))
        mask = masks.without_holes(mask, survey.holes, hole_size / 2, taper)
    if not np.any(mask):
        raise CmilcError(f"{' times '.join(names)} leaves nothing of the observed sky. Check its frame and its taper.")
    for name, factor in sharp.items():
        warnings += mask_checks.sharpness_warnings(name, factor, mask, survey.level)
    return mask, warnings


def make_masks(
    setup: Setup, mask: Array, level: Array, hits: Array | None, binning: Binning
) -> tuple[Masks, list[str]]:
    """Return the estimators of the mask and of those made from it, and any warning of leakage."""
    analysis, further = setup.analysis, setup.further_masks
    maps = {"full": mask} | {name: make(mask, level) for name, make in further.items()}
    masters = [
        master.build_master(master.mask_harmonics(one, analysis.lmax), analysis.output_beam() * analysis.kept, binning)
        for one in maps.values()
    ]
    estimators = {}
    for name, one, response in zip(maps, masters, transfer.transfer_functions(analysis, hits, masters), strict=True):
        squared = master.mask_harmonics(maps[name] ** 2, analysis.lmax) if further else None
        estimators[name] = Estimator(one, response, None if squared is None else sht.cross_spectrum(squared, squared))
    warnings: list[str] = []
    if hits is not None and analysis.field == "B":
        warnings += mask_checks.leakage_warnings(transfer.leakage(analysis, hits, masters[0]), binning)
    return Masks(estimators, master.sky_fraction(mask), masks.preview(mask)), warnings
