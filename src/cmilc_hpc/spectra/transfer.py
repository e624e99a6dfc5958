"""What the cut at a footprint's edge does to the bandpowers, measured on simulated skies."""

from collections.abc import Sequence

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.sphere import observation
from cmilc_hpc.sphere.healpix import Healpix

TRANSFER_SKIES = 16


def _cut_response(analysis: Analysis, hits: Array, estimators: Sequence[Master], source: str, spectrum: Array) -> Array:
    """Return what the cut makes of a sky of `source` modes: bandpowers as (cut or whole, mask, bin)."""
    field, pixels = analysis.field, Healpix.of(hits)
    power = np.zeros((2, len(estimators), len(estimators[0].windows)))
    for sky in range(TRANSFER_SKIES):
        whole = gaussian_alm(spectrum * analysis.output_beam() ** 2, "transfer", sky).astype(np.complex64)
        maps = pixels.synthesise(np.array([whole * (row == source) for row in observation.rows_of(field)]))
        cut = analysis.harmonics(maps, pixels, hits > 0)
        for index, alm in enumerate((observation.pick(cut, field), whole)):
            power[index] += [estimator.bandpowers(alm) for estimator in estimators]
    return power / TRANSFER_SKIES


def transfer_functions(analysis: Analysis, hits: Array | None, estimators: Sequence[Master]) -> Array:
    """Return the share of the lensed CMB's and the tensors' bandpowers that survives the cut, as (mask, 2, bin).

    Each simulated sky is compared with itself uncut, so cosmic variance cancels.
    """
    if hits is None:
        return np.ones((len(estimators), 2, len(estimators[0].windows)))
    lensed, tensor = analysis.spectra(2 * analysis.field)
    responses = (_cut_response(analysis, hits, estimators, analysis.field, one) for one in (lensed, tensor + 1e-20))
    return np.stack([cut / whole for cut, whole in responses], axis=1)


def leakage(analysis: Analysis, hits: Array, estimator: Master) -> Array:
    """Return the power that the cut turns from E into B in each bin, over that of the lensing B modes."""
    leaked = _cut_response(analysis, hits, [estimator], "E", analysis.spectra("EE")[0])[0, 0]
    return np.abs(leaked) / (estimator.windows @ analysis.spectra("BB")[0])
