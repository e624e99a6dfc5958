"""The local pivots of one realisation: a fit to each split, and what that adds to each component of each channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.pivots import PARAMETERS, fit_local_pivots, pixel_noise
from cmilc_hpc.ilc.scale import Reader, Scale
from cmilc_hpc.pipeline.cleaning import needlet_maps, ring_reader
from cmilc_hpc.pipeline.setup import POLARISATION, Components, Setup
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.sky.splits import split_basis
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.gauss_legendre import gauss_legendre
from cmilc_hpc.sphere.healpix import Healpix

# The fitted parameters are saved at this resolution, whose pixels are a third of the fit's beam.
PARAMETER_NSIDE = 64


@dataclass(frozen=True)
class Moved:
    """What moves a sky's dust and synchrotron to some common pivots. A fit that failed has only its `error`.

    Attributes:
        corrections: By component, (channel, 2, coefficient): what to add to E and B of the `polarised_channels`.
        parameters: By name, the HEALPix maps of the fitted parameters, as means over the splits.
    """

    corrections: Components
    parameters: dict[str, Array]
    error: str = ""


def polarisation_of(setup: Setup, channels: Mapping[str, Components]) -> Components:
    """Return each component of the `polarised_channels` as (channel, 2, coefficient)."""
    names = (name for name in setup.components if POLARISATION + name in next(iter(channels.values())))
    return {name: np.array([channels[key][POLARISATION + name] for key in setup.polarised_channels]) for name in names}


def move_to_pivots(setup: Setup, polarisation: Components, pivots: Pivots, scale: Scale) -> Moved:
    """Fit each split on its own, so that the splits' noise stays independent. Without splits, the total is fitted.

    Given the fitted parameters, the correction is linear in the maps, and is zero for the CMB. So that of the
    `foregrounds` follows from the same fits, and the rest is that of the `noise`. Any `scale` gives the coverage.
    """
    beam = setup.low_ell.analysis.output_beam()
    bands, grid = [setup.channels[key].band for key in setup.polarised_channels], gauss_legendre(len(beam) - 1)
    names = [setup.halves[0], *setup.differences]
    if not (draws := [polarisation[name] for name in setup.differences or ["noise"] if name in polarisation]):
        return Moved({}, {}, "local pivots are fitted to the maps, and so need their splits or their noise")
    weights = setup.split_weights or (1.0,)
    basis = split_basis(weights) if setup.split_weights else np.ones((1, 1))
    splits = np.tensordot(np.linalg.inv(basis), [polarisation[name] for name in names], 1)
    noise = np.mean([pixel_noise(draw, beam) for draw in draws], axis=0)
    followers = [polarisation["foregrounds"]] if "foregrounds" in polarisation else []
    coverage = scale.coverage and scale.coverage(grid)
    try:
        fits = [
            fit_local_pivots(np.array([split, *followers]), bands, noise / weight, beam, pivots, coverage)
            for split, weight in zip(splits, weights, strict=True)
        ]
    except CmilcError as error:
        return Moved({}, {}, str(error).removesuffix("."))
    combined = np.tensordot(basis, [fit.corrections for fit in fits], 1).astype(setup.analysis.complex)
    of_mean, *of_foregrounds = combined[0]
    corrections = {"total": of_mean, **dict(zip(names, combined[:, 0], strict=True))}
    corrections |= dict(zip(["foregrounds"], of_foregrounds, strict=False))
    corrections["noise"] = of_mean - corrections.get("foregrounds", of_mean)
    parameters = grid.analyse(np.tensordot(weights, [fit.parameters for fit in fits], 1), len(beam) - 1)
    maps = [Healpix(PARAMETER_NSIDE).synthesise(alm[None])[0].astype(np.float32) for alm in parameters]
    return Moved({name: corrections[name] for name in setup.components}, dict(zip(PARAMETERS, maps, strict=True)))


def moved_reader(setup: Setup, moved: Moved, scale: int, read: Reader) -> Reader:
    """Return a reader of the needlet maps of one scale, with the corrections added."""
    keys: Sequence[str] = setup.polarised_channels
    nothing = np.zeros((2, sht.alm_size(0)), setup.analysis.complex)
    channels = {
        key: {
            name: setup.analysis.held(alm[keys.index(key)] if key in keys else nothing)
            for name, alm in moved.corrections.items()
        }
        for key in setup.scale_channels[scale]
    }
    correction = ring_reader(lambda name: needlet_maps(setup, channels, name, scale))
    return lambda component, rings: read(component, rings) + correction(component, rings)
