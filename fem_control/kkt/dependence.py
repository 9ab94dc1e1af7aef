"""Whether anything depends on a degree of freedom of a control, for any values of the unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.terms import Gradient, variables
from fem_control.linalg.parallel import anywhere, largest
from fem_control.problem import nodes, support
from fem_control.problem.functions import read, write

ROUNDING = 1e-14  # relative to the terms of a sum: a smaller result may be a zero


class Dependence:
    """A derivative that is not small at a random point shows a dependence. Else the structure of the forms decides."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._generic: dict[Gradient, Gradient] = {}
        self._generic_forms: dict[Assembly, Assembly | None] = {}
        self._magnitudes: dict[Gradient, Assembly] = {}

    def generic(self, term: Gradient) -> Gradient:
        """A term that vanishes at a random point only if this one always does."""
        if term.assembly not in self._generic_forms:  # many scalars may share one
            unknowns = [variable.function for variable in variables(self.model)]
            form = support.generic(term.form, unknowns)
            self._generic_forms[term.assembly] = None if form is None else Assembly(form, self.model.affine)
        if term not in self._generic:
            assembly = self._generic_forms[term.assembly]
            self._generic[term] = term if assembly is None else Gradient(term.row, assembly)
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

        generic = [self.generic(term) for term in terms]
        if generic != list(terms):
            size = np.abs(sum(term() for term in generic))
        candidates &= np.isfinite(size) & ~self._is_large(size)
        if field.real:
            return candidates & (size == 0)

        # What is small and not zero comes from small data, from small cells, or from rounding errors.
        local = not field.space.mesh().extruded and not any(term.row.interpolant for term in terms)
        if local and anywhere(size[candidates].any(), comm):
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
            self._magnitudes[term] = self._magnitude_by_cell(field, term, TestFunction(cells.function_space()))
        write(cells, self._magnitudes[term]())
        by_cell = read(cells)[nodes.cell_nodes(cells.function_space())]
        by_node = np.zeros(V.node_set.total_size)
        np.add.at(by_node, nodes.cell_nodes(V), by_cell)
        return field.sum_halo(np.repeat(by_node, field.width))

    def _magnitude_by_cell(self, field: Field, term: Gradient, test: ufl.Argument) -> Assembly:
        """The term in a random direction, with nothing that cancels, times a piecewise constant ``test`` function."""
        direction = Function(field.space)
        random = np.random.default_rng(field.space.comm.rank)
        write(direction, random.uniform(1, 2, field.size))
        slope = ufl.replace(term.form, dict.fromkeys(term.form.arguments(), direction))
        integrals = []
        for integral in support.magnitude(slope).integrals():
            kinds = {integral.ufl_domain(): integral.integral_type()} | integral.extra_domain_integral_type_map()
            weight = test("+") + test("-") if kinds[field.space.mesh()] == "interior_facet" else test
            integrals.append(integral.reconstruct(integral.integrand() * weight))
        return Assembly(ufl.Form(integrals), self.model.affine)
