"""The tables of a dataset of `bandpowers`. They have the columns of those of maps, as far as spectra can fill them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cmilc_hpc.common import CmilcError
from cmilc_hpc.config.bandpower_files import BandpowerDataset
from cmilc_hpc.ilc.methods import ROBUST, Method
from cmilc_hpc.ilc.weights import ConstraintError
from cmilc_hpc.io.tables import Row
from cmilc_hpc.likelihood import diagnostics
from cmilc_hpc.likelihood.base import Test, rows_of
from cmilc_hpc.likelihood.channel_fits import ChannelFit, ChannelFitter
from cmilc_hpc.likelihood.robust import RobustLikelihood
from cmilc_hpc.results import ensemble, summary, verdict

SUMMARY, BANDPOWERS = "summary.csv", "bandpowers.csv"
BANDPOWER_NUMBERS = ("ell", "fitted", "cross", "cross_sigma", "lensed_theory", "tensor_theory")
TABLES = {
    SUMMARY: summary.COLUMNS,
    verdict.TABLE: verdict.COLUMNS,
    BANDPOWERS: ("realisation", "method", *BANDPOWER_NUMBERS),
    ensemble.R_TABLE: ensemble.FILES[ensemble.R_TABLE],
    **{
        name: ("realisation", "method", *RobustLikelihood.files[name])
        for name in ("robust.csv", "robust_bandpowers.csv", "robust_posteriors.csv")
    },
}
SINGULAR = (
    "the covariance is not positive definite; put the channels with the brightest foregrounds in `leave_out`, or "
    "estimate it from more simulations"
)

Outcomes = Mapping[str, ChannelFit | str]
"""By the method's key, its fit or why it has none."""


def fit_skies(dataset: BandpowerDataset, numbers: Iterable[int]) -> Iterator[tuple[int, Outcomes]]:
    """Yield each realisation's number and outcomes. A bad file fails only its own realisation."""
    read = dataset.files.reader(lambda _: dataset.theory)
    for number in numbers:
        try:
            fitter = ChannelFitter(*read(number), dataset.peaks, dataset.fit_settings)
        except CmilcError as error:
            yield number, dict.fromkeys(dataset.methods, summary.BAD_FILES + str(error))
            continue
        outcomes: dict[str, ChannelFit | str] = {}
        for key, method in dataset.methods.items():
            try:
                outcomes[key] = fitter.fit(method)
            except (ConstraintError, np.linalg.LinAlgError) as error:
                outcomes[key] = str(error) if isinstance(error, ConstraintError) else SINGULAR
        yield number, outcomes


def _rows_at_a_level(
    method: Method, outcome: ChannelFit | str, true_r: float | None, *, curves: bool
) -> Iterator[tuple[str, Row]]:
    """Yield a method's rows, each with the name of its table."""
    if isinstance(outcome, str):
        yield SUMMARY, {"status": "failed", "note": outcome}
        yield from [(verdict.TABLE, verdict.result_cells(None, outcome, ()))] if method.is_robust else ()
        return
    fit, cmb = outcome.fit, outcome.cmb
    pte, is_impossible = diagnostics.probability_to_exceed(fit.chi2, fit.dof), summary.is_impossible(fit.r, fit.sigma_r)
    notes = [outcome.note, *diagnostics.warnings(pte, 0, 0), summary.IMPOSSIBLE if is_impossible else ""]
    numbers = {name: getattr(fit, name) for name in (*summary.NUMBERS[1:], "sigma_r_at_zero", "lensing", "chi2", "dof")}
    yield (
        SUMMARY,
        numbers | {"status": summary.status(fit.r, fit.sigma_r, true_r), "note": "; ".join(filter(None, notes))},
    )
    if not method.is_robust:
        return
    tests = [*outcome.tests, *[Test("the size of r", summary.IMPOSSIBLE, passed=False)] * is_impossible]
    yield verdict.TABLE, verdict.result_cells(fit, outcome.note, tests)
    yield "robust.csv", numbers | {"pte": pte}
    if curves:
        bins = {"ell": cmb.centres, "measured": cmb.cross, "sigma": cmb.covariance.diagonal() ** 0.5}
        bins |= {"lensing": fit.lensing * cmb.lensing, "tensor": cmb.tensor}
        yield from (("robust_bandpowers.csv", row) for row in rows_of(**bins))
        yield from (("robust_posteriors.csv", row) for row in rows_of(r=fit.r_grid, posterior=fit.posterior))


def tables_of(dataset: BandpowerDataset, skies: Iterable[tuple[int, Outcomes]]) -> dict[str, list[Row]]:
    """Return the rows of each of `TABLES`. Only the first sky that `robust` fits has its curves."""
    tables: dict[str, list[Row]] = {name: [] for name in TABLES}
    for number, outcomes in skies:
        curves = not tables["robust.csv"]
        for key, method in dataset.methods.items():
            outcome = outcomes[key]
            row: dict[str, Any] = {"dataset": dataset.name, "realisation": number, "method": method.name}
            row["likelihood"] = ROBUST if method.is_robust else "data"
            for table, cells in _rows_at_a_level(method, outcome, dataset.true_r, curves=curves):
                tables[table] += [{**row, **cells, "a_lens": a_lens} for a_lens in dataset.fit_settings.a_lens]
            if isinstance(outcome, ChannelFit):
                cmb = outcome.cmb
                bins = {"ell": cmb.centres, "cross": cmb.cross, "cross_sigma": cmb.covariance.diagonal() ** 0.5}
                bins |= {"lensed_theory": cmb.lensing, "tensor_theory": cmb.tensor}
                tables[BANDPOWERS] += [row | cells | {"fitted": 1} for cells in rows_of(**bins)]
    if dataset.realisations > 1:
        tables[ensemble.R_TABLE] += ensemble.statistics_of_r(tables[SUMMARY], dataset.true_r or 0.0)
    return tables
