"""A dataset of `bandpowers` in the report: each method's r, and its bandpowers."""

from collections.abc import Iterator, Sequence
from statistics import fmean, stdev

import numpy as np

from cmilc_hpc.config.bandpower_files import BandpowerDataset
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood.base import UNCONSTRAINED_SIGMA_R
from cmilc_hpc.report import style
from cmilc_hpc.report.style import BLUE, GREY, Plot
from cmilc_hpc.report.wording import Table, scientific
from cmilc_hpc.results.bandpowers import BANDPOWER_NUMBERS, BANDPOWERS
from cmilc_hpc.results.summary import grouped

# A convention: bandpowers are drawn for the methods whose sigma_r is within this factor of the least.
WIDEST_SHOWN = 4


def _estimates(dataset: BandpowerDataset, summary: Sequence[Row]) -> Sequence[Row]:
    """Return a row for each method, with its means over the realisations that have a fit."""
    level, estimates = dataset.fit_settings.a_lens[0], []
    own = (row for row in summary if (row["dataset"], row["a_lens"]) == (dataset.name, level))
    for (method,), rows in grouped(own, "method").items():
        known = {name: [row[name] for row in rows if row[name] is not None] for name in ("r", "sigma_r", "upper_95")}
        means = {name: fmean(values) if values else None for name, values in known.items()}
        notes = grouped((row for row in rows if row["note"]), "note").items()
        counted = (note + (f" ({len(noted)} of {len(rows)})" if len(rows) > 1 else "") for (note,), noted in notes)
        scatter = stdev(known["r"]) if len(known["r"]) > 1 else None
        estimates.append({"method": method, **means, "r_scatter": scatter, "note": ". ".join(list(counted)[:3])})
    return estimates


def table(dataset: BandpowerDataset, summary: Sequence[Row]) -> Table:
    """Return each method's r."""
    rows = [[row["method"], *_numbers(row), row["note"]] for row in _estimates(dataset, summary)]
    return Table(dataset.describe(), ["Method", "r ± σ", "95% limit", "Notes"], rows)


def _numbers(row: Row) -> list[str]:
    if row["r"] is None:
        return [f"blind ± {scientific(row['sigma_r'])}" if row["sigma_r"] else "failed", ""]
    scatter = f", scatter {scientific(row['r_scatter'])}" if row["r_scatter"] else ""
    return [scientific(row["r"], row["sigma_r"]) + scatter, scientific(row["upper_95"])]


def _r_of_methods(dataset: BandpowerDataset, estimates: Sequence[Row], labels: Sequence[str]) -> Plot:
    figure, (ax,) = style.row_panels(1, labels)
    r, sigma_r = (1e3 * np.array([row[name] for row in estimates]) for name in ("r", "sigma_r"))
    ax.errorbar(r, range(len(r)), xerr=sigma_r, fmt="o", ms=3.5, lw=1, color=BLUE)
    ax.axvline(1e3 * (dataset.true_r or 0), color=GREY, lw=0.8)
    ax.set_xlabel("r / 10⁻³")
    caption = "The best fit and its 1σ error. Only “robust” allows for the foregrounds that a method leaves."
    return Plot("r", "r by each method", caption, figure, estimates)


def figures(plan: Plan, dataset: BandpowerDataset, summary: Sequence[Row]) -> Iterator[Plot]:
    """Draw the methods that measure r."""
    estimates = [row for row in _estimates(dataset, summary) if (row["sigma_r"] or np.inf) <= UNCONSTRAINED_SIGMA_R]
    if plan.blind or not estimates:
        return
    by_key = style.labels_of({key: method.name for key, method in dataset.methods.items()})
    labels = {method.name: by_key[key] for key, method in dataset.methods.items()}
    yield _r_of_methods(dataset, estimates, [labels[row["method"]] for row in estimates])

    least = min(row["sigma_r"] for row in estimates)
    shown = [row["method"] for row in estimates if row["sigma_r"] <= WIDEST_SHOWN * least]
    by_method = grouped(read_table(plan.outdir / dataset.folder / BANDPOWERS, BANDPOWER_NUMBERS), "method")
    (figure, axes), rows = style.panels(len(shown), 2.3, sharey=True), []
    for ax, method in zip(axes, shown, strict=True):
        bins = grouped(by_method[method,], "ell").values()
        means = [{name: fmean(row[name] for row in of_bin) for name in BANDPOWER_NUMBERS} for of_bin in bins]
        ell, _, cross, sigma, lensed, _ = (np.array([row[name] for row in means]) for name in BANDPOWER_NUMBERS)
        ax.errorbar(ell, 1e3 * cross, 1e3 * sigma, fmt="o", ms=2.5, lw=0.8, color=BLUE)
        ax.plot(ell, 1e3 * dataset.fit_settings.lensing * lensed, color=GREY, ls="--", lw=1, label="lensing alone")
        ax.set(title=labels[method], xlabel="multipole ℓ")
        rows += [{"method": method, **row} for row in means]
    style.label_power(axes[0], "10³ ")
    caption = "The CMB's BB bandpowers by the most precise methods, with the 1σ errors of one sky."
    caption += f" Means over {dataset.realisations} realisations." if dataset.realisations > 1 else ""
    yield Plot("bandpowers", "The cleaned bandpowers", caption, figure, rows)
