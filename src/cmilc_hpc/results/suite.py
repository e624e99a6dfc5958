"""A stored suite, as the likelihoods of another dataset see it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.records import UnusableRecord
from cmilc_hpc.likelihood.base import Suite
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import read_realisation, require_whole
from cmilc_hpc.results.store import Store
from cmilc_hpc.spectra.bandpowers import Masks, Spectra
from cmilc_hpc.sphere import sht

# A convention: the rms difference, over the mask's own rms, beyond which two masks see other foregrounds.
LARGEST_MASK_DIFFERENCE = 0.1


def stored_suite(store: Store, dataset: Dataset, *, complete: bool) -> Suite | None:
    """Return the dataset's suite, if it has one. Its realisations are read one at a time, when they are asked for."""
    if (suite := store.plan.suite_of(dataset)) is None:
        return None

    wanted = {key for key, method in dataset.methods.items() if method.keeps_cmb}

    def read() -> Iterator[tuple[int, dict[str, Spectra]]]:
        for number in suite.numbers:
            results = {}
            with suppress(UnusableRecord):
                results = read_realisation(store, suite, number)
            if complete:
                require_whole(suite, number, results)
            sound = (key for key, spectra in results.items() if key in wanted and not spectra.error)
            yield number, {dataset.methods[key].name: results[key] for key in sound}

    return Suite(
        read=read,
        size=suite.realisations,
        true_r=suite.true_r or 0.0,
        lensing=suite.simulated_lensing,
        borrows=suite.weights_from is not None,
        crossed=dataset.shares_splits(suite),
        fitted_too=dataset.realisations == 1 and not dataset.shares_estimator(suite),
    )


def mask_warnings(store: Store, dataset: Dataset, masks: Masks) -> list[str]:
    """Warn if the suite has another mask. Planning cannot tell, as a default mask follows the maps."""
    if (suite := store.plan.suite_of(dataset)) is None:
        return []
    with suppress(UnusableRecord), store.open(Job("mask", suite.folder)) as record:
        ours = masks.estimators["full"].master.mask_alm
        difference = np.linalg.norm(sht.resize(record["full/alm"], sht.lmax_of(ours)) - ours) / np.linalg.norm(ours)
        if difference > LARGEST_MASK_DIFFERENCE:
            return [f"the mask of its suite {suite.name} differs by {difference:.0%}. Give both the same `mask`."]
    return []
