"""Figures of every field's bandpowers: the CMB's auto- and cross-spectra, and those of each other target."""

from collections.abc import Iterator, Sequence
from itertools import product as each_pair
from typing import Any

import numpy as np

from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.plot_spectra import ell_axis, expected_cmb, off_scale_note
from cmilc_hpc.report.products import Product
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, GREEN, RED, Plot

COMPONENTS: dict[str, dict[str, Any]] = {
    "total": {"label": "the map", "color": "black", "lw": 2.2},
    "foregrounds": {"label": "from the foregrounds", "color": RED, "marker": "o", "ms": 2.5},
    "noise": {"label": "from the noise", "color": BLUE, "ls": "--"},
    "cross": {"label": "between the splits", "color": GREEN, "ls": "", "marker": "x"},
}


def _rows(results: DatasetResults, keys: Sequence[str], columns: Sequence[str]) -> list[Row]:
    return [
        {"method": results.names[key], "spectrum": pair}
        | {name: None if np.isnan(table[name][index]) else float(table[name][index]) for name in ("ell", *columns)}
        for key in keys
        for pair, table in results.spectra[key].items()
        for index in range(len(table["ell"]))
    ]


def of_cmb(results: DatasetResults) -> Iterator[Plot]:
    """Draw each auto- and cross-spectrum of a list of fields beside the theory."""
    if len(results.fields) == 1 or not results.spectra:
        return
    column, first = "cross" if results.dataset.split_weights else "total", next(iter(results.spectra.values()))
    figure, axes = style.panels(len(first), 2.3)
    for ax, (pair, table) in zip(axes, first.items(), strict=True):
        ell, (label, theory) = table["ell"], expected_cmb(results, pair)
        curves = {key: spectra[pair][column] for key, spectra in results.spectra.items()}
        in_range = [theory, *(curves[key] for key in results.usable)]
        if pair[0] == pair[1]:
            curves, theory = {key: style.positive(curve) for key, curve in curves.items()}, style.positive(theory)
            style.log_axis(ax, "y", *style.log_range(in_range, margin=1.3))
        else:
            # Beyond the beam the noise of even the best method runs away.
            top = 1.3 * max(np.abs(theory).max(), *(np.percentile(np.abs(curve), 90) for curve in in_range)) or 1.0
            ax.set_ylim(-top, top)
            ax.locator_params(axis="y", nbins=5)
            ax.yaxis.set_major_formatter(style.tick_label)
        ell_axis(ax, ell, log=False)
        style.label_power(ax, pair)
        for key, curve in curves.items():
            ax.plot(ell, curve, **results.look(key, len(ell)))
        ax.plot(ell, theory, color="black", lw=2.2, zorder=1.9, label=label)
    caption = "Bandpowers of the cleaned fields, under the mask and without the beam. " + (
        "They are those between the splits, and so hold no noise bias. A gap is a bandpower below zero."
        if column == "cross"
        else "Their noise has not been subtracted."
    )
    caption += off_scale_note(results) + results.mean_note
    rows = _rows(results, list(results.spectra), [*COMPONENTS, "lensed_theory", "tensor_theory"])
    yield Plot("all_spectra", "Auto- and cross-spectra", caption, figure, rows)


def of_target(results: DatasetResults, product: Product) -> Iterator[Plot]:
    """Draw the auto-spectra of a map that is not of the CMB, and of its components."""
    pairs = [2 * field for field in "TEB" if field in results.dataset.fields]
    keys, unit = product.shown(len(pairs)), product.method.unit
    across = len(pairs) if len(pairs) > 1 else 2 if len(keys) == 4 else 3
    figure, axes = style.panels(len(keys) * len(pairs), 2.5 if len(keys) == 1 else 2.0, across=across)
    for ax, (key, pair) in zip(axes, each_pair(keys, pairs), strict=True):
        table = results.spectra[key][pair]
        curves = {name: table[name] for name in COMPONENTS if np.isfinite(table[name]).any()}
        style.log_axis(ax, "y", *style.log_range(curves.values(), decades=12))
        ell_axis(ax, table["ell"], log=False)
        ax.set_title(f"{results.labels[key]}: {pair}", size=7.5)
        if (place := ax.get_subplotspec()) and place.is_first_col():
            style.label_power(ax, unit=unit)
        for name, curve in curves.items():
            ax.plot(table["ell"], style.positive(curve), **COMPONENTS[name])
    caption = "Bandpowers of the map, under the mask and without the beam. A gap is a bandpower below zero."
    if "foregrounds" in results.dataset.components:
        caption += " The foregrounds include what the method keeps, if the sky has any."
    if len(keys) < len(product.keys):
        caption += " The table has every channel."
    caption += results.mean_note
    rows = [{**row, "map_unit": unit} for row in _rows(results, product.keys, list(COMPONENTS))]
    yield Plot(f"spectra_{product.stem}", f"{product.name}: spectra", caption, figure, rows)
