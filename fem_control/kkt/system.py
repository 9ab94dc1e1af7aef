"""The optimality system ∇L = 0, or the state equation alone, as vectors and matrices."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import otd, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.matrix import MergedMatrix
from fem_control.kkt.model import Model
from fem_control.kkt.nullspace import Gauge
from fem_control.kkt.numbering import Numbering
from fem_control.levels.coarsening import CoarseModel
from fem_control.linalg.parallel import anywhere, largest, product
from fem_control.problem import forms, nodes

HUGE = 1e30  # a multiplier of this size drowns the objective


class System:
    """
    :arg approach: ``"dto"``, ``"otd"``, or ``None`` for the state equation alone.

    The system is evaluated at the values in the model's fields, which ``load`` sets from a vector of unknowns.
    """

    def __init__(self, model: Model, approach: str | None) -> None:
        self.model, self.comm, self.approach = model, model.comm, approach
        self.optimising = approach is not None
        self.affine = forms.has_affine_cells(model.mesh)
        self.objective = Assembly(model.objective, self.affine)
        self.numbering: Numbering = None  # type: ignore[assignment]
        self.merged: MergedMatrix | None = None
        self.gauge = Gauge(self)
        self.reduced: Any = None
        self.coarser: System | None = None
        self._finer: System | None = None
        self.active: np.ndarray | None = None
        self.shift: np.ndarray | None = None
        self._unrestricted: PETSc.Mat = None
        self._untouched: dict[Field, np.ndarray] = {}
        self._stale: set[Any] = set()
        self.blocks: list[Any] = []
        self.gradients: list[terms.Gradient] = []

    def _derive(self) -> None:
        model, variables = self.model, terms.variables(self.model)
        rows, columns = (
            [v for v in variables if self.optimising or v.field.role == role] for role in (Role.ADJOINT, Role.STATE)
        )
        finer, self._finer = self._finer, None
        if finer is not None and self.approach != "otd":  # which makes functions of its own on the mesh
            assert isinstance(model, CoarseModel)
            self.gradients, self.blocks = terms.moved(finer.gradients, finer.blocks, model, self.affine)
        else:
            self.gradients = self._gradients(rows)
            self.blocks = terms.blocks(self.gradients, columns, self.affine)
        unknown = {variable.function for variable in columns}
        self.varying = [block for block in self.blocks if block.data & unknown]

    def _gradients(self, rows: list[terms.Variable]) -> list[terms.Gradient]:
        model = self.model
        if not self.optimising:
            return terms.gradients(model.equations, rows, self.affine, exact=False)
        if self.approach == "otd":
            return otd.gradients(model, rows, self.affine)
        return terms.gradients(expand_derivatives(forms.add([model.objective, model.equations])), rows, self.affine)

    def coarsen(self, mesh: Any) -> System:
        """The same system on a coarser mesh, which is to be refreshed after this one."""
        self.coarser = System(CoarseModel(self.model, mesh), self.approach)
        self.coarser._finer = self
        return self.coarser

    @property
    def linear(self) -> bool:
        """Whether the Jacobian is the same everywhere: a linear-quadratic problem, or a linear simulation."""
        return not self.varying

    @property
    def exact(self) -> bool:
        """Whether the system is the gradient of a Lagrangian, and so symmetric."""
        return self.optimising and all(term.exact for term in self.gradients)

    @property
    def bounded(self) -> bool:
        return self.optimising and any(field.bounds is not None for field in self.model.fields)

    def refresh(self) -> None:
        """Take up the model's present data and initial guess."""
        changed = self.model.refresh()
        if not self.gradients:
            self._derive()
        if self.model.mesh.coordinates in changed:
            self.__dict__.pop("weights", None)
        self._stale |= {
            block
            for block in self.blocks
            if self.model.mesh.coordinates in changed
            or changed & (block.data | {block.row.function, block.column.function})
        }
        if changed or not self._untouched:
            untouched = self._find_untouched()
            if self._untouched and anywhere(
                any((untouched[f] != self._untouched[f]).any() for f in untouched), self.comm
            ):
                self.numbering = None  # type: ignore[assignment]
            self._untouched = untouched

    def arrange(self, paired: bool) -> None:
        """Number the unknowns, unless that is done, and make the fields consistent with the conditions."""
        if self.numbering is None or self.numbering.paired != paired:
            self.merged = None
            self.__dict__.pop("weights", None)
            fixed = {field: field.fixed | self._untouched.get(field, False) for field in self.model.fields}
            self.numbering = (
                self.gauge.number(fixed, paired) if self.model.nullspace else self.number(fixed, [], paired)
            )
        self.numbering.tie()
        self.load(self.numbering.gather())

    def number(self, fixed: dict[Field, np.ndarray], roles: list[Any], paired: bool) -> Numbering:
        return Numbering(
            self.model, [field for field in fixed if self.optimising or field.primal], fixed, roles, paired
        )

    @contextmanager
    def probing(self) -> Iterator[np.random.Generator]:
        """Put the primal fields at a point with no special properties, and the multipliers at zero, for a while."""
        saved = {field: field.values.copy() for field in self.model.fields}
        random = np.random.default_rng(self.comm.rank)
        try:
            for field in self.model.fields:
                field.set(random.uniform(0.25, 0.75, field.size) if field.primal else 0.0)
            self._update_images()
            yield random
        finally:
            for field, values in saved.items():
                field.set(values)

    def _find_untouched(self) -> dict[Field, np.ndarray]:
        """The degrees of freedom of the controls on which nothing depends. A simulation touches none."""
        untouched = {field: np.ones(field.size, dtype=bool) for field in self.model.having(Role.CONTROL)}
        if not self.optimising:
            return untouched
        for link in self.model.links:
            untouched[link.control][link.control_component :: link.control.width] &= ~link.nodes
        with self.probing() as random:
            for _ in ("the objective", "the equations"):
                for term in self.gradients:
                    if term.row.field in untouched and anywhere(untouched[term.row.field].any(), self.comm):
                        size = np.nan_to_num(np.abs(term()), nan=np.inf, posinf=np.inf)
                        untouched[term.row.field] &= size <= 1e-14 * largest(size[size < np.inf], self.comm)
                for field in self.model.having(Role.ADJOINT, Role.CONSTRAINT):
                    field.set(HUGE * random.uniform(0.5, 1, field.size) * ~field.fixed)
                self._update_images()
        return untouched

    def _update_images(self) -> None:
        for image in self.model.images:
            image.update()

    def load(self, z: np.ndarray) -> None:
        self.numbering.scatter(z)
        self._update_images()

    def gradient(self) -> np.ndarray:
        """∇L in the order of the unknowns. Its entries at the multipliers are the residuals C of the equations."""
        self._update_images()
        g = np.zeros(self.numbering.size)
        for term in self.gradients:
            self.numbering.add(g, term.row.field, term())
        for border in self.gauge.borders:
            state, multiplier = border.row.field, border.column.field
            self.numbering.add(g, state, product(border.matrix, multiplier.values))
            self.numbering.add(g, multiplier, product(border.matrix, state.values, transpose=True))
        return g

    def linearise(self) -> PETSc.Mat:
        """The Jacobian at the fields' values."""
        if self.merged is None:
            self.merged = MergedMatrix(self.numbering, [*self.blocks, *self.gauge.borders], self.varying)
            self.merged.mat.setAttr("system", weakref.proxy(self))
            self.merged.mat.setOption(PETSc.Mat.Option.SYMMETRIC, self.exact and not self.numbering.paired)
            self.merged.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._unrestricted = None
        else:
            self.restrict(None)
            self.merged.update(self._stale)
        self._stale, self.active = set(), None
        return self.merged.mat

    def restrict(self, active: np.ndarray | None, shift: np.ndarray | None = None) -> None:
        """Give the ``active`` controls, which sit at their bounds, the rows and columns of the identity.

        ``shift`` is added to the diagonal.
        """
        if self.active is not None:
            self._unrestricted.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        elif active is not None:
            self._unrestricted = self.matrix.copy(self._unrestricted, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if active is not None:
            self.matrix.zeroRowsColumns((self.numbering.start + np.flatnonzero(active)).astype(PETSc.IntType), 1.0)
        if shift is not None:
            diagonal = self.matrix.getDiagonal()
            diagonal.array[:] += shift
            self.matrix.setDiagonal(diagonal)
        self.active, self.shift = active, shift

    def apply(self, z: np.ndarray) -> np.ndarray:
        """The last Jacobian, without restriction, times ``z``, in the order of the unknowns."""
        return product(self.matrix if self.active is None else self._unrestricted, z)[self.numbering.row]

    def submatrix(self, rows: np.ndarray, columns: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """A block of the Hessian of the Lagrangian, by two lists of entries."""
        return self.matrix.createSubMatrix(self.numbering.rows(rows), self.numbering.columns(columns), reuse)

    @property
    def matrix(self) -> PETSc.Mat:
        """The last Jacobian."""
        return self.linearise() if self.merged is None else self.merged.mat

    @cached_property
    def weights(self) -> np.ndarray:
        """The diagonal of the mass matrix: Σ wᵢ zᵢ² is an L² norm of a function, and Σ gᵢ²/wᵢ one of a residual."""
        masses: dict[Any, np.ndarray] = {}
        for field in self.numbering.fields:
            element = nodes.scalar_element(field.space)
            if not field.real and element not in masses:
                V = type(field.space).make_function_space(self.model.mesh, element)
                mass = forms.pin_quadrature(ufl.inner(TrialFunction(V), TestFunction(V)) * ufl.dx)
                masses[element] = Assembly(mass, self.affine, diagonal=True)()
        return self.numbering.gather(
            {
                field: np.ones(field.size)
                if field.real
                else np.repeat(masses[nodes.scalar_element(field.space)], field.width)
                for field in self.numbering.fields
            }
        )

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each unknown."""
        lower, upper = np.full(self.numbering.size, -np.inf), np.full(self.numbering.size, np.inf)
        for field in self.model.fields:
            if field.bounds is not None:
                index = self.numbering.index[field]
                np.maximum.at(lower, index[index >= 0], field.bounds[0][index >= 0])
                np.minimum.at(upper, index[index >= 0], field.bounds[1][index >= 0])
        if anywhere((lower > upper).any(), self.comm):
            raise ProblemError(
                "Two controls meet on the boundary, where their bounds leave no value. Widen the bounds."
            )
        return lower, upper


def system_of(pc: PETSc.PC) -> System:
    """The system whose Jacobian a preconditioner is given."""
    system = pc.getOperators()[1].getAttr("system")
    if system is None:
        raise ProblemError(
            f"The preconditioner with prefix '{pc.getOptionsPrefix() or ''}' needs the whole matrix of "
            "a fem_control solver, or of one of its levels. Use one of PETSc's own on other matrices."
        )
    return system
