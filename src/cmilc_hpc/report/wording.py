"""The words and tables of the page: the answer, each method's numbers, and what each one nulls."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean

from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.io.tables import Row
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.report.results import CHECK_NUMBERS, Comparison, DatasetResults, MethodResult
from cmilc_hpc.report.style import listed, raised

RESIDUAL_NUMBERS = ("r", "sigma_r", "r_residual", "lensing_left", "sigma_lensing_left")


@dataclass(frozen=True)
class Table:
    """Rows of text. The rows whose indices are `marked` stand out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()


def scientific(value: float, sigma: float | None = None) -> str:
    """Return a number as 1.23×10⁻³, or with its error as (1.23 ± 0.45)×10⁻³."""
    size = max(abs(value), sigma or 0)
    if size == 0 or not math.isfinite(size):
        return f"{value:g}"
    exponent = int(f"{size:.2e}".split("e")[1])
    digits = f"{value / 10**exponent:.2f}".replace("-", "−")
    if sigma is not None:
        digits = f"({digits} ± {sigma / 10**exponent:.2f})"
    return f"{digits}×{raised(exponent)}" if exponent else digits


def _of_all(count: int, method: MethodResult) -> str:
    return f" ({count} of {len(method.rows)})" if len(method.rows) > 1 else ""


def _counted(methods: Sequence[MethodResult], status: str) -> str:
    """Name the methods of which any realisation has a status, and say how many do."""
    return ", ".join(one.name + _of_all(one.count(status), one) for one in methods if one.count(status))


def _others(comparison: Comparison) -> str:
    methods = comparison.methods
    groups = {
        "Warnings": ", ".join(one.name + _of_all(one.warned, one) for one in methods if one.warned),
        "Unconstrained": ", ".join(one.name for one in methods if one.status == "unconstrained"),
        "Failed": _counted(methods, "failed"),
    }
    return " ".join(f"{label}: {names}." for label, names in groups.items() if names) or "–"


def _answer_row(results: DatasetResults, comparison: Comparison) -> list[str]:
    best, measured = comparison.best, not comparison.likelihood.forecast
    cells = ["none constrains r", "", ""]
    if best is not None:
        flag = ", biased" if best.status == "biased" else ", with a warning" * (best.warned > len(best.rows) / 2)
        last = scientific(best.mean("upper_95" if measured else "delta_r"))
        cells = [best.name + flag, scientific(best.mean("r"), best.mean("sigma_r")), last]
    unknown = measured and results.true_r is None
    biased = _counted(comparison.methods, "biased") or ("not known" if unknown else "none")
    level = f"{comparison.a_lens:g}" if comparison.a_lens is not None else "any"
    if measured and best is not None and (fitted := results.own_table(comparison, RESIDUAL_NUMBERS).get(best.key)):
        level += f" (leaves {fmean(row['lensing_left'] for row in fitted):.0%})" * bool(
            results.dataset.lensing_template
        )
    return [results.dataset.name, level, *cells, biased, _others(comparison)]


def delensing(results: DatasetResults, comparison: Comparison) -> str:
    """Return a sentence on what a_lens means for a dataset's estimates of r."""
    return {
        None: "The maps are not delensed, so the result is the same for every a_lens.",
        "file": "The maps are delensed with the lensing template, which serves every a_lens alike.",
        "simulated": "The maps are delensed with a simulated template for each a_lens.",
    }[results.dataset.fit_settings.lensing_template if comparison.likelihood.delenses else None]


