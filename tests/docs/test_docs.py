"""The docs name code that exists. `make docs` checks their links."""

import re
from importlib import import_module
from operator import attrgetter

from support import ROOT

METHOD = (ROOT / "docs/method.md").read_text()
ROWS = re.findall(r"^\| (\(\d.*?) \|.*\| (.*) \|$", METHOD, re.MULTILINE)


def test_each_equation_of_the_method_has_a_row():
    equations = re.findall(r"\\qquad \((\d+)\)\n```", METHOD)
    assert equations == [str(number + 1) for number in range(len(equations))]
    assert {number for numbers, _ in ROWS for number in re.findall(r"\d+", numbers)} == set(equations) != set()


def test_the_functions_of_the_method_exist():
    for numbers, cell in ROWS:
        places = re.findall(r"(`.*?`) in `([\w/]+)\.py`", cell)
        assert places, f"{numbers} names no function"
        for names, path in places:
            attrgetter(*re.findall(r"`(.*?)`", names))(import_module(f"cmilc_hpc.{path.replace('/', '.')}"))
