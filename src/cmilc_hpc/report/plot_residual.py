"""Figures of the residual foregrounds that a likelihood fitted: their spectrum, their posterior, and r by zone."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_data import spanning
from cmilc_hpc.report.plot_spectra import TENSOR_R, ell_axis
from cmilc_hpc.report.results import Comparison, DatasetResults
from cmilc_hpc.report.style import BLUE, GREY, RED, Plot

# A likelihood's tables of the residual's bandpowers and of the zones are known by these columns.
BANDPOWER_NUMBERS = ("ell", "residual", "sigma_residual")
ZONE_NUMBERS = ("zone", "level", "r_zone", "sigma_r_zone", "r_residual")
# One row of panels across the page.
MOST_PANELS = 3
# The tensors' recombination bump has died away by here, so a residual beyond it hardly moves r.
HIGHEST_ELL = 200
# The half-width of the posterior's grid. It holds the outer contour, which lies at 2.5σ.
SIGMAS = 3.5
# Along each axis of that grid. It is odd, so that the best fit is one of them.
POINTS = 41
# −2 Δ ln L at the edges of the regions that hold 68% and 95% of a Gaussian of two parameters.
CONTOURS = (2.30, 6.18)


def _columns(rows: Sequence[Row], names: Sequence[str]) -> Array:
    return np.array([[row[name] for row in rows] for name in names])


def _shown(results: DatasetResults, comparison: Comparison, table: Mapping[str, object]) -> list[str]:
    return [key for key in spanning(results, comparison, MOST_PANELS) if key in table]


def _ending(results: DatasetResults, comparison: Comparison) -> str:
    return (f" At a_lens = {comparison.a_lens:g}." if comparison.a_lens is not None else "") + results.first_note


def spectrum(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the fitted residual's bandpowers, beside the true ones if a simulation knows them."""
    table = results.first_rows(comparison, BANDPOWER_NUMBERS)
    if not (keys := _shown(results, comparison, table)):
        return
    figure, axes = style.panels(len(keys), 2.6, sharey=True)
    for ax, key in zip(axes, keys, strict=True):
        ell, residual, sigma = _columns(table[key], BANDPOWER_NUMBERS)
        low = slice(max(np.sum(ell <= HIGHEST_ELL), 1))
        ax.errorbar(ell[low], residual[low], sigma[low], color=BLUE, ls="", lw=0.8)
        ax.plot(ell[low], residual[low], "o", color=BLUE, ms=3.5, label="fitted residual ± 1σ")
        if (true := results.first[key].arrays.get("bandpowers/foregrounds")) is not None:
            ax.plot(ell[low], true[low], color=RED, label="true residual")
        tensor = TENSOR_R * results.theory["tensor_theory"][low]
        ax.plot(ell[low], tensor, color=GREY, ls="--", lw=0.8, label=f"r = {style.power_of_ten(TENSOR_R)}")
        ax.axhline(0, color="black", lw=0.5)
        ax.set_title(results.labels[key])
        ell_axis(ax, ell[low], log=False)
    style.label_power(axes[0])
    caption = (
        "The foregrounds that the fit finds in each cleaned map, from the data alone. One amplitude sets most of it, "
        "so the errors of the bins are strongly correlated. The table has every method."
    )
    rows = [row for method_rows in table.values() for row in method_rows]
    yield Plot("fitted_residual", "The fitted residual", caption + _ending(results, comparison), figure, rows)


def joint_posterior(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the posterior of r and the residual's amplitude."""
    if not (keys := _shown(results, comparison, results.first_rows(comparison, ZONE_NUMBERS))):
        return
    (figure, axes), rows = style.panels(len(keys), 2.7), []
    steps = np.linspace(-SIGMAS, SIGMAS, POINTS)
    for ax, key in zip(axes, keys, strict=True):
        joint = results.joint_likelihood(comparison, key)
        (residual, sigma), best = joint.best_residual(), joint.best[0]
        r, amplitude = np.meshgrid(
            best + 1.2 * joint.sigma(2 if len(joint.amplitudes) > 1 else 1)[0] * steps, residual + sigma * steps
        )
        chi2 = -2 * joint.log_likelihood(r, amplitude)
        chi2 -= chi2.min()
        ax.contourf(1e3 * r, amplitude, chi2, [0, *CONTOURS], colors=["#6fa8d2", "#cfe1ef"])
        ax.plot(1e3 * best, residual, "+", color=BLUE, ms=7, label="best fit")
        ax.axhline(0, color="black", lw=0.5)
        ax.axvline(0, color="black", lw=0.5)
        if results.true_r is not None:
            ax.axvline(1e3 * results.true_r, color=GREY, ls="--", label="true r")
        ax.set(title=results.labels[key], xlabel="r / 10⁻³")
        ax.ticklabel_format(axis="y", scilimits=(-2, 3))
        points = zip(r.ravel().tolist(), amplitude.ravel().tolist(), chi2.ravel().tolist(), strict=True)
        rows += [{"method": results.names[key], "r": x, "residual": y, "delta_chi2": z} for x, y, z in points]
    style.label_power(axes[0], "residual")
    caption = (
        "The regions that hold 68% and 95% of the posterior of r and of the residual's mean power under the mask, "
        "with flat priors on both. More residual means less r, and sigma_r allows for that."
    )
    yield Plot(
        "r_and_residual", "Posterior of r and the residual", caption + _ending(results, comparison), figure, rows
    )


def zones(results: DatasetResults, comparison: Comparison) -> Iterator[Plot]:
    """Draw the r of each zone against the foregrounds' power there."""
    table = results.first_rows(comparison, ZONE_NUMBERS)
    if not (keys := _shown(results, comparison, table)):
        return
    figure, axes = style.panels(len(keys), 2.6, sharey=True)
    fitted = {method.key: method.rows[0]["r"] for method in comparison.methods}
    for ax, key in zip(axes, keys, strict=True):
        _, level, r, sigma, residual = _columns(table[key], ZONE_NUMBERS)
        ax.errorbar(level, 1e3 * r, 1e3 * sigma, color=BLUE, ls="", lw=0.8)
        ax.plot(level, 1e3 * r, "o", color=BLUE, ms=3.5, label="a zone, with no model of the residual")
        ax.plot([0, *level], 1e3 * (fitted[key] + np.append(0, residual)), color=RED, label="fitted r and residual")
        if results.true_r is not None:
            ax.axhline(1e3 * results.true_r, color=GREY, ls="--", lw=0.8, label="true r")
        ax.set(title=results.labels[key], xlabel="foregrounds' power / its mean", xlim=(0, None))
    axes[0].set_ylabel("r / 10⁻³")
    caption = (
        "The r that each zone of the mask gives by itself. Tensors are alike in every zone, while a residual grows "
        "with the foregrounds. So the fitted r is where the line meets a sky with none. The table has every method."
    )
    rows = [row for method_rows in table.values() for row in method_rows]
    yield Plot("zones", "r by zone of the sky", caption + _ending(results, comparison), figure, rows)
