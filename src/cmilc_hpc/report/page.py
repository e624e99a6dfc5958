"""Saving each figure with its table, and filling in the page."""

import base64
import gc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style

from cmilc_hpc import __version__
from cmilc_hpc.config.plan import Plan
from cmilc_hpc.io.atomic import atomic
from cmilc_hpc.io.tables import Row, write_table
from cmilc_hpc.likelihood import headlines_first
from cmilc_hpc.report import (
    blind_tables,
    caveats,
    definitions,
    plot_all_spectra,
    plot_bandpowers,
    plot_data,
    plot_diagnostic_maps,
    plot_ensemble,
    plot_inputs,
    plot_maps,
    plot_method,
    plot_one_point,
    plot_pivots,
    plot_r,
    plot_residual,
    plot_result,
    plot_spectra,
    plot_suite,
    plot_tests,
    plot_variations,
    plot_whole_maps,
    plot_windows,
    wording,
)
from cmilc_hpc.report.processes import run_all
from cmilc_hpc.report.products import products
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import sample_maps
from cmilc_hpc.report.style import RC, Plot, lay_out
from cmilc_hpc.results import provenance, variations, verdict
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.tables import run_files

# A generator of figures. It does no work until it is read, so any process can take it.
Drawing = Iterator[Plot]

FOLDER = "figures"
# Each suffix's media type and options. Maps are JPEG, as noise would make a lossless page five times the size.
FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "jpg": ("image/jpeg", {"pil_kwargs": {"quality": 85, "subsampling": 0}}),
    "svg": ("image/svg+xml", {"metadata": {"Date": None}}),
}


@dataclass(frozen=True)
class Saved:
    """What the page shows of a figure. `files` has their paths in the outdir, by the text of each one's link."""

    title: str
    caption: str
    data_uri: str
    files: dict[str, str]


def _save(plot: Plot, plan: Plan, folder: str) -> Saved:
    """Write a figure's picture, its table and, if the plan asks for it, its PDF."""
    stem, suffix = Path(FOLDER, folder, plot.name).as_posix(), "jpg" if plot.raster else "svg"
    media_type, options = FORMATS[suffix]
    formats = {suffix: options}
    if plan.outputs.pdf_figures:
        formats["pdf"] = {"metadata": {"Title": plot.title, "CreationDate": None}}
    gc.collect()  # A figure's parts refer to each other, so the pictures of earlier ones would pile up.
    lay_out(plot.figure)
    for name, options in formats.items():
        with atomic(plan.outdir / f"{stem}.{name}") as temporary:
            plot.figure.savefig(temporary, format=name, **options)
    write_table(plan.outdir / f"{stem}.csv", list({column: None for row in plot.rows for column in row}), plot.rows)
    picture = base64.b64encode((plan.outdir / f"{stem}.{suffix}").read_bytes()).decode()
    links = {name.upper(): f"{stem}.{name}" for name in formats} | {"table": f"{stem}.csv"}
    return Saved(plot.title, plot.caption, f"data:{media_type};base64,{picture}", links)


def _draw(drawing: Drawing, plan: Plan, folder: str) -> list[Saved]:
    return [_save(plot, plan, folder) for plot in drawing]


def _of_samples(results: DatasetResults) -> Drawing:
    if samples := sample_maps(results):
        yield from plot_maps.field(results, samples)
        yield from plot_maps.whole_sky(results, samples)
        yield from plot_one_point.histograms(results, samples)
        yield from plot_one_point.variance_and_skewness(results, samples)


def _cmb_drawings(results: DatasetResults, everything: Sequence[DatasetResults]) -> Iterator[Drawing]:
    yield plot_suite.among_simulations(results, everything)
    for levels in filter(None, map(results.under, headlines_first())):
        if levels[0].likelihood.forecast:
            yield plot_r.bias_and_limits(results, levels)
            yield plot_r.trade_off(results, levels)
        else:
            yield plot_data.estimates(results, levels)
            yield plot_data.posteriors(results, levels[0])
            yield plot_suite.excess(results, levels[0])
            yield plot_residual.spectrum(results, levels[0])
            yield plot_residual.joint_posterior(results, levels[0])
            yield plot_residual.zones(results, levels[0])
            yield plot_data.checks(results, levels[0])
    yield plot_data.cross_spectra(results)
    yield plot_r.scatter(results)
    yield plot_ensemble.bandpowers(results)
    yield plot_ensemble.correlations(results)
    yield plot_spectra.pivot_scan(results)
    yield plot_spectra.residuals(results)
    yield plot_spectra.cleaned(results)
    yield plot_all_spectra.of_cmb(results)
    yield plot_whole_maps.stokes(results)
    yield _of_samples(results)


