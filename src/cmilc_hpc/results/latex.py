"""The result and the null tests as LaTeX tables, which need no package."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean

from cmilc_hpc.io.atomic import write_text
from cmilc_hpc.io.tables import Row, read_table
from cmilc_hpc.likelihood.nulls import ALL
from cmilc_hpc.results.summary import grouped
from cmilc_hpc.results.verdict import count_verdicts

RESULT, NULL_TESTS = "result.tex", "null_tests.tex"
_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_ESCAPES = str.maketrans(
    {letter: rf"\text{word}{{}}" for letter, word in _WORDS.items()}
    | {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {"[": "{[}", "*": "{*}", "−": "$-$", "×": r"$\times$", "ℓ": r"$\ell$"}  # \\ would take [ or * for its own.
)


def escaped(text: str) -> str:
    """Return text that LaTeX sets as it is."""
    return text.translate(_ESCAPES)


def _tabular(remark: str, alignment: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (" & ".join(cells) + r" \\" for cells in (header, *rows))
    lines = [f"% {remark}", rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _thousandths(rows: Sequence[Row], column: str) -> str:
    known = [row[column] for row in rows if row[column] is not None]
    return f"${1e3 * fmean(known):z.2f}$" if known else "--"


def write_result(path: Path, result: Sequence[Row]) -> None:
    """Write a row for each dataset and, if its maps were delensed, each a_lens."""
    rows = []
    for (dataset,), of_dataset in grouped(result, "dataset").items():
        levels = grouped(of_dataset, "a_lens")
        is_delensed = len({tuple(row["sigma_r"] for row in skies) for skies in levels.values()}) > 1
        for (a_lens,), skies in list(levels.items())[: None if is_delensed else 1]:
            name = escaped(dataset) + rf", $A_\mathrm{{lens}} = {a_lens:g}$" * is_delensed
            rows.append(
                [name, *(_thousandths(skies, key) for key in ("r", "sigma_r", "upper_95")), count_verdicts(skies)]
            )
    header = ["Dataset", "$10^3 r$", r"$10^3 \sigma_r$", r"$10^3 r_{95}$", "Verdict"]
    write_text(path, _tabular("From result.csv. Several realisations are given as their mean.", "lrrrl", header, rows))


def write_null_tests(path: Path, tables: dict[str, Path]) -> None:
    """Write a row for each test of each dataset's first realisation, given their null_tests.csv by name."""
    rows = []
    for dataset, table in tables.items():
        tests = [row for row in read_table(table, ("chi2", "dof", "pte")) if row["pte"] is not None]
        for row in (row for row in tests if row["realisation"] == tests[0]["realisation"]):
            chi2, dof = (
                "--" if row[key] is None else f"${row[key]:{form}}$" for key, form in (("chi2", ".1f"), ("dof", ".3g"))
            )
            pte = f"${row['pte']:.3f}$" if row["pte"] >= 0.001 else "$< 0.001$"
            name = "the worst of these, allowing for their number" if row["test"] == ALL else escaped(row["test"])
            rows.append([escaped(dataset), name, chi2, dof, pte])
    header = ["Dataset", "Test", r"$\chi^2$", "d.o.f.", "PTE"]
    write_text(path, _tabular("From the first realisation in each null_tests.csv.", "llrrr", header, rows))
