"""The words and tables of the page: the answer, each method's numbers, and what each one nulls."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean

from cmilc_hpc.ilc.methods import Constraints
from cmilc_hpc.ilc.solvers import SOLVERS
from cmilc_hpc.report.findings import Comparison, Findings, Verdict
from cmilc_hpc.report.style import listed, raised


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


def _share(count: int, verdict: Verdict) -> str:
    return f" ({count} of {len(verdict.rows)})" if len(verdict.rows) > 1 else ""


def _counted(verdicts: Sequence[Verdict], status: str) -> str:
    """Name the methods of which any realisation has a status, and say how many do."""
    return ", ".join(one.name + _share(one.count(status), one) for one in verdicts if one.count(status))


def _others(comparison: Comparison) -> str:
    verdicts = comparison.verdicts
    groups = {
        "Warnings": ", ".join(one.name + _share(one.warned, one) for one in verdicts if one.warned),
        "Unconstrained": ", ".join(one.name for one in verdicts if one.status == "unconstrained"),
        "Failed": _counted(verdicts, "failed"),
    }
    return " ".join(f"{label}: {names}." for label, names in groups.items() if names) or "–"


def _answer_row(findings: Findings, comparison: Comparison) -> list[str]:
    best, measured = comparison.best, comparison.a_lens is None
    cells = ["none constrains r", "", ""]
    if best is not None:
        flag = ", biased" if best.status == "biased" else ", with a warning" * (best.warned > len(best.rows) / 2)
        last = scientific(best.mean("upper_95" if measured else "delta_r"))
        cells = [best.name + flag, scientific(best.mean("r"), best.mean("sigma_r")), last]
    unknown = measured and findings.true_r is None
    biased = "not known" if unknown else _counted(comparison.verdicts, "biased") or "none"
    level = [] if measured else [f"{comparison.a_lens:g}"]
    return [findings.dataset.name, *level, *cells, biased, _others(comparison)]


def answers(everything: Sequence[Findings]) -> Iterator[Table]:
    """Yield the tables that open the page: the best method of each dataset and delensing level."""
    if rows := [_answer_row(findings, one) for findings in everything for one in findings.forecasts]:
        header = ["Dataset", "a_lens", "Best method", "Bias r ± σ", "δr", "Biased by 2σ or more", "Also"]
        yield Table(
            "Forecast from the known foregrounds. The best method has the lowest δr = √(r² + σ²).", header, rows
        )
    if rows := [_answer_row(findings, findings.measurement) for findings in everything if findings.measurement]:
        header = ["Dataset", "Best method", "r ± σ", "95% limit", "Biased by 2σ or more", "Also"]
        title = (
            "Measured from the splits, whatever a_lens, as the maps are not delensed. The best method has the "
            "smallest σ of those that are not biased and raise no warning."
        )
        yield Table(title, header, rows)
    if rows := [_map_row(findings) for findings in everything if not findings.comparisons]:
        yield Table("Cleaned maps, with no fit of r.", ["Dataset", "Cleaned by", "Failed", "Why there is no r"], rows)


def _map_row(findings: Findings) -> list[str]:
    field = findings.dataset.analysis.field
    why = "It needs foregrounds and noise, or splits." if field == "B" else f"The field is {field}, not B."
    cleaned, failed = ([findings.names[key] for key in keys] for keys in (findings.bandpowers, findings.failures))
    return [findings.dataset.name, ", ".join(cleaned) or "none", ", ".join(failed) or "none", why]


def describe(findings: Findings) -> str:
    """Return a sentence on what a dataset is."""
    dataset, analysis = findings.dataset, findings.dataset.analysis
    freq = [channel.freq_ghz for channel in dataset.channels.values()]
    if dataset.sky is None:
        source = "Read from files"
    else:
        model = dataset.galaxy.label if dataset.galaxy else "given"
        source = f"Simulated with {model} foregrounds and r = {dataset.sky.r:g}"
        source += f", in {dataset.realisations} realisations" * (dataset.realisations > 1)
    return (
        f"{source}. It has {len(freq)} channels, from {min(freq):g} to {max(freq):g} GHz. "
        f"Field {analysis.field} at nside {dataset.nside}, to ℓ = {analysis.lmax}, "
        f"with a beam of {analysis.fwhm_arcmin:g}′."
    )


def _status(verdict: Verdict) -> str:
    if len(verdict.rows) == 1 or not verdict.constrained:
        return verdict.status
    failed = f", failed in {verdict.count('failed')}" if verdict.count("failed") else ""
    return f"biased in {verdict.count('biased')} of {len(verdict.rows)}{failed}"


def _numbers(findings: Findings, comparison: Comparison) -> Table:
    scatter = findings.dataset.realisations > 1
    columns = {"r": "r", "r_scatter": "Scatter of r", "sigma_r": "σ", "delta_r": "δr", "upper_95": "95% limit"}
    columns = {name: heading for name, heading in columns.items() if scatter or name != "r_scatter"}
    rows = []
    for verdict in comparison.verdicts:
        found = verdict.as_row()
        numbers = ["" if found[name] is None else scientific(found[name]) for name in columns]
        rows.append([verdict.name, *numbers, _status(verdict) + " (best)" * (verdict is comparison.best)])
    marked = [index for index, verdict in enumerate(comparison.verdicts) if verdict is comparison.best]
    return Table(f"r of every method, {comparison.title}", ["Method", *columns.values(), "Status"], rows, marked)


def _checks(findings: Findings) -> Table:
    rows = []
    for key, checks in findings.checks.items():
        chi2, pte, mask, method = (
            fmean(row[name] for row in checks) for name in ("chi2", "pte", "mask_shift", "method_shift")
        )
        raised = Counter(warning for row in checks for warning in row["warnings"].split("; ") if warning)
        warnings = [text + f" ({count} of {len(checks)})" * (len(checks) > 1) for text, count in raised.items()]
        numbers = [f"{chi2:.1f} / {checks[0]['dof']:g}", f"{pte:.3f}", f"{mask:z.1f}σ", f"{method:z.1f}σ"]
        rows.append([findings.names[key], *numbers, "; ".join(warnings) or "none"])
    header = ["Method", "χ² / dof", "Probability", "Shift with the mask", "Shift with the method", "Warnings"]
    return Table("Checks of the fit to the data" + ", as means" * (findings.dataset.realisations > 1), header, rows)


def _nulled(scale: Constraints) -> str:
    if description := SOLVERS[scale.solver].description:
        return description
    names = [getattr(moment, "name", moment) for moment in scale.moments]
    names += [f"{share:.0%} of {getattr(moment, 'name', moment)}" for moment, share in scale.partial]
    if not names:
        return "nothing"
    pivots = scale.pivots
    return f"{listed(list(map(str, names)))}, at {pivots.beta_sync:g}, {pivots.beta_dust:g}, {pivots.temp_dust_k:g} K"


def _definitions(findings: Findings) -> Table:
    rows, peaks = [], findings.dataset.analysis.needlets.peaks
    for method in findings.dataset.methods.values():
        for text, group in groupby(zip(peaks, map(_nulled, method.scales), strict=True), key=lambda pair: pair[1]):
            mine = [str(peak) for peak, _ in group]
            rows.append([method.name, "all" if len(mine) == len(peaks) else ", ".join(mine), text])
    header = ["Method", "Scales, by peak ℓ", "Nulls, at the pivots beta_sync, beta_dust, temp_dust_k"]
    return Table("What each method nulls", header, rows)


def details(findings: Findings) -> list[Table]:
    """Return the tables that a reader unfolds."""
    return [*(_numbers(findings, one) for one in findings.comparisons), _definitions(findings)]


def notices(findings: Findings) -> Iterator[Table]:
    """Yield the tables that are always open: failures, the checks of the data, and automatic choices."""
    if findings.failures:
        rows = [[findings.names[key], reason] for key, reason in findings.failures.items()]
        yield Table("Methods that failed", ["Method", "Why"], rows)
    if findings.checks:
        yield _checks(findings)
    peaks = findings.dataset.analysis.needlets.peaks
    for key, spectra in findings.first.items():
        if rows := [[str(scale), str(peaks[scale]), reason] for scale, reason in enumerate(spectra.reasons) if reason]:
            title = f"What {findings.names[key]} chose" + " in the first realisation" * (
                findings.dataset.realisations > 1
            )
            yield Table(title, ["Scale", "Peak ℓ", "Choice, and why"], rows)
