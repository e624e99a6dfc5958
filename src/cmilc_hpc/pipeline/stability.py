"""The standard variations of `robust` that need maps of their own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.harmonic import weighted_sum
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.spectra.robust import RobustChannels, RobustEstimator, RowSpectra
from cmilc_hpc.spectra.stability import BASELINE, OTHER_PIVOTS, MaskPair, Variation

# A convention: from the default pivots, these steps lead to about the mean values that Planck found.
PIVOT_STEPS = {"beta_dust": 0.1, "temp_dust_k": -0.5, "beta_sync": -0.1}


class StabilityMeasurement:
    """Measures any realisation. `under` has the estimators of the other masks, and `names` are the channels'."""

    def __init__(self, estimator: RobustEstimator, under: Mapping[str, RobustEstimator], names: Sequence[str]) -> None:
        self._estimator, self._under, self._names = estimator, under, names
        self._covariances = {
            each: (MaskPair(each.master, each.master), MaskPair(each.master, estimator.master))
            for each in (estimator, *under.values())
        }

    def _cases(
        self, prepared: RobustChannels, halves: Array
    ) -> Iterator[tuple[str, RobustEstimator, RobustChannels, RowSpectra, int | None]]:
        """Yield each variation's name, estimator, channels and their spectra, and any channel that it leaves out.

        That channel stays in the fit of the local pivots. Map 0 has none of those, so nothing of it is in both maps.
        """
        estimator = self._estimator
        spectra = estimator.spectra(prepared.masked)
        yield BASELINE, estimator, prepared, spectra, None
        for index, name in enumerate(self._names if len(self._names) > 2 else ()):
            yield f"without channel {name}", estimator, prepared, spectra, index
        for name, other in self._under.items():
            masked = other.masked(prepared.whole)
            yield name, other, replace(prepared, masked=masked), other.spectra(masked), None
        pivots = {key: getattr(prepared.pivots, key) + step for key, step in PIVOT_STEPS.items()}
        moved = replace(estimator.prepare(halves, replace(prepared.pivots, **pivots)), moments=prepared.moments)
        yield OTHER_PIVOTS, estimator, moved, estimator.spectra(moved.masked), None

    def measure(self, prepared: RobustChannels, halves: Array) -> dict[str, Array]:
        """Return the arrays of each `Variation`, from the baseline on. The channels were `prepared` from `halves`."""
        arrays: dict[str, Array] = {}
        baseline = None
        for index, (name, estimator, channels, spectra, without) in enumerate(self._cases(prepared, halves)):
            try:
                weights = estimator.weights(channels, spectra, without=without)
            except ConstraintError:  # The other channels' frequencies are too few.
                continue
            maps = np.stack([weighted_sum(of_map, channels.masked) for of_map in weights[..., 0]], axis=1)
            baseline = maps if baseline is None else baseline
            own, with_baseline = self._covariances[estimator]
            covariances = own.covariance(maps, maps), with_baseline.covariance(maps, baseline)
            arrays |= Variation(name, estimator.bandpowers(spectra, weights), *covariances).arrays(index)
        return arrays
