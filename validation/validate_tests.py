"""Calibrate the null tests, the variations and the errors of calibration, through the whole workflow.

    python validation/validate_tests.py OUTDIR litebird --splits 4 --stability
    python validation/validate_tests.py OUTDIR so_sat --hits nhits_SAT_r7.FITS --errors 0.01 0.2 0.5

The instrument so_sat has 1/f noise. With --hits it observes that hit map, from l = 30.

The docs' three sets of 200 clean skies, at nside 64, are LiteBIRD with 2 splits and --stability (seed 25), LiteBIRD
with 4 splits and --model line_of_sight (23), and SO with 2 splits (24). The probability of the whole set of null tests
is under 0.05 in 4.5%, 5.5% and 7.5% of them. For SO with 4 splits (22) that share is 9.5%, which depends only on the
maths of the null tests. One sky of the first set fails a shift. The figures with --errors are from 50 skies of
LiteBIRD, 30 of PICO and 40 of SO.
"""

import argparse
import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from scipy.stats import kstest

from cmilc_hpc.io.instrument import built_in_table
from cmilc_hpc.io.tables import read_table
from cmilc_hpc.results.summary import grouped
from cmilc_hpc.results.verdict import read_result
from cmilc_hpc.sky.calibration import ERRORS


def write_config(options: argparse.Namespace) -> Path:
    """Write the instrument's table with its errors, and a config of one dataset."""
    lines = Path(built_in_table(options.instrument) or options.instrument).read_text().splitlines()
    header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    with (options.outdir / "channels.csv").open("w") as file:
        csv.writer(file).writerows([[*header, *ERRORS], *([*row, *options.errors] for row in rows)])
    sky = {"model": options.model, "nside": 64, "splits": options.splits, "r": options.r, "seed": options.seed}
    dataset = {"instrument": str(options.outdir / "channels.csv"), "sky": sky, "realisations": options.realisations}
    dataset |= {"stability": options.stability} | ({"footprint": options.hits, "frame": "C"} if options.hits else {})
    config = {"outdir": str(options.outdir / "results"), "methods": ["robust"], "a_lens": [1]}
    config |= {"datasets": {"d": dataset}, "outputs": {"ensemble_maps": 0}}
    config |= {"spectra": {"lmin": 30}} if options.hits else {}
    (path := options.outdir / "config.yaml").write_text(yaml.safe_dump(config))
    return path


def print_uniformity(table: Path, column: str) -> None:
    """Print, for each kind of test, how uniform its probabilities are. Each sky gives one of the kind, in turn."""
    rows = [
        row | {"kind": re.sub(r":? (splits|channel) .*|(?<=^channel) .*", "", row[column])}
        for row in read_table(table, ["pte"])
    ]
    for (kind,), of_kind in grouped(rows, "kind").items():
        skies = grouped(of_kind, "realisation").values()
        one_each, every = (
            [tests[index % len(tests)]["pte"] for index, tests in enumerate(skies)],
            [row["pte"] for row in of_kind],
        )
        print(
            f"  {kind:18} KS p = {kstest(one_each, 'uniform').pvalue:.3f}, mean {np.mean(every):.2f}, "
            f"under 0.05 in {np.mean(np.less(every, 0.05)):.1%}"
        )


def main() -> None:
    """Run the config, and print the pulls, the verdicts and the tests."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("outdir", type=Path)
    parser.add_argument("instrument")
    parser.add_argument("--hits")
    parser.add_argument("--model", default="synthetic")
    parser.add_argument("--splits", type=int, default=2)
    parser.add_argument("--stability", action="store_true")
    parser.add_argument("--errors", type=float, nargs=3, default=[0, 0, 0], help=", ".join(ERRORS))
    parser.add_argument("--realisations", type=int, default=200)
    parser.add_argument("--r", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    options.outdir.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "cmilc_hpc", "run", write_config(options), "summary"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    result = read_result(options.outdir / "results/result.csv")
    r, sigma = np.array([[row["r"], row["sigma_r"]] for row in result]).T
    pulls, untrusted = (r - options.r) / sigma, [row["note"] for row in result if row["verdict"] == "untrusted"]
    print(f"Pulls {pulls.mean():+.2f}, with a scatter of {pulls.std(ddof=1):.2f}. sigma_r is {np.median(sigma):.2e}.")
    print(f"{len(untrusted)} of {len(result)} are untrusted.", *untrusted[:10], sep="\n  ")
    print_uniformity(options.outdir / "results/d/null_tests.csv", "test")
    if options.stability:
        print_uniformity(options.outdir / "results/d/stability.csv", "variation")


if __name__ == "__main__":
    main()
