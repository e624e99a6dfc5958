"""The table that ends a run."""

from cmilc_hpc.results.summary import short_table


def test_an_ensembles_remarks_are_counted_one_by_one():
    case = {"dataset": "sky", "method": "NILC", "a_lens": 1.0, "likelihood": "data", "map": ""}
    fit = {"r": 1e-3, "sigma_r": 1e-3, "status": "ok"}
    rows = [fit | {"note": note} for note in ("poor fit", "poor fit; r changes with the mask", "")]
    rows.append({"r": None, "sigma_r": None, "status": "failed", "note": "singular; null less"})
    table = short_table([case | row | {"realisation": str(number)} for number, row in enumerate(rows)])
    assert table.endswith("poor fit (in 2 of 4); r changes with the mask (in 1 of 4); singular; null less (in 1 of 4)")


def test_the_numbers_of_a_column_stand_under_one_another():
    case = {"dataset": "sky", "realisation": "0", "a_lens": 1.0, "likelihood": "data", "status": "ok", "note": ""}
    fits = {"NILC": (1e-3, 1e-3), "cMILC06": (-12e-3, 9e-3), "cMILC11": (0.2, 0.5)}
    table = short_table([case | {"method": name, "r": r, "sigma_r": sigma} for name, (r, sigma) in fits.items()])
    assert table.splitlines()[3:] == [
        "  NILC        1.000 +- 1.000",
        "  cMILC06   -12.000 +- 9.000",
        "  cMILC11   unconstrained",
    ]
