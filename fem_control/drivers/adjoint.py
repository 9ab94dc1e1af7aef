"""A control problem as a pyadjoint ``ReducedFunctional``."""

from __future__ import annotations

from collections.abc import Sequence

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
from pyadjoint.block_variable import BlockVariable

from fem_control.discretisation.kinds import Problem
from fem_control.drivers.kinds import as_written, changes_with_time, check_problem
from fem_control.drivers.reduction import Directions, Reduction
from fem_control.errors import ProblemError
from fem_control.linalg.options import Parameters
from fem_control.problem.control_problem import ControlProblem


def reduced_functional(
    problem: Problem,
    method: str = "auto",
    *,
    riesz_map: str | RieszMap = "L2",
    solver_parameters: Parameters | None = None,
) -> ReducedFunctional:
    """u ↦ J(y(u), u), with first and second derivatives, on a tape of its own.

    The problem's bounds, constraints and inequalities are not part of it: give them to pyadjoint's optimiser. The
    problem's own functions, and the time, keep their values.

    :arg problem: a ``ControlProblem``, or a ``Horizon``. A control that changes with time becomes one of pyadjoint's
        for each step and stage. These stand together in the list, in the order of the problem's controls.
    :arg method: that of ``simulate``, as ``solver_parameters`` are.
    :arg riesz_map: that of each pyadjoint ``Control``.
    """
    check_problem(problem)
    written = as_written(problem)
    if any(weight is not None for weight in written.sparsity):
        raise ProblemError("sparsity has no derivative at zero. Make the problem without it for a reduced functional.")
    if get_working_tape() is None:  # as importing firedrake.adjoint does
        set_working_tape(Tape())
    with stop_annotating():
        reduction = Reduction(problem, method, solver_parameters)
        values = [Function(u, name=u.name()) for u in reduction.imposed.values_in(reduction.result)]
        maps = {u: _keeping_conditions(written, u, riesz_map) for u in written.controls}
        objective = AdjFloat(reduction.result.objective)

    block = _ReductionBlock(reduction)
    for value in values:
        block.add_dependency(value)
    block.add_output(objective.create_block_variable())
    tape = Tape()
    tape.add_block(block)

    controls = [Control(value, riesz_map=maps[u]) for value, u in zip(values, reduction.controls, strict=True)]
    is_single = isinstance(written.control, Function) and not changes_with_time(problem, written.control)
    return ReducedFunctional(objective, controls[0] if is_single else controls, tape=tape)


def _keeping_conditions(problem: ControlProblem, control: Function, riesz_map: str | RieszMap) -> str | RieszMap:
    """A Riesz map whose gradients leave the control's fixed values alone."""
    bcs = [bc for bc in problem.conditions() if problem.subject(bc) is control]
    if not bcs or riesz_map not in ("L2", "H1"):
        return riesz_map
    zeros = [DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in bcs]
    return RieszMap(control.function_space(), riesz_map, bcs=zeros, restrict=False)


class _ReductionBlock(Block):
    """One block from the controls to the objective. The methods and their arguments are pyadjoint's."""

    def __init__(self, reduction: Reduction) -> None:
        super().__init__()
        self.reduction = reduction

    def _directions(self) -> Directions:
        return [dependency.tlm_value for dependency in self.get_dependencies()]

    def recompute_component(
        self, inputs: Sequence[Function], block_variable: BlockVariable, idx: int, prepared: None
    ) -> AdjFloat:
        self.reduction.move(inputs)
        return AdjFloat(self.reduction.result.objective)

    def prepare_evaluate_adj(
        self, inputs: Sequence[Function], adj_inputs: Sequence[float], relevant_dependencies: object
    ) -> list[Cofunction]:
        return self.reduction.cofunctions(float(adj_inputs[0]) * self.reduction.gradient())

    def evaluate_adj_component(
        self,
        inputs: Sequence[Function],
        adj_inputs: Sequence[float],
        block_variable: BlockVariable,
        idx: int,
        prepared: Sequence[Cofunction] = (),
    ) -> Cofunction:
        return prepared[idx]

    def evaluate_tlm_component(
        self,
        inputs: Sequence[Function],
        tlm_inputs: Directions,
        block_variable: BlockVariable,
        idx: int,
        prepared: None = None,
    ) -> AdjFloat:
        return AdjFloat(self.reduction.slope(self._directions()))

    def prepare_evaluate_hessian(
        self,
        inputs: Sequence[Function],
        hessian_inputs: Sequence[float],
        adj_inputs: Sequence[float],
        relevant_dependencies: object,
    ) -> list[Cofunction]:
        reduction = self.reduction
        second_order = float(adj_inputs[0]) * reduction.hessian(self._directions())
        first_order = float(hessian_inputs[0]) * reduction.gradient()
        return reduction.cofunctions(second_order + first_order)

    def evaluate_hessian_component(
        self,
        inputs: Sequence[Function],
        hessian_inputs: Sequence[float],
        adj_inputs: Sequence[float],
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: object,
        prepared: Sequence[Cofunction] = (),
    ) -> Cofunction:
        return prepared[idx]
