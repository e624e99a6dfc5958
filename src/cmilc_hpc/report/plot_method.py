"""Figures of how the maps were cleaned: the moments' spectra, the weights and the cost."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.colors import SymLogNorm

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.methods import FOREGROUNDS
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.logs import Outcome, read_log
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, Plot
from cmilc_hpc.results.store import Store
from cmilc_hpc.sky.bands import cmb_rj
from cmilc_hpc.sky.moments import CIB_MOMENTS, CMB, MOMENTS, Pivots, TabulatedSed, moment_rj

# Shown when no method nulls anything: the paper's figure.
FIRST_ORDER = ("sync", "sync_beta", "dust", "dust_beta", "dust_temp")
# The range of the colour scale. A weight that is further below the largest is drawn as 0.
WEIGHT_DECADES = 3
# The most labels that do not touch: across the whole figure, and down one panel.
MOST_CHANNEL_LABELS = 66
MOST_SCALE_LABELS = 12


def seds(datasets: Sequence[Dataset]) -> Iterator[Plot]:
    """Draw the spectrum of every moment that some method nulls or keeps."""
    scales = [scale for dataset in datasets for method in dataset.methods.values() for scale in method.scales]
    by_scale = [
        (scale.pivots, [sed for sed in (scale.keep, *scale.all_moments) if sed not in (CMB, FOREGROUNDS)])
        for scale in scales
    ]
    used = dict.fromkeys(sed for _, moments in by_scale for sed in moments) or dict.fromkeys(FIRST_ORDER)
    usual = Counter(pivots for pivots, moments in by_scale if moments).most_common(1)
    pivots = usual[0][0] if usual else Pivots()
    if of_cib := Counter(pivots for pivots, moments in by_scale if set(moments) & set(CIB_MOMENTS)).most_common(1):
        pivots = replace(pivots, beta_cib=of_cib[0][0].beta_cib, temp_cib_k=of_cib[0][0].temp_cib_k)
    channels = sorted({channel.freq_ghz for dataset in datasets for channel in dataset.channels.values()})
    freq = np.geomspace(channels[0] / 1.2, channels[-1] * 1.2, 160)
    spectra = {name: moment_rj(name, pivots, freq) for name in MOMENTS if name in used}
    spectra |= {sed.name: sed(freq) for sed in used if isinstance(sed, TabulatedSed)}
    spectra = {name: values / (np.abs(values).max() or 1.0) for name, values in spectra.items()}
    labels = style.labels_of({f"sed {index}": name for index, name in enumerate(spectra)}).values()
    figure, (ax,) = style.panels(1, 3.0)
    style.log_axis(ax, "x", freq[0], freq[-1], ticks=7)
    ax.axhline(0, color=style.GREY, lw=0.5)
    for index, (label, values) in enumerate(zip(labels, spectra.values(), strict=True)):
        ax.plot(freq, values, label=label, **style.curve_style(index, len(freq)))
    ax.plot(freq, cmb_rj(freq), color="black", ls=":", lw=2, label="CMB")
    ax.vlines(channels, 0, 0.035, transform=ax.get_xaxis_transform(), color="black", lw=0.7)
    ax.set(xlabel="frequency [GHz]", ylabel="Rayleigh-Jeans brightness / its peak")
    named = ["beta_sync", "beta_dust", "temp_dust_k"]
    if of_cib:
        named += ["beta_cib", "temp_cib_k"]
    verbs = "null or keep" if any(scale.keep in used for scale in scales) else "null"
    caption = (
        f"The spectra that the methods can {verbs}, at the "
        f"commonest pivots: {style.listed([f'{name} = {getattr(pivots, name):g}' for name in named])}. Each suffix of "
        "a name is one derivative. The marks along the bottom are the channels."
    )
    rows = [
        {"spectrum": name, "freq_ghz": x, "brightness_rj": y}
        for name, values in (*spectra.items(), ("CMB", cmb_rj(freq)))
        for x, y in zip(freq.tolist(), values.tolist(), strict=True)
    ]
    yield Plot("moments", "Spectra of the moments", caption, figure, rows)


def weights(results: DatasetResults) -> Iterator[Plot]:
    """Draw each method's mean weights as a table of colours."""
    if not results.first:
        return
    dataset = results.dataset
    peaks, channels = dataset.analysis.needlets.peaks, list(dataset.channels.values())
    in_scale = np.array([[key in keys for key in dataset.channels] for keys in dataset.scale_channels])
    by_method = {
        key: np.where(in_scale, spectra.arrays["mean_weights"], np.nan) for key, spectra in results.first.items()
    }
    usable = [key for key in by_method if key in results.usable] or list(by_method)
    largest = max(np.nanmax(np.abs(by_method[key])) for key in usable)
    top = 10.0 ** np.ceil(np.log10(largest) - 0.3)
    smallest = top / 10**WEIGHT_DECADES
    norm = SymLogNorm(smallest, linscale=0.01, vmin=-top, vmax=top)
    across = 2 if len(by_method) == 4 else min(len(by_method), 3)
    labelled_scales = range(0, len(peaks), math.ceil(len(peaks) / MOST_SCALE_LABELS))
    figure, axes = style.panels(
        len(by_method), 0.105 * min(len(peaks), 1.5 * MOST_SCALE_LABELS) + 0.3, across=across, below=1.1
    )
    labelled_channels = range(0, len(channels), math.ceil(len(channels) * across / MOST_CHANNEL_LABELS))
    for index, (ax, (key, values)) in enumerate(zip(axes, by_method.items(), strict=True)):
        image = ax.imshow(values, cmap=style.DIVERGING, norm=norm, aspect="auto", interpolation="nearest")
        ax.set(title=results.labels[key], xticks=[], yticks=[])
        ax.tick_params(left=False, bottom=False, pad=0, labelsize=6)
        scale, channel = np.nonzero(values < -smallest)
        ax.scatter(channel, scale, 9, np.where(values[scale, channel] < -top / 10, "w", "k"), marker="_", lw=0.6)
        if index % across == 0:
            ax.set_yticks(labelled_scales, [str(peaks[scale]) for scale in labelled_scales])
            ax.set_ylabel("peak ℓ")
        if index + across >= len(by_method):
            frequencies = [f"{channels[place].freq_ghz:.4g}" for place in labelled_channels]
            ax.set_xticks(labelled_channels, frequencies, rotation=90)
            ax.set_xlabel("channel [GHz]")
    sizes = top / 10.0 ** np.arange(WEIGHT_DECADES)
    pad = 0.15 / figure.get_figheight()
    bar = figure.colorbar(image, ax=axes, location="bottom", shrink=0.5, aspect=40, pad=pad, label="mean weight")
    bar.set_ticks([*-sizes, 0, *sizes], labels=[style.power_of_ten(value) for value in (*-sizes, 0, *sizes)])
    bar.minorticks_off()
    caption = (
        "The weight of each channel in each scale, averaged over the sky, on a logarithmic colour scale. Each row "
        "sums to 1. A dash marks a negative weight, and grey a channel whose beam is too wide for the scale."
    )
    if polarised := [results.titles[key] for key in by_method if traits_of(dataset.methods[key]).maps.polarised]:
        caption += f" For {style.listed(polarised)}, it is the real part of the weight on Q + iU."
    rows = [
        {"method": results.names[key], "scale": scale, "peak": peaks[scale], "channel": channels[index].name}
        | {"freq_ghz": channels[index].freq_ghz, "mean_weight": float(values[scale, index])}
        for key, values in by_method.items()
        for scale, index in np.argwhere(in_scale).tolist()
    ]
    yield Plot("weights", "Mean weights", caption + results.first_note, figure, rows)


