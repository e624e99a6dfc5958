"""Figures of bandpowers: the residuals, the cleaned map, and the scan of the pivots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from cmilc_hpc.common import Array
from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import GREY, Plot
from cmilc_hpc.report.traits import mark_of

# The tensors that are drawn for comparison: the order of r that the next satellites aim at.
TENSOR_R = 1e-3
TITLES = {"foregrounds": "residual foregrounds", "noise": "residual noise"}
PIVOTS = {"beta_sync": "synchrotron index", "beta_dust": "dust index", "temp_dust_k": "dust temperature [K]"}
PIVOTS |= {"beta_cib": "CIB index", "temp_cib_k": "CIB temperature [K]"}


def bandpower_rows(results: DatasetResults, columns: Sequence[str]) -> list[Row]:
    """Return some columns of every method's mean bandpowers, with the theory."""
    names = ("ell", *columns, "lensed_theory", "tensor_theory")
    return [
        {"method": results.names[key]}
        | {name: None if np.isnan(value) else float(value) for name, value in zip(names, values, strict=True)}
        for key, table in results.bandpowers.items()
        for values in zip(*(table[name] for name in names), strict=True)
    ]


def expected_cmb(results: DatasetResults, pair: str = "") -> tuple[str, Array]:
    """Return a label and the bandpowers of the simulated CMB, or else of the lensed theory with any `true_r`.

    They are those of the first field, or of a `pair` of fields.
    """
    theory, sky = next(iter(results.spectra.values()))[pair] if pair else results.theory, results.dataset.sky
    if sky is None:
        r = results.true_r or 0
        label = f"lensed CMB with r = {r:g}" if r else "lensed CMB"
        return label, theory["lensed_theory"] + r * theory["tensor_theory"]
    lensing = sky.lensing if (pair or 2 * results.dataset.analysis.field) == "BB" else 1.0
    return "input CMB theory", lensing * theory["lensed_theory"] + sky.r * theory["tensor_theory"]


def ell_axis(ax: Axes, ell: Array, *, log: bool = True, ticks: int = 6) -> None:
    """Make the x axis one of multipoles."""
    if log:
        style.log_axis(ax, "x", ell[0] / 1.15, ell[-1] * 1.15, ticks=ticks)
    else:
        ax.set_xlim(0, ell[-1] + ell[0])
    ax.set_xlabel("multipole ℓ")


def _guides(results: DatasetResults) -> dict[str, tuple[Array, dict]]:
    theory, wide = results.theory, {"lw": 2.2, "zorder": 1.9}
    if results.dataset.analysis.field != "B":
        return {"lensed CMB": (theory["lensed_theory"], {"color": "black", **wide})}
    return {
        "lensing": (theory["lensed_theory"], {"color": "black", **wide}),
        "tensors, r = 10⁻³": (TENSOR_R * theory["tensor_theory"], {"color": "#999999", "ls": (0, (3, 1)), **wide}),
    }


def off_scale_note(results: DatasetResults) -> str:
    """Return a sentence on the methods that set no axis."""
    swamped = [results.titles[key] for key in results.bandpowers if key not in results.usable]
    return f" The axes make no room for {style.listed(swamped)}, which noise swamps." if swamped else ""


def residuals(results: DatasetResults) -> Iterator[Plot]:
    """Draw the spectra of the cleaned foregrounds and noise, beside lensing and tensors."""
    components = [name for name in TITLES if name in results.dataset.components]
    if not components or not results.bandpowers:
        return
    guides, ell = _guides(results), results.theory["ell"]
    figure, axes = style.panels(len(components), 3.6)
    for ax, component in zip(axes, components, strict=True):
        curves = {key: style.positive(table[component]) for key, table in results.bandpowers.items()}
        # The tensors die away at high l, and need not be followed down.
        in_range = [
            *(curves[key] for key in results.usable),
            *(np.array([curve[0], curve.max()]) for curve, _ in guides.values()),
        ]
        style.log_axis(ax, "y", *style.log_range(in_range))
        ell_axis(ax, ell)
        ax.set_title(TITLES[component])
        style.label_power(ax)
        for key, curve in curves.items():
            ax.plot(ell, curve, **results.look(key, len(ell)))
        for label, (curve, look) in guides.items():
            ax.plot(ell, style.positive(curve), label=label, **look)
    caption = (
        f"Bandpowers of the {style.listed(components)} after each method's weights, under the "
        "mask and without the beam. A gap is a bandpower below zero."
    )
    caption += off_scale_note(results) + results.mean_note
    yield Plot("residual_spectra", "Spectra of the residuals", caption, figure, bandpower_rows(results, components))


