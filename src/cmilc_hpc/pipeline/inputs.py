"""From each channel's maps to its field at the output beam, and the checks of them."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cmilc_hpc.checks.covariances import CHECKED_LMAX
from cmilc_hpc.checks.maps import OVERRIDE, Samples, filled_pixels, find_faults, find_warnings
from cmilc_hpc.checks.observing import observe, observe_on_grid
from cmilc_hpc.checks.sky import Inspection, SkyChecks
from cmilc_hpc.checks.sources import Sources
from cmilc_hpc.checks.splits import split_correlations, split_faults, weight_advice
from cmilc_hpc.checks.words import Fault, Words
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.setup import POLARISATION, Components, Setup
from cmilc_hpc.pipeline.sources import TOO_MANY, find_sources, source_part, source_test
from cmilc_hpc.pipeline.temperature import Temperatures, check_temperature
from cmilc_hpc.sky.inputs import FIELDS, ChannelSample, Observed, Origin
from cmilc_hpc.sky.splits import SPLITS, combine, mean_and_differences
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import observation, sht

# The label of a realisation whose missing pixels were filled in, which is no fault.
FILLED = "pixels were filled"


class Prepared(NamedTuple):
    """A map's field at the output beam, and what the checks are to see of it."""

    alm: Array
    seen: Observed


class ChannelInputs(NamedTuple):
    """A channel's input maps: what is known of each component, and how to `read` its values in uK_CMB."""

    origins: Mapping[str, Origin]
    read: Callable[[str], Array]


Transforms = dict[tuple[str, str], Observed]
"""What one sky's transforms gave for one of E and B, by channel and component, until the other takes it."""


def shared_transforms(fields: Collection[str]) -> Transforms | None:
    """Return a new place for what E and B have in common, if both are cleaned."""
    return {} if {"E", "B"} <= set(fields) else None


def observe_map(setup: Setup, component: str, origin: Origin, values: Array, hits: Array | None) -> Observed:
    """Take one map through the footprint to harmonics. `values` is overwritten.

    Every map of a channel that comes from a file or an array passes here, as Q and U or as T, before any transform.
    """
    noisy = component in ("total", *SPLITS)
    try:
        if hits is not None and setup.is_off_grid(origin):
            return observe_on_grid(values, origin, setup.analysis, hits, setup.pixels, noisy=noisy)
        return observe(values, origin, setup.analysis, hits, noisy=noisy)
    except CmilcError as error:
        raise CmilcError(f"{origin.role}: {error}") from None


def _require_both(setup: Setup, key: str, ratios: Sequence[Array]) -> None:
    """Stop if a channel lacks E or B in a scale that it is in. Its Q and U would not hold the CMB of the others."""
    needlets = setup.analysis.needlets
    for scale in (scale for scale, keys in enumerate(setup.scale_channels) if key in keys):
        if lost := [row for row, ratio in zip("EB", ratios, strict=True) if not needlets.is_resolved(scale, ratio)]:
            raise CmilcError(
                f"channel {setup.channels[key].name}: its beam or filter leaves no {lost[0]} in the scale at l = "
                f"{needlets.peaks[scale]}, but a method acts on Q and U. Raise spectra.lmin, leave the channel out, or "
                "remove that method."
            )


def prepare_map(
    setup: Setup,
    key: str,
    component: str,
    inputs: ChannelInputs,
    hits: Array | None,
    transforms: Transforms | None = None,
) -> Prepared:
    """Bring one map of a channel to the output beam. It is not read if the `transforms` have it.

    Under a footprint they are of no use, as B is then found in another way than E.
    """
    analysis, channel, origin = setup.analysis, setup.channels[key], inputs.origins[component]
    shared = transforms if transforms is not None and analysis.field != "T" and hits is None else {}
    if (observed := shared.pop((key, component), None)) is None:
        observed = shared[key, component] = observe_map(setup, component, origin, inputs.read(component), hits)
    # E and B may differ in their beams and filters.
    rows = observation.rows_of(analysis.field)
    ratios = [replace(analysis, field=row).beam_ratio(channel, origin.pixels, origin.limit) for row in rows]
    if analysis.both:
        _require_both(setup, key, ratios)
    alm = np.array(list(map(sht.filtered, channel.calibrate(observed.alm), ratios)))
    if not np.all(np.isfinite(alm)):
        raise CmilcError(f"{origin.label} overflows. Check its unit.")
    checked_alm = sht.resize(alm, min(CHECKED_LMAX, analysis.lmax))
    seen = replace(observed, alm=checked_alm, sample=channel.calibrate(observed.sample))
    return Prepared(analysis.held(alm).copy(), seen)


