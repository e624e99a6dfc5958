"""Saving each figure with its table, and filling in the page."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
import matplotlib.style

from cmilc_hpc import __version__
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.tables import Row, write_table
from cmilc_hpc.likelihood import LIKELIHOODS
from cmilc_hpc.report import plot_data, plot_maps, plot_method, plot_one_point, plot_r, plot_spectra, wording
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import sample_maps
from cmilc_hpc.report.style import RC, Plot
from cmilc_hpc.results.store import Store

FOLDER = "figures"


@dataclass(frozen=True)
class Shown:
    """A saved figure. `stem` is its files' path under the outdir, and `source` its picture as a data URI."""

    title: str
    caption: str
    stem: str
    source: str


def _picture(plot: Plot) -> str:
    """Return a data URI. Maps are JPEG, as noise would make a lossless page five times the size."""
    buffer = io.BytesIO()
    if plot.raster:
        plot.figure.savefig(buffer, format="jpeg", pil_kwargs={"quality": 85, "subsampling": 0})
        kind, content = "jpeg", buffer.getvalue()
    else:
        plot.figure.savefig(buffer, format="svg", metadata={"Date": None})
        kind, content = "svg+xml", buffer.getvalue()
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


class Gallery:
    """Saves figures under the outdir, and remembers their files."""

    def __init__(self, outdir: Path) -> None:
        self.outdir = outdir
        self.files: list[Path] = []

    def save(self, plots: Iterable[Plot], folder: str = "") -> list[Shown]:
        """Write each figure's PDF and CSV file, one figure at a time."""
        shown = []
        for plot in plots:
            stem = Path(FOLDER, folder, plot.name).as_posix()
            pdf, table = self.outdir / f"{stem}.pdf", self.outdir / f"{stem}.csv"
            # Lay the figure out once, and not again for each format.
            if engine := plot.figure.get_layout_engine():
                engine.execute(plot.figure)
            plot.figure.set_layout_engine(None)
            with atomic(pdf) as partial:
                plot.figure.savefig(partial, format="pdf", metadata={"Title": plot.title, "CreationDate": None})
            write_table(table, list({column: None for row in plot.rows for column in row}), plot.rows)
            self.files += [pdf, table]
            shown.append(Shown(plot.title, plot.caption, stem, _picture(plot)))
        return shown


def dataset_plots(results: DatasetResults) -> Iterator[Plot]:
    """Yield every figure that a dataset can have, in the order of the page."""
    for levels in filter(None, map(results.under, LIKELIHOODS)):
        if levels[0].likelihood.forecast:
            yield from plot_r.bias_and_limits(results, levels)
            yield from plot_r.trade_off(results, levels)
        else:
            yield from plot_data.estimates(results, levels[0])
            yield from plot_data.posteriors(results, levels[0])
            yield from plot_data.checks(results, levels[0])
    yield from plot_data.cross_spectra(results)
    yield from plot_r.scatter(results)
    yield from plot_spectra.pivot_scan(results)
    yield from plot_spectra.residuals(results)
    yield from plot_spectra.cleaned(results)
    if samples := sample_maps(results):
        yield from plot_maps.field(results, samples)
        yield from plot_maps.whole_sky(results, samples)
        yield from plot_one_point.histograms(results, samples)
        yield from plot_one_point.variance_and_skewness(results, samples)
    yield from plot_method.weights(results)


def build(store: Store, summary: Sequence[Row], warnings: Sequence[str]) -> tuple[str, list[Path]]:
    """Write the figures, and return the page and the figures' files."""
    datasets = list(store.plan.datasets.values())
    everything = [DatasetResults(store, dataset, summary) for dataset in datasets]
    gallery = Gallery(store.plan.outdir)
    # A user's matplotlibrc, with TeX say, must not reach the figures.
    with matplotlib.style.context(RC, after_reset=True):
        sections = [
            {
                "name": results.dataset.name,
                "folder": results.dataset.folder,
                "description": wording.describe(results),
                "without_maps": not store.plan.keeps_maps(results.dataset, 0),
                "notices": list(wording.notices(results)),
                "details": wording.details(results),
                "figures": gallery.save(dataset_plots(results), results.dataset.folder),
            }
            for results in everything
        ]
        common = gallery.save([*plot_method.seds(datasets), *plot_method.windows(datasets), *plot_method.costs(store)])
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files("cmilc_hpc.report") / "page.html.j2").read_text(encoding="utf-8"))
    page = template.render(
        version=__version__,
        answers=list(wording.answers(everything)),
        averaged=any(results.dataset.realisations > 1 and results.comparisons for results in everything),
        warnings=list(dict.fromkeys(warnings)),
        notes=[note for note in store.plan.notes if note not in warnings],
        sections=sections,
        common=common,
    )
    return page, gallery.files
