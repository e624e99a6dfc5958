"""Print how well the `data` likelihood's errors hold over the realisations of a finished run.

Usage: python validation/validate_likelihood.py CONFIG

`data` does not model the foregrounds, so it is expected to find the true r plus their bias, which the `residual` row
gives. Offset is the mean of r less that, in sigma_r, and is known to ±0.05 from 400 realisations. Matched offset takes
the bias under the fit's own weights. Pulls is the scatter of the difference, and Coverage how often `upper_95` is above
the expected value. The plain estimator has no correction of the ILC bias, and the paper's diagonal weights. Warned is
the share that fails a test.

The `residual` row weights the bins as if r were 0, while this fit gives the first bin less weight once tensors add to
its variance. So for PICO at r = 0.01 the row overstates the bias by up to 0.2 sigma_r, and the coverage falls to 91%.
"""

import sys
from dataclasses import dataclass

import numpy as np

from cmilc_hpc.common import Array
from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.plan import Dataset
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.workflow.rules import graph_of

COLUMNS = ("ell", "fitted", "cross_sigma", "foregrounds", "total", "split_noise", "lensed_theory", "tensor_theory")


@dataclass(frozen=True)
class Calibration:
    """One method's record. Offsets are from the true r plus the foreground bias, in units of sigma_r."""

    sigma_r: float
    offset: float
    matched_offset: float
    pull_scatter: float
    coverage: float
    plain_offset: float
    sigma_over_plain_scatter: float
    warned: float


def plain_estimates(bandpowers: dict[str, Array]) -> Array:
    """Return r of each realisation by the obvious estimator.

    That is the uncorrected cross-spectrum, fitted with the paper's diagonal weights for the mean total power.
    """
    fitted = {name: values[:, bandpowers["fitted"][0] == 1] for name, values in bandpowers.items()}
    tensor = fitted["tensor_theory"][0]
    weight = (2 * fitted["ell"][0] + 1) * tensor / fitted["total"].mean(axis=0) ** 2
    return (fitted["total"] - fitted["split_noise"] - fitted["lensed_theory"]) @ weight / (tensor @ weight)


def matched_bias(bandpowers: dict[str, Array]) -> float:
    """Return the mean foreground bias under the `data` fit's weights, which unlike the paper's depend on r."""
    mean = {name: values[:, bandpowers["fitted"][0] == 1].mean(axis=0) for name, values in bandpowers.items()}
    weight = mean["tensor_theory"] / mean["cross_sigma"] ** 2
    return float(mean["foregrounds"] @ weight / (mean["tensor_theory"] @ weight))


def calibration(store: Store, dataset: Dataset, method: str) -> Calibration:
    """Compare a method's fits with the truth."""
    assert dataset.sky is not None
    table = store.output(Job("likelihood", dataset.folder))
    rows = [row for row in read_summary(table) if row["method"] == method and row["a_lens"] == 1]
    data = [row for row in rows if row["likelihood"] == "data"]
    r, sigma_r, upper_95 = (np.array([row[name] for row in data]) for name in ("r", "sigma_r", "upper_95"))
    truth = dataset.sky.r + np.array([row["r"] for row in rows if row["likelihood"] == "residual"])
    bins = [row for row in read_table(table.with_name("bandpowers.csv"), COLUMNS) if row["method"] == method]
    bandpowers = {name: np.array([row[name] for row in bins], float).reshape(len(r), -1) for name in COLUMNS}
    plain = plain_estimates(bandpowers)
    return Calibration(
        sigma_r=sigma_r.mean(),
        offset=np.mean(r - truth) / sigma_r.mean(),
        matched_offset=(r.mean() - dataset.sky.r - matched_bias(bandpowers)) / sigma_r.mean(),
        pull_scatter=np.std((r - truth) / sigma_r, ddof=1),
        coverage=np.mean(upper_95 >= truth),
        plain_offset=np.mean(plain - truth) / sigma_r.mean(),
        sigma_over_plain_scatter=sigma_r.mean() / np.std(plain, ddof=1),
        warned=np.mean([bool(row["note"]) for row in data]),
    )


def main(config: str) -> None:
    """Print a Markdown table."""
    store = graph_of(make_plan(load_config([config])))
    ours = "sigma_r | Offset | Matched offset | Pulls | Coverage"
    print(f"| Dataset | Method | {ours} | Plain offset | sigma_r / plain scatter | Warned |")
    print("|---" * 10 + "|")
    for dataset in store.plan.datasets.values():
        for method in dataset.methods.values():
            record = calibration(store, dataset, method.name)
            print(
                f"| {dataset.name} | {method.name} | {record.sigma_r:.2e} | {record.offset:+.2f} "
                f"| {record.matched_offset:+.2f} | {record.pull_scatter:.2f} | {record.coverage:.1%} "
                f"| {record.plain_offset:+.2f} "
                f"| {record.sigma_over_plain_scatter:.2f} | {record.warned:.1%} |"
            )


if __name__ == "__main__":
    main(sys.argv[1])
