"""Typeset formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator


def typeset(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in formula:  # the converter copies a command that it does not know
        getLogger(__name__).warning("unknown command in %s", node.astext(), location=node)
    # As in TeX, bars keep their height, and a function's name stands apart from its argument.
    formula = re.sub(r"<mo\b[^>]*>(&#x02016;|&#x0007C;)", r'<mo stretchy="false">\1', formula)
    formula = re.sub(
        r"<mi>(cos|sin|log)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', formula
    )
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
