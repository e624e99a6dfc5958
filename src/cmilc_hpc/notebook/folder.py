"""A results folder, opened with no config."""

import csv
import os
from pathlib import Path
from typing import TYPE_CHECKING
from warnings import warn

import numpy as np

from cmilc_hpc.common import Array, CmilcError
from cmilc_hpc.config.names import file_names
from cmilc_hpc.ilc.methods import ROBUST
from cmilc_hpc.io.map_file import BRIGHTEST
from cmilc_hpc.io.tables import listed_files, read_manifest, read_table
from cmilc_hpc.notebook.tables import as_table, choose
from cmilc_hpc.results import verdict
from cmilc_hpc.results.summary import COLUMNS, INCOMPLETE, read_summary

if TYPE_CHECKING:
    from astropy.table import Table


def _read(path: Path) -> "Table":
    with path.open(encoding="utf-8", newline="") as stream:
        return as_table(next(csv.reader(stream), []), read_table(path))


def _columns(path: Path) -> dict[str, Array]:
    """Return the columns of a HEALPix map, or the planes of a CAR one."""
    from astropy.io import fits

    try:
        with fits.open(path, memmap=False) as hdus:
            if (image := hdus[0].data) is None:
                return {name: hdus[1].data[name].astype(np.float32).ravel() for name in hdus[1].columns.names}
            planes = image.astype(np.float32).reshape(-1, *image.shape[-2:])
            return {hdus[0].header[f"PLANE{number}"]: plane for number, plane in enumerate(planes, 1)}
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise CmilcError(f"{path} cannot be read ({error}). Run the workflow again to remake it.") from None


class Results:
    """What a run wrote. Use `open_results` to get one, and `print` it for the table that ended the run.

    Attributes:
        outdir: The folder.
        summary: The rows of summary.csv, with r for each dataset, realisation, method, a_lens and likelihood.
        result: The rows of result.csv, with the r to publish and its verdict. It has none unless `robust` ran.
        datasets: The datasets' names. Where there is only one, it need not be named below.
        warnings: What the run warned of.
        figures: The file of each of the report's figures, by names such as `litebird/weights`: its PDF if the run made
            those, and else its SVG or JPEG. The CSV file beside it has the numbers.
    """

    def __init__(self, outdir: Path) -> None:
        self.outdir, self._rows = outdir, read_summary(outdir / "summary.csv")
        self.summary: Table = as_table(COLUMNS, self._rows)
        has_result = any(row["likelihood"] == ROBUST for row in self._rows)
        self._result = verdict.read_result(outdir / verdict.TABLE) if has_result else []
        self.result: Table = as_table(verdict.COLUMNS, self._result)
        self.datasets: list[str] = list(dict.fromkeys(row["dataset"] for row in self._rows))
        self.warnings: list[str] = read_manifest(outdir / "summary.csv").get("warnings", [])
        self.figures: dict[str, Path] = {
            path.relative_to(outdir / "figures").with_suffix("").as_posix(): path
            for path in sorted(listed_files(outdir / "report.html"), key=lambda path: path.suffix == ".pdf")
            if path.suffix in (".svg", ".jpg", ".pdf") and path.exists()
        }

    def __str__(self) -> str:
        return verdict.whole_text(self._result, self._rows)

    def __repr__(self) -> str:
        return f"Results({str(self.outdir)!r}, datasets={self.datasets})"

    def table(self, name: str, dataset: str | None = None) -> "Table":
        """Return one of a dataset's tables, such as `bandpowers`, `spectra`, `marginal` or `ensemble`."""
        folder = file_names(self.datasets)[self.datasets.index(choose("dataset", dataset, self.datasets))]
        paths = {path.stem: path for path in sorted((self.outdir / folder).glob("*.csv"))}
        return _read(paths[choose("table", name.removesuffix(".csv"), paths)])

    def map(
        self, method: str, dataset: str | None = None, *, realisation: int | None = None, component: str = "total"
    ) -> Array:
        """Return a method's cleaned map, of the first realisation by default.

        A HEALPix map is in RING order, with NaN outside a footprint. A CAR map is its image. With a list of fields,
        the first axis is I, Q and U, or Q and U. Another `component` than the total needs `outputs.residual_maps`.
        """
        name = choose("dataset", dataset, self.datasets)
        rows = [row for row in self._rows if row["dataset"] == name]
        method = choose("method", method, dict.fromkeys(row["method"] for row in rows))
        number = rows[0]["realisation"] if realisation is None else str(realisation)
        row = next((row for row in rows if (row["method"], row["realisation"]) == (method, number)), None)
        if row is None or not row["map"]:
            why = "there is none" if row is None else row["note"] if row["status"] == "failed" else ""
            if not (why or any(other["map"] for other in rows)):
                why = "a dataset of `bandpowers` has none, and an ensemble keeps those of outputs.ensemble_maps"
            why = why or "raise outputs.ensemble_maps, and run again"
            raise CmilcError(f"realisation {number} of {name} has no map of {method}: {why}.")
        columns, found = _columns(self.outdir / row["map"]), dict[str, list[Array]]()
        stokes = next(iter(columns)).endswith("_STOKES")
        for index, (label, values) in enumerate(columns.items()):
            label = label[2:] if stokes else label if index else "STOKES"
            found.setdefault("total" if label == "STOKES" else label.lower(), []).append(values)
        if component not in found:
            raise CmilcError(f"{row['map']} holds {', '.join(found)}, and not {component}. See outputs.residual_maps.")
        maps = np.array(found[component])
        maps[np.abs(maps) > BRIGHTEST] = np.nan
        return maps if stokes else maps[0]


def open_results(outdir: str | os.PathLike[str] = "results") -> Results:
    """Open the folder that a run of any release wrote, for its tables, maps and figures.

    It warns if the run was not complete, if summary.csv has been edited, or if the figures are of an earlier run.

    Args:
        outdir: The config's `outdir`.

    Raises:
        CmilcError: If the folder holds no summary.
    """
    summary = Path(outdir).expanduser() / "summary.csv"
    try:
        results = Results(summary.parent)
    except (OSError, ValueError, KeyError, csv.Error) as error:
        why = "is missing" if not summary.exists() else f"cannot be read as a summary ({error})"
        raise CmilcError(f"{summary} {why}. Name a run's outdir, or run the workflow again.") from None
    ours, report = read_manifest(summary), read_manifest(summary.with_name("report.html"))
    if not ours:
        warn(f"{summary} has changed since it was written. Run the workflow again to remake it.", stacklevel=2)
    elif ours["stamp"] == INCOMPLETE:
        warn(f"the run in {outdir} is not complete, and what it lacks is marked as failed.", stacklevel=2)
    elif report and any(
        report["settings"].get(key) != one for key, one in ours["settings"].items() if key != "summary"
    ):
        warn(f"the figures in {outdir} are of other settings or inputs. A full run remakes them.", stacklevel=2)
    return results
