"""The stages from frequency maps to r, on arrays. The rules, the ensembles, tuning and `separate` all call these.

observe → prepare_channel → screen ─┐
observe_galaxy → Simulation ────────┴→ needlet_maps → solve → recombine → measure → subtract → fit
                               make_footprint, make_masks ────────────────────┘          │
                               trace, observe_template ──────────────────────────────────┘
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cmilc_hpc.checks import masks as mask_checks
from cmilc_hpc.checks import screening
from cmilc_hpc.checks.covariances import CHECKED_LMAX
from cmilc_hpc.checks.maps import (
    OVERRIDE,
    Samples,
    filled_pixels,
    find_faults,
    find_unlikely_foregrounds,
    find_warnings,
)
from cmilc_hpc.checks.observing import observe, observe_on_grid
from cmilc_hpc.checks.sky import Inspection, SkyChecks
from cmilc_hpc.checks.sources import source_faults
from cmilc_hpc.checks.splits import split_correlations, split_faults
from cmilc_hpc.common import Array, CmilcError, Communicator
from cmilc_hpc.ilc.cleaning import add_scales, clean_scale
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.ilc.scale import Cleaned, Reader, Scale
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import FitSettings, Likelihood, MaskedTheory
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.bands import Band
from cmilc_hpc.sky.channels import Channel
from cmilc_hpc.sky.cmb import theory
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import ChannelSample, Observed, Origin
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.sky.splits import DIFFERENCES, SPLITS, combine, split_basis
from cmilc_hpc.spectra import footprints, masks, master, transfer
from cmilc_hpc.spectra.bandpowers import Estimator, Masks, Spectra
from cmilc_hpc.spectra.footprints import Footprint
from cmilc_hpc.spectra.masks import UserMask
from cmilc_hpc.spectra.master import Binning
from cmilc_hpc.spectra.splits import SplitEstimator
from cmilc_hpc.spectra.tracers import Tracers, find_tracers, traced_lmax
from cmilc_hpc.sphere import healpix, observation, sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.pixelisation import Pixelisation

Components = dict[str, Array]
"""One array for each component, such as `total`, `foregrounds` and `noise`."""


@dataclass(frozen=True)
class Setup:
    """What is known of a dataset before any map is read.

    `channels` is in order of frequency, and `scale_channels` has the keys of those in each scale. `pixels` are those
    of the cleaned maps. `components` starts with `total`. Splits are held as their mean and their differences.
    """

    analysis: Analysis
    pixels: Pixelisation
    channels: dict[str, Channel]
    scale_channels: tuple[tuple[str, ...], ...]
    methods: dict[str, Method]
    components: tuple[str, ...]
    check_levels: bool
    split_weights: tuple[float, ...] = field(default=(), kw_only=True)

    @property
    def unequal_weights(self) -> bool:
        """Say whether the splits differ in weight."""
        return len(set(self.split_weights)) > 1

    def is_off_grid(self, origin: Origin) -> bool:
        """Say whether a map's pixels do not share their edges with those of the cleaned maps."""
        nested = isinstance(origin.pixels, Healpix) and isinstance(self.pixels, Healpix)
        return origin.frame not in (None, self.analysis.frame) or not (nested or origin.pixels == self.pixels)

    @property
    def mask_nside(self) -> int:
        """Return the resolution of the hit maps."""
        return self.pixels.mask_nside(self.analysis.lmax)

    @property
    def bands(self) -> list[Band]:
        """Return the channels' bands."""
        return [channel.band for channel in self.channels.values()]

    @property
    def likelihoods(self) -> tuple[str, ...]:
        """Return the likelihoods that the field and the components allow."""
        possible = (name for name, one in LIKELIHOODS.items() if set(one.needs) <= set(self.components))
        return tuple(possible) if self.analysis.field == "B" else ()

    @property
    def is_traced(self) -> bool:
        """Say whether the foregrounds' tracers are found, as they are wherever r is measured from splits."""
        return self.analysis.field == "B" and "split_difference" in self.components

    @property
    def halves(self) -> tuple[str, str]:
        """Return the components that are the splits' mean and their first difference."""
        return "split_mean" if "split_mean" in self.components else "total", "split_difference"

    @property
    def further_masks(self) -> dict[str, Callable[[Array, Array], Array]]:
        """Return how to make each mask that the likelihoods use besides `full`."""
        return {name: make for one in self.likelihoods for name, make in LIKELIHOODS[one].masks.items()}


