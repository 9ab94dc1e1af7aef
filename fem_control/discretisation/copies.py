"""A solution, seen as copies of one block. This is all that ``analysis`` knows of the kind of a problem.

The Lagrangian is L = Σₙ Σₖ fₙₖ Lₖ(copy n), over the copies n and the costs k. The cost ``running`` is J with the
equations, and the others are those at single times. A steady problem has one copy and one cost. A horizon has a copy
for each step, and one for its start, in which no cost counts. A study has those of each scenario.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.discretisation.unpacking import unpack
from fem_control.errors import ProblemError
from fem_control.kkt import values
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.kkt.protocols import Linearisation, System
from fem_control.kkt.rates import Rates, rates_of
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.terms import Gradient
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import anywhere, total
from fem_control.linalg.scaling import balance
from fem_control.problem.aliases import Datum
from fem_control.problem.data import data_in
from fem_control.results.solution import Solution

Matrices = Callable[[int], Iterable[tuple[float, PETSc.Mat]]]  # for a copy: the terms of its matrix, with their factors
Costs = dict[int, dict[int, float]]  # for some copies, the value of each cost that counts there


class Place(NamedTuple):
    """A copy that one ``member`` of an ensemble has. On the others, ``n`` is the number of one that is like it."""

    member: int
    n: int


class Copies(ABC):
    """The point ``z`` of a ``system``, whose copies of the ``block`` have the ``numbers``.

    :ivar state: the user's, whose fields are the model's first states.
    :ivar controls: the user's.
    :ivar gradients: the terms of the block's ∇L, each with the number of its cost.
    :ivar objectives: each cost, without the equations.
    :ivar members: the ranks that hold the same part of the mesh, one for each member of an ensemble.
    """

    system: System
    block: SteadySystem
    model: UserModel
    z: np.ndarray
    numbers: range
    running: int
    state: Function
    controls: tuple[Function, ...]
    gradients: list[tuple[Gradient, int]]
    objectives: dict[int, Assembly]
    members: MPI.Comm = MPI.COMM_SELF

    @property
    def last(self) -> int:
        """The number of the copy whose functions a result has."""
        return self.numbers[-1]

    # The data. Call these outside any of the contexts below.

    def data(self) -> set[Datum]:
        """The ``Function``s and ``Constant``s in all that the user wrote."""
        return data_in(self.model.problem).union(self.model.data)

    @abstractmethod
    def is_outdated(self) -> bool:
        """Whether a datum of the forms, the conditions or the bounds has changed since the solve."""

    @abstractmethod
    def objective(self) -> float:
        """J at this point, with the present values of the data."""

    @abstractmethod
    def rates(self, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        """How all that is known in each copy changes with a parameter."""

    # One copy at a time.

    @abstractmethod
    def working(self) -> AbstractContextManager[None]:
        """Only in here may copies be loaded and Jacobians used. It leaves the user's data as it finds them."""

    @abstractmethod
    def visiting(self, n: int) -> AbstractContextManager[None]:
        """A copy is loaded, for the sake of a form that may hold data which the problem does not."""

    @abstractmethod
    def find(self, time: float) -> int:
        """The number of the copy that a user means by a time."""

    def place(self, n: int, scenario: int | None) -> Place:
        """The copy of a ``scenario`` that stands where ``n`` does in the first."""
        if scenario is not None:
            raise ProblemError("This problem has no scenarios.")
        return Place(0, n)

    @abstractmethod
    def factors(self, n: int) -> dict[int, float]:
        """Those of the costs that count in a copy."""

    def total(self, costs: Costs) -> float:
        """The objective, from the values of the costs in all the copies."""
        return math.fsum(factor * costs[n][cost] for n in costs for cost, factor in self.factors(n).items())

    @abstractmethod
    def load(self, n: int) -> None:
        """Give the model a copy's data, bounds and fields."""

    def values(self, n: int) -> Values:
        self.load(n)
        return values.present(self.model)

    # Between a copy and the vector of all the unknowns. That must have its halo.

    def with_halo(self, z: np.ndarray) -> np.ndarray:
        """Followed by the other members' unknowns that this one's copies hold."""
        return z

    def sum_halo(self, z: np.ndarray) -> np.ndarray:
        """The transpose of ``with_halo``."""
        return z

    def zeros(self) -> np.ndarray:
        return np.zeros(len(self.z))

    @abstractmethod
    def entries(self, field: Field, n: int) -> np.ndarray:
        """The unknown that each degree of freedom of a copy's own field is, or -1."""

    @abstractmethod
    def changes(self, dz: np.ndarray, n: int, fields: Iterable[Field]) -> Values:
        """Gₙ dz: how some fields of a copy change with the unknowns, to first order."""

    @abstractmethod
    def add(self, derivatives: Values, n: int, gradient: np.ndarray) -> None:
        """Add Gₙᵀ times the derivatives by some fields of a copy to a ``gradient``."""

    @abstractmethod
    def assemble(self, matrices: Matrices, entries: np.ndarray) -> PETSc.Mat:
        """The block of some entries in Σₙ Gₙᵀ Kₙ Gₙ."""

    @abstractmethod
    def equation_scales(self, jacobian: Linearisation) -> np.ndarray:
        """Factors that take the units out of a residual."""

    # The user's forms and functions.

    @abstractmethod
    def in_the_block(self, form: ufl.Form) -> ufl.Form:
        """A form of the user's, as the block's problem would have it."""

    def prior_in_the_block(self, form: ufl.Form) -> ufl.Form:
        """The same for some terms of the objective."""
        return self.in_the_block(form)

    @abstractmethod
    def weights_of(self, term: ufl.Integral) -> tuple[float, ...]:
        """The factor with which a term in the controls counts in the objective, in each copy but a start."""

    @abstractmethod
    def unpack(self, n: int) -> Solution:
        """The fields' values, which are derivatives of a copy's, as new functions."""

    @abstractmethod
    def join(self, solutions: Mapping[int, Solution], costs: Costs) -> Solution:
        """One from that of each copy."""


