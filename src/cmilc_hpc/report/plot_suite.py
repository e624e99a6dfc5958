"""What is shown of an observation against its simulations: the fit, and its r among theirs."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_data import spanning
from cmilc_hpc.report.plot_spectra import ell_axis
from cmilc_hpc.report.results import Comparison, DatasetResults
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot
from cmilc_hpc.report.wording import Table, counted_warnings, scientific

# A likelihood's tables of its fits, its bandpowers and the suite's own r are known by these columns.
FIT_NUMBERS = ("r", "sigma_r", "chi2", "dof", "pte", "suite_used", "suite_failed", "sigma_factor")
BANDPOWER_NUMBERS = ("ell", "measured", "sigma", "suite_mean", "best_fit")
MEMBER_NUMBERS = ("suite_realisation", "r")
# One row of panels across the page.
MOST_PANELS = 3
# A histogram has about √N bars, but more than this are too thin for a panel.
MOST_BARS = 25


def tables(results: DatasetResults) -> Iterator[Table]:
    """Yield each method's fit against the suite."""
    suite = results.store.plan.suite_of(results.dataset)
    for comparison in results.comparisons:
        rows = []
        for key, fits in results.own_table(comparison, FIT_NUMBERS).items():
            mean = {name: fmean(row[name] for row in fits) for name in FIT_NUMBERS}
            used = f"{mean['suite_used']:g}"
            if mean["suite_failed"]:
                used += f" ({mean['suite_failed']:g} failed)"
            cells = [scientific(mean["r"], mean["sigma_r"]), f"{mean['chi2']:.1f} / {mean['dof']:g}"]
            cells += [f"{mean['pte']:.3f}", used, f"{mean['sigma_factor'] - 1:.0%}", counted_warnings(fits)]
            rows.append([results.titles[key], *cells])
        if rows and suite:
            header = ["Method", "r ± σ", "χ² / dof", "Probability", "Simulations", "σ is raised by", "Warnings"]
            as_means = ", as means" if results.count > 1 else ""
            yield Table(f"The fit against {suite.name}{as_means}", header, rows)


def excess(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the bandpowers less the suite's mean, and the best fit."""
    table = results.first_rows(comparison, BANDPOWER_NUMBERS)
    if not (keys := [key for key in spanning(results, comparison, MOST_PANELS) if key in table]):
        return
    figure, axes = style.panels(len(keys), 2.5, sharey=True)
    for ax, key in zip(axes, keys, strict=True):
        ell, measured, sigma, mean, best = np.array([[row[name] for row in table[key]] for name in BANDPOWER_NUMBERS])
        ax.axhspan(-2, 2, color="#f0f0f0", zorder=-1, lw=0)
        ax.axhline(0, color="black", lw=0.8, label="the suite's mean")
        ax.plot(ell, (best - mean) / sigma, color=RED, label="best fit")
        ax.plot(ell, (measured - mean) / sigma, "o", color=BLUE, ms=3.5, label="measured")
        ax.set_title(results.labels[key])
        ell_axis(ax, ell, log=False)
    axes[0].set_ylabel("excess over the suite / error")
    caption = "The fitted bandpowers less the mean of the simulations, over their errors. The shaded band is within 2σ."
    rows = [row for method_rows in table.values() for row in method_rows]
    yield Plot(*comparison.naming("excess", "Bandpowers against the suite"), caption + results.first_note, figure, rows)


def _simulated_r(results: DatasetResults, suite: DatasetResults) -> tuple[Comparison, dict[str, Array], str] | None:
    """Return the observation's r and the suite's by one estimator, if they have one, and a remark on it."""
    for observed in (comparison for comparison in results.comparisons if not comparison.likelihood.forecast):
        if observed.likelihood.needs_suite:
            table = results.own_table(observed, MEMBER_NUMBERS) if results.dataset.suite == suite.dataset.folder else {}
            simulated = {key: np.array([row["r"] for row in rows]) for key, rows in table.items()}
            remark = " Each simulation is fitted against the others."
        else:
            same = suite.under(observed.name)[:1] if results.dataset.shares_estimator(suite.dataset) else []
            simulated = {
                method.key: method.values("r")
                for level in same
                for method in level.methods
                if method.status != "failed"
            }
            remark = f" At a_lens = {observed.a_lens:g}." if observed.a_lens is not None else ""
        if simulated:
            return observed, simulated, remark
    return None


def _placed(results: DatasetResults, suite: DatasetResults) -> Iterator[Plot]:
    if (estimates := _simulated_r(results, suite)) is None:
        return
    comparison, simulated, remark = estimates
    methods = [method for method in comparison.methods if method.status != "failed" and method.key in simulated]
    if not methods:
        return
    figure, axes = style.panels(len(methods), 2.3 if len(methods) <= MOST_PANELS else 1.7)
    rows: list[Row] = []
    for ax, method in zip(axes, methods, strict=True):
        r, values = method.mean("r"), simulated[method.key]
        above = int(np.sum(values > r))
        ax.hist(1e3 * values, min(round(len(values) ** 0.5) + 1, MOST_BARS), color="#a9c8e0", ec="white", lw=0.4)
        ax.axvline(1e3 * r, color=RED, lw=1.6, label="observed")
        ax.axvline(1e3 * (suite.true_r or 0), color=GREY, ls="--", lw=0.8, label="the simulations' true r")
        share = f"{above} of {len(values)} above ({above / len(values):.0%})"
        ax.set(title=f"{results.labels[method.key]}\n{share}", xlabel="r × 10³")
        ax.locator_params(axis="x", nbins=5)
        ax.locator_params(axis="y", nbins=4, integer=True)
        if (place := ax.get_subplotspec()) and place.is_first_col():
            ax.set_ylabel("simulations")
        row = {"method": method.name, "likelihood": comparison.name, "r": r, "simulations": len(values)}
        rows.append(row | {"mean_r": float(values.mean()), "above": above, "share_above": above / len(values)})
    caption = (
        f"The observed r among those of {suite.dataset.name}, all under the likelihood “{comparison.name}”.{remark} "
        "A small share above it means more power than the simulations have, from tensors or from other foregrounds."
    )
    yield Plot(f"among_{suite.dataset.folder}", f"The observed r among {suite.dataset.name}", caption, figure, rows)


def among_simulations(results: DatasetResults, everything: Sequence[DatasetResults]) -> Iterator[Plot]:
    """Draw one sky's r among those of its suite, and of any other that takes its weights."""
    observed = results.dataset
    for other in everything if observed.realisations == 1 else ():
        suite = other.dataset
        takes_weights = suite.weights_from is not None and suite.weights_from.folder == observed.folder
        if suite.realisations > 1 and (takes_weights or suite.folder == observed.suite):
            yield from _placed(results, other)
