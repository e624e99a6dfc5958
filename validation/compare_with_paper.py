"""Print each number that Remazeilles, Rotti & Chluba (2021) quote beside ours.

Usage: python validation/compare_with_paper.py validation/paper_comparison.yaml

The paper gives no a_lens for LiteBIRD's cMILC06 and cMILC08, nor for the MHD sky's r, and we take 0. `line_of_sight`
only stands in for that sky, so its rows show the order of magnitude.

NILC depends strongly on the covariance's domains: smaller ones lower sigma_r and raise r. The constrained methods
hardly do, and their sigma_r mostly agrees. Their biases are 1.1 to 1.7 times the paper's, probably because of the mask
and the first needlet. A third moment rests on the few brightest patches that the mask keeps. Unlike the paper, we find
that nulling moments makes the residuals more skewed, relative to their own width.
"""

import sys
from functools import cache

import numpy as np

from cmilc_hpc.config.load import load_config
from cmilc_hpc.config.resolve import make_plan
from cmilc_hpc.io.records import Record
from cmilc_hpc.results.jobs import Job
from cmilc_hpc.results.store import Store
from cmilc_hpc.results.summary import read_summary
from cmilc_hpc.sphere.healpix import Healpix
from cmilc_hpc.workflow.rules import graph_of

# Dataset, method, a_lens, quantity, the power of ten in which it is shown, and the paper's value in that unit.
QUOTED = [
    ("litebird", "NILC", 1.0, "r", -3, "2.5"),
    ("litebird", "NILC", 1.0, "sigma_r", -3, "1.0"),
    ("litebird", "NILC", 0.0, "r", -3, "3.2"),
    ("litebird", "NILC", 0.0, "sigma_r", -3, "0.4"),
    ("litebird", "cMILC06", 0.0, "r", -3, "0.7"),
    ("litebird", "cMILC06", 0.0, "sigma_r", -3, "1.1"),
    ("litebird", "cMILC08", 0.0, "r", -3, "≲ 0.3"),
    ("pico", "NILC", 0.0, "r", -4, "2.2"),
    ("pico", "NILC", 0.0, "sigma_r", -4, "0.4"),
    ("pico", "cMILC08", 0.0, "r", -4, "0.7"),
    ("pico", "cMILC08", 0.0, "sigma_r", -4, "0.9"),
    ("pico", "cMILC12", 0.0, "r", -4, "0.4"),
    ("pico", "cMILC12", 0.0, "sigma_r", -4, "0.5"),
    ("pico", "cMILC12", 0.0, "delta_r", -4, "< 0.6"),
    ("pico_line_of_sight", "cMILC06", 0.0, "r", -4, "0.3"),
    ("pico_line_of_sight", "cMILC06", 0.0, "sigma_r", -4, "0.8"),
    ("pico_line_of_sight", "cMILC06", 0.0, "delta_r", -4, "≲ 0.85"),
    ("pico_line_of_sight", "cMILC06", 0.4, "delta_r", -4, "≲ 2.1"),
    ("litebird", "NILC", None, "variance / CMB's", -3, "50"),
    ("litebird", "cMILC08", None, "variance / CMB's", -3, "3"),
    ("pico", "NILC", None, "variance / CMB's", -3, "2.5"),
    ("pico", "cMILC10", None, "variance / CMB's", -3, "1.2"),
    ("litebird", "NILC", None, "skewness", 0, "−0.3"),
    ("litebird", "cMILC08", None, "skewness", 0, "0.18"),
    ("pico", "NILC", None, "skewness", 0, "−0.3"),
    ("pico", "cMILC10", None, "skewness", 0, "−0.11"),
    ("litebird", "NILC", None, "third moment / CMB's sigma³", -5, "−300"),
    ("litebird", "cMILC08", None, "third moment / CMB's sigma³", -5, "4"),
    ("pico", "NILC", None, "third moment / CMB's sigma³", -5, "−4"),
    ("pico", "cMILC10", None, "third moment / CMB's sigma³", -5, "−0.5"),
]


@cache
def residual_moments(store: Store, folder: str, method: str, realisation: int) -> dict[str, float]:
    """Return the one-point statistics of the residual foregrounds, where the mask is above a half."""
    with Record(store.output(Job("mask", folder))) as record:
        kept = record["preview"] > 0.5
    with Record(store.output(Job("recombine", folder, realisation, method))) as record:
        alm = record.group(f"{method}/alm")
    fields = alm["foregrounds"], alm["total"] - alm["foregrounds"] - alm["noise"]
    residual, cmb = (Healpix.of(kept).synthesise(field[None])[0, kept].astype(float) for field in fields)
    third = np.mean((residual - residual.mean()) ** 3)
    return {
        "variance / CMB's": residual.var() / cmb.var(),
        "skewness": third / residual.std() ** 3,
        "third moment / CMB's sigma³": third / cmb.std() ** 3,
    }


def main(config: str) -> None:
    """Print a Markdown table of means and standard deviations over the realisations."""
    store = graph_of(make_plan(load_config([config])))
    rows = read_summary(store.output(Job("summary")))
    print("| Dataset | Method | a_lens | Quantity | Unit | Paper | `ilc_bias` 0.001 | `ilc_bias` 0.01 |")
    print("|---" * 8 + "|")
    for dataset, method, a_lens, quantity, power, quoted in QUOTED:
        cells = [
            dataset,
            method,
            "" if a_lens is None else f"{a_lens:g}",
            quantity,
            f"1e{power}" if power else "1",
            quoted,
        ]
        for name in (method, f"{method}_local"):
            if a_lens is None:
                realisations = store.plan.datasets[dataset].numbers
                values = [residual_moments(store, dataset, name, n)[quantity] for n in realisations]
            else:
                case = (dataset, name, a_lens)
                values = [row[quantity] for row in rows if (row["dataset"], row["method"], row["a_lens"]) == case]
            cells.append(f"{np.mean(values) / 10**power:.2f} ± {np.std(values, ddof=1) / 10**power:.2f}")
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main(sys.argv[1])
