"""However a config has been changed, a rerun gives what a clean run does."""

import copy
import random

import pytest
from sky_files import galactic_mask, write
from support import SMALL_INSTRUMENT, assert_same_fits, planned_jobs, summary_of

STEPS = 7
START = {
    "datasets": {
        "first": {"instrument": "wide.csv", "sky": {"nside": 32}},
        "second": {"instrument": "narrow.csv", "sky": {"nside": 32, "seed": 2}, "weights_from": "first"},
    },
    "methods": ["NILC"],
    "needlets": {"peaks": [0, 20, 50]},
}
# The values that each key may take. None removes it.
VALUES = {
    "methods": [["NILC"], ["cMILC02", "NILC"], [{"name": "own", "base": "NILC", "masked_weight": 0.1}]],
    "a_lens": [None, [0.5]],
    "lmax": [None, 56],
    "fwhm_arcmin": [None, 60],
    "field": [None, ["E", "B"]],
    "pivots.beta_dust": [None, 1.7],
    "needlets.peaks": [[0, 20, 50], [0, 30]],
    "spectra.delta_ell": [None, 10],
    "data_likelihood.lensing": [None, 0.8],
    "outputs.keep_needlets": [None, False],
    "outputs.residual_maps": [None, True],
    "parallel.ensemble_from": [None, 1],
    "datasets.first.instrument": ["wide.csv", "wider.csv"],
    "datasets.first.sky.seed": [None, 5],
    "datasets.first.mask": [None, "mask.fits"],
    "datasets.second.instrument": ["narrow.csv", "wide.csv"],
    "datasets.second.weights_from": [None, "first"],
    "datasets.second.realisations": [None, 2],
    "datasets.second.sky.splits": [None, True, 3],
    "datasets.second.sky.r": [None, 0.05],
}


def changed(config, key, rng):
    """Return the config with another value of a key."""
    config = section = copy.deepcopy(config)
    *sections, last = key.split(".")
    for name in sections:
        section = section.setdefault(name, {})
    before = section.pop(last, None)
    if (value := rng.choice([value for value in VALUES[key] if value != before])) is not None:
        section[last] = value
    return config


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_rerun_equals_a_clean_run(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, fwhm_arcmin in {"narrow": 40, "wide": 900, "wider": 950}.items():
        (tmp_path / f"{name}.csv").write_text(SMALL_INSTRUMENT.replace("30,40,", f"30,{fwhm_arcmin},"))
    write(tmp_path / "mask.fits", galactic_mask(), column_units=None)
    rng, config = random.Random(seed), START | {"fwhm_arcmin": 60}
    summary_of(config, "reused")
    keys = rng.sample(list(VALUES), len(VALUES))
    for step in range(STEPS):  # Between them, the steps change every key.
        for key in keys[step::STEPS]:
            config = changed(config, key, rng)
        rerun, clean = summary_of(config, "reused"), summary_of(config, f"clean_{step}")
        assert_same_fits(rerun, clean)
        assert [(row["note"], row["map"]) for row in rerun] == [(row["note"], row["map"]) for row in clean]
        assert not planned_jobs(config, "reused")
