"""Saving each figure with its table, and filling in the page."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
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
from cmilc_hpc.report.products import products
from cmilc_hpc.report.results import DatasetResults
from cmilc_hpc.report.sampling import sample_maps
from cmilc_hpc.report.style import RC, Plot, lay_out
from cmilc_hpc.results import provenance, variations, verdict
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.tables import run_files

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
    lay_out(plot.figure)
    for name, options in formats.items():
        with atomic(plan.outdir / f"{stem}.{name}") as partial:
            plot.figure.savefig(partial, format=name, **options)
    write_table(plan.outdir / f"{stem}.csv", list({column: None for row in plot.rows for column in row}), plot.rows)
    picture = base64.b64encode((plan.outdir / f"{stem}.{suffix}").read_bytes()).decode()
    links = {name.upper(): f"{stem}.{name}" for name in formats} | {"table": f"{stem}.csv"}
    return Saved(plot.title, plot.caption, f"data:{media_type};base64,{picture}", links)


def _cmb_plots(results: DatasetResults, everything: Sequence[DatasetResults]) -> Iterator[Plot]:
    yield from plot_suite.among_simulations(results, everything)
    for levels in filter(None, map(results.under, headlines_first())):
        if levels[0].likelihood.forecast:
            yield from plot_r.bias_and_limits(results, levels)
            yield from plot_r.trade_off(results, levels)
        else:
            yield from plot_data.estimates(results, levels)
            yield from plot_data.posteriors(results, levels[0])
            yield from plot_suite.excess(results, levels[0])
            yield from plot_residual.spectrum(results, levels[0])
            yield from plot_residual.joint_posterior(results, levels[0])
            yield from plot_residual.zones(results, levels[0])
            yield from plot_data.checks(results, levels[0])
    yield from plot_data.cross_spectra(results)
    yield from plot_r.scatter(results)
    yield from plot_ensemble.bandpowers(results)
    yield from plot_ensemble.correlations(results)
    yield from plot_spectra.pivot_scan(results)
    yield from plot_spectra.residuals(results)
    yield from plot_spectra.cleaned(results)
    yield from plot_all_spectra.of_cmb(results)
    yield from plot_whole_maps.stokes(results)
    if samples := sample_maps(results):
        yield from plot_maps.field(results, samples)
        yield from plot_maps.whole_sky(results, samples)
        yield from plot_one_point.histograms(results, samples)
        yield from plot_one_point.variance_and_skewness(results, samples)


def _blind_plots(results: DatasetResults) -> Iterator[Plot]:
    """Yield the figures that show neither r nor the sky's BB. A blind report has no others but those of the inputs."""
    yield from plot_method.weights(results)
    yield from plot_pivots.parameters(results)
    for product in products(results):
        yield from plot_diagnostic_maps.diagnostic_maps(results, product)


def _other_plots(others: DatasetResults) -> Iterator[Plot]:
    for product in products(others):
        yield from plot_whole_maps.target(others, product)
        yield from plot_all_spectra.of_target(others, product)
        yield from plot_diagnostic_maps.diagnostic_maps(others, product)


def dataset_plots(results: DatasetResults, everything: Sequence[DatasetResults] = ()) -> Iterator[Plot]:
    """Yield every figure that a dataset can have, in the order of the page. `everything` has its simulations."""
    plots = chain(_cmb_plots(results, everything), _blind_plots(results), _other_plots(results.others))
    yield from plot_tests.figures(results)
    for plot in _blind_plots(results) if results.store.plan.blind else plots:
        yield caveats.explained(plot, results.dataset)


def build(store: Store, summary: Sequence[Row], warnings: Sequence[str]) -> tuple[str, list[Path]]:
    """Write the figures, and return the page and the figures' files."""
    plan, outdir = store.plan, store.plan.outdir
    # Of a dataset's variations, only the first has figures of its own.
    datasets = [dataset for dataset in plan.datasets.values() if dataset is plan.grid_of(dataset)[0]]
    spectra = [dataset for dataset in plan.bandpowers.values() if dataset is plan.grid_of(dataset)[0]]
    everything = [DatasetResults(store, dataset, summary) for dataset in datasets]
    result = verdict.read_result(outdir / verdict.TABLE) if plan.has_result else []
    grids = list(variations.compare(plan, summary))

    def save(plots: Iterable[Plot], folder: str = "") -> list[Saved]:
        return [_save(plot, plan, folder) for plot in plots]

    # A user's matplotlibrc, with TeX say, must not reach the figures.
    with matplotlib.style.context(RC, after_reset=True):
        opening = [
            figure
            for folder, dataset in plan.every.items()
            if not (plan.blind or dataset.name in plan.variations)
            for figure in save(plot_result.result(plan, dataset, result), folder)
        ]
        of_spectra = [save(plot_bandpowers.figures(plan, one, summary), one.folder) for one in spectra]
        compared = [save(plot_variations.comparison(grid), grid.folder) for grid in grids]
        figures = [save(dataset_plots(results, everything), results.dataset.folder) for results in everything]
        inputs = [save(plot_inputs.figures(results), results.dataset.folder) for results in everything]
        of_maps = chain(plot_method.seds(datasets), plot_windows.windows(datasets)) if datasets else ()
        common = save(chain(of_maps, plot_method.costs(store)))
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
        opening=opening,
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
    saved = chain(opening, *compared, *of_spectra, *figures, *inputs, common)
    return page, [outdir / name for figure in saved for name in figure.files.values()]