def cost_rows(store: Store) -> list[Row]:
    """Return the time and memory of each rule, from the logs that its finished jobs left."""
    outcomes: dict[str, list[Outcome]] = {job.rule: [] for job in store.jobs}
    for job in store.jobs[:-1]:
        if (outcome := read_log(store.log(job))) and outcome.seconds is not None:
            outcomes[job.rule].append(outcome)
    return [
        {
            "rule": rule,
            "jobs": len(of_rule),
            "seconds": sum(outcome.seconds or 0.0 for outcome in of_rule),
            "longest_seconds": max(outcome.seconds or 0.0 for outcome in of_rule),
            "rank_seconds": sum((outcome.seconds or 0.0) * outcome.ranks for outcome in of_rule),
            "most_mb_per_rank": max(outcome.megabytes for outcome in of_rule),
            "most_ranks": max(outcome.ranks for outcome in of_rule),
        }
        for rule, of_rule in outcomes.items()
        if of_rule
    ]


def costs(store: Store) -> Iterator[Plot]:
    """Draw the time and memory of each rule."""
    if not (rows := cost_rows(store)):
        return
    figure, axes = style.row_panels(2, [f"{row['rule']} × {row['jobs']}" for row in rows])
    quantities = (
        ("seconds", "time of all jobs [s]", "{:.1f}"),
        ("most_mb_per_rank", "peak memory per rank [MB]", "{:.0f}"),
    )
    for ax, (column, label, form) in zip(axes, quantities, strict=True):
        values = [row[column] for row in rows]
        ax.bar_label(ax.barh(range(len(rows)), values, 0.65, color=BLUE), fmt=form, padding=3, size=7)
        ax.set(xlabel=label, xlim=(0, 1.2 * max(values) or 1))
        ax.locator_params(axis="x", nbins=5)
    caption = (
        "Each rule with the number of its jobs that left a log, in this run or an earlier one. Jobs overlap, so the "
        "sum can exceed the time that you waited. The report itself is not counted."
    )
    yield Plot("costs", "Time and memory", caption, figure, rows)
