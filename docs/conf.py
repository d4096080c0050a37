"""Builds the site from README.md, docs/ and the stored notebooks. `make docs` stages them."""

import json
import re
from pathlib import Path

from sphinx.application import Sphinx

project = "phi4nb"
root_doc = "docs/index"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["**/.ipynb_checkpoints", "README.md"]
html_theme = "furo"
html_title = project

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def strip_directives(app: Sphinx, name: str, source: list[str]) -> None:
    """Remove nbdev's `#|` lines, and the cells that hold nothing else."""
    if not str(app.env.doc2path(name)).endswith(".ipynb"):
        return
    notebook = json.loads(source[0])
    for cell in notebook["cells"]:
        cell["source"] = [line for line in cell["source"] if not line.startswith("#|")]
    notebook["cells"] = [cell for cell in notebook["cells"] if cell["source"]]
    source[0] = json.dumps(notebook)


def escape_docstring(
    app: Sphinx, what: str, name: str, item: object, options: dict, lines: list[str]
) -> None:
    """Docstrings are plain text with `code`. Keep |M| and *shape from being read as markup."""
    for index, line in enumerate(lines):
        parts = re.split(r"(`[^`]*`)", line)
        parts[::2] = [re.sub(r"([|*]|_(?=\)))", r"\\\1", part) for part in parts[::2]]
        lines[index] = "".join(parts)


def keep_the_sidebar_flat(
    app: Sphinx, name: str, template: str, context: dict, tree: object
) -> None:
    """With all source notebooks in each page's sidebar, the build takes far longer."""
    if whole := context.get("toctree"):
        context["toctree"] = lambda **options: whole(**options | {"maxdepth": 1, "collapse": True})


def write_front_page(app: Sphinx, error: Exception | None) -> None:
    redirect = '<!DOCTYPE html><meta http-equiv="refresh" content="0; url=docs/index.html">'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app: Sphinx) -> None:
    app.connect("source-read", strip_directives)
    app.connect("autodoc-process-docstring", escape_docstring, priority=100)
    app.connect("html-page-context", keep_the_sidebar_flat, priority=100)
    app.connect("build-finished", write_front_page)
