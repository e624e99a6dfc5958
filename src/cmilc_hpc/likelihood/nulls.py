"""The tables of the null tests, and what they mean for the verdict."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cmilc_hpc.common import Test
from cmilc_hpc.ilc.methods import NULL_TESTS, Method
from cmilc_hpc.likelihood.base import Likelihood, Result, rows_of
from cmilc_hpc.likelihood.diagnostics import SMALLEST_PTE, probability_to_exceed
from cmilc_hpc.spectra.bandpowers import Spectra
from cmilc_hpc.spectra.nulls import NullTests

TABLE, BANDPOWERS = "null_tests.csv", "null_bandpowers.csv"
# The row of the whole set. It has the χ² of the worst test.
ALL = "all"


def overall_test(spectra: Spectra) -> Test:
    """Return the test of the whole set. A failure names the worst of all, and the worst channel if that fails too."""
    if (tests := NullTests.of(spectra)) is None:
        return Test(NULL_TESTS, "too few modes", None)
    finding = f"p = {tests.overall:.2g} for {len(tests.names)}"
    if tests.overall < SMALLEST_PTE:
        ranked = np.argsort(-tests.chi2)
        failed = (index for index in ranked if probability_to_exceed(tests.chi2[index], len(tests.ell)) < SMALLEST_PTE)
        channels = [tests.names[index] for index in failed if tests.names[index].startswith("channel")]
        finding += f", worst in {' and '.join(dict.fromkeys([tests.names[ranked[0]], *channels[:1]]))}"
    return Test(NULL_TESTS, finding, tests.overall >= SMALLEST_PTE)


@dataclass(frozen=True)
class NullTestTables(Likelihood):
    """Gives no r. Where no verdict is there to tell of a failure, a warning does."""

    title = NULL_TESTS
    needs = ("split_difference",)
    files = {TABLE: ("test", "chi2", "dof", "pte"), BANDPOWERS: ("test", "ell", "sigmas")}
    failures: list[str] = field(default_factory=list)

    @staticmethod
    def suits(method: Method) -> bool:
        return method.is_robust

    def fit(self, spectra: Mapping[str, Spectra]) -> dict[str, Result]:
        if NULL_TESTS in spectra and (test := overall_test(spectra[NULL_TESTS])).passed is False:
            self.failures.append(f"the splits fail their {test}, so r may be wrong. See {TABLE}.")
        return {method: _tables(NullTests.of(measured)) for method, measured in spectra.items()}

    def warnings(self) -> list[str]:
        return self.failures


def _tables(tests: NullTests | None) -> Result:
    if tests is None:
        return Result()
    dof, names = len(tests.ell), np.array(tests.names)
    ptes = np.array([probability_to_exceed(chi2, dof) for chi2 in tests.chi2])
    rows = [
        *rows_of(test=names, chi2=tests.chi2, pte=ptes),
        {"test": ALL, "chi2": tests.chi2.max(), "pte": tests.overall},
    ]
    bins = rows_of(test=np.repeat(names, dof), ell=np.tile(tests.ell, len(names)), sigmas=tests.sigmas.ravel())
    return Result(rows={TABLE: [row | {"dof": dof} for row in rows]}, curves={BANDPOWERS: bins})
