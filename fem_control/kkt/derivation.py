"""From a form to its ``terms``. Many scalars that meet in one term share their forms, as ``scalars`` explains."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property

import ufl
from firedrake import Function
from firedrake.petsc import PETSc

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.scalars import Scalars
from fem_control.kkt.terms import Block, Gradient, Variable
from fem_control.problem import forms, subdomains
from fem_control.problem.aliases import Expr, Mesh
from fem_control.problem.sums import Terms

MANY = 5  # scalars in one term. Fewer have few enough forms of their own, which show each derivative that vanishes.


def gradients(functional: ufl.Form, rows: list[Variable], affine: bool, exact: bool = True) -> list[Gradient]:
    """The derivatives of a 0-form by some variables, without those that vanish."""
    parts = [_Part(part, rows, affine) for part in subdomains.apart(functional)]
    return [Gradient(row, assembly, exact) for row in rows for part in parts for assembly in part.slopes(row)]


class _Part:
    """A 0-form. The scalars that are ``meeting`` in it have ``shared`` derivatives of its ``joint`` integrals."""

    def __init__(self, form: ufl.Form, rows: list[Variable], affine: bool) -> None:
        self.affine = affine
        self.sums = Terms(form, [row.function for row in rows if row.field.real])
        self.joint: list[ufl.Integral] = []
        self.shared: list[tuple[Assembly, set[int]]] = []  # one for each mesh, with the axes that it holds

        # Where a measure intersects other meshes, a restriction need not be one of the test function's.
        integrals = [integral for integral in form.integrals() if not integral.extra_domain_integral_type_map()]
        controls = {row.function: row.scalars for row in rows if row.scalars}
        meetings = [self.sums.meeting(integral, controls, MANY) for integral in integrals]
        self.meeting: set[Function] = set().union(*meetings)
        if not self.meeting:
            return

        scalars = next(iter(controls.values()))
        direction = scalars.direction()
        fields = {row.function for row in rows if not row.field.real}
        slopes: dict[Mesh, list[ufl.Form]] = {}
        for integral, meeting in zip(integrals, meetings, strict=True):
            slope = scalars.derivative(ufl.Form([integral]), self.meeting, direction)
            # A field's block costs n assemblies of a shared form, and only one of each scalar's own terms.
            if not slope.empty() and (meeting or fields.isdisjoint(forms.data_of(slope))):
                self.joint.append(integral)
                slopes.setdefault(integral.ufl_domain(), []).append(slope)
        for slope in map(forms.add, slopes.values()):
            self.shared.append((Assembly(scalars.tested(slope, direction), affine), scalars.axes(slope, direction)))

    def slopes(self, row: Variable) -> Iterator[Assembly]:
        form = self.sums.form
        meets = row.function in self.meeting
        if meets and row.component == 0:
            yield from (assembly for assembly, axes in self.shared if not axes.isdisjoint(row.axes))
        if row.field.real:
            form = self.sums.holding((row.function, row.component), without=self.joint if meets else ())
        slope = forms.derivative(form, row.function, row.direction(0))
        if not slope.empty():
            yield Assembly(slope, self.affine)


def blocks(terms: list[Gradient], columns: list[Variable], affine: bool) -> list[Block]:
    """The Jacobian of the terms. Of a symmetric pair of blocks only the lower one is derived."""
    order = {column: j for j, column in enumerate(columns)}
    places: dict[Function, list[int]] = {}
    for j, column in enumerate(columns):
        places.setdefault(column.function, []).append(j)

    found = []
    storage: dict[Hashable, PETSc.Mat] = {}
    shared: dict[ufl.Form, _Slopes] = {}
    for term in terms:
        row = term.row
        if not term.is_shared:
            slopes = _Slopes(term, columns, affine)
        elif term.form in shared:
            slopes = shared[term.form]
        else:
            slopes = shared[term.form] = _Slopes(term, columns, affine)
        symmetric = term.exact and row in order
        for j in sorted(j for function in term.assembly.data for j in places.get(function, ())):
            column = columns[j]
            diagonal = column.function is row.function if term.is_shared else column == row
            if symmetric and j > order[row] and not diagonal:
                continue
            assembly = slopes.by(row, column)
            if assembly is not None:
                found.append(Block(row, column, assembly, symmetric and not diagonal, storage))
    return found


class _Slopes:
    """The derivatives of a gradient's form. Each is derived once, for all the rows that share the form."""

    def __init__(self, term: Gradient, columns: list[Variable], affine: bool) -> None:
        self.term = term
        self.columns = columns
        self.affine = affine
        self._derived: dict[Variable | None, tuple[Assembly | None, set[int]]] = {}  # ``None`` for all that meet
        self._axes: set[int] = set()  # of those that meet, the ones that their derivative holds

    @cached_property
    def _sums(self) -> Terms:
        return Terms(self.term.form, [column.function for column in self.columns if column.field.real])

    @cached_property
    def _meeting(self) -> set[Function]:
        controls = {column.function for column in self.columns if column.scalars}
        if self.term.is_shared:
            return controls
        found = set().union(*(self._sums.meeting(each, controls, MANY) for each in self.term.form.integrals()))
        return found - {self.term.row.function}  # one component's row is mirrored component by component

    def by(self, row: Variable, column: Variable) -> Assembly | None:
        """``None`` if the block vanishes, or if it is a part of that of the column's first component."""
        if column.scalars is None or column.function not in self._meeting:
            if column not in self._derived:
                self._derived[column] = self._by_one(column)
            assembly, rows = self._derived[column]
        else:
            if None not in self._derived:
                self._derived[None] = self._by_many(column.scalars)
            assembly, rows = self._derived[None]
            if column.component or self._axes.isdisjoint(column.axes):
                return None
        return None if self.term.is_shared and rows.isdisjoint(row.axes) else assembly

    def _by_many(self, scalars: Scalars) -> tuple[Assembly | None, set[int]]:
        direction = scalars.direction()
        slope = scalars.derivative(self.term.form, self._meeting, direction)
        self._axes = scalars.axes(slope, direction)
        return self._with_rows(slope, *self.term.form.arguments())

    def _by_one(self, column: Variable) -> tuple[Assembly | None, set[int]]:
        form = self.term.form
        rows = form.arguments()
        if column.field.real:
            form = self._sums.holding((column.function, column.component))
        elif self.term.is_shared:  # a vector for each row takes less room than a row for each cell
            assert self.term.row.scalars is not None
            direction = self.term.row.scalars.direction()
            form = ufl.replace(form, dict.fromkeys(rows, direction))
            return self._with_rows(forms.derivative(form, column.function, column.direction(0)), direction)
        return self._with_rows(forms.derivative(form, column.function, column.direction(len(rows))), *rows)

    def _with_rows(self, slope: ufl.Form, rows: Expr | None = None) -> tuple[Assembly | None, set[int]]:
        """With the axes of the scalars whose rows a shared form has. ``rows`` is the vector that picks them."""
        if slope.empty():
            return None, set()
        scalars = self.term.row.scalars
        return Assembly(slope, self.affine), scalars.axes(slope, rows) if scalars and self.term.is_shared else set()
