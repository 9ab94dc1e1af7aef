"""A control problem as a pyadjoint ``ReducedFunctional``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import Cofunction, DirichletBC, Function, RieszMap
from pyadjoint import (
    AdjFloat,
    Block,
    Control,
    ReducedFunctional,
    Tape,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Role
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.system import Jacobian, SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import parts, read, write
from fem_control.reduced.space import ReducedSpace
from fem_control.solver.solver import StateSolver


def reduced_functional(
    problem: ControlProblem,
    method: str = "auto",
    *,
    riesz_map: Any = "L2",
    solver_parameters: Mapping[str, Any] | None = None,
) -> ReducedFunctional:
    """u ↦ J(y(u), u), with first and second derivatives, on a tape of its own.

    ``method`` and ``solver_parameters`` are those of ``simulate``. The problem's bounds, constraints and
    inequalities are not part of it: give them to pyadjoint's optimiser. The problem's own functions keep their values.
    """
    if any(weight is not None for weight in problem.sparsity):
        raise ProblemError("sparsity has no derivative at zero. Make the problem without it for a reduced functional.")
    if get_working_tape() is None:  # as importing firedrake.adjoint does
        set_working_tape(Tape())
    with stop_annotating():
        controls = [Function(u.function_space(), name=u.name()).assign(u) for u in problem.controls]
        block = _Reduction(problem, StateSolver(problem, method, solver_parameters=solver_parameters, verbose=False))
        maps = [
            _keeping_conditions(problem, u, copy, riesz_map) for u, copy in zip(problem.controls, controls, strict=True)
        ]
        value = AdjFloat(block.evaluate(controls))
    for control in controls:
        block.add_dependency(control)
    block.add_output(value.create_block_variable())
    tape = Tape()
    tape.add_block(block)
    wrapped = [Control(control, riesz_map=own) for control, own in zip(controls, maps, strict=True)]
    return ReducedFunctional(value, wrapped[0] if isinstance(problem.control, Function) else wrapped, tape=tape)


def _keeping_conditions(problem: ControlProblem, control: Function, copy: Function, riesz_map: Any) -> Any:
    """Give the copy the control's fixed values. Return a Riesz map whose gradients leave those alone."""
    bcs = [bc for bc in problem.conditions() if problem.subject(bc) is control]
    for bc in bcs:
        bc.apply(copy)
    if not bcs or riesz_map not in ("L2", "H1"):
        return riesz_map
    zeros = [DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in bcs]
    return RieszMap(control.function_space(), riesz_map, bcs=zeros, restrict=False)


class _Reduction(Block):
    """One block from the controls to the objective, differentiated through the optimality system."""

    def __init__(self, problem: ControlProblem, simulator: StateSolver) -> None:
        super().__init__()
        self.problem, self.simulator = problem, simulator
        self.model = UserModel(problem)
        self.system = SteadySystem(Lagrangian(self.model, "dto"))
        self.jacobian: Jacobian | None = None
        self.state = problem.state.copy(deepcopy=True)
        self.space: ReducedSpace | None = None

    def evaluate(self, controls: Sequence[Function]) -> float:
        functions = (self.problem.state, *self.problem.controls)
        saved = [f.copy(deepcopy=True) for f in functions]
        try:
            _copy(functions, (self.state, *controls))
            result = self.simulator.solve()
            self.state, self.space = result.state, None
            self.system.refresh()
        finally:
            _copy(functions, saved)
            self.model.update_integrals()
        for field in self.model.having(Role.ADJOINT, Role.CONSTRAINT):
            field.set(0.0)
        self.z = self.system.arrange(paired=True)
        if self.system.gauge.borders:
            raise ProblemError(
                "J depends on the state along the null space, which reduced_functional cannot "
                "differentiate. Make J independent of it, or determine the state by a condition."
            )
        return result.objective

    def _linearise(self) -> ReducedSpace:
        """Solve the adjoint equation, so that the gradient and the Hessian of L are those of the reduced functional."""
        if self.space is None:
            self.jacobian = self.system.linearise(self.z, self.jacobian)
            self.space = ReducedSpace.of(self.jacobian, "reduced_functional_")
            self.space.update()
            self.z[self.space.a] = -self.space.adjoint_solve(self.system.evaluate(self.z).gradient[self.space.s])
            self.system.linearise(self.z, self.jacobian)  # A is as it was, and so is its factorisation
        return self.space

    def _gradient(self) -> np.ndarray:
        controls = self._linearise().u
        return self.system.evaluate(self.z).gradient[controls]

    def _direction(self) -> np.ndarray:
        layout, z = self.system.layout, np.zeros(self.system.layout.size)
        for control, dependency in zip(self.problem.controls, self.get_dependencies(), strict=True):
            if dependency.tlm_value is not None:
                for field, part in zip(self.model.groups[control], parts(dependency.tlm_value), strict=True):
                    layout.add(z, field, read(part) * layout.leads[field])
        return z[self._linearise().u]

    def _cofunction(self, values: np.ndarray, index: int) -> Cofunction:
        layout, control = self.system.layout, self.problem.controls[index]
        z, scratch = np.zeros(layout.size + 1), Function(control.function_space())
        z[self._linearise().u] = values
        for field, part in zip(self.model.groups[control], parts(scratch), strict=True):
            write(part, z[layout.index[field]] * layout.leads[field])
        return Cofunction(control.function_space().dual(), val=scratch.dat)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> AdjFloat:
        return AdjFloat(self.evaluate(inputs))

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> np.ndarray:
        return float(adj_inputs[0]) * self._gradient()

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Cofunction:
        return self._cofunction(prepared, idx)

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> AdjFloat:
        return AdjFloat(self._linearise().dot(self._gradient(), self._direction()))

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant_dependencies: Any
    ) -> np.ndarray:
        return (
            float(adj_inputs[0]) * self._linearise().hessian(self._direction())
            + float(hessian_inputs[0]) * self._gradient()
        )

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: Any,
        idx: int,
        relevant_dependencies: Any,
        prepared: Any = None,
    ) -> Cofunction:
        return self._cofunction(prepared, idx)


def _copy(targets: Sequence[Function], sources: Sequence[Function]) -> None:
    for target, source in zip(targets, sources, strict=True):
        source.dat.copy(target.dat)