def _components(setup: Setup, inputs: Mapping[str, Array]) -> Components:
    """Return the components that are cleaned, with any splits as their mean and their differences."""
    components = {name: alm for name, alm in inputs.items() if name in setup.components}
    if setup.split_weights:
        mean, differences = mean_and_differences(inputs, setup.split_weights)
        components = {setup.halves[0]: mean, **components, **differences}
    return components


def prepare_channel(
    setup: Setup,
    key: str,
    inputs: ChannelInputs,
    hits: Array | None = None,
    ready: Mapping[str, Prepared] | None = None,
    transforms: Transforms | None = None,
) -> tuple[Components, ChannelSample]:
    """Return the field of a channel's components at the output beam, and what `screen` needs of them.

    Those that are `ready` are not read.
    """
    maps = dict(ready or {})
    for name, origin in inputs.origins.items():
        if origin.parts:
            parts, weights = [maps[part] for part, _ in origin.parts], [weight for _, weight in origin.parts]
            alm, seen = zip(*parts, strict=True)
            maps[name] = Prepared(combine(weights, alm), Observed.sum(seen, weights))
        elif name not in maps:
            maps[name] = prepare_map(setup, key, name, inputs, hits, transforms)
    components = _components(setup, {name: prepared.alm for name, prepared in maps.items()})
    sample = ChannelSample.of({name: prepared.seen for name, prepared in maps.items()})
    if setup.unequal_weights and key not in setup.missing_splits:
        field_of, splits = setup.analysis.own, [maps[name].alm for name in SPLITS if name in maps]
        mean, *differences = (field_of(components[name]) for name in setup.split_components)
        sample = replace(sample, correlations=split_correlations(mean, list(map(field_of, splits)), differences, hits))
    both = _components(setup, {name: prepared.seen.alm for name, prepared in maps.items()})
    if low_ell := setup.held.get(POLARISATION):
        components |= {POLARISATION + name: sht.resize(alm, low_ell.analysis.lmax) for name, alm in both.items()}
    return components, replace(sample, low_ell_noise=both.get("split_difference"))


def prepare_channels(
    setup: Setup,
    inputs: Mapping[str, ChannelInputs],
    hits: Array | None = None,
    ready: Mapping[str, Mapping[str, Prepared]] | None = None,
    transforms: Transforms | None = None,
) -> tuple[dict[str, Components], list[ChannelSample]]:
    """Return what `prepare_channel` gives for every channel."""
    channels, samples = {}, []
    for key in setup.channels:
        channels[key], sample = prepare_channel(setup, key, inputs[key], hits, (ready or {}).get(key), transforms)
        samples.append(sample)
    return channels, samples


@dataclass(frozen=True)
class ScreenedMaps:
    """What a mask needs of the sky: a smooth map of the foregrounds' level, and the directions of filled pixels.

    Maps from files also have the `inspection` of the checks, and may have `sources`.
    """

    level: Array
    holes: Array
    warnings: Sequence[str]
    inspection: Inspection = field(default_factory=Inspection)
    sources: Sources | None = None


def _first_checks(
    setup: Setup, origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample]
) -> tuple[Samples, list[Fault]]:
    """Stop on what the maps' samples plainly show, and return those and the lesser faults."""
    analysis = setup.analysis
    rows = observation.rows_of(analysis.field)
    starts = (channel.least_multipole(analysis.lmax, row) for channel in setup.channels.values() for row in rows)
    compared = [{name: inputs[name] for name in inputs if name in (*FIELDS, *SPLITS)} for inputs in origins]
    samples = Samples.of(channels, compared, setup.bands, analysis, max(analysis.needlets.lmin, *starts))
    if faults := find_faults(samples, check_levels=setup.check_levels):
        raise CmilcError("\n".join(faults))
    correlations = [channel.correlations for channel in channels if channel.correlations is not None]
    has_total = set(SPLITS).isdisjoint(dict(origins[0]["total"].parts))
    of_splits = split_faults(samples, setup.split_weights, correlations, has_total=has_total)
    _stop_if_gross(setup, of_splits)
    return samples, [*of_splits, *_misordered_parts(origins, channels, samples)]


