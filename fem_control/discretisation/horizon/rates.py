"""How all that is known at each step of a horizon changes with a parameter."""

from __future__ import annotations

import numpy as np
from firedrake import Constant

from fem_control.discretisation.horizon.replay import Replay
from fem_control.kkt.horizon.initial import InitialState, pulled_back
from fem_control.kkt.horizon.model import StepModel
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.rates import Rates, rates_of, with_integrals
from fem_control.kkt.tangent import Tangent, is_zero
from fem_control.kkt.values import function
from fem_control.problem.aliases import Datum
from fem_control.problem.block import Block
from fem_control.problem.chains import Chains

Directions = dict[Datum, Datum]


def rates_in_time(replay: Replay, path: Path, parameter: Datum, direction: Constant) -> dict[int, Rates]:
    """Those of the start of the replay's chain, and of each of its steps."""
    model = replay.model
    chains = path.chains
    start = chains.start(replay.chain)
    given = {parameter: direction}
    given |= {copy: direction for copy, datum in model.problem.originals.items() if datum is parameter}
    rates: dict[int, Rates] = {}
    with replay.afresh():
        for n in replay.steps():
            if n == start:
                rates[n] = _at_the_start(model, given)
                of_starts = rates_of(path.step, model, given) if model.starts else Rates()
                continue
            path.schedule.load(n)
            directions = given | _of_stand_ins(model.problem, given, path.schedule.grid.times[chains.step(n)])
            directions |= _of_past_data(model.problem, rates, chains, n)
            rates[n] = rates_of(path.step, model, directions)
            _add_free_starts(rates[n], of_starts, model)
        _add_initial_state(rates, path, replay.chain, given)
    for n in chains.copies(replay.chain):
        for lag in path.step.felt:
            copy = chains.earlier(n, lag.steps)
            earlier = rates[start if copy is None else copy]
            if lag.field in earlier.fields:
                rates[n].fields[lag.past] = earlier.fields[lag.field]
    return rates


def _at_the_start(model: StepModel, given: Directions) -> Rates:
    """An integral under ``Dt`` has a value there, which is known even if it holds the state."""
    data = with_integrals(Tangent(model.mesh, given), model.auxiliary.integrals).directions
    rates = Rates(data=data)
    for q, field in model.conditions.translation.integrals.items():
        if q in data:
            rates.fields[field] = np.full(field.size, float(data.pop(q)))
    return rates


def _add_free_starts(rates: Rates, at_the_start: Rates, model: StepModel) -> None:
    """A free start has the boundary values and the bounds that its control has at the start."""
    for own, theirs in zip((rates.fields, *rates.bounds), (at_the_start.fields, *at_the_start.bounds), strict=True):
        own |= {start: theirs[field] for field, start in model.starts.items() if field in theirs}


def _of_stand_ins(step: Block, given: Directions, time: float) -> Directions:
    """Costs that differ only in their data share one form, with stand-ins for those."""
    pairs = (pair for cost in step.costs for pair in cost.data.get(time, {}).items())
    return {stand_in: given[datum] for stand_in, datum in pairs if datum in given}


def _of_past_data(step: Block, rates: dict[int, Rates], chains: Chains, n: int) -> Directions:
    """A datum under ``Dt`` has copies that hold its values at earlier steps."""
    found: Directions = {}
    for steps, copies in enumerate(step.lagged[1:], start=1):
        earlier = rates[n - steps if steps <= chains.step(n) else chains.start(chains.chain(n))].data
        found |= {copy: earlier[datum] for datum, copy in copies.items() if datum in earlier}
    return found


def _add_initial_state(rates: dict[int, Rates], path: Path, chain: int, given: Directions) -> None:
    """For y₀ = Φ(s, p): the rate ∂Φ/∂p, and that of the term Φ'ᵀ ∂L/∂y₀ in the gradient by the static controls s."""
    roles = path.step.roles
    start = rates[path.chains.start(chain)]
    first = rates[path.chains.copies(chain).start]
    fixed = {field: rate for field, rate in first.fields.items() if field in (*roles.static, *roles.lasting)}
    start.fields |= fixed
    tangent = Tangent(path.step.model.mesh, given)
    tangent |= {field.function: function(field.space, [rate]) for field, rate in fixed.items()}
    slopes = {state: tangent.of(expression) for state, expression in roles.initial.items()}
    moved = InitialState({state: slope for state, slope in slopes.items() if not is_zero(slope)}, roles.static)
    by_start = path.gradient_by_start()[chain] if moved.controls else {}
    path.load_start(chain)
    start.fields |= moved.values()
    for control, rate in pulled_back(moved.slopes(), by_start):
        start.gradient[control] = start.gradient.get(control, 0.0) + rate
