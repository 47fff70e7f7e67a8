"""How Sphinx builds the manual. The site needs no network, to build or to read."""

from docutils import nodes
from latex2mathml.converter import convert

import skctm

project = "skctm"
release = version = skctm.__version__
copyright = "the skctm developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3

autosummary_ignore_module_all = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

copybutton_exclude = ".gp, .go"  # prompts and output

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 1000,
    "show_signature": False,
}

html_theme = "pydata_sphinx_theme"
html_title = f"skctm {release}"
html_static_path = ["_static"]
html_css_files = ["style.css"]
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("index", "glossary")}
html_theme_options = {"header_links_before_dropdown": 8, "navbar_align": "left"}
html_math_renderer = "mathml"


def inline_formula(writer, node):
    """Browsers typeset MathML themselves, where MathJax would have to be fetched."""
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_formula(writer, node):
    """A blank line starts another formula."""
    for formula in node.astext().strip().split("\n\n"):
        writer.body.append(f'<div class="math">{convert(formula, display="block")}</div>')
    raise nodes.SkipNode


def hide_inherited_from_scikit_learn(app, what, name, member, skip, options):
    """Its methods are described in its own manual, and link to that."""
    return skip or str(getattr(member, "__module__", "")).startswith("sklearn") or None


def setup(app):
    """Register the functions above."""
    app.add_html_math_renderer("mathml", (inline_formula, None), (block_formula, None))
    app.connect("autodoc-skip-member", hide_inherited_from_scikit_learn)
