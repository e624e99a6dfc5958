"""Each saving of time or memory, against the plain computation."""

import numpy as np
import pytest
from support import SMALL_INSTRUMENT, run_steps, small_config

from cmilc_hpc import pipeline
from cmilc_hpc.results.spectra import read_realisation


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

    found = results("derived")
    monkeypatch.setattr(pipeline, "common_cmb", lambda *_: None)
    for key, plain in results("plain").items():
        assert set(found[key].arrays) == set(plain.arrays)
        for name, expected in plain.arrays.items():
            assert np.linalg.norm(found[key].arrays[name] - expected) <= tolerance * np.linalg.norm(expected), name
        assert not np.array_equal(found[key].arrays["alm/noise"], plain.arrays["alm/noise"])
