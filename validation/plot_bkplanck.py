"""Draw docs/bkplanck.png from the results of config/bkplanck.yaml.

Usage: python validation/plot_bkplanck.py
"""

from pathlib import Path

from matplotlib.figure import Figure

from cmilc_hpc.report.style import BLUE, GREY, RED
from cmilc_hpc.results.summary import read_summary

# The best fit of arXiv:1502.00612, and the ends of its 68% interval.
PUBLISHED, LOW, HIGH = 0.048, 0.048 - 0.032, 0.048 + 0.035
LABELS = {"cMILC02": "cMILC02 (dust nulled)", "cross": "NILC × cMILC02"}


def main() -> None:
    """Draw each method's r over the published interval."""
    rows, figure = read_summary(Path("results/bkplanck/summary.csv")), Figure((7.2, 2.2), layout="constrained")
    ax = figure.subplots()
    ax.axvspan(LOW, HIGH, color=GREY, alpha=0.15, lw=0)
    ax.axvline(PUBLISHED, color=GREY, ls="--", lw=1, label="published")
    for place, row in enumerate(rows):
        ax.errorbar(row["r"], place, xerr=row["sigma_r"], fmt="o", color=RED if row["method"] == "NILC" else BLUE)
    ax.set_yticks(range(len(rows)), [LABELS.get(row["method"], row["method"]) for row in rows])
    ax.set(xlabel="r, from BICEP2/Keck and Planck", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/bkplanck.png", dpi=110)


if __name__ == "__main__":
    main()
