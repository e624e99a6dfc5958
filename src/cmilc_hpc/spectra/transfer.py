"""What a sky loses on its way to harmonics, and what that does to the bandpowers, measured on simulated skies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.sky.analysis import Analysis
from cmilc_hpc.sky.simulation import gaussian_alm
from cmilc_hpc.spectra.master import Master
from cmilc_hpc.spectra.splits import LEAST_TENSOR
from cmilc_hpc.sphere import observation, scan_filter
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.sphere.points import Points
from cmilc_hpc.sphere.scan_filter import ObservationMatrix

# A convention. Few skies are needed, since each is compared with itself uncut, and most cosmic variance cancels.
TRANSFER_SKIES = 16


@dataclass(frozen=True)
class Losses:
    """The cut at the edge of a footprint's `hits`, and the modes that any `points` and `matrices` take."""

    hits: Array | None = None
    points: Points | None = None
    matrices: Sequence[ObservationMatrix | None] = ()

    def __bool__(self) -> bool:
        return self.hits is not None or self.points is not None or any(self.matrices)

    def left_of(self, alm: Array, analysis: Analysis, number: int) -> Array:
        """Return the field of a sky, (1 or 2, coefficient), at the output beam. Its `number` picks the matrix."""
        if matrix := self.matrices[number % len(self.matrices)] if self.matrices else None:
            inside = None if self.hits is None else observation.inside_footprint(self.hits, matrix.pixels)
            maps = scan_filter.filtered(matrix.pixels.synthesise(alm), matrix)
            alm = analysis.harmonics(maps, matrix.pixels, inside, matrix)
        elif self.hits is not None:
            pixels = Healpix.of(self.hits)
            alm = analysis.harmonics(pixels.synthesise(alm), pixels, self.hits > 0)
        if self.points is not None:
            alm = alm - self.points.part_of(alm[1], analysis.output_beam() * analysis.kept).astype(alm.dtype)
        return observation.pick(alm, analysis.field)


def _cut_and_whole(
    analysis: Analysis, losses: Losses, estimators: Sequence[Master], source: str, spectrum: Array
) -> tuple[Array, Array]:
    """Return the mean bandpowers, (mask, bin), of Gaussian skies with and without the `losses`.

    The skies hold only the field `source`, with this C_l. The cut ones are measured in the analysis's field.
    """
    cut_power, whole_power = np.zeros((2, len(estimators), len(estimators[0].windows)))
    for sky in range(TRANSFER_SKIES):
        whole = gaussian_alm(spectrum * analysis.output_beam() ** 2, "transfer", sky).astype(np.complex64)
        rows = [whole if row == source else np.zeros_like(whole) for row in observation.rows_of(analysis.field)]
        cut = losses.left_of(np.array(rows), analysis, sky)
        cut_power += [estimator.bandpowers(cut) for estimator in estimators]
        whole_power += [estimator.bandpowers(whole) for estimator in estimators]
    return cut_power / TRANSFER_SKIES, whole_power / TRANSFER_SKIES


def transfer_functions(analysis: Analysis, losses: Losses, estimators: Sequence[Master]) -> Array:
    """Return ⟨D_b of the cut sky⟩ / ⟨D_b of the whole sky⟩, for the lensed CMB and for tensors, as (mask, 2, bin)."""
    if not losses:
        return np.ones((len(estimators), 2, len(estimators[0].windows)))
    lensed, tensor = analysis.spectra(2 * analysis.field)
    transfers = []
    for spectrum in (lensed, tensor + LEAST_TENSOR):
        cut, whole = _cut_and_whole(analysis, losses, estimators, analysis.field, spectrum)
        transfers.append(cut / whole)
    return np.stack(transfers, axis=1)


def leakage(analysis: Analysis, losses: Losses, estimator: Master) -> Array:
    """Return the power that the `losses` turn from E into B, over that of the lensing B modes, as (bin)."""
    (leaked,), _ = _cut_and_whole(analysis, losses, [estimator], "E", analysis.spectra("EE")[0])
    return np.abs(leaked) / (estimator.windows @ analysis.spectra("BB")[0])
