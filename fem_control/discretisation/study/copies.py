"""The optimum of a study, for the calls that follow it."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from numbers import Integral

import numpy as np
import ufl
from firedrake import Constant

from fem_control.discretisation.copies import Costs, Place
from fem_control.discretisation.horizon.copies import Steps
from fem_control.discretisation.horizon.prior_terms import Objective, counts_of
from fem_control.discretisation.horizon.rates import rates_in_time
from fem_control.discretisation.linked_copies import LinkedCopies
from fem_control.discretisation.study.joining import joined, of_all, weighted_sum
from fem_control.discretisation.study.scenario import Scenario
from fem_control.discretisation.unpacking import unpack
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Linearisation
from fem_control.kkt.rates import Rates, rates_of
from fem_control.problem.aliases import Datum
from fem_control.problem.chains import START
from fem_control.problem.horizon import Horizon
from fem_control.problem.loads import with_cofunctions
from fem_control.problem.snapshot import preserved
from fem_control.problem.time_derivative import in_order
from fem_control.results.solution import Solution


class StudyCopies(LinkedCopies):
    """``_weights`` are the qₖ for which the optimum's objective is Σ qₖ Jₖ + ``once``."""

    _scenario: Scenario
    _weights: Sequence[float]
    _objective: Objective

    def rates(self, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        """A key moves by the same amount in every scenario."""
        study = self._scenario.study

        def own() -> dict[int, Rates]:
            if study.values_hold(parameter):
                raise ProblemError(
                    "That Constant is in the values of the scenarios, which cannot be differentiated. "
                    "Write it in the forms, as a factor of the key."
                )
            found: dict[int, Rates] = {}
            for chain, k in enumerate(study.own):
                with self._scenario.visiting(k):
                    found |= self._rates_of_chain(chain, parameter, direction)
            return found

        return self._chains.on_each(own)

    @abstractmethod
    def _rates_of_chain(self, chain: int, parameter: Datum, direction: Constant) -> dict[int, Rates]: ...

    def place(self, n: int, scenario: int | None) -> Place:
        chains = self._chains
        count = len(chains.weights)
        k = 0 if scenario is None else scenario
        if isinstance(k, bool) or not isinstance(k, Integral) or not -count <= k < count:
            raise ProblemError(f"There is no scenario {k!r}. Give a whole number from 0 to {count - 1}.")
        k %= count
        chain = chains.own_chains.index(k) if k in chains.own_chains else 0
        return Place(chains.owner(k, 0), chains.start(chain) if n < 0 else chains.copies(chain)[n])

    def equation_scales(self, jacobian: Linearisation) -> np.ndarray:
        """Those of the scenario that counts most. One outside a risk's tail has no Hessian to take them from."""
        member, n = self.place(0, int(np.argmax(self._weights)))
        last = self._chains.copies(self._chains.chain(n))[-1]
        return self._layout.repeated(self._chains.members.bcast(self._scales_of_copy(jacobian, last), member))

    def weights_of(self, term: ufl.Integral) -> tuple[float, ...]:
        form = ufl.Form([term])
        chains = self._chains
        counts = chains.on_each(lambda: counts_of(form, self.prior_in_the_block(form), self._objective, self._path))
        counts = chains.members.bcast(counts)
        weights = np.outer(np.take(self._weights, chains.own_chains), counts.steps).ravel()
        if chains.members.rank == 0:
            weights[self.last] += counts.once
        return tuple(weights.tolist())

    def _split(self, costs: Costs) -> tuple[list[float], float]:
        """The Jₖ of this member's scenarios, and what counts once."""
        chains = self._chains
        common = {k for k, cost in enumerate(self.model.problem.costs) if cost.once}
        own: list[list[float]] = [[] for _ in chains.own_chains]
        once = []
        for n, values in costs.items():
            for cost, factor in self.factors(n).items():
                if cost in common:
                    once.append(values[cost])
                else:
                    own[chains.chain(n)].append(factor / chains.weight(n) * values[cost])
        return list(map(math.fsum, own)), chains.members.bcast(math.fsum(once))

    def total(self, costs: Costs) -> float:
        own, once = self._split(costs)
        return weighted_sum(self._weights, of_all(self._scenario.study, own)) + once

    def join(self, solutions: Mapping[int, Solution], costs: Costs) -> Solution:
        objectives, _ = self._split(costs)
        own = [self._of_chain(chain, solutions, objective) for chain, objective in enumerate(objectives)]
        return joined(self._scenario.study, own, self._weights, self.total(costs))

    @abstractmethod
    def _of_chain(self, chain: int, solutions: Mapping[int, Solution], objective: float) -> Solution: ...

    @contextmanager
    def visiting(self, n: int) -> Iterator[None]:
        with self._scenario.visiting(self._chains.own_chains[self._chains.chain(n)]), self._within_scenario(n):
            yield

    @abstractmethod
    def _within_scenario(self, n: int) -> AbstractContextManager[None]:
        """``visiting``, once the keys have their values."""


class SteadyCopies(StudyCopies):
    def __init__(
        self,
        scenario: Scenario,
        weights: Sequence[float],
        system: SpaceTimeSystem,
        z: np.ndarray,
        record: Callable[[], Schedule],
    ) -> None:
        study = scenario.study
        assert not isinstance(study.stripped, Horizon)
        super().__init__(study.written, system, z, record)
        self._scenario = scenario
        self._weights = weights
        self._objective = Objective(study.stripped.J, {}, study.common)
        self._written = with_cofunctions(in_order(self.data()))

    def _afresh(self) -> AbstractContextManager[None]:
        return preserved(self._written, self.model.comm)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self._afresh():
            self._path.schedule.load(START, constants=True)
            yield

    @contextmanager
    def _within_scenario(self, n: int) -> Iterator[None]:
        with self._afresh():
            self.load(n)
            yield

    def _rates_of_chain(self, chain: int, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        with self._within_scenario(chain):
            return {chain: rates_of(self._step, self.model, {parameter: direction})}

    def find(self, time: float) -> int:
        raise ProblemError("These scenarios are steady. Leave the time out.")

    def unpack(self, n: int) -> Solution:
        self.block.gauge.project()
        return unpack(self.block, self.model, None)

    def _of_chain(self, chain: int, solutions: Mapping[int, Solution], objective: float) -> Solution:
        return replace(solutions[chain], objective=objective)


class CopiesInTime(StudyCopies, Steps):
    def __init__(
        self,
        scenario: Scenario,
        weights: Sequence[float],
        system: SpaceTimeSystem,
        z: np.ndarray,
        record: Callable[[], Schedule],
    ) -> None:
        study = scenario.study
        assert isinstance(study.problem, Horizon) and isinstance(study.stripped, Horizon)
        Steps.__init__(self, study.problem, system, z, record)
        self._scenario = scenario
        self._weights = weights
        self._objective = Objective.of(study.stripped)._replace(once=study.common)

    def _within_scenario(self, n: int) -> AbstractContextManager[None]:
        return Steps.visiting(self, n)

    def _rates_of_chain(self, chain: int, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        replay = self._replay.of_chain(chain)
        replay.check(parameter, direction)
        return rates_in_time(replay, self._path, parameter, direction)

    def _of_chain(self, chain: int, solutions: Mapping[int, Solution], objective: float) -> Solution:
        return Steps._of_chain(self, chain, solutions, objective)
