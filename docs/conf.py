"""Builds the site: sphinx-build -W docs build/site"""

import importlib.util
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import cvxcomp

project, release, copyright = "cvxcomp", cvxcomp.__version__, "the cvxcomp developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx_gallery.gen_gallery", "sphinx_copybutton"]
exclude_patterns = ["gallery/*.ipynb"]
default_role = "literal"
suppress_warnings = ["sphinx_gallery.config"]  # the tiles are named by their files, and need no back references

html_theme, html_title, html_show_copyright = "furo", "cvxcomp", False
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 300
nb_output_stderr, nb_merge_streams = "remove", True

autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_mock_imports = [name for name in ("torch", "jax") if not importlib.util.find_spec(name)]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"figures\.py|grids\.py",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
}


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere and works offline."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    translator.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def as_restructured_text(app, what, name, obj, options, lines):
    """The docstrings are plain text, in which | and * are mathematics and an indented paragraph is a formula."""
    converted, verbatim = [], False
    for previous, line in zip(["", *lines], lines, strict=False):
        if not previous:
            verbatim = line.startswith((">>>", "    "))
            converted += ["::", ""] * line.startswith("    ")
        parts = re.split(r"(`[^`]*`)", line)
        parts[::2] = [re.sub(r"([|*]|_\b)", r"\\\1", part) for part in parts[::2]]
        converted.append(line if verbatim else "".join(parts))
    lines[:] = converted


def offer_notebook(app, doctree):
    source = Path(app.env.doc2path(app.env.docname))
    if source.suffix == ".ipynb":
        from sphinx.addnodes import download_reference

        link = download_reference("", "", nodes.Text("Download this lesson as a notebook."), reftarget=source.name)
        doctree.next_node(nodes.section).insert(1, nodes.paragraph("", "", link))


def group_gallery(app, docname, source):
    """The header has the tiles by field, so it stands in for the page with all tiles in one heap."""
    if docname == "gallery/index":
        source[0] = (Path(app.confdir).parent / "examples" / "GALLERY_HEADER.rst").read_text()


def setup(app):
    app.connect("source-read", group_gallery)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", as_restructured_text)
    app.connect("doctree-read", offer_notebook, priority=400)
