"""The methods for a study."""

from __future__ import annotations

from fem_control.linalg.options import Parameters
from fem_control.methods.horizon import SCHUR, SMALL, SWEEP, HorizonMethods

NAMES = ("direct", "schur", "reduced", "feasible")


class StudyMethods(HorizonMethods):
    """The scenarios are joined only by controls, so the reduced space suits them: it needs only their state operators.

    Those are often all the same, where their KKT matrices are not.
    """

    def _is_affordable(self) -> bool:
        """Scalars make a thin border, and so the whole matrix costs no more than its scenarios' matrices apart."""
        layout = self.system.layout
        thin = layout.chains.length == 1 and all(field.real for field in layout.scopes)
        each = layout.global_size / len(layout.chains.weights)
        return super()._is_affordable() or (thin and each <= SMALL and self._solvers_fit())

    def _has_many_constraints(self) -> bool:
        """No constraint joins two scenarios, so they add nothing to the cost of a factorisation."""
        return False

    def candidates(self, given: Parameters) -> tuple[tuple[str, ...], str]:
        if "pc_type" in given:
            method = "schur" if given["pc_type"] == "python" else "direct"
            return (method,), "the options name a preconditioner"
        direct = ("direct",) if self._is_affordable() else ()
        if not self.system.traits.exact:
            return (*direct, "schur"), 'approach="otd" has no objective to descend'
        return ("feasible", *direct), "the scenarios are joined only by their controls"

    def options(self, method: str, given: Parameters) -> dict[str, object]:
        """A sweep would leave out the shared controls, which are all that joins the scenarios."""
        options = super().options(method, given)
        if options.get("pc_python_type") == SWEEP["pc_python_type"] and "pc_python_type" not in given:
            options["pc_python_type"] = SCHUR["pc_python_type"]
        return options
