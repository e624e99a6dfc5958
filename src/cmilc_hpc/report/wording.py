"""The words and tables of the page: the answer, each method's numbers, and the checks of their fits."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from statistics import fmean

from cmilc_hpc.ilc.methods import Method
from cmilc_hpc.ilc.solvers import traits_of
from cmilc_hpc.io.tables import Row
from cmilc_hpc.likelihood import LIKELIHOODS, headlines_first
from cmilc_hpc.report.results import CHECK_NUMBERS, Comparison, DatasetResults, MethodResult
from cmilc_hpc.report.style import listed, raised, unit_label
from cmilc_hpc.report.traits import entries, mark_of

# The table of a likelihood that fits the residual foregrounds is known by these columns.
RESIDUAL_NUMBERS = ("r", "sigma_r", "r_residual", "lensing_left", "sigma_lensing_left", "chi2", "dof", "pte")
GOODNESS = ("χ² / dof", "Probability")
MOST_DECIMALS = 4  # A convention, which keeps a column narrow.


class Number(str):
    """The text of a number, which keeps its `value` and `sigma` so that a table can write it like its neighbours."""

    value: float
    sigma: float | None

    @property
    def size(self) -> float:
        """Return what decides its exponent."""
        return max(abs(self.value), self.sigma or 0)


def _exponent(size: float) -> int:
    return int(f"{size:.2e}".split("e")[1])


def _written(value: float, sigma: float | None, exponent: int, decimals: int = 2) -> str:
    def in_units(number: float) -> str:
        """One far above its column, as of an unconstrained method, keeps three figures."""
        scaled = number / 10**exponent
        return f"{scaled:z.{decimals}f}" if abs(scaled) < 100 else f"{float(f'{scaled:.3g}'):.0f}"

    digits = in_units(value).replace("-", "−")
    if sigma is not None:
        digits = f"({digits} ± {in_units(sigma)})"
    return f"{digits}×{raised(exponent)}" if exponent else digits


def scientific(value: float, sigma: float | None = None) -> str:
    """Return a number as 1.23×10⁻³, or with its error as (1.23 ± 0.45)×10⁻³."""
    size = max(abs(value), sigma or 0)
    if size == 0 or not math.isfinite(size):
        return f"{value:g}"
    number = Number(_written(value, sigma, _exponent(size)))
    number.value, number.sigma = value, sigma
    return number


def _with_one_exponent(column: Sequence[str]) -> list[str]:
    """Return a column whose numbers all have the exponent of the middle one, with decimals enough for the least."""
    if not (sizes := sorted(cell.size for cell in column if isinstance(cell, Number))):
        return list(column)
    exponent = _exponent(sizes[(len(sizes) - 1) // 2])
    decimals = min(max(2, exponent - _exponent(sizes[0]) + 1), MOST_DECIMALS)
    return [
        _written(cell.value, cell.sigma, exponent, decimals) if isinstance(cell, Number) else cell for cell in column
    ]


@dataclass(frozen=True)
class Table:
    """Rows of text. The rows whose indices are `marked` stand out."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()

    @property
    def shown(self) -> list[tuple[str, ...]]:
        """Return the rows as the page has them: each column's numbers with one exponent."""
        return list(zip(*map(_with_one_exponent, zip_longest(*self.rows, fillvalue="")), strict=True))


def _of_all(count: int, method: MethodResult) -> str:
    return f" ({count} of {len(method.rows)})" if len(method.rows) > 1 else ""


def _counted(methods: Sequence[MethodResult], status: str) -> str:
    """Name the methods of which any realisation has a status, and say how many do."""
    return ", ".join(method.title + _of_all(method.count(status), method) for method in methods if method.count(status))


def _others(comparison: Comparison) -> str:
    methods = comparison.methods
    groups = {
        "Warnings": ", ".join(method.title + _of_all(method.warned, method) for method in methods if method.warned),
        "Unconstrained": ", ".join(method.title for method in methods if method.status == "unconstrained"),
        "Failed": _counted(methods, "failed"),
    }
    return " ".join(f"{label}: {names}." for label, names in groups.items() if names) or "–"


