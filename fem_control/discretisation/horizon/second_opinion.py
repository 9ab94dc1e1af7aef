"""The second opinion on the steps of a horizon, on its costs at single times, and on the constraints that hold once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from ufl.algorithms import expand_derivatives

from fem_control.discretisation.second_opinion import AGREEMENT, Plain, SecondOpinion, untested_terms
from fem_control.errors import ProblemError
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Linearisation
from fem_control.linalg.parallel import anywhere
from fem_control.problem import support
from fem_control.problem.chains import DEPTH

VISITS = 10  # steps: all have the same forms, and a visit to each would cost a twentieth of the solve
LAST = 3  # steps: enough for the past values of a scheme of second order


@dataclass
class StepEquations:
    """The derivative of the equations of step ``n``, which gives their sizes."""

    jacobian: SpaceTimeJacobian
    path: Path
    n: int

    def apply(self, x: np.ndarray) -> np.ndarray:
        parts = [part for part in self.jacobian.parts if part.kind.equation]
        product = self.jacobian.step_product(self.n, parts, x)
        self.path.load(self.n)  # a matrix that was not kept is assembled at the Jacobian's own point
        return product / self.path.layout.quadrature[self.n]


class Functional(NamedTuple):
    """A 0-form of the user's, for both assemblers. It counts in the steps that have the ``cost`` of this number."""

    name: str
    cost: int | None
    ours: Assembly
    theirs: Plain


class HorizonOpinion(SecondOpinion):
    model: StepModel
    system: Step

    @cached_property
    def _costs(self) -> list[Functional]:
        found = []
        for k, cost in enumerate(self.model.problem.costs):
            found.append(Functional("cost at this time", k, self.system.objectives[k], Plain(cost.form)))
        return found

    @cached_property
    def _once(self) -> list[Functional]:
        found = []
        for constraint, g in self.model.once_forms.items():
            name = f"form in {constraint.keyword}"
            cost = self.system.final if constraint.is_final else RUNNING
            found.append(Functional(name, cost, Assembly(g, self.model.affine), Plain(constraint.g)))
        return found

    def check_copies(
        self,
        system: SpaceTimeSystem,
        z: np.ndarray,
        gradient: np.ndarray,
        jacobian: SpaceTimeJacobian,
        objectives: Sequence[float],
    ) -> None:
        """At the result ``z``, where J has these ``objectives`` in this member's copies."""
        path = system.path(z)
        path.chains.on_each(lambda: self._check_values(path, jacobian, objectives))
        self._check_last_slope(system, z, gradient)

    def _check_values(self, path: Path, jacobian: SpaceTimeJacobian, objectives: Sequence[float]) -> None:
        """If an objective is not finite, no copy is left out."""
        copies = len(objectives)
        count = min(copies, VISITS) if np.isfinite(objectives).all() else copies
        for n in np.linspace(0, copies - 1, count).round().astype(int).tolist():
            path.schedule.load_fields(n)
            path.load(n)
            equations = cast(Linearisation, StepEquations(jacobian, path, n))  # only its product is needed
            try:
                self.check(objectives[n], equations, self.system.layout.gather())
                for functional in self._costs + self._once:
                    if functional.cost in path.factors(n):
                        self._check_value(functional)
            except ProblemError as error:
                raise ProblemError(f"In {path.schedule.name(n)}: {error}") from None

    def _check_last_slope(self, system: SpaceTimeSystem, z: np.ndarray, gradient: np.ndarray) -> None:
        """That by the unknowns of each member's last copies."""
        if not self._wants_slope(system):
            return
        layout = system.layout
        chains = layout.chains
        moving = range(max(layout.steps - LAST, 0), layout.steps)
        felt = set(moving)
        if chains.halo or chains.periodic:  # the first steps follow the last of a ring, or of another member
            felt |= {n for chain in {chains.chain(n) for n in moving} for n in chains.copies(chain)[:DEPTH]}
        untested = layout.repeated(self._untested_entries())

        def terms(z: np.ndarray) -> np.ndarray:
            path = system.path(z)
            own = [term for n in sorted(felt) for term in self._terms_of_step(path, n)]
            return np.hstack([*chains.members.allgather(own), untested_terms(system, z, untested)])

        moved = np.zeros(len(z))
        layout.blocks(moved)[moving.start :] = 1
        # A shared unknown is in the terms of every copy.
        layout.constants(moved)[:] = not anywhere(moving.start, chains.members)
        self._compare_slopes(terms, layout, z, gradient, moved)

    def _terms_of_step(self, path: Path, n: int) -> list[float]:
        """Firedrake's values of those of the Lagrangian."""
        path.schedule.load_fields(n)
        path.load(n)
        factors = path.factors(n)
        found = [factors[RUNNING] * term for term in self._terms()]
        with self.model.shown():
            found += [factors[each.cost] * float(each.theirs()) for each in self._costs if each.cost in factors]
        return found

    def _check_value(self, functional: Functional) -> None:
        ours = functional.ours()
        if not np.isfinite(ours):
            raise ProblemError(
                f"The {functional.name} is {ours}. Look for a log, sqrt, power or division that is undefined there."
            )
        if not self._available:
            return
        with self.model.shown():
            theirs = float(functional.theirs())
        if abs(theirs - ours) <= AGREEMENT * abs(ours):
            return
        magnitude = Assembly(support.magnitude(expand_derivatives(functional.ours.form)), self.model.affine)
        if not abs(theirs - ours) <= AGREEMENT * magnitude():
            raise ProblemError(
                f"The second opinion disagrees: at the result, the {functional.name} is {theirs:.12g} by Firedrake's "
                f"assemble, and {ours:.12g} by fem_control. Look for data that share memory with the state or a "
                'control. The option "second_opinion": False skips the check.'
            )
