"""Print how well the `marginal` likelihood finds the true r over the realisations of a finished run.

Usage: python validation/validate_marginal.py CONFIG

The skies are at nside 64 with the default mask, but for SO's patch, which is at nside 128 and l = 30 to 230. The
model's constants were chosen on d1s1, on variants of it, and on the galaxy seeds 11 to 40, and ZONE_ERROR also on the
other skies of marginal.yaml. The zones' errors are those of a white spectrum, so with r = 0.01 they are a quarter too
small in the first band.

The table shows how much each constant matters. One at a time was edited in the source, and the same cleaned maps were
fitted again: three realisations of each sky, by NILC and cMILC03 (cMILC06 for the demo), with no lensing template and
with one that leaves 30%, both as a file and as simulated. Satellites are 90 fits: LiteBIRD and PICO on d1s1, PICO on
twice the scatter, LiteBIRD on uniform spectra away from the pivots, and the demo's sky. Ground is 18 fits of SO's patch
on d1s1, and No mask 18 of LiteBIRD on all of that sky. Each cell has the largest change of r in sigma_r, and then that
of sigma_r. These hold scatter as well as bias, and do not say which value is better. The guards that are not listed
changed nothing on these skies.

| File | Constant | Value | Changed to | Satellites | Ground | No mask |
|---|---|---|---|---|---|---|
| `spectra/tracers.py` | `TRACED_MULTIPOLES` | 126 | 94 | 0.82, 3% | 0.81, 13% | 1.14, 8% |
| | `COVARIANCE_MULTIPOLES` | 62 | 126 | 0.52, 3% | 0.96, 12% | 0.03, 0.6% |
| | `LEAST_BRIGHTNESS` | 1 | 2 | 0.13, 3% | 0, 0 | 0, 0 |
| `spectra/templates.py` | `BRIGHT_TRACER` | 10 | 20 | 0.06, 0.9% | 0, 0 | 0.16, 2% |
| | `TRACER_PTE` | 0.01 | 1 | 0.30, 2% | 0.09, 1% | 0.01, 0 |
| `spectra/broad_bands.py` | The widths in `BAND_EDGES` | 10, 20, 24 | 1 | 0.52, 8% | 0.69, 10% | 0.38, 4% |
| | `LOW_TAPER` | 8 | 1 | 0, 0 | 0.27, 1% | 0, 0 |
| | `HIGH_TAPER` | 16 | 1 | 0.10, 2% | 0.82, 13% | 0.34, 2% |
| | `LEAST_MASKED_ELL`, with its taper | 12, 6 | 6, 3 | 0.14, 3% | 0.08, 0.4% | 0, 0 |
| | `HIGH_PASS_TAPER` | 6 | 1 | 0.04, 0.7% | 0.03, 0.2% | 0, 0 |
| | `LEAST_HEADROOM` | 24 | 0 | 0.16, 0.9% | 0, 0 | 0, 0 |
| | `SCATTERED_ELL` | 64 | No limit | 0.002, 0 | 0.004, 0 | 0, 0 |
| `spectra/zones.py` | `ZONE_PEAKS` | 0.05 to 0.95 | Evenly, 0.1 to 0.9 | 0.16, 2% | 0.23, 4% | 0.30, 7% |
| | `RANKING_BANDS` | 3 | 4 | 0.70, 3% | 1.15, 19% | 0.12, 2% |
| | `SMOOTHING_DEG` | 10 | 20 | 0.61, 6% | 0.68, 14% | 0.32, 2% |
| | `FIRST_BAND_WEIGHT` | 0.5 | 1 | 0.40, 8% | 0.31, 7% | 0.47, 3% |
| | `LEAST_LEVEL` | 0.01 | 1e-6 | 0.17, 7% | 0.78, 14% | 0, 0 |
| | The k-th tracer's weight | k | 1 | 0.27, 3% | 0.21, 2% | 0.62, 4% |
| `likelihood/anisotropy.py` | `ZONE_ERROR` | 0.2 | 0 | 0.65, 5% | 0.10, 6% | 2.56, 22% |
| | `BAND_ERROR` | 0.1 | 0 | 0.31, 3% | 0.004, 0.1% | 1.12, 12% |
| | `MODEL_ERROR` | 0.2 | 0 | 0, 0 | 0, 0 | 0.37, 38% |
| | `CLEAR_DETECTION` | 6 | 0 | 0.48, 7% | 0.03, 5% | 0.31, 67% |
| | `ITERATIONS` | 4 | 20 | 0.004, 0.2% | 0.001, 0 | 0.05, 3% |
| `likelihood/marginal.py` | `COHERENT_ERROR` | 0.05 | 0 | 0.004, 0.1% | 0.001, 0 | 0.02, 0.9% |
| `likelihood/delensing.py` | `CURVATURE` | 0.3 / 500² | 0 | 0.30, 13% | 0.37, 9% | 0.002, 0 |
| | `ROUGHNESS` | 0 to 1 | Only 0 | 0.03, 2% | 0.05, 1% | 0.001, 0 |
| | `SHARE_PRIOR_WIDTH` | 1 | 10 | 0.01, 0.1% | 0.01, 0 | 0.009, 0 |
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
