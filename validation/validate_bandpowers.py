"""Run the workflow on suites of the Simons Observatory's spectra, with the lensing free, and print the pulls.

Usage: python validation/validate_bandpowers.py TOOLS OUTDIR so_d0s0.npz so_d1s1.npz rough_31.npz

TOOLS is the folder of make_sacc.py. A suite is a published one, or one of make_bandpower_suite.py.

The published ones, so_d0s0.npz and so_d1s1.npz, are the simulations of Wolz et al. (arXiv:2302.04276).
"""

import argparse
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results.ensemble import R_NUMBERS

METHODS = ["NILC", {"name": "cross", "cross": ["NILC", "cMILC06"]}, "robust"]


def main() -> None:
    """Write the SACC files that are not there yet, run them all, and print a row for each suite and method."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tools", type=Path)
    parser.add_argument("outdir", type=Path)
    parser.add_argument("suites", type=Path, nargs="+")
    parser.add_argument("--r", type=float, default=0.0, help="the r with which the suites were made")
    chosen = parser.parse_args()
    datasets = {}
    for suite in chosen.suites:
        if not (folder := chosen.outdir / "sacc" / suite.stem).exists():
            subprocess.run([sys.executable, chosen.tools / "make_sacc.py", suite, folder], check=True)
        files = {"signal": f"{folder}/signal_{{realisation:03d}}.fits", "noise": f"{folder}/noise.fits"}
        datasets[suite.stem] = {"bandpowers": files, "realisations": 100, "true_r": chosen.r}
    config = {"datasets": datasets, "outdir": str(chosen.outdir / "results"), "methods": METHODS, "a_lens": 1}
    (path := chosen.outdir / "config.yaml").write_text(
        json.dumps(config | {"data_likelihood": {"marginalise_lensing": True}})
    )
    subprocess.run([sys.executable, "-m", "cmilc_hpc", "run", path], check=True, stdout=subprocess.DEVNULL)
    for name in datasets:
        verdicts = Counter(row["verdict"] for row in read_table(chosen.outdir / "results" / name / "result.csv"))
        for row in read_table(chosen.outdir / "results" / name / "ensemble.csv", R_NUMBERS):
            print(
                f"{name:12} {row['method']:7} r {1e3 * row['mean_r']:5.1f} +- {1e3 * row['mean_sigma_r']:.1f}e-3, pull "
                f"{row['mean_pull']:+.2f} +- {row['scatter_pull']:.2f}",
                dict(verdicts) if row["method"] == "robust" else "",
            )


if __name__ == "__main__":
    main()