def _answer_row(results: DatasetResults, comparison: Comparison) -> list[str]:
    best, measured = comparison.best, not comparison.likelihood.forecast
    cells = ["none constrains r", "", ""]
    if best is not None:
        flag = ", with a warning" if best.is_warned_of else ""
        flag = ", biased" if best.status == "biased" and not measured else flag
        last = scientific(best.mean("upper_95" if measured else "delta_r"))
        cells = [best.title + flag, scientific(best.mean("r"), best.mean("sigma_r")), last]
    unknown = measured and results.true_r is None
    biased = _counted(comparison.methods, "biased") or ("not known" if unknown else "none")
    level = f"{comparison.a_lens:g}" if comparison.a_lens is not None else "any"
    is_delensed = measured and results.dataset.lensing_template
    if is_delensed and best is not None and (fitted := results.own_table(comparison, RESIDUAL_NUMBERS).get(best.key)):
        level += f" (leaves {fmean(row['lensing_left'] for row in fitted):.0%})"
    return [results.dataset.name, level, *cells, biased, _others(comparison)]


def delensing(results: DatasetResults, comparison: Comparison) -> str:
    """Return a sentence on what a_lens means for a dataset's estimates of r."""
    return {
        None: "The maps are not delensed, so the result is the same for every a_lens.",
        "file": "The maps are delensed with the lensing template, which serves every a_lens alike.",
        "simulated": "The maps are delensed with a simulated template for each a_lens.",
    }[results.dataset.fit_settings.lensing_template if comparison.likelihood.delenses else None]


def answers(everything: Sequence[DatasetResults]) -> Iterator[Table]:
    """Yield the tables that follow the result: one method of each dataset, likelihood and delensing level."""
    for name in headlines_first():
        if (likelihood := LIKELIHOODS[name]).forecast:
            columns = ["Best method", "Bias r ± σ", "δr"]
            rule = "The best method has the lowest δr = √(r² + σ²)."
        else:
            columns = ["Tightest method", "r ± σ", "95% limit"]
            rule = "The tightest method may still be biased. It has the smallest σ of those with no warning"
            has_ensemble = any(results.dataset.realisations > 1 for results in everything)
            rule += " in most realisations." if has_ensemble else "."
            has_template = any(results.dataset.fit_settings.lensing_template for results in everything)
            if not (likelihood.delenses and has_template):
                rule += " The maps are not delensed."
        levels = [level for results in everything for level in results.under(name)]
        if passed := list(dict.fromkeys(method.title for level in levels for method in level.passed_over)):
            rule += f" The choice passes over {listed(passed)}."
        if rows := [_answer_row(results, level) for results in everything for level in results.under(name)]:
            header = ["Dataset", "a_lens", *columns, "Biased by 2σ or more, from the known r", "Also"]
            yield Table(f"The likelihood “{name}”: {likelihood.title}. {rule}", header, rows)
    if rows := [_map_row(results) for results in everything if results.names and not results.comparisons]:
        yield Table("Cleaned maps, with no fit of r.", ["Dataset", "Cleaned by", "Failed", "Why there is no r"], rows)
    if rows := [row for results in everything for row in _other_rows(results.others)]:
        header = ["Dataset", "Method", "Keeps", "Unit", "Failed"]
        yield Table("Maps that are not of the CMB, and so have no r.", header, rows)


def kept(method: Method, count: int = 1) -> str:
    """Return what a method keeps, or `count` of them that differ in their channel."""
    if traits_of(method).per_channel:
        return f"the foregrounds in {count} {'channels' if count > 1 else 'channel'}"
    return "the CMB" if method.keeps_cmb else method.target


def _other_rows(others: DatasetResults) -> Iterator[list[str]]:
    for name, keys in entries(others.dataset).items():
        if not (method := others.dataset.methods[keys[0]]).keeps_cmb:
            failed = ", ".join(others.titles[key] for key in keys if key in others.failures) or "none"
            cells = [kept(method, len(keys)), unit_label(method.unit) or "none", failed]
            yield [others.dataset.name, name + mark_of(method), *cells]


