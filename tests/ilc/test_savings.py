"""Each saving of time or memory in the ILC, against the plain computation."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import SMALL_INSTRUMENT, run_steps, small_config, store_of

from cmilc_hpc.common import Communicator
from cmilc_hpc.ilc import covariance
from cmilc_hpc.ilc.cleaning import add_scales
from cmilc_hpc.ilc.local import LocalCovariance
from cmilc_hpc.ilc.methods import Constraints, Domain
from cmilc_hpc.ilc.scale import Scale
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.pipeline import simulated
from cmilc_hpc.pipeline.cleaning import make_scales
from cmilc_hpc.pipeline.driver import Driver, Realisation
from cmilc_hpc.results.spectra import read_realisation
from cmilc_hpc.sky.bands import delta_band
from cmilc_hpc.sphere import sht
from cmilc_hpc.sphere.needlets import Needlets


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [({}, 1e-9), ({"field": "E"}, 1e-9), ({"precision": "single"}, 1e-4), ({"spectra": {"lmin": 6}}, 1e-9)],
)
def test_the_noise_that_follows_from_the_cmb_equals_the_cleaned_noise(tmp_path, monkeypatch, settings, tolerance):
    config = small_config(tmp_path, sky={"splits": True, "r": 0.1}, parallel={"ensemble_from": 1}, **settings)
    config["methods"] += ["auto"]
    if "spectra" in settings:  # A filter, below which the cleaned maps hold no CMB.
        np.savetxt(tmp_path / "filter.txt", np.clip((np.arange(65) - 4) / 8, 0, 1))
        header, *rows = SMALL_INSTRUMENT.splitlines()
        (tmp_path / "instrument.csv").write_text("\n".join([f"{header},transfer", *(f"{r},filter.txt" for r in rows)]))

    def results(name):
        store = run_steps(config, tmp_path / name)
        return read_realisation(store, store.plan.datasets["small"], 0, with_alm=True)

    derived = results("derived")
    monkeypatch.setattr(simulated, "common_cmb", lambda *_: None)
    for key, plain in results("plain").items():
        assert set(derived[key].arrays) == set(plain.arrays)
        for name, expected in plain.arrays.items():
            assert np.linalg.norm(derived[key].arrays[name] - expected) <= tolerance * np.linalg.norm(expected), name
        assert not np.array_equal(derived[key].arrays["alm/noise"], plain.arrays["alm/noise"])


def bright_plane(contrast):
    """Return a scale of four channels, and its maps, with a foreground in a narrow belt around the equator."""
    rng = np.random.default_rng(0)
    needlets = Needlets((0,), 64)
    grid = needlets.grid(0)
    cmb, dust, *noise = grid.synthesise(np.array([sht.white_alm(rng, 64) for _ in range(6)]))
    dust *= contrast * np.exp(-((np.cos(grid.theta)[:, None] / 0.1) ** 2))
    maps = cmb + np.multiply.outer([0.1, 0.3, 1, 3], dust) + noise
    return Scale(needlets, 0, tuple(map(delta_band, (90, 150, 220, 340)))), maps.astype(np.float32)


@pytest.mark.parametrize(("contrast", "passes"), [(10, [np.float32]), (1e4, [np.float32, np.float64])])
def test_the_covariance_is_in_single_precision_only_where_that_is_borne(monkeypatch, contrast, passes):
    scale, maps = bright_plane(contrast)
    smoothed_products = covariance.smoothed_products
    precisions = []
    constraints = Constraints(domain=Domain(0.05))

    def watched(*arrays, dtype=np.float64, **settings):
        precisions.append(dtype)
        return smoothed_products(*arrays, dtype=dtype, **settings)

    def weights(values):
        local = LocalCovariance(
            scale, constraints.domain, lambda _: values, scale.needlets.grid(0), True, Communicator()
        )
        return SOLVERS[constraints.solver].solve(local, constraints)[0]

    from_double = weights(maps.astype(float))
    monkeypatch.setattr(covariance, "smoothed_products", watched)
    from_single = weights(maps)
    assert precisions == passes
    for single, double in zip(from_single, from_double, strict=True):
        assert np.abs(single - double).max() < 1e-5 * np.abs(double).max()


def test_all_scales_at_once_equal_each_scale_alone(tmp_path):
    setup = store_of(small_config(tmp_path, needlets={"peaks": [0, 20, 40]}), tmp_path).plan.datasets["small"]
    rng = np.random.default_rng(0)
    needlets = setup.analysis.needlets
    scales = make_scales(setup)
    channels = {key: {name: sht.white_alm(rng, 64) for name in setup.components} for key in setup.channels}
    driver = Driver({"B": SimpleNamespace(setup=setup, scales=scales, weights=None)})
    at_once = driver.clean(lambda _: Realisation(channels), setup.methods)["B"].scales
    for scale, keys in zip(scales, setup.scale_channels, strict=True):

        def read(name, rings, scale=scale, keys=keys):
            return needlets.coefficients(np.array([channels[key][name] for key in keys]), scale.index)[:, rings]

        for method, alone in driver.solve("B", scale.index, setup.methods, read, Communicator()):
            for name in setup.components:
                np.testing.assert_allclose(at_once[method][scale.index].alm[name], alone.alm[name], atol=1e-12)


@pytest.mark.parametrize("limits", [(5,), (3, 8, 12), (12, 3, 8)])
@pytest.mark.parametrize("lmax", [5, 15])
def test_scales_add_up_in_any_order(limits, lmax):
    parts = [sht.white_alm(np.random.default_rng(limit), limit) for limit in limits]
    total = add_scales(parts, lmax)
    np.testing.assert_array_equal(total, sum(sht.resize(part, lmax) for part in parts))
    assert not np.shares_memory(total, parts[0])
