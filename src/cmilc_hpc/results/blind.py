"""What `blind: true` lets through. Only the listed columns of the listed tables are written, so a new one is hidden."""

from collections.abc import Iterable, Iterator, Mapping

from cmilc_hpc.io.tables import Row
from cmilc_hpc.results.summary import IMPOSSIBLE

# The verdict in the place of `limit` and `detection`.
VERDICT = "blind"
# These hold no r and no BB of the sky in any column.
WHOLE_TABLES = ("sources.csv", "null_tests.csv", "null_bandpowers.csv", "stability.csv", "calibration.csv")
_LABELS = ("dataset", "realisation", "method", "a_lens")
_GOODNESS = ("chi2", "dof", "pte")
# A fitted amplitude of lensing is hidden, and so is an error of a bandpower: both follow the sky's BB.
SHOWN_COLUMNS = {
    "summary.csv": ("likelihood", "sigma_r", "status", "map", "note"),
    "result.csv": ("sigma_r", "verdict", "note", "tested"),
    "bandpowers.csv": ("ell", "fitted", "noise", "split_noise", "lensed_theory", "tensor_theory"),
    "diagnostics.csv": (*_GOODNESS, "mask_shift", "other_method", "method_shift", "warnings"),
    "marginal.csv": (*_GOODNESS, "zones_pte", "warnings"),
    "robust.csv": (*_GOODNESS, "disagreement", "moments"),
    "simulated.csv": (*_GOODNESS, "spectrum", "suite_used", "suite_failed", "sigma_factor", "warnings"),
}


def _without_size_of_r(remarks: str) -> str:
    return "; ".join(remark for remark in remarks.split("; ") if IMPOSSIBLE not in remark)


def _recast(row: Row) -> Row:
    """Return the cells that follow from r as they are to be shown. sigma_r grows with r, so it is that of r = 0."""
    cells = {"sigma_r": row.get("sigma_r_at_zero")}
    cells |= {name: _without_size_of_r(row[name]) for name in ("note", "tested") if row.get(name)}
    if row.get("status") == "biased":
        cells["status"] = "ok"
    if "verdict" in row:
        fails_by_size_alone = IMPOSSIBLE in row["note"] and "failed: " not in str(cells["note"])
        cells["verdict"] = "untrusted" if row["verdict"] == "untrusted" and not fails_by_size_alone else VERDICT
    return {**row, **cells}


def _rows(table: str, rows: Iterable[Row]) -> Iterator[Row]:
    for row in map(_recast, rows):
        yield {column: row.get(column) for column in (*_LABELS, *SHOWN_COLUMNS[table])}


def blinded(tables: Mapping[str, Iterable[Row]]) -> dict[str, Iterable[Row]]:
    """Return what may be written of a dataset's tables, by their files' names."""
    in_part = {name: _rows(name, rows) for name, rows in tables.items() if name in SHOWN_COLUMNS}
    return {**in_part, **{name: rows for name, rows in tables.items() if name in WHOLE_TABLES}}
