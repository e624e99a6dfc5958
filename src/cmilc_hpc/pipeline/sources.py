"""A sky's point sources: finding them, and taking them off every map of every channel alike."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cmilc_hpc.checks.matched_filter import is_deep
from cmilc_hpc.checks.sky import SkyChecks
from cmilc_hpc.checks.sources import Sources, SourceSearch, partly_filled
from cmilc_hpc.checks.words import Fault
from cmilc_hpc.common import Array, Test
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.inputs import ChannelSample
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.points import Points

TOO_MANY = Fault(
    "sources left in the maps",
    "there are too many point sources to take off, or some are too wide. What is left can fake r. Subtract or inpaint "
    "those at the top of sources.csv in Q and U, in every channel alike.",
)


def _fitted_beam(setup: Setup, checks: SkyChecks) -> Array:
    """Return the widest beam on the multipoles that every channel holds whole. It is zero if there is no search."""
    if setup.analysis.field != "B" or not checks.covariances or not checks.interior.any():
        return np.zeros(0)
    needlets, ell = setup.analysis.needlets, np.arange(checks.beams.shape[1])
    lacking = (scale for scale, keys in enumerate(setup.scale_channels) if len(keys) < len(setup.channels))
    lmax = min(checks.limits.min(), *(needlets.peaks[max(scale - 1, 0)] for scale in lacking), needlets.lmax)
    lmin = max(channel.least_multipole(needlets.lmax, "B") for channel in setup.channels.values())
    return (np.abs(checks.beams).min(axis=0) * (ell >= max(lmin, needlets.lmin, 2)))[: lmax + 1]


def source_test(setup: Setup, checks: SkyChecks, sources: Sources | None) -> Test:
    """Return what the result is to say of the search."""
    if not _fitted_beam(setup, checks).any():
        return Test("point sources", "the channels have too few modes in common", None)
    return Test("point sources", f"{len(sources.table)} taken off" if sources else "none found", passed=True)


def find_sources(setup: Setup, checks: SkyChecks, channels: Sequence[ChannelSample]) -> Sources | None:
    """Return the sources of a dataset's B modes, if any is clear."""
    if not (beam := _fitted_beam(setup, checks)).any():
        return None
    draws = [channel.low_ell_noise for channel in channels if channel.low_ell_noise is not None]
    noise, searched = checks.without_beam(np.array(draws)) if len(draws) == len(channels) else None, checks.interior
    if checks.hits is not None and not (searched := searched & is_deep(checks.hits, noise, Healpix.of(searched))).any():
        return None
    search = SourceSearch(checks.alm, setup.bands, beam, checks.sky, searched, checks.level)
    points = search.find(checks.covariances, partly_filled(channels))
    return None if points is None else search.measure(points, noise)


def source_part(setup: Setup, points: Points, b_modes: Array, lmax: int | None = None) -> Array:
    """Return the E and B, (2, coefficient), of the `points` in one map. Both are at the output beam."""
    analysis = setup.analysis
    beam = (analysis.output_beam() * analysis.kept)[: None if lmax is None else lmax + 1]
    return points.part_of(b_modes, beam).astype(analysis.complex)


def source_parts(setup: Setup, points: Points, b_modes: Callable[[str], Array]) -> Iterator[tuple[str, Array]]:
    """Yield what to take off each form in which a channel holds its components. `b_modes` gives one of those."""
    for name in setup.components:
        part = source_part(setup, points, b_modes(name))
        for prefix, form in setup.held.items():
            yield prefix + name, form.analysis.held(sht.resize(part, form.analysis.lmax))


def take_off(setup: Setup, sources: Sources | None, channels: dict[str, Components]) -> None:
    """Take any sources off the channels, in place."""
    if sources is None:
        return
    for key, channel in channels.items():
        parts = source_parts(setup, sources.points, lambda name: setup.analysis.own(channels[key][name]))  # noqa: B023
        channels[key] = channel | {name: channel[name] - part for name, part in parts}
