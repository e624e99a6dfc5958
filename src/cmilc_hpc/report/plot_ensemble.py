"""What is shown of several realisations: the statistics of r, and the bandpowers' mean, scatter and correlations."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import Normalize

from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_data import spanning
from cmilc_hpc.report.plot_spectra import ell_axis, expected_cmb
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, RED, Plot
from cmilc_hpc.report.wording import Table, scientific
from cmilc_hpc.results import ensemble

# One row of panels across the page.
MOST_PANELS = 3
SPECTRA = {"total": "bandpowers of the cleaned map, noise included", "cross": "cross bandpowers of the splits"}


def _cells(row: Row) -> list[str]:
    cells = ["" if row[name] is None else scientific(row[name]) for name in ("mean_r", "scatter_r", "mean_sigma_r")]
    forms = {"mean_pull": "+z.2f", "scatter_pull": ".2f", "coverage_68": ".0%", "coverage_95": ".0%"}
    cells += ["" if row[name] is None else format(row[name], form).replace("-", "−") for name, form in forms.items()]
    failed = f" ({row['failed']:.0f} failed)" if row["failed"] else ""
    return [f"{row['count']:.0f}{failed}", *cells]


def tables(results: DatasetResults) -> Iterator[Table]:
    """Yield the statistics of r under each likelihood. An estimate that is the same at every level comes once."""
    statistics, rows = results.table(ensemble.R_TABLE, ensemble.R_NUMBERS), []
    for comparison in results.comparisons:
        a_lens = results.dataset.fit_settings.a_lens[0] if comparison.a_lens is None else comparison.a_lens
        level = "any" if comparison.a_lens is None else f"{a_lens:g}"
        rows += [
            [comparison.name, level, results.titles[key], *_cells(row)]
            for key, method_rows in statistics.items()
            for row in method_rows
            if (row["likelihood"], row["a_lens"]) == (comparison.name, a_lens)
        ]
    header = ["Likelihood", "a_lens", "Method", "Fits", "Mean r", "Scatter of r", "Mean σ"]
    if rows and all(comparison.likelihood.forecast for comparison in results.comparisons):
        yield Table("The bias on r over the realisations", header, [row[: len(header)] for row in rows])
    elif rows:
        header += ["Mean pull", "Scatter of pulls", "r ± σ covers", "95% limit covers"]
        truth = "0, as no true_r is given" if results.true_r is None else f"{results.true_r:g}"
        yield Table(f"r over the realisations, against a true r of {truth}", header, rows)


def _chosen(results: DatasetResults, table: dict[str, list[Row]]) -> tuple[str, dict[str, list[Row]]]:
    """Return the spectrum to draw, and its rows for a few methods that span the range."""
    spectrum = "cross" if results.dataset.split_weights else "total"
    choices = (spanning(results, comparison, MOST_PANELS) for comparison in results.comparisons)
    keys = next(filter(None, choices), None)
    keys = [key for key in keys or results.usable[:MOST_PANELS] if key in table]
    return spectrum, {key: [row for row in table[key] if row["spectrum"] == spectrum] for key in keys}


def bandpowers(results: DatasetResults) -> Iterator[Plot]:
    """Draw the mean bandpowers with their scatter against the theory, and the difference in units of that scatter."""
    table = results.table(ensemble.MEAN_TABLE, ensemble.MEAN_NUMBERS)
    spectrum, shown = _chosen(results, {key: rows for key, rows in table.items() if rows[0]["count"] > 1})
    if not shown:
        return
    (label, theory), fitted = expected_cmb(results), results.theory["fitted"] > 0
    figure, axes = style.panels(2 * len(shown), 1.9, across=len(shown))
    with_noise = spectrum == "total" and "noise" in results.dataset.components
    for top, bottom, (key, rows) in zip(axes, axes[len(shown) :], shown.items(), strict=False):
        ell, mean, scatter = np.array([[row[name] for row in rows] for name in ("ell", "mean", "scatter")])[:, fitted]
        expected = (theory + (results.bandpowers[key]["noise"] if with_noise else 0))[fitted]
        top.vlines(ell, mean - scatter, mean + scatter, color=BLUE, lw=0.8)
        top.plot(ell, mean, "o", color=BLUE, ms=3, label="mean ± scatter")
        top.plot(ell, theory[fitted], color="black", zorder=1, label=label)
        if with_noise:
            top.plot(ell, expected, color=RED, ls="--", zorder=1, label="with the mean noise")
        top.set_title(results.labels[key])
        distance, error = (mean - expected) / np.where(scatter > 0, scatter, np.nan), rows[0]["count"] ** -0.5
        bottom.errorbar(ell, distance, error, fmt="o", color=BLUE, ms=3, lw=0.8)
        bottom.axhline(0, color=RED if with_noise else "black", ls="--" if with_noise else "-", lw=0.8, zorder=1)
        for ax in (top, bottom):
            ell_axis(ax, ell, log=False)
        top.set_xlabel("")
        if bottom is not axes[len(shown)]:
            bottom.sharey(axes[len(shown)])
    axes[len(shown)].autoscale(axis="y")
    style.label_power(axes[0])
    axes[len(shown)].set_ylabel("excess / scatter")
    caption = (
        f"The mean {SPECTRA[spectrum]}, with the scatter of one realisation. Below is the mean's excess over the "
        f"{'theory and the noise' if with_noise else 'theory'}, with the error of the mean."
    )
    if len(shown) < len(table):
        caption += " The table has every method."
    caption += results.mean_note
    all_rows = [row for rows in table.values() for row in rows]
    yield Plot("mean_bandpowers", "Mean bandpowers and their scatter", caption, figure, all_rows)


def correlations(results: DatasetResults) -> Iterator[Plot]:
    """Draw the correlation matrix of the fitted bins."""
    spectrum, shown = _chosen(results, results.table(ensemble.COVARIANCE_TABLE, ensemble.COVARIANCE_NUMBERS))
    if not shown:
        return
    ell, fitted = results.theory["ell"], results.theory["fitted"] > 0
    borders = results.dataset.binning.bounds[: fitted.sum() + 1] - 0.5
    figure, axes = style.panels(len(shown), 2.5 if len(shown) == MOST_PANELS else 3.1)
    for ax, (key, rows) in zip(axes, shown.items(), strict=True):
        matrix = np.array([row["correlation"] for row in rows], float).reshape(len(ell), -1)[np.ix_(fitted, fitted)]
        image = ax.pcolorfast(borders, borders, matrix, cmap=style.DIVERGING, norm=Normalize(-1, 1))
        ax.set(title=results.labels[key], xlabel="multipole ℓ", aspect="equal")
    axes[0].set_ylabel("multipole ℓ")
    figure.colorbar(image, ax=axes, label="correlation", shrink=0.8)
    caption = (
        f"The correlations between the {SPECTRA[spectrum]}. With {results.count} realisations, chance alone gives "
        f"about ±{(results.count - 1) ** -0.5:.2f}. {ensemble.COVARIANCE_TABLE} has every method."
    )
    drawn = [row for rows in shown.values() for row in rows]
    yield Plot("correlations", "Correlations of the bandpowers", caption, figure, drawn)
