"""The one method for a horizon that recomputes its states."""

from __future__ import annotations

from fem_control.errors import ProblemError
from fem_control.linalg.options import Parameters
from fem_control.methods.base import Methods
from fem_control.methods.tables import MANY_STEPS
from fem_control.problem.aliases import Mesh

NAME = "recompute"
#: Those that no other value would do for.
FIXED: dict[str, object] = {
    "snes_type": "python",
    "snes_python_type": "fem_control.LagrangeNewton",
    "snes_path": "feasible",
    "snes_steps": "cg",
    "pc_type": "none",
}
OPTIONS = FIXED | {"snes_rtol": 1e-8, "snes_max_it": MANY_STEPS, "snes_fallback": False, "ksp_type": "gmres"}


class RecomputingMethods(Methods):
    """``reason`` says why the states are not held."""

    own_options = ("horizon_memory", "multilevel_sequencing")

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def candidates(self, given: Parameters) -> tuple[tuple[str, ...], str]:
        return (NAME,), self.reason

    def options(self, method: str, given: Parameters) -> dict[str, object]:
        for key in conflicts(given):
            raise ProblemError(
                f"A horizon that recomputes its states is solved by Newton's method with CG on the controls. "
                f"Leave the option {key} out."
            )
        return OPTIONS | dict(given)

    def coarse_options(
        self, method: str, given: Parameters, special: Parameters, mesh: Mesh, coarsest: bool
    ) -> dict[str, object]:
        return self.options(method, given) | dict(special)


def conflicts(given: Parameters) -> list[str]:
    """The user's options that this method cannot follow."""
    return [key for key, value in FIXED.items() if given.get(key, value) != value]
