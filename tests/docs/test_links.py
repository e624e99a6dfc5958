"""Every address of the docs arrives: those of released pages, and those that the code names."""

import os
import re
from importlib.util import find_spec

import pytest
from pages import moved_to
from support import ROOT, command

DOCS = ROOT / "docs"
# The pages of all releases so far. Add those of each new one.
RELEASED = """
    api architecture bandpowers checks config contributing data_likelihood demo glossary inputs instruments marginal
    method notebook outputs paper peers performance perlmutter products real_maps report reruns robust simulated suites
    surveys tests theory tuning tutorial guides/bicep-planck guides/design guides/ground-patch guides/own-maps
    guides/own-method guides/suite-on-perlmutter
"""
PICTURES = ("bkplanck", "r", "result", "tutorial_map", "tutorial_spectrum", "wmap")
FOLDERS = ("benchmarks", "config", "envs", "profiles", "scripts", "src", "tests", "validation", "workflow")
SUFFIXES = (".csv", ".html", ".j2", ".py", ".sbatch", ".sh", ".smk", ".yaml")


def anchors(page):
    """Return the anchors that a Git host gives a page's headings."""
    prose = re.sub(r"(?ms)^```.*?^```$", "", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}


def arrives(link, folder):
    """Say whether a link leads straight to a page and to its heading, and not to a page that has moved."""
    name, _, anchor = link.partition("#")
    page = folder / name
    return page.is_file() and not moved_to(page) and (not anchor or anchor in anchors(page))


def test_a_link_that_does_not_arrive_is_caught():
    assert arrives("method.md#the-data-likelihood", DOCS)
    assert not any(arrives(link, DOCS) for link in ("nothing.md", "method.md#nothing", "robust.md"))


@pytest.mark.parametrize("name", RELEASED.split())
def test_a_released_page_is_there_or_points_to_its_new_place(name):
    page = DOCS / f"{name}.md"
    assert arrives(moved_to(page) or page.name, page.parent)


def test_the_released_pictures_are_there():
    assert all((DOCS / f"{name}.png").exists() for name in PICTURES)


def test_the_pages_link_straight_to_each_other():
    for page in (*ROOT.glob("*.md"), *DOCS.rglob("*.md")):
        for name, anchor in re.findall(r"\]\(([\w./-]+\.md)?(#[^)]*)?\)", page.read_text(encoding="utf-8")):
            assert arrives((name or page.name) + anchor, page.parent), f"{page.name} links to {name}{anchor}"


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\((\S+\.md)\)", (DOCS / "README.md").read_text()))
    assert listed | {"README.md"} == {str(page.relative_to(DOCS)) for page in DOCS.rglob("*.md") if not moved_to(page)}


def test_the_code_names_pages_that_exist():
    files = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*") if path.suffix in SUFFIXES]
    named = [
        (path, link)
        for path in (*files, ROOT / "Snakefile", ROOT / "Makefile")
        for link in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", path.read_text(encoding="utf-8"))
    ]
    assert len(named) > 40
    assert not [f"{path.relative_to(ROOT)}: {link}" for path, link in named if not arrives(link, ROOT)]


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("sphinx") and os.environ.get("CI") != "true", reason="needs the extra `docs`")
def test_the_site_redirects_each_page_that_has_moved(tmp_path):
    built = command("sphinx-build", "--quiet", "--fail-on-warning", "--conf-dir", "docs/site", ".", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stdout
    for name in RELEASED.split():
        page, link = tmp_path / f"docs/{name}.html", moved_to(DOCS / f"{name}.md")
        redirects = re.findall(r'<meta http-equiv="refresh" content="0; url=(.*?)">', page.read_text(encoding="utf-8"))
        assert redirects == ([link.replace(".md", ".html")] if link else [])
        for target, _, anchor in (url.partition("#") for url in redirects):
            arrival = (page.parent / target).read_text(encoding="utf-8")
            assert not anchor or f'id="{anchor}"' in arrival
