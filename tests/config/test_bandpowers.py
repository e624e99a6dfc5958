"""What a config with `bandpowers` or `channel_spectra` is told before it runs."""

import pytest
from channel_files import Sky, as_sacc, write_suite
from support import small_config, store_of

from cmilc_hpc import CmilcError

SKY = Sky(freq_ghz=(39, 93, 145, 280))
FILES = {"signal": "signal_0.fits", "noise": "noise.fits"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spectra")
    write_suite(folder, SKY, 2)
    bare = as_sacc(SKY, SKY.draw(0))
    bare.covariance = None
    bare.save_fits(str(folder / "bare.fits"))
    return folder


@pytest.fixture(autouse=True)
def in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def plan_of(dataset, **more):
    return store_of({"datasets": {"d": {"bandpowers": FILES} | dataset}, **more}, "out").plan


@pytest.mark.parametrize(
    ("dataset", "more", "message"),
    [
        ({"instrument": "litebird", "pixel_window": True}, {}, "no use for `instrument`, `pixel_window`"),
        ({"bandpowers": None}, {}, "instrument.*required"),
        ({"bandpowers": "absent.fits"}, {}, "absent.fits: no such file"),
        ({"bandpowers": "bare.fits"}, {}, "bare.fits: it has no covariance"),
        ({"bandpowers": "signal_0.fits"}, {"methods": ["NILC"]}, "weights of NILC need bandpowers.noise"),
        ({"realisations": 2}, {}, "needs {realisation} in its name"),
        ({"leave_out": [93]}, {}, "no channel '93'. Did you mean 'f93'"),
        ({}, {"field": "E"}, "Set `field` to B"),
        ({}, {"spectra": {"lmax": 45}}, "fewer than two lie between"),
        ({}, {"methods": ["GNILC"]}, "GNILC_f39 needs maps"),
        ({}, {"methods": [{"name": "own", "base": "NILC", "local_pivots": True}]}, "own needs maps"),
        ({}, {"methods": [{"name": "y", "keep": "tsz"}]}, "y needs maps"),
        ({}, {"methods": ["cMILC09"]}, "cMILC09"),
        ({}, {"blind": True, "outputs": {"channel_spectra": True}}, "hold the BB that `blind` hides"),
    ],
)
def test_a_fault_is_named(dataset, more, message):
    with pytest.raises(CmilcError, match=message):
        plan_of(dataset, **more)


def test_without_noise_robust_runs_alone_and_a_suite_says_if_it_is_not_read():
    plan = plan_of({"bandpowers": "signal_{realisation}.fits"})
    assert list(plan.bandpowers["d"].methods) == ["robust"]
    assert all(words in str(plan.notes) for words in ("only `robust` is run", "For more, set `realisations`"))


def test_the_channels_and_bins_are_those_asked_for_and_the_covariance_may_lie_elsewhere():
    dataset = {"bandpowers": {"signal": "bare.fits", "covariance": "signal_1.fits"}, "leave_out": ["f93"]}
    planned = plan_of(dataset, spectra={"lmin": 50, "lmax": 100}).bandpowers["d"]
    assert (list(planned.channels), planned.centres) == (["f39", "f145", "f280"], (59.5, 79.5, 99.5))


def test_maps_without_splits_are_told_that_they_get_no_channel_spectra(tmp_path):
    store = store_of(small_config(tmp_path, outputs={"channel_spectra": True}), "out")
    assert "they need `splits`" in str(store.plan.notes)
    assert "channel_spectra" not in {job.rule for job in store.jobs}
