"""Sets the formulas as MathML when the site is built, so that reading it needs no script from the network."""

from docutils import nodes
from latex2mathml import converter


def convert(latex):
    """A browser would space a bar as it does a relation."""
    return converter.convert(latex).replace(">&#x0007C;</mo>", ' lspace="0" rspace="0">|</mo>')


def inline(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block(translator, node):
    """A browser does not break a formula, so each part between wide spaces is one of its own."""
    parts = (convert(r"\displaystyle " + part) for part in node.astext().split(r"\quad"))
    translator.body.append(f'<div class="formula">{"".join(parts)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
