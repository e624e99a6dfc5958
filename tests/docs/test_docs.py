"""The docs name code that exists, and their commands and configs are ones that it takes."""

import re
import shlex
from importlib import import_module
from operator import attrgetter

import pytest
import yaml
from pages import blocks
from support import ROOT, store_of

from cmilc_hpc.cli import _parser

METHOD = (ROOT / "docs/method.md").read_text()
ROWS = re.findall(r"^\| (\(\d.*?) \|.*\| (.*) \|$", METHOD, re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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


def commands(program):
    """Return the words of each call of a program, in the pages' shell blocks and in their prose."""
    lines = []
    for page in PAGES:
        lines += [line for language, text in blocks(page) if language == "bash" for line in text.splitlines()]
        lines += re.findall(rf"`({program} [^`]+)`", re.sub(r"(?s)<!-- generated.*?<!-- end", "", page.read_text()))
    calls = [shlex.split(part, comments=True) for line in lines for part in line.split("&&")]
    return [words[1:] for words in calls if words[:1] == [program]]


def test_cmilc_takes_each_command():
    from snakemake.cli import get_argument_parser

    # Prose may name a command with none of its arguments.
    calls = [words for words in commands("cmilc") if len(words) > 1 and words[0] != "COMMAND"]
    assert len(calls) > 30
    for words in calls:
        _, passed_on = _parser().parse_known_args(words)
        assert not passed_on or words[0] in ("run", "tune"), words
        get_argument_parser().parse_args(passed_on)


def test_each_script_has_the_options_that_it_is_given():
    calls = [words for words in commands("python") if "/" in words[0]]
    assert len(calls) > 20
    for script, *words in calls:
        source = (ROOT / script).read_text()
        for option in re.findall(r"--[\w-]+", " ".join(words)):
            assert f'add_argument("{option}"' in re.sub(r"\(\s+", "(", source), f"{script} has no {option}"


def test_each_target_of_make_exists():
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
    assert {target for (target,) in commands("make")} <= set(targets)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    folders = "benchmarks|config|envs|profiles|scripts|src|tests|validation|workflow"
    prose_and_commands = re.sub(r"(?ms)^```python\n.*?^```$", "", page.read_text())
    for name in re.findall(rf"(?<![\w/])(?:{folders})/[\w./-]*\w\.(?:py|yaml|csv|sh|sbatch|json)", prose_and_commands):
        assert (ROOT / name).exists() or (ROOT / "src/cmilc_hpc" / name).exists(), name


def test_the_configs_of_the_reference_are_sound(tmp_path):
    configs = [yaml.safe_load(text) for _, text in blocks(ROOT / "docs/config.md")]
    assert configs
    for config in configs:
        assert store_of(config, tmp_path).plan.datasets
