"""The keyword ``quantities``: 0-forms to record after each step in time."""

from __future__ import annotations

from collections.abc import Mapping

import ufl
from pyadjoint import stop_annotating

from fem_control._accelerate import assembler
from fem_control.errors import ProblemError
from fem_control.problem import integrals
from fem_control.problem.aliases import Expr


def checked(quantities: object) -> dict[str, ufl.Form]:
    """A function of integrals becomes a 0-form too."""
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping):
        raise ProblemError("quantities must be a dictionary, {name: form}.")
    found = {name: integrals.as_form(given) for name, given in quantities.items()}
    for name, form in found.items():
        if not isinstance(name, str) or not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError(f"The quantity {name!r} must be a 0-form, such as y**2*dx, with a string for its name.")
    return found


class Quantities:
    """
    :arg forms: by their names.
    :arg differences: what takes the place of each ``Dt`` in them.
    """

    def __init__(self, forms: Mapping[str, ufl.Form], differences: Mapping[Expr, Expr]) -> None:
        self._forms = {name: integrals.replace(form, differences) for name, form in forms.items()}
        self._integrals = integrals.found_in(self._forms.values())

    @stop_annotating()
    def measure(self) -> dict[str, float]:
        """At the present values of the user's functions."""
        for q in self._integrals:
            q.update()
        forms = self._forms.items()
        return {name: 0.0 if form.empty() else float(assembler(form).assemble()) for name, form in forms}