def _fields(results: DatasetResults) -> list[str]:
    return sorted(results.dataset.fields, key="TEB".index)


def _map_row(results: DatasetResults) -> list[str]:
    fields = _fields(results)
    why = f"The field{'s are' if len(fields) > 1 else ' is'} {listed(fields)}, not B."
    why = "It needs foregrounds and noise, or splits." if "B" in fields else why
    cleaned, failed = ([results.titles[key] for key in keys] for keys in (results.bandpowers, results.failures))
    return [results.dataset.name, ", ".join(cleaned) or "none", ", ".join(failed) or "none", why]


def describe(results: DatasetResults) -> str:
    """Return a sentence on what a dataset is."""
    dataset, analysis = results.dataset, results.dataset.analysis
    freq = [channel.freq_ghz for channel in dataset.channels.values()]
    if dataset.sky is None:
        source = "Read from files"
    else:
        model = dataset.galaxy.label if dataset.galaxy else "given"
        source = f"Simulated with {model} foregrounds"
        source += "" if results.store.plan.blind else f" and r = {dataset.sky.r:g}"
    if dataset.realisations > 1:
        source += f", in {dataset.realisations} realisations"
    if dataset.weights_from:
        source += f", and cleaned with the weights of {dataset.weights_from.name}"
    several_fields = len(dataset.fields) > 1
    text = (
        f"{source}. It has {len(freq)} channels, from {min(freq):g} to {max(freq):g} GHz. "
        f"{'Fields' if several_fields else 'Field'} {listed(_fields(results))} at nside {dataset.nside}, "
        f"to ℓ = {analysis.lmax}, with a beam of {analysis.fwhm_arcmin:g}′."
    )
    if several_fields and results.names:
        text += f" A figure or table that names no field is of {analysis.field}."
    return text


def _status(method: MethodResult) -> str:
    if not method.constrained:
        return method.status
    if len(method.rows) == 1:
        return f"{method.status}; {method.rows[0]['note']}" if method.warned else method.status
    failed = f", failed in {method.count('failed')}" if method.count("failed") else ""
    return f"biased in {method.count('biased')} of {len(method.rows)}{failed}"


def _numbers(results: DatasetResults, comparison: Comparison) -> Table:
    scatter = results.dataset.realisations > 1
    columns = {"r": "r", "r_scatter": "Scatter of r", "sigma_r": "σ", "delta_r": "δr", "upper_95": "95% limit"}
    columns = {name: heading for name, heading in columns.items() if scatter or name != "r_scatter"}
    rows, word = [], "best" if comparison.likelihood.forecast else "tightest"
    for method in comparison.methods:
        means = method.as_row()
        numbers = ["" if means[name] is None else scientific(means[name]) for name in columns]
        status = f"{_status(method)} ({word})" if method is comparison.best else _status(method)
        rows.append([method.title, *numbers, status])
    marked = [index for index, method in enumerate(comparison.methods) if method is comparison.best]
    return Table(f"Every method's {comparison.title}", ["Method", *columns.values(), "Status"], rows, marked)


def counted_warnings(rows: Sequence[Row]) -> str:
    """Return the rows' warnings, each with the number of rows that have it."""
    counts = Counter(warning for row in rows for warning in row["warnings"].split("; ") if warning)
    texts = (f"{text} ({count} of {len(rows)})" if len(rows) > 1 else text for text, count in counts.items())
    return "; ".join(texts) or "none"


def _as_means(results: DatasetResults) -> str:
    return ", as means" if results.dataset.realisations > 1 else ""


def goodness(fits: Sequence[Row]) -> list[str]:
    """Return the cells of `GOODNESS`. A fit with as many parameters as bins has no such test."""
    if not fits[0]["dof"]:
        return ["not run: too few bins", ""]
    chi2, pte = (fmean(row[name] for row in fits) for name in ("chi2", "pte"))
    return [f"{chi2:.1f} / {fits[0]['dof']:g}", f"{pte:.3f}"]


