"""Figures of how the maps were cleaned: the moments' spectra, the needlet windows, the weights and the cost."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.colors import SymLogNorm

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.io.logs import Outcome, read_log
from cmilc_hpc.io.tables import Row
from cmilc_hpc.report import style
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.style import BLUE, Plot
from cmilc_hpc.results.store import OUTPUTS, Store
from cmilc_hpc.sky.bands import cmb_rj
from cmilc_hpc.sky.moments import MOMENTS, Pivots, TabulatedSed, moment_rj
from cmilc_hpc.sphere.needlets import Needlets

# Shown when no method nulls anything: the paper's figure.
FIRST_ORDER = ("sync", "sync_beta", "dust", "dust_beta", "dust_temp")
WEIGHT_DECADES = 3
MOST_CHANNEL_LABELS = 66  # Across the whole figure.


def seds(datasets: Sequence[Dataset]) -> Iterator[Plot]:
    """Draw the spectrum of every moment that some method nulls."""
    scales = [scale for dataset in datasets for method in dataset.methods.values() for scale in method.scales]
    used = dict.fromkeys(moment for scale in scales for moment in scale.all_moments) or dict.fromkeys(FIRST_ORDER)
    usual = Counter(scale.pivots for scale in scales if scale.all_moments).most_common(1)
    pivots = usual[0][0] if usual else Pivots()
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
    caption = (
        f"The spectra that the methods can null, at the commonest pivots: beta_sync = {pivots.beta_sync:g}, "
        f"beta_dust = {pivots.beta_dust:g} and temp_dust_k = {pivots.temp_dust_k:g}. Each suffix of a name is one "
        "derivative. The marks along the bottom are the channels."
    )
    rows = [
        {"spectrum": name, "freq_ghz": x, "brightness_rj": y}
        for name, values in (*spectra.items(), ("CMB", cmb_rj(freq)))
        for x, y in zip(freq.tolist(), values.tolist(), strict=True)
    ]
    yield Plot("moments", "Spectra of the moments", caption, figure, rows)


def windows(datasets: Sequence[Dataset]) -> Iterator[Plot]:
    """Draw the needlet windows, with a panel for each distinct set."""
    users: dict[Needlets, list[Dataset]] = {}
    for dataset in datasets:
        users.setdefault(dataset.analysis.needlets, []).append(dataset)
    figure, axes = style.panels(len(users), 2.1, across=1)
    rows: list[Row] = []
    for ax, (needlets, sharing) in zip(axes, users.items(), strict=True):
        for scale in needlets.scales:
            window = needlets.window(scale)
            ell = np.arange(max(int(np.argmax(window > 0)) - 1, 0), len(window))
            ax.plot(ell, window[ell], **style.curve_style(scale, marker=""))
            ax.text(needlets.peaks[scale], 1.03, str(scale), ha="center", va="bottom", size=7)
            about = {"datasets": ", ".join(one.name for one in sharing), "scale": scale}
            rows += [about | {"ell": index, "window": float(window[index])} for index in ell.tolist()]
        ax.set(xlim=(-0.01 * needlets.lmax, 1.01 * needlets.lmax), ylim=(0, 1.17), xlabel="multipole ℓ", ylabel="h(ℓ)")
        if len(users) > 1:
            names = list(style.labels_of({one.folder: one.name for one in sharing}).values())
            ax.set_title(", ".join(names[:3]) + ", …" * (len(names) > 3))
    caption = "The window of each scale, under its number. Their squares sum to 1."
    yield Plot("needlets", "Needlet windows", caption, figure, rows)


def weights(results: DatasetResults) -> Iterator[Plot]:
    """Draw each method's mean weights as a table of colours."""
    if not results.first:
        return
    dataset = results.dataset
    peaks, channels = dataset.analysis.needlets.peaks, list(dataset.channels.values())
    in_scale = np.array([[key in keys for key in dataset.channels] for keys in dataset.scale_channels])
    found = {key: np.where(in_scale, one.arrays["mean_weights"], np.nan) for key, one in results.first.items()}
    largest = max(np.nanmax(np.abs(found[key])) for key in [key for key in found if key in results.usable] or found)
    top = 10.0 ** np.ceil(np.log10(largest) - 0.3)
    smallest = top / 10**WEIGHT_DECADES
    norm = SymLogNorm(smallest, linscale=0.01, vmin=-top, vmax=top)
    across = 2 if len(found) == 4 else min(len(found), 3)
    figure, axes = style.panels(len(found), 0.105 * len(peaks) + 0.3, across=across, below=1.1)
    named = range(0, len(channels), math.ceil(len(channels) * across / MOST_CHANNEL_LABELS))
    for index, (ax, (key, values)) in enumerate(zip(axes, found.items(), strict=True)):
        image = ax.imshow(values, cmap=style.DIVERGING, norm=norm, aspect="auto", interpolation="nearest")
        ax.set(title=results.labels[key], xticks=[], yticks=[])
        ax.tick_params(left=False, bottom=False, pad=0, labelsize=6)
        scale, channel = np.nonzero(values < -smallest)
        ax.scatter(channel, scale, 9, np.where(values[scale, channel] < -top / 10, "w", "k"), marker="_", lw=0.6)
        if index % across == 0:
            ax.set_yticks(range(len(peaks)), map(str, peaks))
            ax.set_ylabel("peak ℓ")
        if index + across >= len(found):
            ax.set_xticks(named, [f"{channels[place].freq_ghz:.4g}" for place in named], rotation=90)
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
    rows = [
        {"method": results.names[key], "scale": scale, "peak": peaks[scale], "channel": channels[index].name}
        | {"freq_ghz": channels[index].freq_ghz, "mean_weight": float(values[scale, index])}
        for key, values in found.items()
        for scale, index in np.argwhere(in_scale).tolist()
    ]
    yield Plot("weights", "Mean weights", caption + results.first_note, figure, rows)


def cost_rows(store: Store) -> list[Row]:
    """Return the time and memory of each rule, from the logs that its finished jobs left."""
    outcomes: dict[str, list[Outcome]] = {rule: [] for rule in OUTPUTS}
    for job in store.jobs[:-1]:
        if (outcome := read_log(store.log(job))) and outcome.seconds is not None:
            outcomes[job.rule].append(outcome)
    return [
        {
            "rule": rule,
            "jobs": len(found),
            "seconds": sum(one.seconds or 0.0 for one in found),
            "longest_seconds": max(one.seconds or 0.0 for one in found),
            "rank_seconds": sum((one.seconds or 0.0) * one.ranks for one in found),
            "most_mb_per_rank": max(one.megabytes for one in found),
            "most_ranks": max(one.ranks for one in found),
        }
        for rule, found in outcomes.items()
        if found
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