def _misordered_parts(
    origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample], samples: Samples
) -> Iterator[Fault]:
    for inputs, channel in zip(origins, channels, strict=True):
        for name, ordering in channel.orderings.items():
            if ordering and name not in samples.values:
                yield Fault(
                    "wrong ordering",
                    f"{inputs[name].label} is smooth only in {ordering} ordering. Correct its header's ORDERING.",
                    gross=True,
                )


def _stop_if_gross(setup: Setup, faults: Sequence[Fault]) -> None:
    if setup.check_levels and any(fault.gross for fault in faults):
        raise CmilcError("\n".join([*(fault.text for fault in faults), f"If the maps are right, {OVERRIDE}"]))


def screen_quickly(
    setup: Setup, origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample]
) -> tuple[str, ...]:
    """Make the checks that cost little, as in each realisation of a suite. Return the labels of slight faults."""
    samples, faults = _first_checks(setup, origins, channels)
    _stop_if_gross(setup, faults := [*faults, *Words(samples, list(setup.channels.values())).of_orderings()])
    filled = [FILLED] if any(filled_pixels(origins, channels)) else []
    return tuple(dict.fromkeys([*(fault.label for fault in faults), *filled]))


def foreground_level(setup: Setup, low_ell_alm: Sequence[Array]) -> Array:
    """Return the smooth map of the foregrounds' brightness, from each channel's fields at one beam."""
    lmax = min(masks.LOW_ELL_LMAX, setup.analysis.lmax)
    return masks.foreground_level(np.array([sht.resize(alm, lmax) for alm in low_ell_alm]), setup.bands)


def _sky_checks(setup: Setup, samples: Samples, hits: Array | None) -> SkyChecks:
    return SkyChecks(samples, list(setup.channels.values()), foreground_level(setup, list(samples.low_ell_alm)), hits)


def screen(
    setup: Setup,
    origins: Sequence[Mapping[str, Origin]],
    channels: Sequence[ChannelSample],
    hits: Array | None = None,
    temperatures: Temperatures = lambda key: None,
) -> ScreenedMaps:
    """Compare the channels' maps with each other and with the CMB, and stop on a gross fault."""
    samples, faults = _first_checks(setup, origins, channels)
    checks = _sky_checks(setup, samples, hits)
    sources = find_sources(setup, checks, channels)
    searched, warnings = source_test(setup, checks, sources), list(filled_pixels(origins, channels))
    if sources:  # They would pass for other faults.
        lmax = sht.lmax_of(samples.low_ell_alm)
        parts = np.array([source_part(setup, sources.points, alm[1], lmax) for alm in samples.low_ell_alm])
        checks = _sky_checks(setup, replace(samples, low_ell_alm=samples.low_ell_alm - parts), hits)
    inspection, left = checks.run(), [TOO_MANY] if sources and sources.are_too_many else []
    inspection = replace(inspection, faults=[*faults, *inspection.faults, *left])
    _stop_if_gross(setup, inspection.faults)
    if setup.analysis.field == "B":
        test, leaks = check_temperature(setup, checks, temperatures, hits)
        inspection = replace(inspection, faults=[*inspection.faults, *leaks], tests=[searched, test])
    warnings += find_warnings(samples, check_levels=setup.check_levels)
    warnings += weight_advice(samples, setup.split_weights)
    holes = np.unique(np.concatenate([holes for channel in channels for holes in channel.holes.values()]), axis=0)
    warnings += [fault.text for fault in inspection.faults]
    if sources:  # This comes last, as a fault of the maps can pass for sources.
        warnings.append(f"{len(sources.table)} point sources were found, and taken off every map. See sources.csv.")
    return ScreenedMaps(checks.level, holes, warnings, inspection, sources)


def sources_of(
    setup: Setup, origins: Sequence[Mapping[str, Origin]], channels: Sequence[ChannelSample], hits: Array | None
) -> Sources | None:
    """Return the sources alone, as in each realisation of a suite that has some."""
    return find_sources(setup, _sky_checks(setup, _first_checks(setup, origins, channels)[0], hits), channels)