class OneCopy(Copies):
    """The solution of a steady problem."""

    numbers = range(1)
    running = 0

    def __init__(self, system: SteadySystem, model: UserModel, solution: Values) -> None:
        self.system = self.block = system
        self.model = model
        self.state = model.problem.state
        self.controls = model.problem.controls
        self.gradients = [(term, self.running) for term in system.lagrangian.gradients]
        self.objectives = {self.running: system.lagrangian.objective}
        self.z = system.layout.gather(solution)
        self._layout = system.layout  # a later solve may give the system another
        self._solution = solution

    def is_outdated(self) -> bool:
        model = self.model
        with self.visiting(0):
            model.conditions.apply()
            self._layout.tie()
            same = [np.array_equal(field.values, solved) for field, solved in self._solution.items()]
        same.append(not model.has_new_data())
        for side in (0, 1):
            for field, bound in values.bounds(model, side).items():
                same.append(field.bounds is not None and np.array_equal(field.bounds[side], bound))
        for field, weight in values.sparsity(model).items():
            same.append(field.sparsity is not None and np.array_equal(field.sparsity, weight))
        return anywhere(not all(same), model.comm)

    def objective(self) -> float:
        model = self.model
        weights = values.sparsity(model)
        costs = [gamma @ (model.masses.lumped(u) * abs(self._solution[u])) for u, gamma in weights.items()]
        with self.visiting(0):
            return self.objectives[self.running]() + total(costs, model.comm)

    def rates(self, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        return {0: rates_of(self.block, self.model, {parameter: direction})}

    def working(self) -> AbstractContextManager[None]:
        return self.visiting(0)

    @contextmanager
    def visiting(self, n: int) -> Iterator[None]:
        with values.holding(self.model, self._solution):
            yield

    def find(self, time: float) -> int:
        raise ProblemError("This problem is steady. Leave the time out.")

    def factors(self, n: int) -> dict[int, float]:
        return {self.running: 1.0}

    def load(self, n: int) -> None:
        values.load(self.model, self._solution)

    def entries(self, field: Field, n: int) -> np.ndarray:
        return self._layout.index[field]

    def changes(self, dz: np.ndarray, n: int, fields: Iterable[Field]) -> Values:
        padded = np.append(dz, 0.0)  # the last is for the degrees of freedom that are fixed
        index = self._layout.index
        # In a simulation the multipliers have no entries of their own, and only name the equations.
        return {
            field: padded[index[field]] if field in self._layout.fields else np.zeros(field.size) for field in fields
        }

    def add(self, derivatives: Values, n: int, gradient: np.ndarray) -> None:
        for field, derivative in derivatives.items():
            self._layout.add(gradient, field, derivative)

    def assemble(self, matrices: Matrices, entries: np.ndarray) -> PETSc.Mat:
        ((factor, matrix),) = matrices(0)
        block = matrix.createSubMatrix(self._layout.rows(entries), self._layout.columns(entries))
        block.scale(factor)
        return block

    def equation_scales(self, jacobian: Linearisation) -> np.ndarray:
        return balance(jacobian.matrix).rows[self._layout.row]

    def in_the_block(self, form: ufl.Form) -> ufl.Form:
        return form

    def weights_of(self, term: ufl.Integral) -> tuple[float, ...]:
        return (1.0,)

    def unpack(self, n: int) -> Solution:
        self.block.gauge.project()
        return unpack(self.block, self.model, None)

    def join(self, solutions: Mapping[int, Solution], costs: Costs) -> Solution:
        return solutions[0]
