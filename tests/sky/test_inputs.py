"""The components that have no file, against their definitions."""

import numpy as np
import pytest

from cmilc_hpc.sky.inputs import Origin, with_sums
from cmilc_hpc.sky.splits import NOISE_SPLITS, SPLITS
from cmilc_hpc.sphere.healpix import Healpix

WEIGHTS = (0.2, 0.3, 0.5)


@pytest.mark.parametrize(
    ("files", "sums"),
    [
        (SPLITS[:3], {"total"}),
        (("cmb", "foregrounds", "noise"), {"total"}),
        (("total", *NOISE_SPLITS[:3]), {"noise", *SPLITS[:3]}),
        (("cmb", "foregrounds", *NOISE_SPLITS[:3]), {"noise", "total", *SPLITS[:3]}),
        (("foregrounds", "noise"), set()),
    ],
)
def test_each_sum_comes_after_its_parts_and_equals_its_component(files, sums):
    cmb, foregrounds, *split_noises = np.random.default_rng(0).normal(size=5)
    noise = np.dot(WEIGHTS, split_noises)
    truth = {"cmb": cmb, "foregrounds": foregrounds, "noise": noise, "total": cmb + foregrounds + noise}
    for index, split_noise in enumerate(split_noises):
        truth[NOISE_SPLITS[index]] = split_noise
        truth[SPLITS[index]] = cmb + foregrounds + split_noise

    origins = with_sums({name: Origin(f"{name}.fits", Healpix(1)) for name in files}, WEIGHTS)
    assert set(origins) - set(files) == sums
    values = {}
    for name, origin in origins.items():
        values[name] = truth[name] if name in files else sum(weight * values[part] for part, weight in origin.parts)
    assert values == pytest.approx({name: truth[name] for name in origins})
