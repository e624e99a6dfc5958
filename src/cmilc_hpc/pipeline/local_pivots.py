"""The local pivots of one realisation: a fit to each split, and what that adds to each component of each channel."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.ilc.pivots import PARAMETERS, fit_local_pivots, pixel_noise
from cmilc_hpc.ilc.scale import Reader
from cmilc_hpc.pipeline.cleaning import needlet_maps, ring_reader
from cmilc_hpc.pipeline.setup import FIT_NOISE, POLARISATION, Components, Setup
from cmilc_hpc.sky.moments import Pivots
from cmilc_hpc.sky.splits import combine, split_basis
from cmilc_hpc.spectra.footprints import Footprint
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


def polarisation_of(setup: Setup, channels: Mapping[str, Components], names: Iterable[str]) -> Components:
    """Return some components of the `polarised_channels` up to `pivots_lmax`, as (channel, 2, coefficient)."""
    held = [channels[key] for key in setup.polarised_channels]
    return {name: np.array([sht.resize(own[POLARISATION + name], setup.pivots_lmax) for own in held]) for name in names}


def parameter_maps(parameters: Array) -> dict[str, Array]:
    """Return by name the HEALPix maps of `LocalPivots.parameters`."""
    lmax = parameters.shape[1] - 1
    maps = (Healpix(PARAMETER_NSIDE).synthesise(alm[None])[0] for alm in gauss_legendre(lmax).analyse(parameters, lmax))
    return {name: values.astype(np.float32) for name, values in zip(PARAMETERS, maps, strict=True)}


def move_to_pivots(setup: Setup, polarisation: Components, pivots: Pivots, footprint: Footprint | None) -> Moved:
    """Fit each split on its own, so that the splits' noise stays independent. Without splits, the total is fitted.

    Given the fitted parameters, the correction is linear in the maps, and is zero for the CMB. So that of the
    `foregrounds` follows from the same fits, and the rest is that of the `noise`. `FIT_NOISE` tells how much of the
    first is only the noise of those fits.
    """
    if not (draws := [polarisation[name] for name in setup.differences or ["noise"] if name in polarisation]):
        return Moved({}, {}, "local pivots are fitted to the maps, and so need their splits or their noise")
    beam = setup.analysis.output_beam()[: setup.pivots_lmax + 1]
    coverage = footprint.coverage if footprint else None
    bands = [setup.channels[key].band for key in setup.polarised_channels]
    names, weights = setup.split_components, setup.split_weights or (1.0,)
    basis = split_basis(weights) if setup.split_weights else np.ones((1, 1))
    noise = np.mean([pixel_noise(draw, beam) for draw in draws], axis=0)
    of_splits, of_foregrounds, parameters = [], [], []
    for row, weight in zip(np.linalg.inv(basis), weights, strict=True):
        split = combine(row, [polarisation[name] for name in names])
        try:
            fit = fit_local_pivots(split, bands, noise / weight, beam, pivots, coverage)
        except CmilcError as error:
            return Moved({}, {}, str(error).removesuffix("."))
        of_splits.append(fit.correction(split))
        of_foregrounds += [fit.correction(polarisation["foregrounds"])] if "foregrounds" in polarisation else []
        parameters.append(fit.parameters)
    corrections = {name: combine(row, of_splits) for name, row in zip(names, basis.tolist(), strict=True)}
    corrections["total"] = corrections[names[0]]
    corrections["foregrounds"] = combine(weights, of_foregrounds) if of_foregrounds else corrections["total"]
    corrections["noise"] = corrections["total"] - corrections["foregrounds"]
    corrections = {name: corrections[name] for name in setup.components}
    if len(of_foregrounds) > 1:
        corrections[FIT_NOISE] = combine(basis[1], of_foregrounds)
    return Moved(corrections, parameter_maps(combine(weights, parameters)))


def moved_reader(setup: Setup, moved: Moved, scale: int, read: Reader) -> Reader:
    """Return a reader of the needlet maps of one scale, with the corrections added."""
    keys: Sequence[str] = setup.polarised_channels
    nothing: Array = np.zeros((2, sht.alm_size(0)), setup.analysis.complex)
    channels = {
        key: {
            name: setup.analysis.held(alm[keys.index(key)] if key in keys else nothing)
            for name, alm in moved.corrections.items()
        }
        for key in setup.scale_channels[scale]
    }
    correction = ring_reader(lambda name: needlet_maps(setup, channels, name, scale))

    def corrected(component: str, rings: slice) -> Array:
        added = correction(component, rings)
        return added if component.endswith(FIT_NOISE) else read(component, rings) + added

    return corrected
