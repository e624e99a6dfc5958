"""The checks of splits, on a survey whose rim is thousands of times shallower than its centre."""

import numpy as np
import pytest
from validate_clean_skies import Survey, check, observe

from cmilc_hpc import CmilcError
from cmilc_hpc.sphere.healpix import Healpix

PIXELS = Healpix(32)
HEIGHT = PIXELS.directions(np.arange(PIXELS.size)) @ [0.6, 0, -0.8]
HITS = (np.exp(12 * (HEIGHT - 1)) * (HEIGHT > 0.25)).astype(np.float32)


def maps_of(seed=0, **survey):
    return observe(Survey(seed, nside=32, leave_out=("27", "39"), on_hits=True, **survey), HITS)


def labels(dataset, maps):
    return [fault.label for fault in check(dataset, maps, HITS).inspection.faults]


@pytest.mark.parametrize(
    "survey",
    [{}, {"red_noise": True}, {"depths": "unequal"}, {"depths": "uneven", "total": True, "splits": 2}],
    ids=str,
)
def test_independent_splits_raise_no_alarm(survey):
    for seed in range(3):
        assert not check(*maps_of(seed, **survey), HITS).warnings


@pytest.mark.parametrize(("channels", "share"), [(("93", "145", "225", "280"), 0.4), (("145",), 0.7)])
def test_splits_that_share_some_noise_are_stopped(channels, share):
    dataset, maps = maps_of()
    for own in map(maps.get, channels):
        own["split_4"] = share * own["split_2"] + (1 - share) * own["split_4"]
    with pytest.raises(CmilcError, match="do not have independent noise"):
        labels(dataset, maps)


def test_a_split_with_the_other_sign_of_u_is_stopped():
    dataset, maps = maps_of(splits=2)
    maps["280"]["split_2"][1] *= -1
    with pytest.raises(CmilcError, match=r"split_2_280 .* has the opposite sign of U"):
        labels(dataset, maps)


def test_wrong_weights_are_stopped_under_a_hit_map_too():
    dataset, maps = observe(Survey(0, leave_out=("93", "145"), splits=2, depths="unequal"), None)
    swapped = {key: {"split_1": own["split_2"], "split_2": own["split_1"]} for key, own in maps.items()}
    with pytest.raises(CmilcError, match=r"suggests \[0\.6\d+, 0\.3\d+\]"):
        check(dataset, swapped, np.repeat(np.linspace(1, 0.01, 48, dtype=np.float32), 1024))


@pytest.mark.parametrize("splits", [2, 4])
def test_a_total_of_other_data_than_its_splits_is_named(splits):
    dataset, maps = maps_of(total=True, splits=splits)
    maps["93"]["total"] += maps["93"]["split_1"] - maps["93"]["split_2"]
    assert labels(dataset, maps) == ["the total is not the splits' mean"]


def test_a_pixel_of_almost_no_hits_is_named_only_if_the_maps_hold_its_noise():
    hits = HITS.copy()
    hits[np.where(hits > 0, hits, 1).argmin()] = 1e-8
    dataset, maps = observe(Survey(0, nside=32, splits=2, on_hits=True), hits)
    assert "a few pixels rule the noise" in [fault.label for fault in check(dataset, maps, hits).inspection.faults]
    assert not check(*maps_of(splits=2), hits).warnings


@pytest.mark.parametrize("left_out", [("217", "353"), ("143",)])
def test_channels_too_few_to_show_the_cmb_are_not_given_another_unit(left_out):
    survey = Survey(0, "planck", "line_of_sight", leave_out=left_out, splits=2)
    assert not check(*observe(survey, None), None).warnings