def answers(everything: Sequence[DatasetResults]) -> Iterator[Table]:
    """Yield the tables that open the page: the best method of each dataset and delensing level."""
    for name in headlines_first():
        if (likelihood := LIKELIHOODS[name]).forecast:
            columns = ["Best method", "Bias r ± σ", "δr"]
            rule = "The best method has the lowest δr = √(r² + σ²)."
        else:
            columns = ["Best method", "r ± σ", "95% limit"]
            rule = "The best method has the smallest σ of those with no bias or warning."
            rule += " The maps are not delensed." * (
                not (likelihood.delenses and any(one.dataset.fit_settings.lensing_template for one in everything))
            )
        if rows := [_answer_row(results, one) for results in everything for one in results.under(name)]:
            header = ["Dataset", "a_lens", *columns, "Biased by 2σ or more", "Also"]
            yield Table(f"The likelihood “{name}”: {likelihood.title}. {rule}", header, rows)
    if rows := [_map_row(results) for results in everything if not results.comparisons]:
        yield Table("Cleaned maps, with no fit of r.", ["Dataset", "Cleaned by", "Failed", "Why there is no r"], rows)


def _map_row(results: DatasetResults) -> list[str]:
    field = results.dataset.analysis.field
    why = "It needs foregrounds and noise, or splits." if field == "B" else f"The field is {field}, not B."
    cleaned, failed = ([results.names[key] for key in keys] for keys in (results.bandpowers, results.failures))
    return [results.dataset.name, ", ".join(cleaned) or "none", ", ".join(failed) or "none", why]


def describe(results: DatasetResults) -> str:
    """Return a sentence on what a dataset is."""
    dataset, analysis = results.dataset, results.dataset.analysis
    freq = [channel.freq_ghz for channel in dataset.channels.values()]
    if dataset.sky is None:
        source = "Read from files"
    else:
        model = dataset.galaxy.label if dataset.galaxy else "given"
        source = f"Simulated with {model} foregrounds and r = {dataset.sky.r:g}"
    source += f", in {dataset.realisations} realisations" * (dataset.realisations > 1)
    source += f", and cleaned with the weights of {dataset.lender.name}" if dataset.lender else ""
    return (
        f"{source}. It has {len(freq)} channels, from {min(freq):g} to {max(freq):g} GHz. "
        f"Field {analysis.field} at nside {dataset.nside}, to ℓ = {analysis.lmax}, "
        f"with a beam of {analysis.fwhm_arcmin:g}′."
    )


def _status(method: MethodResult) -> str:
    if len(method.rows) == 1 or not method.constrained:
        return method.status
    failed = f", failed in {method.count('failed')}" if method.count("failed") else ""
    return f"biased in {method.count('biased')} of {len(method.rows)}{failed}"


def _numbers(results: DatasetResults, comparison: Comparison) -> Table:
    scatter = results.dataset.realisations > 1
    columns = {"r": "r", "r_scatter": "Scatter of r", "sigma_r": "σ", "delta_r": "δr", "upper_95": "95% limit"}
    columns = {name: heading for name, heading in columns.items() if scatter or name != "r_scatter"}
    rows = []
    for method in comparison.methods:
        found = method.as_row()
        numbers = ["" if found[name] is None else scientific(found[name]) for name in columns]
        rows.append([method.name, *numbers, _status(method) + " (best)" * (method is comparison.best)])
    marked = [index for index, method in enumerate(comparison.methods) if method is comparison.best]
    return Table(f"Every method's {comparison.title}", ["Method", *columns.values(), "Status"], rows, marked)


def counted_warnings(rows: Sequence[Row]) -> str:
    """Return the rows' warnings, each with the number of rows that have it."""
    counts = Counter(warning for row in rows for warning in row["warnings"].split("; ") if warning)
    return "; ".join(text + f" ({count} of {len(rows)})" * (len(rows) > 1) for text, count in counts.items()) or "none"


def _checks(results: DatasetResults, comparison: Comparison, checked: dict[str, list[Row]]) -> Table:
    rows = []
    for key, checks in checked.items():
        chi2, pte, mask, method = (
            fmean(row[name] for row in checks) for name in ("chi2", "pte", "mask_shift", "method_shift")
        )
        numbers = [f"{chi2:.1f} / {checks[0]['dof']:g}", f"{pte:.3f}", f"{mask:z.1f}σ", f"{method:z.1f}σ"]
        rows.append([results.names[key], *numbers, counted_warnings(checks)])
    header = ["Method", "χ² / dof", "Probability", "Shift with the mask", "Shift with the method", "Warnings"]
    return Table(f"Checks of {comparison.title}" + ", as means" * (results.dataset.realisations > 1), header, rows)


