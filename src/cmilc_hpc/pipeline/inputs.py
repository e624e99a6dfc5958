"""From each channel's maps to its field at the output beam, and the checks of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cmilc_hpc.checks.covariances import CHECKED_LMAX
from cmilc_hpc.checks.maps import (
    OVERRIDE,
    Samples,
    filled_pixels,
    find_faults,
    find_warnings,
)
from cmilc_hpc.checks.observing import observe, observe_on_grid
from cmilc_hpc.checks.sky import Inspection, SkyChecks
from cmilc_hpc.checks.sources import source_faults
from cmilc_hpc.checks.splits import split_correlations, split_faults
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.inputs import ChannelSample, Observed, Origin
from cmilc_hpc.sky.splits import DIFFERENCES, SPLITS, combine, split_basis
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import observation, sht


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
