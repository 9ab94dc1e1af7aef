"""The methods for a horizon, each a set of options, and which of them ``"auto"`` takes."""

from __future__ import annotations

from typing import Any

from fem_control.errors import ProblemError
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Role
from fem_control.linalg.factorisation import LU

Parameters = dict[str, Any]

SMALL = 15_000  # unknowns: up to here nothing beats a factorisation of the whole
AFFORDABLE = 100_000  # unknowns in the plane: up to here that takes less than a minute
FACTORS = 3000  # bytes an unknown, for the LU of a scalar equation's KKT matrix in the plane

NEWTON: Parameters = {
    "snes_type": "python",
    "snes_python_type": "fem_control.LagrangeNewton",
    "snes_rtol": 1e-8,
    "snes_max_it": 100,
    "multilevel_sequencing": True,
}
DIRECT = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_max_it": 30} | LU
SWEEP = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-4,
    "ksp_max_it": 120,
    "pc_type": "python",
    "pc_python_type": "fem_control.preconditioners.sweep.Sweep",
}
METHODS: dict[str, Parameters] = {
    "direct": NEWTON | DIRECT,
    "sweep": NEWTON | SWEEP,
    "schur": NEWTON
    | SWEEP
    | {"ksp_rtol": 3e-3, "ksp_max_it": 60, "pc_python_type": "fem_control.preconditioners.causal_schur.CausalSchur"},
    "reduced": NEWTON | SWEEP | {"snes_path": "feasible", "snes_steps": "cg", "snes_max_it": 500},
    "feasible": NEWTON | SWEEP | {"snes_path": "feasible", "snes_steps": "auto", "snes_max_it": 500},
}


def is_affordable(system: SpaceTimeSystem) -> bool:
    """Whether the whole matrix can be factored. Time adds a dimension to its graph."""
    return system.layout.global_size <= {1: 10 * AFFORDABLE, 2: AFFORDABLE}.get(system.traits.dimension, 2 * SMALL)


def merge(method: str, given: Parameters, system: SpaceTimeSystem) -> Parameters:
    """A method's options under the user's."""
    parameters, traits = dict(METHODS[method]), system.traits
    if given.get("snes_type", "python") != "python" or "snes_python_type" in given:
        raise ProblemError("A Horizon is solved by fem_control's own Newton method. Leave snes_type as it is.")
    if traits.needs_barrier and given.get("snes_path") == "full":
        raise ProblemError("Only the feasible path takes inequalities, state_bounds and sparsity. Remove snes_path.")
    if method == "reduced" and not traits.exact:
        raise ProblemError('The reduced method minimises, and approach="otd" does not. Use "sweep" or "direct".')
    if method == "feasible" and is_affordable(system):
        parameters = {key: value for key, value in parameters.items() if key not in SWEEP} | DIRECT
    if traits.fitting or traits.needs_barrier:
        parameters["snes_max_it"] = 500
    if parameters["pc_type"] == "python" and traits.linear and not traits.bounded:
        parameters["ksp_rtol"] = parameters["snes_rtol"] / 10  # one Newton step can do
    if given.get("pc_type", parameters["pc_type"]) != parameters["pc_type"]:
        parameters = {key: value for key, value in parameters.items() if not key.startswith(("pc_", "mat_"))}
        parameters |= LU if given["pc_type"] == "lu" else {}
    return parameters | given


def candidates(system: SpaceTimeSystem) -> tuple[tuple[str, ...], str]:
    """The methods that ``"auto"`` tries, in order, and why."""
    traits, step, small = system.traits, system.step, system.layout.global_size <= SMALL
    direct = ("direct",) * is_affordable(system)
    if not traits.exact:
        return ("direct", "sweep") if small else ("sweep", *direct), 'approach="otd" has no objective to descend'
    if traits.fitting or traits.needs_barrier:
        return ("feasible", *direct), "a control multiplies the state, or the problem has more than bounds"
    if small:
        return ("direct", "reduced"), f"up to {SMALL:,} unknowns nothing beats a factorisation"
    if system.static or all(field.real for field in step.controls):
        return ("reduced", *direct), "the controls are static, or functions of time alone"
    if any(lag.field in step.controls for lag in step.lags):
        return ("reduced", *direct), "the objective joins the controls of different steps"
    scalar, sweep = sum(y.width for y in system.model.having(Role.STATE)) == 1, ("sweep", *direct, "reduced")
    if traits.bounded and not (
        scalar and traits.dimension < 3 and FACTORS * system.layout.global_size < system.budget.size
    ):
        return ("feasible", *direct), "with bounds, a sweep would factor the KKT matrix of every step"
    if not (traits.linear or scalar) and not system.layout.step.having(Role.CONSTRAINT):
        return ("schur", *sweep), "for a nonlinear system, a sweep would factor the KKT matrix of every step"
    return sweep, "each step has a control of its own, in a function space"
