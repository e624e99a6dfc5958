"""Sphinx's settings for `make docs`.

The sources start at the top of the repository, so a relative link means the same on the site as on a Git host.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer
from sphinx.util import logging

import cmilc_hpc

# The sidebar. A page that is not listed here fails the build.
CONTENTS = {
    "Getting started": "README tutorial",
    "Guides": "guides/forecast guides/own-maps guides/spectra guides/design guides/perlmutter guides/own-method",
    "Reference": "config inputs outputs commands checks api glossary ../CHANGELOG",
    "Method": "likelihoods method validation performance",
    "Development": "architecture contributing",
}
# A released page that has moved keeps its address, as one line that starts so and links to the new place.
MOVED = "This page has moved to "

project = "cmilc-hpc"
release = cmilc_hpc.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/guides/*.md"]
exclude_patterns = [".*", "benchmarks/scratch", "build", "data", "results*"]  # These need not even be searched.

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only. Quotes stay as they would be typed.
highlight_language = "none"

# The package imports its names on first use, but autodoc shows only those that are there already.
vars(cmilc_hpc).update({name: getattr(cmilc_hpc, name) for name in cmilc_hpc.__all__})
default_role = "literal"  # The docstrings mark code as Markdown does.
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__, __version__"}
autodoc_typehints = "none"
autodoc_mock_imports = ["cobaya"]
maximum_signature_line_length = 100

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_extra_path = ["index.html"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_math_renderer = "mathml"


def add_contents(app, name, source):
    """Append the contents to the README, which a Git host must be able to show too."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            entries = "".join(f"docs/{page}\n" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def unlist_moved(app, name, source):
    """Keep a page that has moved out of the contents and the search."""
    if source[0].startswith(MOVED):
        source[0] = f"---\norphan: true\nnosearch: true\n---\n# Moved\n\n{source[0]}"


def redirect_moved(app, name, template, context, doctree):
    """Send a browser on from a page that has moved, to where its link leads."""
    if doctree is not None and doctree.astext().startswith(f"Moved\n\n{MOVED}"):
        (link,) = doctree.findall(nodes.reference)
        context["metatags"] += f'<meta http-equiv="refresh" content="0; url={link["refuri"]}">\n'


def write_maths(writer, node):
    """Write LaTeX as MathML, which a browser draws with no script and no network."""
    latex, *tag = re.split(r"\\qquad (\(\d+\))$", node.astext().strip())
    is_block = isinstance(node, nodes.math_block)
    markup = convert(latex, display="block" if is_block else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning("unknown LaTeX command %s", unknown[0], location=node)
    # MathML's own spacing differs from TeX's, around a slash and around the name of a function.
    markup = re.sub(r"<mo>(/|&#x0002F;)</mo>", r'<mo lspace="0" rspace="0">/</mo>', markup)
    markup = re.sub(r"<mi>(ln|coth)</mi>", r'<mo lspace="0.15em" rspace="0.1em">\1</mo>', markup)
    number = f"<span>{tag[0]}</span>" if tag else ""
    writer.body.append(f'<div class="equation">{markup}{number}</div>' if is_block else markup)
    raise nodes.SkipNode


def check_api(app, env):
    """Warn of a public name that the API's page lacks, as autodoc leaves out one with no docstring."""
    for name in set(cmilc_hpc.__all__) - {"__version__"}:
        if f"cmilc_hpc.{name}" not in env.domains["py"].objects:
            logging.getLogger(__name__).warning("cmilc_hpc.%s is missing", name, location="docs/api")


def drop_types(app, what, name, value, options, lines):
    """Leave out the attributes' types, which are long and say less than their descriptions."""
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]


def setup(app):
    app.connect("autodoc-process-docstring", drop_types, priority=900)
    app.connect("env-check-consistency", check_api)
    app.connect("source-read", add_contents)
    app.connect("source-read", unlist_moved)
    app.connect("html-page-context", redirect_moved)
    app.add_html_math_renderer("mathml", (write_maths, None), (write_maths, None))
    app.add_lexer("csv", TextLexer)
