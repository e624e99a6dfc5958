"""Print how well the `marginal` likelihood finds the true r over the realisations of a finished run.

Usage: python validation/validate_marginal.py CONFIG
"""

import sys
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import grouped, read_summary
from cmilc_hpc.workflow.rules import graph_of


@dataclass(frozen=True)
class Case:
    """The fits of one dataset, method, level and likelihood. Nothing is subtracted from them but the true r."""

    truth: float
    r: Array
    sigma_r: Array
    upper_95: Array
    warned: Array

    @property
    def pulls(self) -> Array:
        """Return each realisation's error, in units of its own sigma_r."""
        return (self.r - self.truth) / self.sigma_r


def cases(store: Store) -> dict[tuple[str, str, float, str], Case]:
    """Return the estimates by dataset, method, a_lens and likelihood. Levels that are not delensed are left out."""
    datasets, by_case = {dataset.name: dataset for dataset in store.plan.datasets.values()}, {}
    rows = [row for row in read_summary(store.output(Job("summary"))) if row["likelihood"] in ("marginal", "data")]
    for key, fits in grouped(rows, "dataset", "method", "a_lens", "likelihood").items():
        dataset = datasets[key[0]]
        assert dataset.sky is not None
        if key[2] in dataset.fit_settings.templates.values():
            numbers = (np.array([row[name] for row in fits], float) for name in ("r", "sigma_r", "upper_95"))
            by_case[key] = Case(dataset.sky.r, *numbers, np.array([bool(row["note"]) for row in fits]))
    return by_case


def main(config: str) -> None:
    """Print a Markdown table, and the rates over all its cases."""
    by_case = cases(graph_of(make_plan(load_config([config]))))
    print("| Dataset | Method | a_lens | `data` pull | Pull | Scatter | sigma_r | Over `data`'s | Warned |")
    print("|---" * 9 + "|")
    for (dataset, method, a_lens, likelihood), case in by_case.items():
        if likelihood == "marginal":
            data = by_case[dataset, method, a_lens, "data"]
            print(
                f"| {dataset} | {method} | {a_lens:g} | {data.pulls.mean():+.2f} | {case.pulls.mean():+.2f} "
                f"| {case.pulls.std(ddof=1):.2f} | {case.sigma_r.mean():.2e} "
                f"| {case.sigma_r.mean() / data.sigma_r.mean():.2f} | {case.warned.mean():.0%} |"
            )
    for likelihood in ("marginal", "data"):
        of_likelihood = [case for key, case in by_case.items() if key[3] == likelihood]
        false = np.concatenate([[], *(case.pulls > 2 for case in of_likelihood if case.truth == 0)])
        covered = np.concatenate([[], *(case.upper_95 >= case.truth for case in of_likelihood if case.truth > 0)])
        print(f"{likelihood}: {false.sum():.0f} of {len(false)} fits of r = 0 are over 2 sigma, ", end="")
        print(f"and the 95% limit covers {covered.sum():.0f} of {len(covered)} with r > 0.")


if __name__ == "__main__":
    main(sys.argv[1])
