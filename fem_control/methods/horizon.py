"""The methods for a horizon."""

from __future__ import annotations

from fem_control.errors import ProblemError
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Role
from fem_control.levels.families import obstacle
from fem_control.linalg.factorisation import LU
from fem_control.linalg.options import Parameters
from fem_control.linalg.room import refuse_beyond_memory
from fem_control.methods.base import Methods
from fem_control.methods.structure import carries_waves, ties_a_static_control_to_the_state
from fem_control.methods.tables import MANY_STEPS, python_pc
from fem_control.optimise.convexity import has_few_controls
from fem_control.problem.aliases import Mesh
from fem_control.reduced.space import MANY

SMALL = 15_000  # unknowns: up to here nothing beats a factorisation of the whole
AFFORDABLE = 100_000  # unknowns in the plane: up to here that takes less than a minute
# By dimension: bytes an unknown, for the LU or the multigrid of a scalar equation's KKT matrix in one step.
STEP_SOLVER = {1: 3000, 2: 3000, 3: 4000}
COSTLY = 20_000  # state unknowns of a step in space: from here on the LU of its KKT matrix takes several gigabytes
PATH_VECTORS = 70  # of all the unknowns: so many the feasible path holds at its peak
PATIENCE = 3  # steps with little progress, after which a method gives way
COARSE_RTOL = 1e-2  # a first guess need not be better than its discretisation

NEWTON: dict[str, object] = {
    "snes_type": "python",
    "snes_python_type": "fem_control.LagrangeNewton",
    "snes_rtol": 1e-8,
    "snes_max_it": 100,
    "multilevel_sequencing": True,
}
DIRECT = {"ksp_type": "fgmres", "ksp_rtol": 1e-6, "ksp_max_it": 30} | LU
SWEEP = {"ksp_type": "gmres", "ksp_rtol": 1e-4, "ksp_max_it": 120} | python_pc("preconditioners.sweep.Sweep")
SCHUR = SWEEP | {"ksp_rtol": 3e-3, "ksp_max_it": 60} | python_pc("preconditioners.causal_schur.CausalSchur")
FEASIBLE = {"snes_path": "feasible", "snes_max_it": MANY_STEPS}
METHODS: dict[str, dict[str, object]] = {
    "direct": NEWTON | DIRECT,
    "sweep": NEWTON | SWEEP,
    "schur": NEWTON | SCHUR,
    "reduced": NEWTON | SWEEP | FEASIBLE | {"snes_steps": "cg"},
    "feasible": NEWTON | SWEEP | FEASIBLE | {"snes_steps": "auto"},
}


