"""The footprint, the mask, and the estimators under it."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from cmilc_hpc.checks import masks as mask_checks
from cmilc_hpc.checks.sources import Sources
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.inputs import ScreenedMaps
from cmilc_hpc.pipeline.robust import robust_masks
from cmilc_hpc.pipeline.setup import Setup
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.spectra import footprints, masks, master, transfer
from cmilc_hpc.spectra.allowances import FAINT_SOURCES
from cmilc_hpc.spectra.bandpowers import Estimator, Masks
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.sphere import healpix, sht
from cmilc_hpc.sphere.healpix import Healpix


def make_footprint(setup: Setup, hit_maps: Iterable[Array], patches: Iterable[Origin] = ()) -> Footprint:
    """Return the sky that all the hit maps and the maps' `patches` cover."""
    return footprints.common_footprint(hit_maps, patches, setup.analysis.frame, setup.mask_nside)


def _evened(name: str, mask: Array, warnings: list[str]) -> Array:
    """Return a mask without any scatter from pixel to pixel, which the errors would take for a loss of sky."""
    if (scatter := masks.roughness(mask)) <= masks.LARGEST_ROUGHNESS:
        return mask
    warnings.append(
        f"{name} scatters by {scatter:.0%} between nearby pixels, which would couple distant multipoles and inflate "
        f"sigma_r. As a mask it is smoothed over {masks.ROUGH_FWHM_DEG:g}°, within its zeros."
    )
    return masks.evened(mask)


def choose_mask(
    setup: Setup, screened: ScreenedMaps, hits: Array | None, given: Iterable[UserMask], hole_size: float
) -> tuple[Array, list[str]]:
    """Return the product of the user's masks and the default, if that is wanted, and any warning.

    It is zero outside the footprint and on filled pixels.
    """
    analysis, mask, sharp = setup.analysis, None, {}
    names: list[str] = []
    warnings: list[str] = []
    pixels = Healpix(masks.nside_for(setup.mask_nside, analysis.lmax))
    for user_mask in given:
        factor = _evened(user_mask.origin.path, user_mask.at(analysis.frame, pixels.nside), warnings)
        warnings += mask_checks.inversion_warnings(user_mask.origin.path, factor, screened.level, hits)
        if not user_mask.apodise_deg and mask_checks.is_sharp(factor):
            sharp[user_mask.origin.path] = healpix.resample(factor, Healpix.of(screened.level))
        names, mask = [*names, user_mask.origin.path], factor if mask is None else mask * factor
    if mask is None or setup.fsky:
        factor = masks.default_mask(screened.level, hits, pixels.nside, setup.fsky or masks.DEFAULT_SKY_FRACTION)
        factor = factor if hits is None else _evened("the hit map", factor, warnings)
        names, mask = [*names, "the default mask"], factor if mask is None else mask * factor
    if hits is not None and setup.fsky and setup.fsky > (observed := np.mean(hits > 0)):
        warnings.append(f"mask.fsky is a share of the whole sky. The footprint has {observed:.1%}, and is kept whole.")
    if hits is not None:
        mask = mask * healpix.resample((hits > 0).astype(np.float32), pixels)
    if len(screened.holes):
        taper = max(2 * hole_size, math.radians(2 * analysis.fwhm_arcmin / 60))
        mask = masks.without_holes(mask, screened.holes, hole_size / 2, taper)
    if not np.any(mask):
        raise CmilcError(f"{' times '.join(names)} leaves nothing of the observed sky. Check its frame and its taper.")
    for name, factor in sharp.items():
        warnings += mask_checks.sharpness_warnings(name, factor, mask, screened.level)
    return mask, warnings


def make_masks(
    setup: Setup, mask: Array, level: Array, hits: Array | None, sources: Sources | None = None
) -> tuple[Masks, list[str]]:
    """Return the estimators of the mask and of those made from it, and any warning of leakage."""
    analysis, further = setup.analysis, setup.further_masks
    maps = {"full": mask} | {name: make(mask, level) for name, make in further.items()}
    beam = analysis.output_beam() * analysis.kept
    masters = {
        name: master.build_master(master.mask_harmonics(values, analysis.lmax), beam, setup.binning)
        for name, values in maps.items()
    }
    matrices = list(dict.fromkeys(channel.matrix for channel in setup.channels.values()))
    estimators, losses = {}, transfer.Losses(hits, sources.points if sources else None, matrices)
    responses = transfer.transfer_functions(analysis, losses, list(masters.values()))
    for name, response in zip(maps, responses, strict=True):
        squared = master.mask_harmonics(maps[name] ** 2, analysis.lmax) if further else None
        squared_spectrum = None if squared is None else sht.cross_spectrum(squared, squared)
        estimators[name] = Estimator(masters[name], response, squared_spectrum)
    warnings: list[str] = []
    if (hits is not None or setup.matrices) and analysis.field == "B":
        warnings += mask_checks.leakage_warnings(transfer.leakage(analysis, losses, masters["full"]), setup.binning)
    robust, varied = robust_masks(setup, mask, level, losses) if setup.robust else (None, {})
    allowances = {FAINT_SOURCES: sources.faint} if sources else {}
    return Masks(estimators, master.sky_fraction(mask), masks.preview(mask), {}, robust, allowances, varied), warnings


def with_pairs(setups: Mapping[str, Setup], by_field: Mapping[str, Masks]) -> dict[str, Masks]:
    """Give the main field's masks the estimator of each pair of fields. Each is a scalar map, under its own mask."""
    main_field, pairs = next(iter(setups)), {}
    for pair in itertools.combinations(sorted(setups, key="TEB".index), 2):
        first, second = (by_field[field].estimators["full"] for field in pair)
        beams = [setups[field].analysis.output_beam() * setups[field].analysis.kept for field in pair]
        coupled = master.build_master(
            first.master.mask_alm, np.sqrt(beams[0] * beams[1]), setups[main_field].binning, second.master.mask_alm
        )
        pairs["".join(pair)] = Estimator(coupled, np.sqrt(np.abs(first.transfer * second.transfer)))
    return {**by_field, main_field: replace(by_field[main_field], pairs=pairs)}


def patch_warnings(setup: Setup, hits: Array | None) -> list[str]:
    """Warn of a footprint that is too small for the needlet scales, or whose rim spoils a simulation."""
    if hits is None:
        return []
    counts = [len(keys) for keys in setup.scale_channels]
    of_rim = [fault.text for fault in mask_checks.rim_faults(hits)] if setup.is_simulated else []
    return [*mask_checks.patch_warnings(hits, setup.analysis.needlets, counts, setup.binning.lmin), *of_rim]
