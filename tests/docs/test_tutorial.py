"""Every command and snippet of the tutorial and of the README, taken from the pages themselves.

The tutorial's pictures are its first run's target `figures`, each through `pdftoppm -r 100 -png -singlefile`.
"""

import re
import shlex
import sys
from pathlib import Path

import pytest
from pages import blocks, save
from support import ROOT, command

DECIMAL = re.compile(r"-?\d+\.\d+")
# The tables are in units of 1e-3, so this is a thirtieth of their smallest error.
TOLERANCE = 0.02


def same(shown, printed):
    """Say whether two lines are equal but for their spacing and their last digits."""
    words = [DECIMAL.sub("#", line).split() for line in (shown, printed)]
    pairs = zip(DECIMAL.findall(shown), DECIMAL.findall(printed), strict=False)
    return words[0] == words[1] and all(abs(float(one) - float(other)) <= TOLERANCE for one, other in pairs)


def shows(shown, printed):
    """Say whether the lines `shown` are those `printed`, where `...` stands for any number of lines."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(shows(shown[1:], printed[start:]) for start in range(len(printed) + 1))
    return bool(printed) and same(shown[0], printed[0]) and shows(shown[1:], printed[1:])


def lines(text):
    return [line for line in text.splitlines() if line.strip()]


def test_a_page_that_shows_other_output_is_caught():
    printed = ["progress: 1 of 2", "NILC  6.567 +- 0.903", "Results"]
    assert shows(["...", "NILC 6.570 +- 0.900", "Results"], printed)
    assert not shows(["...", "NILC 6.667 +- 0.903", "Results"], printed)
    assert not shows(["...", "NILC 6.567 +- 0.903 *", "Results"], printed)
    assert not shows(["NILC 6.567 +- 0.903", "..."], printed)


@pytest.mark.slow
def test_the_tutorial_prints_what_its_page_shows(tmp_path):
    page = ROOT / "docs/tutorial.md"
    for language, text in blocks(page):
        if language != "console":
            path = save(language, text, tmp_path)
            assert language != "python" or f"$ python {path.name}\n" in page.read_text()
            continue
        typed, *shown = lines(text)
        assert typed.startswith("$ ")
        result = command(*shlex.split(typed[2:]), cwd=tmp_path)
        assert result.returncode == (2 if "\nerror: " in text else 0), result.stdout
        assert shows(shown, lines(result.stdout)), f"{text}\nIt printed:\n{result.stdout}"
        assert all("out of date" in line for line in lines(result.stdout) if line.startswith("warning:")), result.stdout
    named = re.findall(r"`(results/\S+)`", page.read_text())
    for name in (*named, "results/figures/mine/sky_total.jpg", "results/figures/mine/cross_spectra.svg"):
        assert (tmp_path / name).exists()


def make(*words, cwd):
    """Run make with the tests' own environment in the place of the one that it would install."""
    venv = Path(sys.executable).parents[1]
    installed = [f"--assume-old={venv / stamp}" for stamp in ("installed", "installed-dev", "installed-docs")]
    return command("make", "--file", ROOT / "Makefile", f"VENV={venv}", *installed, *words, cwd=cwd)


AS_TYPED = ("cmilc init mine.yaml", "cmilc check mine.yaml", "cmilc run mine.yaml")
# These would run the tests within the tests, install packages or use the network. Their recipes must hold this text.
RECIPES = {"make test": "pytest", "make docs": "sphinx", "make data": "scripts/download_data.py"}
WHEEL = "workflow/test_commands.py::test_a_wheel_carries_the_workflow_and_needs_no_home"
COVERED_BY = {
    "make run": "docs/test_tutorial.py::test_make_run_ends_with_a_table_and_a_report",
    "make data": "scripts/test_download.py::test_the_real_files_have_the_sums_and_are_all_that_the_examples_need",
    # Every test's commands find the environment on their PATH, which is what this does.
    "source .venv/bin/activate": "docs/test_tutorial.py::test_the_readmes_commands_run_in_an_empty_folder",
    'pip install "cmilc-hpc[mpich] @ git+URL"': WHEEL,
}


def commands_of(page):
    """Yield the commands in a page's shell blocks, any `pip` in their comments, and any `make` in its prose."""
    for language, text in blocks(page):
        is_result = language == "text" and "Verdict:" in text  # It is compared with what `make run` prints.
        assert is_result or language in ("bash", "python"), f"nothing runs this block:\n{text}"
        for line in lines(text) if language == "bash" else ():
            typed, _, comment = line.partition("#")
            yield from filter(None, [typed.strip(), *re.findall(r"pip install .*", comment)])
    yield from re.findall(r"`(make [^`]+)`", page.read_text())


def untested(page):
    return set(commands_of(page)) - {*AS_TYPED, *RECIPES, *COVERED_BY}


def test_every_command_of_the_readme_has_a_test():
    assert not untested(ROOT / "README.md"), "add it to AS_TYPED, RECIPES or COVERED_BY"
    for typed in set(commands_of(ROOT / "README.md")) & set(RECIPES):
        result = make("--dry-run", typed.split()[1], cwd=ROOT)
        assert result.returncode == 0, result.stdout
        assert RECIPES[typed] in result.stdout
    for test in COVERED_BY.values():
        file, name = test.split("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text()


def test_a_new_command_in_the_readme_is_caught(tmp_path):
    (tmp_path / "README.md").write_text("Or `make tea`.\n\n```bash\nmake test\ncmilc fly  # far\n```\n")
    assert untested(tmp_path / "README.md") == {"make tea", "cmilc fly"}


@pytest.mark.slow
def test_the_readmes_commands_run_in_an_empty_folder(tmp_path):
    page = ROOT / "README.md"
    typed = [shlex.split(line) for line in commands_of(page) if line in AS_TYPED]
    snippets = [["python", "-c", text] for language, text in blocks(page) if language == "python"]
    for words in (*typed, *snippets):
        result = command(*words, cwd=tmp_path)
        assert result.returncode == 0, result.stdout
    assert (tmp_path / "results/summary.csv").exists()


@pytest.mark.slow
def test_make_run_ends_with_a_table_and_a_report(tmp_path):
    (tmp_path / "config").symlink_to(ROOT / "config")
    result = make("run", cwd=tmp_path)
    (shown,) = (text for language, text in blocks(ROOT / "README.md") if language == "text")
    assert same(shown, result.stdout[result.stdout.index(shown[:20]) :].partition("\n")[0]), result.stdout
    assert result.returncode == 0, result.stdout
    assert len(result.stdout.splitlines()) < 60
    (text,) = (text for language, text in blocks(ROOT / "docs/guides/forecast.md") if language == "console")
    assert shows(lines(text)[1:], lines(result.stdout)), result.stdout
    assert (tmp_path / "results/report.html").exists()
