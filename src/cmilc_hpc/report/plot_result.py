"""The figure of the result: the bandpowers of `robust`, their best fit, and the posterior of r."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from cmilc_hpc.common import Array
from cmilc_hpc.config.bandpower_files import BandpowerDataset
from cmilc_hpc.config.plan import Dataset, Plan
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood.base import rows_of
from cmilc_hpc.likelihood.robust import RobustLikelihood
from cmilc_hpc.report import style
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot
from cmilc_hpc.report.wording import scientific

# The posterior is drawn as far as it has this share of its peak.
FAINTEST_POSTERIOR = 0.005


def _columns(folder: Path, table: str, shown: Row) -> dict[str, Array]:
    """Return the columns of one of the likelihood's tables, for the realisation and the level of a row."""
    names = RobustLikelihood.files[table]
    rows = read_table(folder / table, names)
    rows = [row for row in rows if (row["realisation"], row["a_lens"]) == (shown["realisation"], shown["a_lens"])]
    return {name: np.array([row[name] for row in rows]) for name in names}


def _draw_bandpowers(ax: Axes, bins: dict[str, Array], shown: Row, less: Array | float) -> None:
    """Draw the bandpowers and the models, `less` some bandpowers, in units of 1e-3 uK_CMB²."""
    ell, sigma, tensor = bins["ell"], 1e3 * bins["sigma"], 1e3 * bins["tensor"]
    measured, lensing = (1e3 * (bins[name] - less) for name in ("measured", "lensing"))
    ax.vlines(ell, measured - sigma, measured + sigma, color=BLUE, lw=0.9, zorder=3)
    ax.plot(ell, measured, "o", ms=3, color=BLUE, label="measured", zorder=3)
    ax.plot(ell, lensing + shown["r"] * tensor, color="black", lw=1.2, label="best fit")
    ax.plot(ell, lensing, color=GREY, ls="--", lw=1, label="lensing alone")
    ax.plot(ell, lensing + shown["upper_95"] * tensor, color=RED, ls=":", lw=1.2, label="95% limit")
    style.log_axis(ax, "x", ell[0] / 1.15, ell[-1] * 1.15, ticks=5)
    ax.set_xlabel("multipole ℓ")


def _draw_posterior(ax: Axes, curve: dict[str, Array], upper_95: float) -> None:
    r, density = 1e3 * curve["r"], curve["posterior"] / curve["posterior"].max()
    ax.plot(r, density, color=BLUE)
    ax.fill_between(r, density, where=r <= 1e3 * upper_95, color=BLUE, alpha=0.15, lw=0)
    ax.axvline(1e3 * upper_95, color=RED, ls=":", lw=1.2)
    ax.set(
        xlim=(0, r[density > FAINTEST_POSTERIOR].max()),
        ylim=(0, 1.05),
        xlabel="r / 10⁻³",
        ylabel="posterior / its peak",
    )


def result(plan: Plan, dataset: Dataset | BandpowerDataset, rows: Sequence[Row]) -> Iterator[Plot]:
    """Draw the first realisation that has an r and kept its curves, at the first a_lens. `rows` are of result.csv."""
    fitted = (row for row in rows if row["dataset"] == dataset.name and row["r"] is not None)
    if isinstance(dataset, Dataset):
        fitted = (row for row in fitted if plan.keeps_maps(plan.datasets[dataset.folder], int(row["realisation"])))
    if (shown := next(fitted, None)) is None:
        return
    bins, curve = (
        _columns(plan.outdir / dataset.folder, f"robust_{name}.csv", shown) for name in ("bandpowers", "posteriors")
    )
    figure, (left, middle, right) = style.panels(3, 2.7)
    _draw_bandpowers(left, bins, shown, less=0)
    _draw_bandpowers(middle, bins, shown, less=bins["lensing"])
    left.set_title("BB cross bandpowers")
    middle.set_title("less the lensing")
    style.label_power(left, "10³ ")
    _draw_posterior(right, curve, shown["upper_95"])
    right.set_title(f"r = {scientific(shown['r'], shown['sigma_r'])}")
    caption = (
        "The bandpowers from which the result comes, with 1σ errors, and the posterior of r for a flat prior on r ≥ 0."
    )
    caption += f" The verdict is “{shown['verdict']}”. The errors include the allowance for residual foregrounds."
    if dataset.fit_settings.lensing_template:
        caption += f" The maps are delensed, at a_lens = {shown['a_lens']:g}."
    if dataset.realisations > 1:
        caption += f" Realisation {shown['realisation']}."
    yield Plot("result", f"The result for {dataset.name}", caption, figure, rows_of(**bins))
