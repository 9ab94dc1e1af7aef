"""One chain of a point, as functions of the user's spaces."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from fem_control.discretisation.horizon.multipliers import add_multipliers
from fem_control.discretisation.unpacking import exported, unpack
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.path import Path
from fem_control.problem.horizon import Horizon
from fem_control.results.elsewhere import Elsewhere, received
from fem_control.results.horizon import HorizonSolution
from fem_control.results.solution import Solution


def densities(path: Path, gradient: np.ndarray | None) -> np.ndarray | None:
    """A gradient, with its halo, for each unit of the weights of the copies that hold an unknown."""
    if gradient is None:
        return None
    layout = path.layout
    weights = layout.zeros()
    for n, weight in enumerate(layout.quadrature):
        layout.add_present(np.full(layout.step.size, weight), n, weights)
    return layout.with_halo(gradient / layout.sum_halo(weights))


def of_copy(path: Path, density: np.ndarray | None, n: int) -> np.ndarray | None:
    """The step vector of such ``densities``."""
    if density is None:
        return None
    x = np.zeros(path.layout.step.size)
    path.layout.present(density, n, x)
    return x


def unpack_chain(horizon: Horizon, path: Path, density: np.ndarray | None, chain: int = 0) -> HorizonSolution:
    """Its objective is without the chain's weight, and without what counts once for all the chains."""
    chains = path.chains
    step = path.step
    model = step.finest.model
    grid = path.schedule.grid
    start = _everywhere(unpack_primal(horizon, path, chains.start(chain)), path, 0)
    # All the steps share one copy of a static control.
    pairs = zip(horizon.problem.controls, start.controls, strict=True)
    controls = {u: None if u in horizon.start else copy for u, copy in pairs}
    once = {k for k, cost in enumerate(step.problem.costs) if cost.once}
    steps = []
    terms = []
    for n in chains.copies(chain):
        path.schedule.load_fields(n)
        path.load(n)
        moment = unpack(step, model, of_copy(path, density, n), controls)
        factors = path.factors(n)
        costs = {cost: step.objectives[cost]() for cost in factors if cost not in once}
        costs[RUNNING] += model.sparsity_cost()
        terms += [factors[cost] / chains.weight(n) * value for cost, value in costs.items()]
        steps.append(replace(moment, time=grid.times[chains.step(n)], objective=costs[RUNNING]))

    static = tuple(copy is not None for copy in controls.values())
    solution = HorizonSolution.of(grid, [start, *steps], static, math.fsum(terms))
    last = of_copy(path, density, chains.copies(chain)[-1])
    add_multipliers(solution, step, None if last is None else grid.weights[-1] * last)
    return _joined(solution, path) if chains.shares_steps else solution


def unpack_primal(horizon: Horizon, path: Path, n: int) -> Solution:
    """The state and the controls alone, at a start or in any copy, those of the halo too."""
    model = path.step.finest.model
    problem = horizon.problem
    for field in (*model.states, *path.step.controls):
        field.set(path.values(field, n))
    state, *controls = (exported(model, function) for function in (problem.state, *problem.controls))
    grid = path.schedule.grid
    time = grid.start if n < 0 else grid.times[path.chains.step(n)]
    return Solution(time=time, objective=None, state=state, controls=tuple(controls))


def _everywhere(solution: Solution, path: Path, root: int) -> Solution:
    return received(solution, path.chains.members, root) if path.chains.shares_steps else solution


def _joined(own: HorizonSolution, path: Path) -> HorizonSolution:
    """From a member's steps, the whole horizon. Every member gets the last step, and the numbers of all."""
    chains = path.chains
    members = chains.members
    start, *steps = own.moments
    numbers = itertools.chain.from_iterable(members.allgather([(step.objective, step.time) for step in steps]))
    moments: list[Solution] = []
    for k, (objective, time) in enumerate(numbers):
        moments.append(Elsewhere(objective, time, chains.owner(0, k), "result.fetch(time)"))
    moments[chains.own_steps.start : chains.own_steps.stop] = steps
    moments[-1] = received(steps[-1], members, members.size - 1)
    last = received(replace(own, moments=[]), members, members.size - 1)
    return replace(last, moments=[start, *moments], objective=members.allreduce(own.objective), chains=chains)
