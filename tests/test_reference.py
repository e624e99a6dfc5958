"""The whole sweep agrees with an independent implementation, on skies that this package did not make."""

import csv

import pytest
from support import file_dataset, largest_shift, summary_of


@pytest.mark.parametrize("instrument", ["litebird", "pico"])
def test_r_agrees_with_the_reference(instrument, shared, make_maps, tmp_path):
    lines = [line for line in (shared / "data/reference.csv").read_text().splitlines() if not line.startswith("#")]
    reference = {
        (row["method"], float(row["a_lens"])): {name: float(row[name]) for name in ("r", "sigma_r")}
        for row in csv.DictReader(lines)
        if (row["instrument"], row["nside"]) == (instrument, "64")
    }
    config = {
        "datasets": {instrument: file_dataset(make_maps(instrument, "--nside", "64"))},
        "lmax": 128,
        "needlets": {"peaks": [0, 25, 50, 100]},
        "spectra": {"lmax": 110},
    }
    rows = summary_of(config, tmp_path)
    assert len(rows) == len(reference) == 13 * 3
    shift = largest_shift(rows, [reference[row["method"], row["a_lens"]] for row in rows])
    print(f"shift: {shift:.1e} sigma_r")
    assert shift < 0.1
