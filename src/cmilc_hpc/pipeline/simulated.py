"""The channels of a simulated sky."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from cmilc_hpc.checks import screening
from cmilc_hpc.checks.maps import find_unlikely_foregrounds
from cmilc_hpc.checks.observing import observe
from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.pipeline.driver import Realisation
from cmilc_hpc.pipeline.inputs import ChannelInputs, ScreenedMaps, observe_map
from cmilc_hpc.pipeline.setup import Components, Setup
from cmilc_hpc.sky.calibration import miscalibrated, slope_matrix, turned_by_45
from cmilc_hpc.sky.foregrounds.base import ForegroundModel
from cmilc_hpc.sky.inputs import Origin
from cmilc_hpc.sky.simulation import Telescope
from cmilc_hpc.sky.splits import NOISE_SPLITS, mean_and_differences
from cmilc_hpc.spectra import masks
from cmilc_hpc.sphere import observation, sht

# Where errors of calibration are drawn, the foregrounds are also held turned by 45°, and as their change per GHz.
TURNED, SLOPE = "turned/", "slope/"


def foreground_names(setup: Setup, telescope: Telescope, key: str) -> list[str]:
    """Return the names of all that `observe_galaxy` gives of one channel."""
    kinds = ("", TURNED, SLOPE) if telescope.sky.draws_errors else ("",)
    return [kind + prefix + key for kind in kinds for prefix in setup.held]


def observe_galaxy(
    setup: Setup, telescope: Telescope, model: ForegroundModel, given: Iterable[tuple[Origin, Array]] = ()
) -> tuple[dict[str, Array], ScreenedMaps]:
    """Return the foregrounds as each channel sees them, by the `foreground_names`.

    `given` yields each channel's map, if the user has them.
    """
    analysis, labels, levels, warnings = setup.analysis, [], [], []

    def from_files() -> Iterator[Array]:
        for origin, values in given:
            seen = observe(values, origin, analysis, None, noisy=False, smooth=False)
            labels.append(origin.label)
            levels.append(screening.level(seen.sample.ravel()))
            if len(seen.holes):
                warnings.append(f"{origin.label} has {len(seen.holes)} UNSEEN or NaN pixels. They were filled in.")
            yield seen.alm

    def see(kind: str, key: str, alm: Array) -> None:
        for prefix, form in setup.held.items():
            foregrounds[kind + prefix + key] = telescope.analysing(form.analysis).see(alm, setup.channels[key])

    foregrounds: dict[str, Array] = {}
    low_ell_alm, skies = [], model.harmonics(analysis, setup.bands, from_files())
    if telescope.sky.draws_errors:
        held = np.array(list(skies))
        for key, alm, row in zip(setup.channels, held, slope_matrix(setup.bands), strict=True):
            see(TURNED, key, turned_by_45(alm))
            see(SLOPE, key, np.tensordot(row, held, 1))
        skies = iter(held)
    for key, alm in zip(setup.channels, skies, strict=True):
        see("", key, alm)
        low_ell_alm.append(sht.resize(alm, min(masks.LOW_ELL_LMAX, analysis.lmax)))
    if setup.check_levels and (faults := find_unlikely_foregrounds(levels, setup.bands, labels)):
        raise CmilcError("\n".join(faults))
    level = masks.foreground_level(np.array(low_ell_alm), setup.bands)
    return foregrounds, ScreenedMaps(level, np.zeros((0, 3)), warnings)


def to_output_beam(setup: Setup, key: str, components: Components) -> Components:
    """Bring a simulated channel to the output beam."""
    ratio = setup.analysis.beam_ratio(setup.channels[key], setup.pixels, setup.analysis.lmax)
    smoothed = {component: sht.filtered(alm, ratio[: sht.lmax_of(alm) + 1]) for component, alm in components.items()}
    if not np.all(np.isfinite(smoothed["total"])):
        raise CmilcError(f"channel {key} overflows. Check the sky's settings and the channel's depth.")
    return smoothed


def observe_noise(setup: Setup, inputs: ChannelInputs, hits: Array | None) -> Components:
    """Return a simulated channel's noise, and its splits' differences, from the user's maps. It may have none."""
    noise = {
        name: setup.analysis.held(observe_map(setup, name, origin, inputs.read(name), hits).alm)
        for name, origin in inputs.origins.items()
        if name != "foregrounds" and not origin.parts
    }
    if splits := {name: noise.pop(name) for name in NOISE_SPLITS if name in noise}:
        mean, differences = mean_and_differences(splits, setup.split_weights, NOISE_SPLITS)
        noise = {"noise": mean, **noise, **differences}
    return noise


def common_cmb(setup: Setup, telescope: Telescope, number: int) -> Array | None:
    """Return the CMB that every channel of a realisation holds at the output beam, if it tells their noise.

    A footprint's cut or a matrix acts after each channel's own beam, so it leaves each another CMB, as do errors. The
    temperature's is so far above the noise that a difference would lose its digits. Every method must keep the CMB.
    """
    analysis = setup.analysis
    if telescope.hits is not None or setup.matrices or telescope.sky.draws_errors or not setup.derives_noise:
        return None
    beam = analysis.output_beam() * analysis.kept * (np.arange(analysis.lmax + 1) >= 2)
    return sht.filtered(observation.pick(telescope.cmb(number), analysis.field), beam).astype(analysis.complex)


Noise = Callable[[Setup, str], Components | None]
"""Gives a channel's noise in one of the forms that it is held in, or None if that is to be drawn."""


def draw_channels(
    setup: Setup, telescope: Telescope, foregrounds: Mapping[str, Array], number: int, keys: Iterable[str], noise: Noise
) -> Iterator[Components]:
    """Yield some channels of a realisation, each at its own beam."""
    forms = {prefix: (form, telescope.analysing(form.analysis)) for prefix, form in setup.held.items()}
    cmb = {prefix: instrument.cmb(number) for prefix, (_, instrument) in forms.items()}
    for key in keys:
        components: Components = {}
        for prefix, (form, instrument) in forms.items():
            own_cmb, galaxy = cmb[prefix], foregrounds[prefix + key]
            if telescope.sky.draws_errors:
                gain, angle_deg, shift_ghz = telescope.errors(setup.channels[key], number)
                own_cmb = miscalibrated(own_cmb, turned_by_45(own_cmb), gain, angle_deg)
                galaxy = galaxy + float(shift_ghz) * foregrounds[SLOPE + prefix + key]
                galaxy = miscalibrated(galaxy, foregrounds[TURNED + prefix + key], gain, angle_deg)
            drawn = instrument.components(setup.channels[key], number, own_cmb, galaxy, noise(form, key))
            components |= {prefix + name: alm for name, alm in drawn.items()}
        yield components


def simulate(
    setup: Setup, telescope: Telescope, foregrounds: Mapping[str, Array], number: int, noise: Noise = lambda *_: None
) -> Realisation:
    """Draw a realisation, with each channel at the output beam."""
    drawn = zip(
        setup.channels, draw_channels(setup, telescope, foregrounds, number, setup.channels, noise), strict=True
    )
    channels = {key: to_output_beam(setup, key, components) for key, components in drawn}
    shared = () if telescope.sky.draws_errors else ("foregrounds",)
    return Realisation(channels, shared=shared, cmb=common_cmb(setup, telescope, number))