class HorizonMethods(Methods):
    own_options = ("horizon_memory", "multilevel_sequencing", "sweep_foresight")

    def __init__(self, system: SpaceTimeSystem) -> None:
        self.system = system

    def _is_affordable(self) -> bool:
        """Whether the whole matrix can be factored. Time adds a dimension to its graph."""
        limits = {1: 10 * AFFORDABLE, 2: AFFORDABLE}
        return self.system.layout.global_size <= limits.get(self.system.traits.dimension, 2 * SMALL)

    def candidates(self, given: Parameters) -> tuple[tuple[str, ...], str]:
        if "pc_type" in given:
            method = "sweep" if given["pc_type"] == "python" else "direct"
            return (method,), "the options name a preconditioner"
        system = self.system
        traits = system.traits
        step = system.step
        small = system.layout.global_size <= SMALL
        direct = ("direct",) if self._is_affordable() else ()
        if not traits.exact:
            methods = ("direct", "sweep") if small else ("sweep", *direct)
            return methods, 'approach="otd" has no objective to descend'
        if traits.fitting or traits.needs_barrier:
            return ("feasible", *direct), "a control multiplies the state, or the problem has more than bounds"
        if small:
            return ("direct", "reduced"), f"up to {SMALL:,} unknowns nothing beats a factorisation"
        if direct and not traits.linear and ties_a_static_control_to_the_state(system):
            return ("direct", "reduced"), "J ties the state to a static control, which cuts feasible steps short"
        if system.layout.scopes or all(field.real for field in step.controls):
            return ("reduced", *direct), "the controls are static, or functions of time alone"
        if any(lag.field in step.controls for lag in step.lags):
            return ("reduced", *direct), "the objective joins the controls of different steps"
        if carries_waves(step):
            methods = ("reduced", "direct") if direct else ("feasible",)
            return methods, "the equation may carry waves, which no step of a sweep can foresee"
        scalar = sum(y.width for y in system.model.having(Role.STATE)) == 1
        if self._has_few_bounded_controls():
            second = "sweep" if scalar and self._solvers_fit() else "feasible"
            return ("reduced", second, *direct), "the controls are bounded and few, so active sets cost little there"
        if traits.bounded and not (scalar and self._solvers_fit()):
            return ("feasible", *direct), "with bounds, a sweep would need a solver for the KKT matrix of every step"
        constrained = bool(system.layout.step.having(Role.CONSTRAINT))
        if self._has_costly_steps() and not constrained:
            return ("schur", "reduced"), "multigrid does not suit a step's KKT matrix, which is too large to factor"
        sweep = ("sweep", "reduced", *direct) if not constrained else ("sweep", *direct, "reduced")
        if not (traits.linear or scalar or constrained):
            # Where Newton's method in the full space is lost on a cycle, it is so with a sweep too.
            then = ("reduced", "sweep", *direct) if system.layout.chains.periodic else sweep
            return ("schur", *then), "for a nonlinear system, a sweep would need a solver for every step's KKT matrix"
        return sweep, "each step has a control of its own, in a function space"

    def completed(self, method: str, given: Parameters, auto: bool) -> dict[str, object]:
        """A method gives way early if a different one is waiting: for a fit, ``"direct"`` would take the same path."""
        traits = self.system.traits
        waiting = auto and method in self.candidates(given)[0][:-1] and not (traits.fitting or traits.needs_barrier)
        return ({"snes_patience": PATIENCE} if waiting else {}) | dict(given)

    def _has_few_bounded_controls(self) -> bool:
        """Whether it is a quadratic programme that a model of the reduced Hessian solves."""
        traits = self.system.traits
        layout = self.system.layout
        only_bounds = traits.bounded and not (traits.needs_barrier or layout.step.having(Role.CONSTRAINT))
        return traits.linear and only_bounds and has_few_controls(layout)

    def _solvers_fit(self) -> bool:
        """Whether the budget has room for one for each step."""
        system = self.system
        needed = STEP_SOLVER[system.traits.dimension] * system.layout.global_size
        return needed < system.budget.size * system.layout.chains.members.size and not self._has_costly_steps()

    def _has_costly_steps(self) -> bool:
        """Whether a sweep would have to factor large matrices in space."""
        system = self.system
        if system.traits.dimension < 3 or (system.traits.one_element and not obstacle(system.model)):
            return False
        return sum(field.space.dim() for field in system.model.having(Role.STATE)) > COSTLY

    def _has_many_constraints(self) -> bool:
        """Whether each Newton step of the feasible path is a solve with a KKT matrix that is not small."""
        layout = self.system.layout
        return layout.chains.total > MANY and layout.global_size > SMALL and bool(layout.step.having(Role.CONSTRAINT))

    def options(self, method: str, given: Parameters) -> dict[str, object]:
        self._check(method, given)
        traits = self.system.traits
        options = dict(METHODS[method])
        if method == "feasible" and self._is_affordable() and not self._has_many_constraints():
            options = {key: value for key, value in options.items() if key not in SWEEP}
            options |= DIRECT
        if (options | dict(given)).get("snes_path") == "feasible" or traits.needs_barrier:
            layout = self.system.layout
            what = f"The method {method!r}, on {layout.global_size:,} unknowns,"
            refuse_beyond_memory(8.0 * PATH_VECTORS * layout.global_size, what, layout.comm)
        if traits.fitting or traits.needs_barrier:
            options["snes_max_it"] = MANY_STEPS
        if method == "reduced" and self._has_few_bounded_controls():
            options["multilevel_sequencing"] = False  # a coarser level's active set would save less than it costs
        if options["pc_type"] == "python" and traits.linear and not traits.bounded:
            options["ksp_rtol"] = 1e-9  # below snes_rtol, so that one Newton step can do
            if self.system.layout.chains.shares_steps:  # a sweep leaves a rough residual where the members meet
                options["snes_forcing"] = "at_once"
        if given.get("pc_type", options["pc_type"]) != options["pc_type"]:
            options = {key: value for key, value in options.items() if not key.startswith(("pc_", "mat_"))}
            if given["pc_type"] == "lu":
                options |= LU
        return options | dict(given)

    def _check(self, method: str, given: Parameters) -> None:
        traits = self.system.traits
        if given.get("snes_type", "python") != "python" or "snes_python_type" in given:
            raise ProblemError("A Horizon is solved by fem_control's own Newton method. Leave snes_type as it is.")
        if traits.needs_barrier and given.get("snes_path") == "full":
            raise ProblemError(
                "Only the feasible path takes inequalities, state_bounds and sparsity. Remove snes_path."
            )
        if method == "reduced" and not traits.exact:
            raise ProblemError('The reduced method minimises, and approach="otd" does not. Use "sweep" or "direct".')

    def coarse_options(
        self, method: str, given: Parameters, special: Parameters, mesh: Mesh, coarsest: bool
    ) -> dict[str, object]:
        return self.options(method, given) | {"snes_rtol": COARSE_RTOL} | dict(special)
