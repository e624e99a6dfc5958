"""The channels of a simulated sky."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.maps import (
    find_unlikely_foregrounds,
)
from cmilc_hpc.checks.observing import observe
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.cleaning import needlet_maps
from cmilc_hpc.pipeline.inputs import Survey
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import sht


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