def _residuals(results: DatasetResults, comparison: Comparison, fitted: dict[str, list[Row]]) -> Table:
    rows, beside = [], results.under("data")
    plain = {one.key: one for level in beside if level.a_lens == comparison.a_lens for one in level.constrained}
    for key, fits in fitted.items():
        mean = {name: fmean(row[name] for row in fits) for name in RESIDUAL_NUMBERS}
        error = f" ± {mean['sigma_lensing_left']:.0%}" * (mean["sigma_lensing_left"] > 0)
        cells = [scientific(mean["r"], mean["sigma_r"])]
        cells.append(scientific(plain[key].mean("r"), plain[key].mean("sigma_r")) if key in plain else "")
        cells += [scientific(mean["r_residual"]), f"{mean['lensing_left']:z.0%}{error}", counted_warnings(fits)]
        rows.append([results.names[key], *cells])
    header = ["Method", "r ± σ", "r ± σ under “data”", "Residual, as an r", "Lensing left", "Warnings"]
    return Table(
        f"What the likelihood “{comparison.name}” found"
        + (f", a_lens = {comparison.a_lens:g}" if comparison.a_lens is not None else "")
        + ", as means" * (results.dataset.realisations > 1),
        header,
        rows,
    )


def _nulled(scale: Constraints) -> str:
    if description := SOLVERS[scale.solver].description:
        return description
    names = [getattr(moment, "name", moment) for moment in scale.moments]
    names += [f"{share:.0%} of {getattr(moment, 'name', moment)}" for moment, share in scale.partial]
    if not names:
        return "nothing"
    pivots = scale.pivots
    return f"{listed(list(map(str, names)))}, at {pivots.beta_sync:g}, {pivots.beta_dust:g}, {pivots.temp_dust_k:g} K"


def _definitions(results: DatasetResults) -> Table:
    rows, peaks = [], results.dataset.analysis.needlets.peaks
    for method in results.dataset.methods.values():
        for text, group in groupby(zip(peaks, map(_nulled, method.scales), strict=True), key=lambda pair: pair[1]):
            mine = [str(peak) for peak, _ in group]
            rows.append([method.name, "all" if len(mine) == len(peaks) else ", ".join(mine), text])
    header = ["Method", "Scales, by peak ℓ", "Nulls, at the pivots beta_sync, beta_dust, temp_dust_k"]
    return Table("What each method nulls", header, rows)


def details(results: DatasetResults) -> list[Table]:
    """Return the tables that a reader unfolds."""
    return [*(_numbers(results, one) for one in results.comparisons), _definitions(results)]


def notices(results: DatasetResults) -> Iterator[Table]:
    """Yield the tables that are always open: failures, the checks of the fits, and automatic choices."""
    if results.failures:
        rows = [[results.names[key], reason] for key, reason in results.failures.items()]
        yield Table("Methods that failed", ["Method", "Why"], rows)
    for comparison in results.comparisons:
        if fitted := results.own_table(comparison, RESIDUAL_NUMBERS):
            yield _residuals(results, comparison, fitted)
        if not comparison.likelihood.forecast and (checked := results.own_table(comparison, CHECK_NUMBERS)):
            yield _checks(results, comparison, checked)
    peaks = results.dataset.analysis.needlets.peaks
    for key, spectra in results.first.items():
        if rows := [[str(scale), str(peaks[scale]), reason] for scale, reason in enumerate(spectra.reasons) if reason]:
            title = f"What {results.names[key]} chose" + f" in realisation {results.shown}" * (
                results.dataset.realisations > 1
            )
            yield Table(title, ["Scale", "Peak ℓ", "Choice, and why"], rows)
