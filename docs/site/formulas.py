"""Turns formulas into MathML while the site is built, so that a browser needs no script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

# The converter would stretch these bars unequally.
SUBSTITUTES = {r"\lVert": r"\|", r"\rVert": r"\|"}
# The converter lacks \arg, and would set the variable beside "min" and not under it.
ARGMIN = re.compile(r"\\arg\\min_(\w|\{.*?\})")
FUNCTION = re.compile(r"<mi>(sin|cos|exp|log|det)</mi>")


def as_mathml(node, display):
    latex = ARGMIN.sub(r"\\underset{\1}{\\text{arg min}} \\,", node.astext())
    for command, substitute in SUBSTITUTES.items():
        latex = latex.replace(command, substitute)
    mathml = convert(latex, display=display)
    if "\\" in mathml:  # the converter copies a command that it does not know
        getLogger(__name__).warning(f"Unknown command in the formula {latex}", location=node)
    return FUNCTION.sub(r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', mathml)


def write_inline(writer, node):
    writer.body.append(as_mathml(node, "inline"))
    raise nodes.SkipNode


def write_block(writer, node):
    writer.body.append(f'<div class="formula">{as_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
