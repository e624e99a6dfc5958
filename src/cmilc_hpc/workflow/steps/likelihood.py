"""The `likelihood` rule: a dataset's table of r, with its bandpowers and the checks of the `data` fits."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cmilc_hpc.io.records import UnusableRecord
from cmilc_hpc.io.sacc_file import write_sacc
from cmilc_hpc.io.tables import Row, remove_outputs, write_manifest, write_table
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.data import DataFit
from cmilc_hpc.likelihood.residual import Fit
from cmilc_hpc.results.fitting import MaskedTheory
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.spectra import Spectra, read_realisation
from cmilc_hpc.results.summary import COLUMNS, INCOMPLETE, UNFINISHED, status
from cmilc_hpc.workflow.steps.context import Step
from cmilc_hpc.workflow.steps.mask import mask_names

BANDPOWER_COLUMNS = (
    "realisation",
    "method",
    "ell",
    "fitted",
    "total",
    "foregrounds",
    "noise",
    "cross",
    "cross_sigma",
    "split_noise",
    "ilc_share",
    "lensed_theory",
    "tensor_theory",
)
DIAGNOSTIC_COLUMNS = (
    "realisation",
    "method",
    "r",
    "sigma_r",
    "lensing",
    "chi2",
    "dof",
    "pte",
    "r_cleaner_half",
    "sigma_r_cleaner_half",
    "mask_shift",
    "other_method",
    "method_shift",
    "warnings",
)
NEGATIVE_NOISE = "a noise bandpower is negative, so sigma_r may be too small; use wider bins or a smoother mask"
NO_VARIANCE = "with no foregrounds, no noise and a_lens 0, there is no variance to fit with; raise a_lens"
SINGULAR_COVARIANCE = "the bandpowers' covariance is singular; raise spectra.delta_ell or spectra.lmin"
POSTERIOR_COLUMNS = ("realisation", "method", "r", "posterior")


class Tables:
    """Gathers a dataset's rows, realisation by realisation."""

    def __init__(self, step: Step) -> None:
        self.graph, self.dataset = step.graph, step.dataset
        self.folder = step.graph.output(step.job).parent
        self.summary: list[Row] = []
        self.bandpowers: list[Row] = []
        self.diagnostics: list[Row] = []
        self.posteriors: list[Row] = []
        self.sacc_files: list[Path] = []
        self.theory: dict[str, MaskedTheory] = {}

    def add(self, realisation: int, results: Mapping[str, Spectra]) -> None:
        """Fit every method of a realisation. One that is absent from `results` has not been run."""
        dataset = self.dataset
        good = {key: spectra for key, spectra in results.items() if not spectra.error}
        fits, halves = {}, {}
        for key in good if "data" in dataset.likelihoods else ():
            with suppress(np.linalg.LinAlgError):
                fits[key], halves[key] = (self._data_fit(good[key], mask) for mask in mask_names(dataset))
        for key, method in dataset.methods.items():
            job = Job("recombine", dataset.folder, realisation, key)
            row: dict[str, Any] = {"dataset": dataset.name, "realisation": realisation, "method": method.name}
            if key in good:
                if self.graph.keeps_maps(dataset, realisation):
                    row["map"] = self.graph.map_path(job).relative_to(self.graph.plan.outdir).as_posix()
                self.bandpowers += self._bandpower_rows(row, good[key], fits.get(key))
            else:
                row |= {"status": "failed", "note": results[key].error if key in results else UNFINISHED}
            data = {"status": "failed", "note": SINGULAR_COVARIANCE}
            if key in fits:
                note = self._check(job, row, good[key], fits, halves[key])
                data = _fit_columns(fits[key], dataset.sky.r if dataset.sky else None) | {"note": note}
            for a_lens in self.graph.plan.a_lens:
                for likelihood in dataset.likelihoods or ("",):
                    found = data if likelihood == "data" else {"status": "ok"}
                    if key in good and likelihood == "residual":
                        found = self._residual_columns(good[key], a_lens)
                    self.summary.append(found | row | {"a_lens": a_lens, "likelihood": likelihood})

    def _residual_columns(self, spectra: Spectra, a_lens: float) -> dict[str, Any]:
        theory = self.theory["full"]
        foregrounds, noise = (spectra.arrays[f"bandpowers/{name}"] for name in ("foregrounds", "noise"))
        if a_lens == 0 and not np.all((foregrounds + noise)[theory.fitted]):
            return {"status": "failed", "note": NO_VARIANCE}
        found = _fit_columns(theory.residual_fit(foregrounds, noise, a_lens), 0.0)
        negative = np.any(noise[theory.fitted] < 0) and found["status"] != "unconstrained"
        return found | {"note": NEGATIVE_NOISE if negative else ""}

    def _data_fit(self, spectra: Spectra, mask: str) -> DataFit:
        plan, sky = self.graph.plan, self.dataset.sky
        lensing = plan.data_lensing if plan.data_lensing is not None else sky.lensing if sky else 1.0
        return self.theory[mask].data_fit(spectra, mask, lensing=lensing, marginalise=plan.marginalise_lensing)

    def _bandpower_rows(self, row: Row, spectra: Spectra, fit: DataFit | None) -> Iterator[Row]:
        theory, arrays = self.theory["full"], spectra.arrays
        columns = {"ell": self.dataset.binning.centres, "fitted": theory.fitted.astype(int)}
        columns |= {"lensed_theory": theory.bandpowers[0], "tensor_theory": theory.bandpowers[1]}
        columns |= {name: arrays[f"bandpowers/{name}"] for name in self.dataset.components}
        if "split_difference" in columns:
            columns["cross"] = theory.cross_bandpowers(spectra, fit.r if fit else 0)
            columns["split_noise"] = columns["split_difference"]
            columns["ilc_share"] = arrays["splits/full/ilc_share"][0]
        if fit is not None:
            columns["cross_sigma"] = fit.covariance.diagonal() ** 0.5
        lists = {name: values.tolist() for name, values in columns.items()}
        for index in range(len(lists["ell"])):
            yield {**row, **{name: values[index] for name, values in lists.items() if index < len(values)}}

    def _check(self, job: Job, row: Row, spectra: Spectra, fits: Mapping[str, DataFit], half: DataFit) -> str:
        """Record a `data` fit's diagnostics and its files, and return its warnings."""
        fit = fits[job.key]
        # Residuals raise r, so the test is against the method that this one exceeds by most.
        other = max(fits, key=lambda key: diagnostics.shift(fit, fits[key]))
        tests = (
            diagnostics.probability_to_exceed(fit),
            diagnostics.shift(fit, half),
            diagnostics.shift(fit, fits[other]),
        )
        warnings = "; ".join(diagnostics.warnings(*tests))
        found = {name: getattr(fit, name) for name in ("r", "sigma_r", "lensing", "chi2", "dof")}
        found |= dict(zip(("pte", "mask_shift", "method_shift"), tests, strict=True))
        found |= {"r_cleaner_half": half.r, "sigma_r_cleaner_half": half.sigma_r, "warnings": warnings}
        self.diagnostics.append({**row, **found, "other_method": self.dataset.methods[other].name})
        if "map" in row:
            curve = zip(fit.r_grid.tolist(), fit.posterior.tolist(), strict=True)
            self.posteriors += [{**row, "r": r, "posterior": density} for r, density in curve]
            theory = self.theory["full"]
            self.sacc_files.append(self.folder / job.fill("sacc/{realisation}/{method}.fits"))
            write_sacc(
                self.sacc_files[-1],
                centres=self.dataset.binning.centres[theory.fitted],
                d_ell=theory.cross_bandpowers(spectra, fit.r)[theory.fitted],
                windows=theory.arrays["windows"][theory.fitted],
                covariance=fit.covariance,
                provenance=self.graph.provenance(job),
            )
        return warnings


