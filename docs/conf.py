"""Sphinx's settings. `make docs` builds the manual into site/."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

import circjax as cj
from circjax.inference.answers.methods import public_names

project, release, author = "circjax", cj.__version__, "The circjax developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"circjax {release}", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
html_math_renderer, html_static_path, html_css_files = "mathml", ["style"], ["manual.css"]

default_role, add_module_names, toc_object_entries_show_parents = "code", False, "hide"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints, autodoc_inherit_docstrings, autodoc_preserve_defaults = "none", False, True
napoleon_use_ivar = True

# Classes that functions return, whose constructors are not for users.
RESULTS = {"Curve", "Description", "Estimate", "Fit", "Fits", "GoodnessOfFit", "KernelDensity", "LikelihoodRatio"}
RESULTS |= {"Masses", "Median", "Posterior", "Quantity"}
# Members that serve the package itself.
HIDDEN = {"count", "covariate_unit", "draw", "grid", "has_own_arcs", "index", "log_arc", "log_shape", "on_grid"}
HIDDEN |= {"origin", "partial_moment", "peak_width", "rotation", "sharpness", "special_angles", "trough"}
HIDDEN |= {"tree_flatten", "tree_unflatten"}
for result in (cj.Fit, cj.Posterior):
    HIDDEN |= {*dir(result), *result.__dataclass_fields__} - set(public_names(result))


def as_mathml(display):
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""

    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        markup = re.sub(
            "<mi>([a-z]{3,4})</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', markup
        )  # as in "a cos t"
        translator.body.append(markup if display == "inline" else f'<div class="math-wrapper"><p>{markup}</p></div>')
        raise nodes.SkipNode

    return visit, None


def is_skipped(app, what, name, member, skip, options):
    """A method without a docstring is still listed, as its name may say all."""
    is_ours = str(getattr(getattr(member, "fget", member), "__module__", "")).startswith("circjax.")
    is_callable = is_ours and (inspect.isroutine(member) or isinstance(member, property))
    return name.startswith("_") or (what != "module" and name in HIDDEN) or (skip and not is_callable)


def without_constructor(app, what, name, member, options, signature, returned):
    return ("", None) if what == "class" and name.rpartition(".")[2] in RESULTS else None


def with_statuses(app, what, name, member, options, lines):
    if member is cj.Status:
        lines += ["", *(f"- `{status.name}` ({status.value}): {status.message}" for status in cj.Status), ""]
    lines[:] = [re.sub(r"(?<= )\|(\w+)\|", r"\\|\1\\|", line) for line in lines]  # bars are absolute values


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.add_lexer("output", TextLexer)
    app.connect("autodoc-skip-member", is_skipped)
    app.connect("autodoc-process-signature", without_constructor)
    app.connect("autodoc-process-docstring", with_statuses)
