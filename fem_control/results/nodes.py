"""The solution of a step with stages, in the user's spaces."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

from firedrake import Function

from fem_control.problem.block import Block
from fem_control.problem.functions import copy_values, named_like
from fem_control.problem.integrators import END, Track
from fem_control.problem.staged_step import StagedStep
from fem_control.results.dense_output import Limits, Node, clip
from fem_control.results.solution import Solution

S = TypeVar("S", bound=Solution)
T = TypeVar("T")


def as_written(block: Block, solution: S, limits: Sequence[Limits] = (), start: bool = False) -> S:
    """The end of the step, with its ``nodes``. The solution's controls begin with the block's ``reported`` ones.

    :arg limits: those of each of these.
    :arg start: whether it is the start of a horizon, which has no stages.
    """
    if not isinstance(block, StagedStep):
        return replace(solution, controls=solution.controls[: len(block.reported)])
    stages = block.stages
    count = len(stages.numbers)
    nodes = [_node(block, solution, limits, j) for j in range(count - 1 if start else 0, count)]
    end = Solution(**{name: getattr(nodes[-1], name) for name in Solution.__dataclass_fields__})
    if len(nodes) > 1 and stages.integrator.stages[-1].theta != 1:
        _extrapolate(block, nodes, end)
    if stages.velocity is not None:
        end.velocity = _picked(stages.problem.state, solution.state, stages.rate_numbers.items())
    end.nodes = () if start else tuple(nodes)
    end.objective = solution.objective
    end.time = solution.time
    return replace(solution, **vars(end))


def show(block: Block, step: Solution) -> None:
    """The inverse of ``as_written``: give a block's own state and controls the values of a step."""
    if isinstance(block, StagedStep):
        block.stages.show([node.state for node in step.nodes], [node.controls for node in step.nodes], step.velocity)
        return
    for source, target in zip((step.state, *step.controls), (block.state, *block.reported), strict=True):
        copy_values(source, target)


def _node(block: StagedStep, solution: Solution, limits: Sequence[Limits], j: int) -> Node:
    stages = block.stages
    problem = stages.problem
    weight = stages.integrator.weights[j] or 1.0
    numbers = list(enumerate(stages.numbers[j]))
    places = [block.reported.index(stages.now[u][j] if u in stages.now else u) for u in problem.controls]
    weights = [weight if u in stages.now else 1.0 for u in problem.controls]

    def state_like(f: Function | None) -> Function | None:
        return f if f is None or stages.state is problem.state else _picked(problem.state, f, numbers)

    def of_controls(multipliers: Sequence[Function | None]) -> tuple[Function | None, ...]:
        pairs = zip(places, weights, strict=True) if multipliers else ()
        return tuple(_density(multipliers[place], own) for place, own in pairs)

    def of_constraints(multipliers: Sequence[T], places: list[list[int]]) -> list[T]:
        """One that holds once in the step has the weight of all the stages."""
        pairs = zip(places[j], zip(*places, strict=True), strict=True) if multipliers else ()
        return [_density(multipliers[place], weight if len(set(same)) > 1 else 1.0) for place, same in pairs]

    adjoint = state_like(solution.adjoint)
    on_the_state = _density(state_like(solution.state_bound_multiplier), weight)
    for function, original in ((adjoint, solution.adjoint), (on_the_state, solution.state_bound_multiplier)):
        if function is not None and original is not None:
            function.rename(original.name())
    return Node(
        objective=None,
        state=state_like(solution.state),
        controls=tuple(solution.controls[place] for place in places),
        adjoint=adjoint,
        multipliers=of_constraints(solution.multipliers, block.constraints_at),
        bound_multipliers=of_controls(solution.bound_multipliers),
        sparsity_multipliers=of_controls(solution.sparsity_multipliers),
        state_bound_multiplier=on_the_state,
        inequality_multipliers=of_constraints(solution.inequality_multipliers, block.inequalities_at),
        limits=[limits[place] for place in places] if limits else (),
    )


def _picked(like: Function, source: Function, numbers: Iterable[tuple[int, int]]) -> Function:
    """A new function, of which each of some fields is a field of the ``source``."""
    found = named_like(like)
    for own, theirs in numbers:
        found.dat[own].data[...] = source.dat[theirs].data_ro
    return found


def _density(multiplier: T, weight: float) -> T:
    """For each unit of the stage's weight."""
    if multiplier is None or weight == 1:
        return multiplier
    if not isinstance(multiplier, Function):
        return cast(T, cast(float, multiplier) / weight)
    found = named_like(multiplier)
    for own, theirs in zip(found.dat, multiplier.dat, strict=True):
        own.data[...] = theirs.data_ro / weight
    return found


def _extrapolate(block: StagedStep, nodes: Sequence[Node], end: Solution) -> None:
    """Give the end of the step its own values of all that is known at the stages."""
    stages = block.stages

    def extrapolated(values: Sequence[Function], orders: Sequence[int]) -> Function:
        if all(orders):
            return values[-1]
        found = named_like(values[-1])
        for i, order in enumerate(orders):
            now = [value.dat[i].data_ro for value in values]
            found.dat[i].data[...] = (
                now[-1] if order else stages.integrator.value(Track(0, now, ()), END, stages.lengths)
            )
        return found

    orders = stages.orders[stages.problem.state]
    end.state = extrapolated([node.state for node in nodes], orders)
    if end.adjoint is not None:
        end.adjoint = extrapolated([node.adjoint for node in nodes], [0] * len(orders))
    controls = list(end.controls)
    for k, u in enumerate(stages.problem.controls):
        if u in stages.now and not stages.orders[u][0]:
            controls[k] = extrapolated([node.controls[k] for node in nodes], stages.orders[u])
            clip(controls[k], [node.limits[k] for node in nodes if node.limits])
    end.controls = tuple(controls)