def prepare_channel(
    setup: Setup, key: str, origins: Mapping[str, Origin], read: Callable[[str], Array], hits: Array | None = None
) -> tuple[Components, ChannelSample]:
    """Return the field of a channel's components at the output beam, and what `screen` needs of them."""
    analysis, channel, found, seen = setup.analysis, setup.channels[key], {}, {}
    for component, origin in origins.items():
        if origin.is_mean:
            continue
        noisy = component in ("total", *SPLITS)
        try:
            if hits is not None and setup.is_off_grid(origin):
                one = observe_on_grid(read(component), origin, analysis, hits, setup.pixels, noisy=noisy)
            else:
                one = observe(read(component), origin, analysis, hits, noisy=noisy)
        except CmilcError as error:
            raise CmilcError(f"{origin.role}: {error}") from None
        alm = sht.filtered(channel.calibrate(one.alm), analysis.beam_ratio(channel, origin.pixels, origin.limit))
        if not np.all(np.isfinite(alm)):
            raise CmilcError(f"{origin.label} overflows. Check its unit.")
        found[component] = observation.pick(alm, analysis.field)
        seen[component] = replace(
            one, alm=sht.resize(alm, min(CHECKED_LMAX, analysis.lmax)), sample=channel.calibrate(one.sample)
        )
    if SPLITS[0] not in found:
        return found, ChannelSample.of(seen)
    names, weights = SPLITS[: len(setup.split_weights)], setup.split_weights
    splits = [found.pop(name) for name in names]
    mean, *differences = (combine(row, splits) for row in split_basis(weights))
    found |= {setup.halves[0]: mean, **dict(zip(DIFFERENCES, differences, strict=False))}
    if origins["total"].is_mean:
        seen["total"] = Observed.mean([seen[name] for name in names], weights)
    correlations = split_correlations(mean, splits, differences) if setup.unequal_weights else None
    return found, replace(ChannelSample.of(seen), correlations=correlations)


@dataclass(frozen=True)
class Survey:
    """What a mask needs of the sky: a smooth map of the foregrounds' level, and the directions of filled pixels.

    Maps from files also have the `inspection` of the checks.
    """

    level: Array
    holes: Array
    warnings: Sequence[str]
    inspection: Inspection = field(default_factory=Inspection)


def screen(
    setup: Setup, origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample], hits: Array | None = None
) -> Survey:
    """Compare the channels' maps with each other and with the CMB, and stop on a gross fault."""
    analysis = setup.analysis
    lmin = max(
        analysis.needlets.lmin, *(one.least_multipole(analysis.lmax, analysis.field) for one in setup.channels.values())
    )
    samples = Samples.of(channels, origins, setup.bands, analysis, lmin)
    if faults := find_faults(samples, check_levels=setup.check_levels):
        raise CmilcError("\n".join(faults))
    level = masks.foreground_level(sht.resize(samples.low_ell_alm, min(masks.LOW_ELL_LMAX, analysis.lmax)), setup.bands)
    correlations = [one.correlations for one in channels if one.correlations is not None]
    found = split_faults(samples, setup.split_weights, correlations, has_total=not origins[0]["total"].is_mean)
    inspection = Inspection()
    if not (setup.check_levels and any(one.gross for one in found)):
        inspection = SkyChecks(samples, list(setup.channels.values()), level, hits).run()
    inspection = replace(inspection, faults=[*found, *source_faults(channels, samples), *inspection.faults])
    if setup.check_levels and any(one.gross for one in inspection.faults):
        raise CmilcError("\n".join([*(one.text for one in inspection.faults), f"If the maps are right, {OVERRIDE}"]))
    warnings = [*filled_pixels(origins, channels), *find_warnings(samples, check_levels=setup.check_levels)]
    holes = np.unique(np.concatenate([one for channel in channels for one in channel.holes.values()]), axis=0)
    return Survey(level, holes, warnings + [one.text for one in inspection.faults], inspection)


