"""Fits the docstrings to reStructuredText, and warns of an exported name that the reference lacks."""

import dataclasses
import re

from sphinx.util import logging

import fem_control
from fem_control import equations


def escape_formulas(app, what, name, item, options, lines):
    """Outside literals, | and * are mathematics, and each of PETSc's options is a paragraph."""
    for i, line in enumerate(lines):
        pieces = re.split("(``.*?``)", line)
        pieces[::2] = (re.sub(r"([|*])", r"\\\1", piece) for piece in pieces[::2])
        lines[i] = _joined(pieces)
    for i in reversed(range(1, len(lines))):
        if lines[i].startswith("``-") and lines[i - 1]:
            lines.insert(i, "")


def _joined(pieces):
    """A letter may follow a literal, as in a plural."""
    return "".join(r"\ " * bool(i and not i % 2 and piece[:1].isalpha()) + piece for i, piece in enumerate(pieces))


def hide_constructors(app, what, name, item, options, signature, annotation):
    """Users make no results, and PETSc makes its own types."""
    made_for_them = dataclasses.is_dataclass(item) or name.endswith("Posterior") or hasattr(item, "view")
    return ("", None) if what == "class" and made_for_them and not name.endswith("ControlProblem") else None


def check_exports(app, environment):
    known = environment.domains.python_domain.objects
    for module in (fem_control, equations):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in known:
                logging.getLogger(__name__).warning("reference.md lacks %s.%s", module.__name__, name)


def setup(app):
    app.connect("autodoc-process-docstring", escape_formulas)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("env-check-consistency", check_exports)
