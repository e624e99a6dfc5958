"""A dataset's tables: its rows of the summary, its bandpowers, and the files of its likelihoods."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cmilc_hpc import pipeline
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.sacc_file import write_sacc
from cmilc_hpc.io.tables import Row, write_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.likelihood.base import Fit, Result
from cmilc_hpc.results.jobs import Graph, Job
from cmilc_hpc.results.summary import COLUMNS, UNFINISHED, status
from cmilc_hpc.spectra.bandpowers import Masks, Spectra

BANDPOWER_COLUMNS = (
    *("ell", "fitted", "total", "foregrounds", "noise", "cross", "cross_sigma", "split_noise", "ilc_share"),
    *("lensed_theory", "tensor_theory"),
)


class Tables:
    """Gathers a dataset's rows, realisation by realisation. Without `masks`, nothing can be fitted."""

    def __init__(self, graph: Graph, dataset: Dataset, masks: Masks | None) -> None:
        self._graph, self._dataset, self._folder = graph, dataset, graph.plan.outdir / dataset.folder
        self._theory = pipeline.masked_theory(dataset, masks, dataset.binning, dataset.fit_lmax) if masks else {}
        self._likelihoods = pipeline.make_likelihoods(dataset, self._theory, dataset.fit_settings)
        self._summary: list[Row] = []
        self._rows: dict[str, list[Row]] = {"bandpowers.csv": []}
        self._written: list[Path] = []

    def add(self, realisation: int, results: Mapping[str, Spectra]) -> None:
        """Fit every method of a realisation. One that is absent from `results` has not been run."""
        dataset = self._dataset
        good = {dataset.methods[key].name: spectra for key, spectra in results.items() if not spectra.error}
        fitted = {name: likelihood.fit(good) for name, likelihood in self._likelihoods.items()}
        for key, method in dataset.methods.items():
            row: dict[str, Any] = {"dataset": dataset.name, "realisation": realisation, "method": method.name}
            mine = {name: found[method.name] for name, found in fitted.items() if method.name in found}
            if method.name in good:
                self._add_details(Job("recombine", dataset.folder, realisation, key), row, results[key], mine.values())
            else:
                row |= {"status": "failed", "note": results[key].error if key in results else UNFINISHED}
            for a_lens in dataset.fit_settings.a_lens:
                for name in dataset.likelihoods or ("",):
                    found = self._fit_columns(name, *mine[name].fits[a_lens]) if name in mine else {"status": "ok"}
                    self._summary.append(found | row | {"a_lens": a_lens, "likelihood": name})

    def _fit_columns(self, likelihood: str, fit: Fit | None, note: str) -> dict[str, Any]:
        if fit is None:
            return {"status": "failed", "note": note}
        truth = 0.0 if LIKELIHOODS[likelihood].forecast else self._dataset.sky.r if self._dataset.sky else None
        numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "delta_r", "upper_95")}
        return numbers | {"status": status(fit.r, fit.sigma_r, truth), "note": note}

    def _add_details(self, job: Job, row: dict[str, Any], spectra: Spectra, results: Iterable[Result]) -> None:
        """Add a method's rows to the tables other than the summary, and its map to `row`."""
        graph, theory = self._graph, self._theory["full"]
        if with_maps := graph.keeps_maps(self._dataset, row["realisation"]):
            row["map"] = graph.map_path(job).relative_to(graph.plan.outdir).as_posix()
        columns = pipeline.bandpower_columns(self._dataset, theory, spectra)
        for result in results:
            columns |= result.columns
            for table, rows in {**result.rows, **(result.curves if with_maps else {})}.items():
                self._rows.setdefault(table, []).extend(row | one for one in rows)
            if with_maps and result.covariance is not None:
                self._written.append(self._folder / job.fill("sacc/{realisation}/{method}.fits"))
                write_sacc(
                    self._written[-1],
                    centres=theory.binning.centres[theory.fitted],
                    d_ell=columns["cross"][theory.fitted],
                    windows=theory.estimator.master.windows[theory.fitted],
                    covariance=result.covariance,
                    provenance=graph.provenance(job),
                )
        lists = {name: values.tolist() for name, values in columns.items()}
        for index in range(len(lists["ell"])):
            cells = {name: values[index] for name, values in lists.items() if index < len(values)}
            self._rows["bandpowers.csv"].append(row | cells)

    def write(self, summary: Path, others: Iterable[Path]) -> list[Path]:
        """Write the summary and the tables `others`, and return all the files but the summary."""
        known = {name: columns for one in LIKELIHOODS.values() for name, columns in one.files.items()}
        for path in others:
            columns = (known | {"bandpowers.csv": BANDPOWER_COLUMNS})[path.name]
            write_table(path, ("realisation", "method", *columns), self._rows.get(path.name, []))
            self._written.append(path)
        write_table(summary, COLUMNS, self._summary)
        return self._written
