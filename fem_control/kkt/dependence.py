"""Whether anything depends on a degree of freedom of a control, for any values of the unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction
from pyop2 import op2

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.terms import Gradient, variables
from fem_control.linalg.parallel import anywhere, largest
from fem_control.problem import forms, nodes, support
from fem_control.problem.functions import read, write

ROUNDING = 1e-14  # relative to the terms of a sum: a smaller result may be a zero


class Dependence:
    """It asks the gradient at a random point. What is not plain there, the structure of the forms decides."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._generic: dict[Gradient, Gradient] = {}
        self._magnitudes: dict[Gradient, Assembly] = {}

    def generic(self, term: Gradient) -> Gradient:
        """A term that vanishes at a random point only if this one always does."""
        if term not in self._generic:
            form = support.generic(term.form, [variable.function for variable in variables(self.model)])
            self._generic[term] = term if form is None else Gradient(term.row, Assembly(form, self.model.affine))
        return self._generic[term]

    def idle(self, field: Field, terms: Sequence[Gradient], candidates: np.ndarray) -> np.ndarray:
        """Those of the candidates in which the sum of the field's terms vanishes."""
        comm = self.model.comm
        if not terms or not anywhere(candidates.any(), comm):
            return candidates
        size = np.abs(sum(term() for term in terms))
        candidates = candidates & ~self._is_large(size)
        if not anywhere(candidates.any(), comm):
            return candidates
        if (generic := [self.generic(term) for term in terms]) != list(terms):
            size = np.abs(sum(term() for term in generic))
        candidates &= np.isfinite(size) & ~self._is_large(size)
        if field.real:
            return candidates & (size == 0)
        local = not field.space.mesh().extruded and not any(term.row.interpolant for term in terms)
        if local and anywhere(size[candidates].any(), comm):  # small data, small cells, or rounding errors?
            candidates &= size <= ROUNDING * sum(self._magnitude(field, term) for term in generic)
        return candidates

    def _is_large(self, size: np.ndarray) -> np.ndarray:
        finite = np.isfinite(size)
        return finite & (size > ROUNDING * largest(size[finite], self.model.comm))

    def _magnitude(self, field: Field, term: Gradient) -> np.ndarray:
        """For each degree of freedom, the size of what is summed in the cells around it."""
        V = field.space
        cells = Function(FunctionSpace(V.mesh(), "DG", 0))
        if term not in self._magnitudes:
            sample, w = Function(V), TestFunction(cells.function_space())
            write(sample, np.random.default_rng(V.comm.rank).uniform(1, 2, field.size))
            form = support.magnitude(ufl.replace(term.form, dict.fromkeys(term.form.arguments(), sample)))
            sides = {"interior_facet": w("+") + w("-")}
            form = forms.add(
                ufl.Form([i.reconstruct(i.integrand() * sides.get(i.integral_type(), w))]) for i in form.integrals()
            )
            self._magnitudes[term] = Assembly(form, self.model.affine)
        write(cells, self._magnitudes[term]())
        sums = op2.Dat(V.node_set, dtype=float)
        np.add.at(sums.data_wo_with_halos, nodes.cell_nodes(V), read(cells)[nodes.cell_nodes(cells.function_space())])
        sums.local_to_global_begin(op2.INC)
        sums.local_to_global_end(op2.INC)
        return np.repeat(sums.data_ro, field.width)
