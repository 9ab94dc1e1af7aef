"""Derivatives by many scalar controls at once.

Where n of them meet in one nonlinear term, a form for each derivative would make n² forms, each as long as that term.
So one form has the derivative along a ``Direction`` d, and is assembled for each unit vector in turn. Or a test
function with n components, constant on each cell, takes the place of d. Its vector, summed over the cells, has all n.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, VectorFunctionSpace
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr


class Direction(Constant):
    """In the space of the ``Scalars``. It is no datum of the problem: whoever assembles its form sets it."""

    def point_along(self, axis: int) -> None:
        self.dat.data[:] = np.arange(self.ufl_shape[0]) == axis


class Scalars:
    """Some Real functions as one vector of this ``size``. ``places`` has the first component of each."""

    def __init__(self, functions: Iterable[Function]) -> None:
        self.places: dict[Function, int] = {}
        self.size = 0
        for function in functions:
            self.places[function] = self.size
            self.size += function.function_space().block_size
        self.dats = [function.dat for function in self.places]

    def direction(self) -> Direction:
        return Direction(np.zeros(self.size), name="direction")

    def derivative(self, form: ufl.Form, functions: Collection[Function], direction: Direction) -> ufl.Form:
        """By some of the functions, each along its own components of the direction."""
        changes = {}
        for function, place in self.places.items():
            if function in functions:
                pieces = [direction[place + k] for k in range(function.function_space().block_size)]
                changes[function] = forms.shaped(pieces, function.ufl_shape)
        return forms.derivative_by_several(form, changes)

    def tested(self, form: ufl.Form, direction: Direction) -> ufl.Form:
        """A 0-form on one mesh, with the test function in place of the direction."""
        test = TestFunction(VectorFunctionSpace(form.ufl_domain(), "DG", 0, dim=self.size))
        integrals = []
        for integral in form.integrals():
            mapping = {direction: test}
            if integral.integral_type().startswith("interior_facet"):  # either cell will do, as the cells are summed
                nodes = unique_pre_traversal(integral.integrand())
                sides = {node: ufl.replace(node, mapping) for node in nodes if isinstance(node, classes.Restricted)}
                mapping = sides | {direction: test("+")}
            integrals.append(integral.reconstruct(ufl.replace(integral.integrand(), mapping)))
        return ufl.Form(integrals)

    def axes(self, form: ufl.Form, vector: Expr) -> set[int]:
        """The components of a direction, or of the test function, that a form holds."""
        found = set()
        for integrand in forms.integrands(form):
            for node in unique_pre_traversal(integrand):
                if isinstance(node, classes.Restricted) or vector not in map(_unrestricted, node.ufl_operands):
                    continue
                if not isinstance(node, classes.Indexed) or node.ufl_free_indices:
                    return set(range(self.size))
                found.add(int(node.ufl_operands[1][0]))
        return found


def _unrestricted(node: Expr) -> Expr:
    return node.ufl_operands[0] if isinstance(node, classes.Restricted) else node


class Totals:
    """The sums over the cells of one form's vectors. All its scalars share them, until any of its data is written."""

    def __init__(self, data: Collection[Datum]) -> None:
        self._constants = [d.dat for d in data if isinstance(d, Constant) and not isinstance(d, Direction)]
        functions = sorted((d for d in data if isinstance(d, Function)), key=Function.count)
        self._dats = [function.dat for function in functions]
        self._state: Hashable = None
        self._kept: dict[int | None, np.ndarray] = {}

    def along(self, axis: int | None, scalars: Scalars, assemble: Callable[[], np.ndarray]) -> np.ndarray:
        """``axis`` is that of the form's direction, if it has one."""
        # The scalars are written at each point, and so also after a change that leaves no trace, as of the mesh.
        versions = [dat.dat_version for dat in (*scalars.dats, *self._dats)]
        state = (*versions, *(dat.data_ro.tobytes() for dat in self._constants))
        if state != self._state:
            self._state = state
            self._kept = {}
        if axis not in self._kept:
            own = assemble().reshape(-1, scalars.size).sum(axis=0)
            self._kept[axis] = scalars.dats[0].comm.allreduce(own)
        return self._kept[axis]
