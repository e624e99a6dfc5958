"""The footnote that explains the mark after a method's name, in each figure and table that has one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from matplotlib.artist import Artist
from matplotlib.text import Text

from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.ilc.solvers import caveat_of
from cmilc_hpc.report.style import GREY, Plot
from cmilc_hpc.report.traits import MARK
from cmilc_hpc.report.wording import Table


def _by_name(datasets: Iterable[Dataset]) -> dict[str, str]:
    return {
        method.name: caveat
        for dataset in datasets
        for method in dataset.methods.values()
        if (caveat := caveat_of(method))
    }


def _footnote(caveats: Iterable[str]) -> str:
    return " ".join(f"{MARK.strip()} {caveat[0].upper()}{caveat[1:]}." for caveat in dict.fromkeys(caveats))


def _is_marked(artist: Artist) -> bool:
    return MARK in (artist.get_text() if isinstance(artist, Text) else str(artist.get_label()))


def explained(plot: Plot, dataset: Dataset) -> Plot:
    """Return a plot with the caveats of its methods. They go into the figure itself, as its PDF has no caption."""
    caveats = _by_name([dataset])
    if not (shown_caveats := [caveats[row["method"]] for row in plot.rows if row.get("method") in caveats]):
        return plot
    if plot.figure.findobj(_is_marked):
        plot.figure.suptitle(_footnote(shown_caveats), x=0.99, ha="right", size=7, color=GREY)
        plot.figure.set_figheight(plot.figure.get_figheight() + 0.2)
    return replace(plot, rows=[{**row, "caveat": caveats.get(row.get("method", ""))} for row in plot.rows])


def beneath(table: Table, datasets: Sequence[Dataset]) -> str:
    """Return a table's footnote, or ""."""
    text = "\n".join([table.title, *(cell for row in table.rows for cell in row)])
    return _footnote(caveat for name, caveat in _by_name(datasets).items() if name + MARK in text)