def _blind_drawings(results: DatasetResults) -> Iterator[Drawing]:
    """Yield the figures that show neither r nor the sky's BB. A blind report has no others but those of the inputs."""
    yield plot_method.weights(results)
    yield plot_pivots.parameters(results)
    for product in products(results):
        yield plot_diagnostic_maps.diagnostic_maps(results, product)


def _other_drawings(others: DatasetResults) -> Iterator[Drawing]:
    for product in products(others):
        yield plot_whole_maps.target(others, product)
        yield plot_all_spectra.of_target(others, product)
        yield plot_diagnostic_maps.diagnostic_maps(others, product)


def dataset_drawings(results: DatasetResults, everything: Sequence[DatasetResults] = ()) -> Iterator[Drawing]:
    """Yield every figure that a dataset can have, in the order of the page. `everything` has its simulations."""
    drawings = chain(_cmb_drawings(results, everything), _blind_drawings(results), _other_drawings(results.others))
    yield plot_tests.figures(results)
    for drawing in _blind_drawings(results) if results.store.plan.blind else drawings:
        yield (caveats.explained(plot, results.dataset) for plot in drawing)


def build(store: Store, summary: Sequence[Row], warnings: Sequence[str], processes: int = 1) -> tuple[str, list[Path]]:
    """Write the figures, in so many `processes`, and return the page and the figures' files."""
    plan, outdir = store.plan, store.plan.outdir
    # Of a dataset's variations, only the first has figures of its own.
    datasets = [dataset for dataset in plan.datasets.values() if plan.is_first_variation(dataset)]
    spectra = [dataset for dataset in plan.bandpowers.values() if plan.is_first_variation(dataset)]
    everything = [DatasetResults(store, dataset, summary) for dataset in datasets]
    result = verdict.read_result(outdir / verdict.TABLE) if plan.has_result else []
    grids = list(variations.compare(plan, summary))
    for results in everything:
        _ = results.patch, results.bandpowers  # These can be large, so all processes share one reading.
    tasks: list[tuple[list[Saved], Callable[[], list[Saved]]]] = []

    def section(folder: str, *drawings: Drawing) -> list[Saved]:
        """Return a list that is filled with these figures once the tasks have run."""
        saved: list[Saved] = []
        tasks.extend((saved, partial(_draw, drawing, plan, folder)) for drawing in drawings)
        return saved

    opening = [
        section(folder, plot_result.result(plan, dataset, result))
        for folder, dataset in plan.every.items()
        if not (plan.blind or dataset.name in plan.variations)
    ]
    of_spectra = [section(dataset.folder, plot_bandpowers.figures(plan, dataset, summary)) for dataset in spectra]
    compared = [section(grid.folder, plot_variations.comparison(grid)) for grid in grids]
    figures = [section(results.dataset.folder, *dataset_drawings(results, everything)) for results in everything]
    inputs = [section(results.dataset.folder, plot_inputs.figures(results)) for results in everything]
    of_maps = (plot_method.seds(datasets), plot_windows.windows(datasets)) if datasets else ()
    common = section("", *of_maps, plot_method.costs(store))
    # A user's matplotlibrc, with TeX say, must not reach the figures.
    with matplotlib.style.context(RC, after_reset=True):
        for (saved, _), drawn in zip(tasks, run_all([task for _, task in tasks], processes), strict=True):
            saved += drawn
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files("cmilc_hpc.report") / "page.html.j2").read_text(encoding="utf-8"))
    page = template.render(
        version=__version__,
        wording=wording,
        result_lines=list(
            verdict.result_lines([row for row in result if row["dataset"] not in plan.variations], summary)
        ),
        grids=[
            (grid, wording.Table(grid.title, *grid.table()), figures)
            for grid, figures in zip(grids, compared, strict=True)
        ],
        blind=plan.blind,
        has_pdfs=plan.outputs.pdf_figures,
        answers=blind_tables.answers(everything) if plan.blind else list(wording.answers(everything)),
        opening=list(chain(*opening)),
        spectra=list(zip(spectra, (plot_bandpowers.table(one, summary) for one in spectra), of_spectra, strict=True)),
        footnote=lambda table: caveats.beneath(table, datasets),
        everything=everything,
        averaged=any(results.dataset.realisations > 1 and results.comparisons for results in everything),
        warnings=list(dict.fromkeys(warnings)),
        notes=[note for note in store.plan.notes if note not in warnings],
        details=[[*wording.details(results), definitions.table(results.dataset)] for results in everything],
        notices=[
            list(blind_tables.notices(results))
            if plan.blind
            else [*wording.notices(results), *plot_suite.tables(results), *plot_ensemble.tables(results)]
            for results in everything
        ],
        figures=figures,
        inputs=inputs,
        common=common,
        record=provenance.read_record(outdir),
        latex=[name for name in run_files(plan) if name.endswith(".tex")],
    )
    every_figure = chain(*opening, *compared, *of_spectra, *figures, *inputs, common)
    return page, [outdir / name for figure in every_figure for name in figure.files.values()]