def observe_galaxy(
    setup: Setup, telescope: Telescope, model: ForegroundModel, given: Iterable[tuple[Origin, Array]] = ()
) -> tuple[dict[str, Array], Survey]:
    """Return the foregrounds as each channel sees them. `given` yields each channel's map, if the user has them."""
    analysis, labels, levels, warnings = setup.analysis, [], [], []

    def from_files() -> Iterator[Array]:
        for origin, values in given:
            seen = observe(values, origin, analysis, None, noisy=False, smooth=False)
            labels.append(origin.label)
            levels.append(screening.level(seen.sample.ravel()))
            if len(seen.holes):
                warnings.append(f"{origin.label} has {len(seen.holes)} UNSEEN or NaN pixels. They were filled in.")
            yield seen.alm

    found, low_ell_alm = {}, []
    for key, alm in zip(setup.channels, model.harmonics(analysis, setup.bands, from_files()), strict=True):
        found[key] = telescope.see(alm, setup.channels[key])
        low_ell_alm.append(sht.resize(alm, min(masks.LOW_ELL_LMAX, analysis.lmax)))
    if setup.check_levels and (faults := find_unlikely_foregrounds(levels, setup.bands, labels)):
        raise CmilcError("\n".join(faults))
    return found, Survey(masks.foreground_level(np.array(low_ell_alm), setup.bands), np.zeros((0, 3)), warnings)


def to_output_beam(setup: Setup, key: str, components: Components) -> Components:
    """Bring a simulated channel to the output beam."""
    ratio = setup.analysis.beam_ratio(setup.channels[key], setup.pixels, setup.analysis.lmax)
    found = {component: sht.filtered(alm, ratio) for component, alm in components.items()}
    if not np.all(np.isfinite(found["total"])):
        raise CmilcError(f"channel {key} overflows. Check the sky's settings and the channel's depth.")
    return found


def needlet_maps(setup: Setup, channels: Mapping[str, Components], component: str, scale: int) -> Array:
    """Return one scale of a component, as (channel, ring, longitude)."""
    alm = np.array([channels[key][component] for key in setup.scale_channels[scale]])
    return setup.analysis.needlets.coefficients(alm, scale)


class Simulation:
    """Makes the needlet maps of any realisation. The foregrounds' are made once, and kept."""

    def __init__(self, setup: Setup, telescope: Telescope, foregrounds: Mapping[str, Array]) -> None:
        self._setup, self._telescope, self._foregrounds = setup, telescope, foregrounds
        self._foreground_maps: dict[int, Array] = {}

    def realisation(self, number: int) -> dict[str, Components]:
        """Draw a realisation, and return each channel at the output beam."""
        setup, cmb = self._setup, self._telescope.cmb(number)
        return {
            key: to_output_beam(setup, key, self._telescope.components(channel, number, cmb, self._foregrounds[key]))
            for key, channel in setup.channels.items()
        }

    def maps(self, channels: Mapping[str, Components], component: str, scale: int) -> Array:
        """Return one scale of a realisation's component."""
        if component != "foregrounds":
            return needlet_maps(self._setup, channels, component, scale)
        if scale not in self._foreground_maps:
            self._foreground_maps[scale] = needlet_maps(self._setup, channels, component, scale)
        return self._foreground_maps[scale]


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


def make_scales(setup: Setup, footprint: Footprint | None, mask_preview: Array | None) -> list[Scale]:
    """Return the dataset's scales. The mask serves the methods that set `masked_weight`."""
    weights = (footprint.coverage if footprint else None, mask_preview)
    samplers = [None if values is None else partial(healpix.on_grid, values) for values in weights]
    return [
        Scale(setup.analysis.needlets, index, tuple(setup.channels[key].band for key in keys), *samplers)
        for index, keys in enumerate(setup.scale_channels)
    ]


def solve(
    setup: Setup, scale: Scale, methods: Iterable[str], read: Reader, comm: Communicator
) -> Iterator[tuple[str, Cleaned]]:
    """Find the weights of some methods in one scale, and apply them to every component."""
    constraints = {key: setup.methods[key].scales[scale.index] for key in methods}
    try:
        yield from clean_scale(scale, constraints, setup.components, read, comm)
    except CmilcError as error:
        patch = " Or the footprint is too small for this scale: raise the next peak." if scale.coverage else ""
        raise CmilcError(f"scale {scale.index}: {error}{patch}") from None


def solve_all(
    setup: Setup, scales: Sequence[Scale], methods: Iterable[str], maps: Callable[[str, int], Array]
) -> dict[str, list[Cleaned]]:
    """Solve every scale in this process, and return each method's. `maps` gives a component's maps in a scale."""
    parts: dict[str, list[Cleaned]] = {key: [] for key in methods}
    for scale in scales:
        held = {component: maps(component, scale.index) for component in setup.components}
        for key, cleaned in solve(setup, scale, parts, partial(_rings_of, held), Communicator()):
            parts[key].append(cleaned)
    return parts