def cleaned(results: DatasetResults) -> Iterator[Plot]:
    """Draw the spectrum of each cleaned map beside the theory."""
    if not results.bandpowers:
        return
    ell, field = results.theory["ell"], results.dataset.analysis.field
    theory_label, theory = expected_cmb(results)
    figure, (ax,) = style.panels(1, 3.1)
    curves = {key: table["total"] for key, table in results.bandpowers.items()}
    if field == "T":
        # Beyond the beam the noise of even the best method runs away.
        top = max(theory.max(), *(np.percentile(curves[key], 75) for key in results.usable))
        ax.set_ylim(0, 1.3 * top)
    else:
        curves = {key: style.positive(curve) for key, curve in curves.items()}
        style.log_axis(ax, "y", *style.log_range([theory, *(curves[key] for key in results.usable)]))
    ell_axis(ax, ell, log=field != "T")
    style.label_power(ax, 2 * field)
    for key, curve in curves.items():
        ax.plot(ell, curve, **results.look(key, len(ell)))
    ax.plot(ell, theory, color="black", lw=2.2, zorder=1.9, label=theory_label)
    caption = "Bandpowers of the cleaned map, under the mask and without the beam. Its noise has not been subtracted."
    caption += off_scale_note(results) + results.mean_note
    yield Plot("cleaned_spectrum", "Spectrum of the cleaned map", caption, figure, bandpower_rows(results, ["total"]))


def find_scans(methods: dict[str, Method]) -> list[tuple[str, dict[str, tuple[float, ...]]]]:
    """Return each pivot with a set of methods that differ in it alone, and their values of it in every scale."""
    scans = []
    for pivot in PIVOTS:
        families: dict[tuple, dict[str, tuple[float, ...]]] = {}
        for key, method in methods.items():
            if any(scale.all_moments for scale in method.scales):
                rest = tuple(replace(scale, pivots=replace(scale.pivots, **{pivot: 0.0})) for scale in method.scales)
                families.setdefault(rest, {})[key] = tuple(getattr(scale.pivots, pivot) for scale in method.scales)
        scans += [
            (pivot, dict(sorted(family.items(), key=lambda item: item[1])))
            for family in families.values()
            if len(set(family.values())) > 1
        ]
    return scans


def _pivot_label(values: Sequence[float]) -> str:
    return ", then ".join(f"{value:g}" for value in dict.fromkeys(values)).replace("-", "−")


def pivot_scan(results: DatasetResults) -> Iterator[Plot]:
    """Draw the residual foregrounds for each value of a pivot, against NILC's."""
    methods = {key: results.dataset.methods[key] for key in results.bandpowers}
    if "foregrounds" not in results.dataset.components or not (scans := find_scans(methods)):
        return
    blind = [
        key for key, method in methods.items() if method.fixed and not any(scale.all_moments for scale in method.scales)
    ][:1]
    labels, ell = results.labels, results.theory["ell"]
    curves = {key: style.positive(table["foregrounds"]) for key, table in results.bandpowers.items()}
    low, high = style.log_range(curves[key] for key in results.usable)
    figure, axes = style.panels(len(scans), 3.6, sharey=True)
    rows: list[Row] = []
    for panel, (ax, (pivot, scan)) in enumerate(zip(axes, scans, strict=True)):
        style.log_axis(ax, "y", low, high)
        ell_axis(ax, ell, ticks=4)
        title = PIVOTS[pivot]
        if sum(other == pivot for other, _ in scans) > 1:
            title += f"\n{labels[min(scan, key=list(labels).index)]}"
        ax.set_title(title)
        for key in blind:
            ax.plot(ell, curves[key], color=GREY, lw=2.2, label="NILC")
        for index, (key, values) in enumerate(scan.items()):
            label = _pivot_label(values) + mark_of(methods[key])
            ax.plot(ell, curves[key], label=label, **style.curve_style(index, len(ell)))
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, fontsize=6.5)
        for key in (*blind, *scan):
            value = _pivot_label(scan.get(key, ())).replace("−", "-")
            row = {"panel": panel + 1, "pivot": pivot, "method": results.names[key]}
            row["value"] = scan[key][0] if len(set(scan.get(key, ()))) == 1 else value
            powers = zip(ell.tolist(), results.bandpowers[key]["foregrounds"].tolist(), strict=True)
            rows += [row | {"ell": centre, "foregrounds": power} for centre, power in powers]
    style.label_power(axes[0], "residual foregrounds")
    caption = (
        "Each panel holds methods that null the same moments and differ in one pivot, whose values label the curves."
    )
    yield Plot("pivot_scan", "Dependence on the pivots", caption + results.mean_note, figure, rows)
