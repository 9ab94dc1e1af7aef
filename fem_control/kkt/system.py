"""The optimality system ∇L = 0 of a steady problem, or its state equation alone, as vectors and matrices."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.linearisation import Assembled
from fem_control.kkt.matrix import MergedMatrix
from fem_control.kkt.nullspace import Gauge
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.protocols import Below, Point, Traits
from fem_control.linalg.parallel import anywhere, product


class Jacobian(Assembled):
    """A linearisation with what it takes to move it: ``epoch`` says how old the data in its constant blocks are."""

    def __init__(self, system: SteadySystem) -> None:
        lagrangian = system.lagrangian
        self.merged = MergedMatrix(system.layout, [*lagrangian.blocks, *system.gauge.borders], lagrangian.varying)
        self.epoch, self._lagrangian = system.epoch, lagrangian
        super().__init__(system.layout, system.traits, self.merged.entries)

    def regularisation(self, entries: np.ndarray) -> PETSc.Mat:
        layout = self.merged.numbering
        matrix = MergedMatrix(layout, self._lagrangian.regularisation(), ()).entries.mat
        return matrix.createSubMatrix(layout.rows(entries), layout.columns(entries))


class SteadySystem:
    """The protocol ``System``. ``refresh`` takes up the data, and ``arrange`` numbers the unknowns.

    The model's fields are this object's workspace: each call writes its own point into them.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian, self.model, self.comm = lagrangian, lagrangian.model, lagrangian.model.comm
        self.gauge = Gauge(lagrangian)
        self.epoch = 0
        self._changed_at: dict[Any, int] = {}  # the last epoch in which a block's data changed
        self._layout: Numbering | None = None
        self._untouched: dict[Field, np.ndarray] = {}

    @property
    def layout(self) -> Numbering:
        assert self._layout is not None, "the unknowns are not arranged"
        return self._layout

    @cached_property
    def traits(self) -> Traits:
        model, lagrangian = self.model, self.lagrangian
        return Traits(
            dimension=model.mesh.topological_dimension,
            optimising=lagrangian.optimising,
            exact=lagrangian.optimising and all(term.exact for term in lagrangian.gradients),
            linear=not lagrangian.varying,
            bounded=lagrangian.optimising and any(field.bounds is not None for field in model.fields),
            dense_rows=any(field.real for field in model.fields),
            one_element=model.has_one_state_element(),
        )

    def refresh(self) -> None:
        """Take up the model's present data and initial guess."""
        changed, self.epoch = self.model.refresh(), self.epoch + 1
        for block in self.lagrangian.blocks:
            if changed & (block.data | {block.row.function, block.column.function, self.model.mesh.coordinates}):
                self._changed_at[block] = self.epoch
        if changed or not self._untouched:
            old, new = self._untouched, self.lagrangian.untouched()
            if old and anywhere(any((new[field] != old[field]).any() for field in new), self.comm):
                self._layout = None
            self._untouched = new

    def arrange(self, paired: bool) -> np.ndarray:
        """Number the unknowns, unless that is done. Return the initial guess, made consistent with the conditions."""
        if self._layout is None or self._layout.paired != paired:
            self._layout = self.gauge.number(
                {field: field.fixed | self._untouched.get(field, False) for field in self.model.fields}, paired
            )
        self.layout.tie()
        if self.lagrangian.optimising:
            self.model.check_fixed_values()
        return self.layout.gather()

    def load(self, z: np.ndarray) -> None:
        self.layout.scatter(z)
        self.model.update_images()

    def values(self, z: np.ndarray) -> dict[Field, np.ndarray]:
        """Each field's degrees of freedom at a point, the fixed ones too."""
        self.load(z)
        return {field: field.values.copy() for field in self.model.fields}

    def objective(self, z: np.ndarray) -> float:
        self.load(z)
        return self.lagrangian.objective()

    def evaluate(self, z: np.ndarray) -> Point:
        objective, g = self.objective(z), self.lagrangian.gradient(self.layout)
        for border in self.gauge.borders:
            state, multiplier = border.row.field, border.column.field
            self.layout.add(g, state, product(border.matrix, multiplier.values))
            self.layout.add(g, multiplier, product(border.matrix, state.values, transpose=True))
        return Point(z, g, objective)

    def linearise(self, z: np.ndarray, reuse: Jacobian | None = None, below: Below | None = None) -> Jacobian:
        self.load(z)
        if reuse is None or reuse.layout is not self.layout:
            reuse = Jacobian(self)
        else:
            reuse.merged.update({block for block, epoch in self._changed_at.items() if epoch > reuse.epoch})
        reuse.epoch, reuse.below = self.epoch, below
        return reuse

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)
        for field in self.model.fields:
            if field.bounds is not None:
                index = self.layout.index[field]
                np.maximum.at(lower, index[index >= 0], field.bounds[0][index >= 0])
                np.minimum.at(upper, index[index >= 0], field.bounds[1][index >= 0])
        if anywhere((lower > upper).any(), self.comm):
            raise ProblemError(
                "Two controls meet on the boundary, where their bounds leave no value. Widen the bounds."
            )
        return lower, upper