def _rings_of(maps: Components, component: str, rings: slice) -> Array:
    return maps[component][:, rings]


def failure(parts: Sequence[Cleaned]) -> str:
    """Return why a method failed in some scale, or "" if it did not."""
    return next((part.error for part in parts if part.error), "")


def recombine(setup: Setup, parts: Sequence[Cleaned]) -> Components:
    """Add up a method's scales into the cleaned field of each component."""
    return {name: add_scales([part.alm[name] for part in parts], setup.analysis.lmax) for name in setup.components}


def cleaned_maps(setup: Setup, alm: Iterable[Array], hits: Array | None = None) -> Array:
    """Return a map of each cleaned field, with NaN outside the footprint."""
    maps = np.concatenate([setup.pixels.synthesise(one[None]) for one in alm])
    if hits is not None:
        maps[:, ~observation.inside_footprint(hits, setup.pixels)] = np.nan
    return maps


class Spectrometer:
    """Measures the spectra of any method and realisation of a dataset. It keeps the masked probes, which they share."""

    def __init__(self, setup: Setup, estimators: Mapping[str, Estimator]) -> None:
        self._setup, self._estimators, self._splits = setup, estimators, {}
        if "split_difference" in setup.components:
            beam, tensor = setup.analysis.output_beam(), theory("BB", setup.analysis.lmax)[1]
            self._splits = {name: SplitEstimator(one.master, beam, tensor) for name, one in estimators.items()}

    def measure(self, parts: Sequence[Cleaned]) -> Spectra:
        """Return the alm and the bandpowers of every component, from a method's scales."""
        if error := failure(parts):
            return Spectra(error=error)
        setup, alm = self._setup, recombine(self._setup, parts)
        arrays = {f"bandpowers/{name}": self._estimators["full"].bandpowers(one) for name, one in alm.items()}
        arrays["mean_weights"] = np.zeros((len(parts), len(setup.channels)))
        for row, part, keys in zip(arrays["mean_weights"], parts, setup.scale_channels, strict=True):
            row[[key in keys for key in setup.channels]] = part.mean_weights
        differences = [name for name in DIFFERENCES if name in alm]
        if len(differences) > 1:
            arrays["splits/differences"] = np.array([len(differences)])
        for mask, splits in self._splits.items():
            powers = [
                arrays[f"bandpowers/{name}"] if mask == "full" else self._estimators[mask].bandpowers(alm[name])
                for name in (setup.halves[0], *differences)
            ]
            arrays[f"splits/{mask}/mean"], arrays[f"splits/{mask}/difference"] = powers[0], np.mean(powers[1:], axis=0)
            responses = [part.responses for part in parts if part.responses is not None]
            arrays[f"splits/{mask}/ilc_share"] = splits.ilc_bias(responses)
            arrays[f"splits/{mask}/unevenness"] = splits.noise_inhomogeneity(alm["split_difference"])
        arrays |= {f"alm/{name}": values for name, values in alm.items()}
        return Spectra(arrays, tuple(part.reason for part in parts))


def trace(setup: Setup, masks: Masks, binning: Binning, alm: Callable[[str, str, int], Array]) -> Tracers:
    """Return the foregrounds' tracers. `alm` gives a channel's component at the output beam, up to a band limit."""
    lmax = traced_lmax(binning)
    scales = [setup.scale_channels[scale] for scale in setup.analysis.needlets.reaching(lmax)]
    keys = [key for key in setup.channels if all(key in held for held in scales)]
    halves = np.array([[alm(key, half, lmax) for key in keys] for half in setup.halves])
    return find_tracers(halves, masks.estimators["full"].master, binning.lmin)


def masked_theory(setup: Setup, made: Masks, binning: Binning, fit_lmax: int) -> dict[str, MaskedTheory]:
    """Return the theory as each mask sees it."""
    return {
        name: MaskedTheory(setup.analysis, binning, fit_lmax, estimator, made.f_sky)
        for name, estimator in made.estimators.items()
    }


def make_likelihoods(setup: Setup, theory: Mapping[str, MaskedTheory], settings: FitSettings) -> dict[str, Likelihood]:
    """Return the likelihoods that the dataset allows, ready to fit any realisation."""
    return {name: LIKELIHOODS[name](theory, settings) for name in setup.likelihoods}
