"""The `mask` rule: the spectra's mask and its MASTER matrices, once for all methods and realisations."""

import math

import numpy as np

from cmilc_hpc.common.errors import CmilcError
from cmilc_hpc.common.types import Array
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.draws import gaussian_alm
from cmilc_hpc.spectra import masks, master
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import healpix, observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.footprint import read_footprint
from cmilc_hpc.workflow.steps.inputs import read_weight
from cmilc_hpc.workflow.steps.screen import mask_warnings

TRANSFER_SKIES = 16
LARGEST_LEAKAGE = 0.03
LARGEST_ILC_SHARE = 0.15
PREVIEW_NSIDE = 128


def mask_names(dataset: Dataset) -> tuple[str, ...]:
    """Return the dataset's masks. The `data` likelihood is repeated on the cleaner half of the first."""
    return ("full", "cleaner") if "data" in dataset.likelihoods else ("full",)


def _cut_response(dataset: Dataset, hits: Array, estimators: list[Master], source: str, spectrum: Array) -> Array:
    """Return what the footprint's cut makes of a sky of `source` modes: bandpowers as (cut or whole, mask, bin)."""
    analysis, nside = dataset.analysis, dataset.nside
    field, lmax = analysis.field, analysis.lmax
    iterations = observation.iterations_for(lmax, nside, analysis.iterations)
    power = np.zeros((2, len(estimators), len(dataset.binning.centres)))
    for sky in range(TRANSFER_SKIES):
        whole = gaussian_alm(spectrum * analysis.output_beam() ** 2, "transfer", sky).astype(np.complex64)
        maps = Healpix(nside).synthesise(np.array([whole * (row == source) for row in observation.rows_of(field)]))
        cut = observation.harmonics(maps, field, lmax, iterations=iterations, inside=hits > 0)
        for index, alm in enumerate((observation.pick(cut, field), whole)):
            power[index] += [estimator.bandpowers(alm) for estimator in estimators]
    return power / TRANSFER_SKIES


def _transfer(dataset: Dataset, hits: Array | None, estimators: list[Master]) -> Array:
    """Return the share of the lensed CMB's and the tensors' bandpowers that survives the cut, as (mask, 2, bin).

    Each simulated sky is compared with itself uncut, so cosmic variance cancels.
    """
    if hits is None:
        return np.ones((len(estimators), 2, len(dataset.binning.centres)))
    field = dataset.analysis.field
    lensed, tensor = theory(2 * field, dataset.analysis.lmax)
    shares = [np.divide(*_cut_response(dataset, hits, estimators, field, one)) for one in (lensed, tensor + 1e-20)]
    return np.stack(shares, axis=1)


def _leakage_warnings(dataset: Dataset, hits: Array | None, estimator: Master) -> list[str]:
    """Warn of the large scales on which the footprint and the mask cannot tell E from B."""
    if hits is None or dataset.analysis.field != "B":
        return []
    lmax, centres = dataset.analysis.lmax, dataset.binning.centres
    leaked = _cut_response(dataset, hits, [estimator], "E", theory("EE", lmax)[0])[0, 0]
    shares = np.abs(leaked) / (estimator.windows @ theory("BB", lmax)[0]) * (centres < 200)
    if shares.max() < LARGEST_LEAKAGE:
        return []
    end = centres[shares >= LARGEST_LEAKAGE].max() + (dataset.binning.delta_ell + 1) / 2
    return [
        f"dataset {dataset.name}: on this footprint, E modes leak into the bins below l = {end:.0f}, by up to "
        f"{shares.max():.0%} of the lensing power. Raise spectra.lmin, or apodise the mask more widely."
    ]


def _patch_warnings(dataset: Dataset, hits: Array | None) -> list[str]:
    """Warn where a footprint holds so few modes that the weights cancel much of the CMB."""
    if hits is None:
        return []
    needlets, f_sky = dataset.analysis.needlets, master.sky_fraction(np.sqrt(hits))
    shares = [(len(keys) - 1) / (needlets.modes(scale) * f_sky) for scale, keys in enumerate(dataset.scale_channels)]
    ends = [needlets.limit(scale) for scale, share in enumerate(shares) if share > LARGEST_ILC_SHARE]
    if max(ends, default=0) <= dataset.binning.lmin:
        return []
    return [
        f"dataset {dataset.name}: below l = {max(ends)}, the footprint has so few modes for its channels that the "
        f"weights cancel over {LARGEST_ILC_SHARE:.0%} of the CMB and the noise. Raise spectra.lmin."
    ]


def run(step: Step) -> None:
    """Make the mask, zero outside the footprint and on filled pixels, and what the spectra need of it."""
    dataset, analysis = step.dataset, step.dataset.analysis
    lmax, hits = analysis.lmax, read_footprint(step)
    # The mask's harmonics are needed to 2 · lmax, which its own pixels may be too coarse to integrate.
    nside = dataset.nside * math.ceil((2 * lmax + 1) / (3 * dataset.nside))
    with step.read("foregrounds" if dataset.sky else "screen") as survey:
        level, holes, warnings = survey["level"], survey["holes"], survey.details["warnings"]
    if dataset.mask is None:
        mask = masks.default_mask(level, hits, nside)
    else:
        mask = read_weight(dataset.mask, analysis.frame, nside)
        warnings += mask_warnings(dataset, mask, level, hits)
    if hits is not None:
        mask = mask * healpix.resample((hits > 0).astype(np.float32), Healpix(nside))
    if len(holes):
        pixel = Healpix(min(one.file.nside for inputs in dataset.maps.values() for one in inputs.values())).resolution
        mask = masks.without_holes(mask, holes, pixel / 2, max(2 * pixel, math.radians(analysis.fwhm_arcmin / 30)))
    if not np.any(mask):
        name = dataset.mask.file.path if dataset.mask else "the default mask"
        raise CmilcError(f"dataset {dataset.name}: {name} leaves nothing of the observed sky. Check its frame.")
    maps = [mask if name == "full" else masks.cleaner_half(mask, level) for name in mask_names(dataset)]
    estimators = [
        master.build_master(master.mask_harmonics(one, lmax), analysis.output_beam(), dataset.binning) for one in maps
    ]
    transfers = _transfer(dataset, hits, estimators)
    warnings += _leakage_warnings(dataset, hits, estimators[0]) + _patch_warnings(dataset, hits)
    with step.write() as record:
        preview = Healpix(min(nside, PREVIEW_NSIDE))
        record["preview"] = mask[Healpix(nside).pixels_at(preview.directions(np.arange(preview.size)))]
        record.details |= {"warnings": warnings, "f_sky": master.sky_fraction(mask)}
        for name, one, estimator, transfer in zip(mask_names(dataset), maps, estimators, transfers, strict=True):
            record[f"{name}/alm"] = estimator.mask_alm
            record[f"{name}/decoupling"] = estimator.decoupling
            record[f"{name}/windows"] = estimator.windows
            record[f"{name}/transfer"] = transfer
            if "data" in dataset.likelihoods:
                squared = master.mask_harmonics(one**2, lmax)
                record[f"{name}/squared_spectrum"] = sht.cross_spectrum(squared, squared)