def _checks(results: DatasetResults, comparison: Comparison, checked: dict[str, list[Row]]) -> Table:
    rows = []
    for key, checks in checked.items():
        r, sigma_r, mask_shift = (fmean(row[name] for row in checks) for name in ("r", "sigma_r", "mask_shift"))
        shifts = [row["method_shift"] for row in checks if row["method_shift"] is not None]
        method_shift = f"{fmean(shifts):z.1f}σ" if shifts else "not run: no other method"
        cells = [scientific(r, sigma_r), *goodness(checks), f"{mask_shift:z.1f}σ", method_shift]
        rows.append([results.titles[key], *cells, counted_warnings(checks)])
    header = ["Method", "r ± σ", *GOODNESS, "Shift with the mask", "Shift with the method", "Warnings"]
    return Table(f"Checks of the likelihood “{comparison.name}”{_as_means(results)}", header, rows)


def _residuals(results: DatasetResults, comparison: Comparison, fitted: dict[str, list[Row]]) -> Table:
    data_levels = [level for level in results.under("data") if level.a_lens == comparison.a_lens]
    under_data = {method.key: method for level in data_levels for method in level.constrained}
    rows = []
    for key, fits in fitted.items():
        mean = {name: fmean(row[name] for row in fits) for name in RESIDUAL_NUMBERS}
        error = f" ± {mean['sigma_lensing_left']:.0%}" if mean["sigma_lensing_left"] > 0 else ""
        cells = [scientific(mean["r"], mean["sigma_r"]), *goodness(fits)]
        plain = under_data.get(key)
        cells.append(scientific(plain.mean("r"), plain.mean("sigma_r")) if plain else "")
        cells += [scientific(mean["r_residual"]), f"{mean['lensing_left']:z.0%}{error}", counted_warnings(fits)]
        rows.append([results.titles[key], *cells])
    header = ["Method", "r ± σ", *GOODNESS, "r ± σ under “data”", "Residual, as an r", "Lensing left", "Warnings"]
    at_level = f", a_lens = {comparison.a_lens:g}" if comparison.a_lens is not None else ""
    return Table(f"What the likelihood “{comparison.name}” found{at_level}{_as_means(results)}", header, rows)


def details(results: DatasetResults) -> list[Table]:
    """Return every method's numbers, which a reader unfolds."""
    return [_numbers(results, comparison) for comparison in results.comparisons]


def failures(results: DatasetResults) -> Iterator[Table]:
    """Yield the table of the methods that failed, if any did."""
    both = (results, results.others)
    if rows := [[part.titles[key], reason] for part in both for key, reason in part.failures.items()]:
        yield Table("Methods that failed", ["Method", "Why"], rows)


def notices(results: DatasetResults) -> Iterator[Table]:
    """Yield the tables that are always open: failures, the checks of the fits, and automatic choices."""
    yield from failures(results)
    for comparison in results.comparisons:
        if fitted := results.own_table(comparison, RESIDUAL_NUMBERS):
            yield _residuals(results, comparison, fitted)
        if not comparison.likelihood.forecast and (checked := results.own_table(comparison, CHECK_NUMBERS)):
            yield _checks(results, comparison, checked)
    for part in (results, results.others):
        yield from _choices(part)


def _choices(results: DatasetResults) -> Iterator[Table]:
    dataset, peaks = results.dataset, results.dataset.analysis.needlets.peaks
    where = f" for {dataset.analysis.field}" if len(dataset.fields) > 1 else ""
    if dataset.realisations > 1:
        where += f" in realisation {results.shown}"
    for key, spectra in results.first.items():
        if rows := [[str(scale), str(peaks[scale]), reason] for scale, reason in enumerate(spectra.reasons) if reason]:
            yield Table(f"What {results.titles[key]} chose{where}", ["Scale", "Peak ℓ", "Choice, and why"], rows)