def _fit_columns(fit: Fit, truth: float | None) -> dict[str, Any]:
    numbers = {name: getattr(fit, name) for name in ("r", "sigma_r", "delta_r", "upper_95")}
    return numbers | {"status": status(fit.r, fit.sigma_r, truth)}


def write_unfinished(step: Step) -> None:
    """Write the dataset's table with every row failed, for when even `run` cannot salvage it."""
    tables, output = Tables(step), step.graph.output(step.job)
    for realisation in range(step.dataset.realisations):
        tables.add(realisation, {})
    write_table(output, COLUMNS, tables.summary)
    write_manifest(output, INCOMPLETE, step.graph.provenance(step.job), warnings=[])


def run(step: Step, *, salvage: bool = False) -> None:
    """Write the dataset's tables. With `salvage`, whatever has not been run is marked as failed."""
    graph, dataset, output = step.graph, step.dataset, step.graph.output(step.job)
    tables, warnings = Tables(step), []
    remove_outputs(output)
    for realisation in range(dataset.realisations):
        try:
            if not tables.theory:
                with step.read("mask") as record:
                    tables.theory = {name: MaskedTheory.read(dataset, record, name) for name in mask_names(dataset)}
                    warnings = record.details["warnings"]
            results = read_realisation(graph, dataset, realisation)
            if len(results) < len(dataset.methods) and not salvage:
                raise UnusableRecord(
                    f"dataset {dataset.name}: some results of realisation {realisation} are missing or damaged. "
                    "Run the same command again to remake them."
                )
        except UnusableRecord:
            if not salvage:
                raise
            results = {}
        tables.add(realisation, results)
    written = list(tables.sacc_files)
    for name, columns, rows in (
        ("bandpowers.csv", BANDPOWER_COLUMNS, tables.bandpowers),
        ("diagnostics.csv", DIAGNOSTIC_COLUMNS, tables.diagnostics),
        ("posteriors.csv", POSTERIOR_COLUMNS, tables.posteriors),
    ):
        (tables.folder / name).unlink(missing_ok=True)
        if rows:
            written.append(tables.folder / name)
            write_table(written[-1], columns, rows)
    write_table(output, COLUMNS, tables.summary)
    stamp = INCOMPLETE if salvage else graph.stamp(step.job)
    write_manifest(output, stamp, graph.provenance(step.job), written, warnings=warnings)
