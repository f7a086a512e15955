"""Sphinx's settings. `scripts/docs` builds the site.

The source folder is the top of the repository, so the same relative links work on the site and in the
Markdown files.
"""

import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

sys.path.insert(0, str(Path(__file__).parents[1]))

project = html_title = "gpytorch_st"
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # Show the stored outputs. `scripts/notebooks` renews them.

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # Plain text: otherwise all before a colon is taken for a type.
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_member_order = "bysource"

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False

# The pages that each of these links to, from the given heading on, are its children in the sidebar.
CONTENTS = {"README": "\n## Manual\n", "docs/api": "\n## Modules\n"}


def add_contents(app, page, source):
    """Append a hidden table of contents, which would be clutter in the Markdown file."""
    if page in CONTENTS:
        section = source[0].split(CONTENTS[page])[1].split("\n## ")[0]
        children = re.findall(r"^\| \[.*?\]\((.*?)\)", section, re.M)
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(children) + "\n```\n"


def write_formula(translator, node):
    """Write a formula as MathML, which a browser typesets without a script from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    translator.body.append(f"<p>{formula}</p>" if display == "block" else formula)
    raise nodes.SkipNode


def add_front_page(app, error):
    """Serve the README as `index.html` too."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_front_page)
