"""The terms of a form that hold one scalar, found without a pass over all the others."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import ufl
from firedrake import Function
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from fem_control.problem.aliases import Expr
from fem_control.problem.forms import NOT_POLYNOMIAL

LINEAR_IN_THE_FIRST = (classes.Division, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted)
NONLINEAR = (*NOT_POLYNOMIAL, classes.Power, classes.Determinant, classes.Inverse, classes.Cofactor)

Scalar = tuple[Function, int]  # a component of a Real function


class Terms:
    """A sum of n terms, each with its own scalar control, would cost n² to differentiate by them all."""

    def __init__(self, form: ufl.Form, functions: Collection[Function]) -> None:
        self.form = form
        self._holds: dict[Expr, frozenset[Scalar]] = {}  # which components of the functions each node holds
        self._summands: dict[Expr, dict[Scalar, list[Expr]]] = {}
        self._wanted = set(functions)
        if not self._wanted:
            return
        for integral in form.integrals():
            for node in unique_post_traversal(integral.integrand()):
                self._holds[node] = self._held(node)

    def _held(self, node: Expr) -> frozenset[Scalar]:
        if self._is_wanted(node):
            return frozenset((node, k) for k in range(node.function_space().block_size))
        if self._is_component(node):
            function, indices = node.ufl_operands
            return frozenset([(function, int(np.ravel_multi_index(tuple(map(int, indices)), function.ufl_shape)))])
        return frozenset().union(*(self._holds[operand] for operand in node.ufl_operands))

    def _is_wanted(self, node: Expr) -> bool:
        return isinstance(node, classes.Coefficient) and node in self._wanted

    def _is_component(self, node: Expr) -> bool:
        return isinstance(node, classes.Indexed) and not node.ufl_free_indices and self._is_wanted(node.ufl_operands[0])

    def meeting(self, integral: ufl.Integral, among: Collection[Function], many: int) -> set[Function]:
        """Those of some functions of which at least so many components meet in one term, which no sum parts."""
        found: set[Function] = set()
        for node in unique_pre_traversal(integral.integrand()) if self._wanted else ():
            if len(self._holds[node]) >= many and self._joins(node):
                held = [function for function, _ in self._holds[node] if function in among]
                found.update(held if len(held) >= many else ())
        return found

    def _joins(self, node: Expr) -> bool:
        """Whether a node is nonlinear in the scalars, or takes a whole vector of them."""
        operands = node.ufl_operands
        if isinstance(node, classes.Sum | classes.ListTensor) or self._is_component(node):
            return False
        if isinstance(node, classes.Conditional):
            return bool(self._holds[operands[0]])
        holding = [operand for operand in operands if self._holds[operand]]
        if isinstance(node, NONLINEAR) or len(holding) > 1 or any(map(self._is_wanted, holding)):
            return True
        return isinstance(node, classes.Division) and bool(self._holds[operands[1]])

    def holding(self, scalar: Scalar, without: Collection[ufl.Integral] = ()) -> ufl.Form:
        """A form with the same derivative by the scalar, but for some integrals."""
        integrals = (i for i in self.form.integrals() if scalar in self._holds[i.integrand()] and i not in without)
        return ufl.Form([i.reconstruct(self._pruned(i.integrand(), scalar)) for i in integrals])

    def _pruned(self, node: Expr, scalar: Scalar) -> Expr:
        """Without the terms of its sums that lack the scalar, wherever it is linear in those sums."""
        if isinstance(node, classes.Sum):
            terms = [self._pruned(term, scalar) for term in self._by_scalar(node)[scalar]]
            return sum(terms[1:], terms[0])
        operands = list(node.ufl_operands)
        places = [k for k, operand in enumerate(operands) if scalar in self._holds[operand]]
        if len(places) != 1:
            return node
        (k,) = places
        if isinstance(node, classes.Product) or (isinstance(node, LINEAR_IN_THE_FIRST) and k == 0):
            operands[k] = self._pruned(operands[k], scalar)
            return type(node)(*operands)
        return node

    def _by_scalar(self, node: Expr) -> dict[Scalar, list[Expr]]:
        """The terms of a sum, by the scalars that they hold."""
        if node not in self._summands:
            found = self._summands.setdefault(node, {})
            stack = [node]
            while stack:
                term = stack.pop()
                if isinstance(term, classes.Sum):
                    stack += term.ufl_operands
                else:
                    for scalar in self._holds[term]:
                        found.setdefault(scalar, []).append(term)
        return self._summands[node]
