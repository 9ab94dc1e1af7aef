"""The terms of a form that hold one function, found without a pass over all the others."""

from __future__ import annotations

from collections.abc import Collection

import ufl
from firedrake import Function
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fem_control.problem.aliases import Expr

LINEAR_IN_THE_FIRST = (classes.Division, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted)


class Terms:
    """A sum of n terms, each with its own scalar control, would cost n² to differentiate by them all."""

    def __init__(self, form: ufl.Form, functions: Collection[Function]) -> None:
        self.form = form
        self._holds: dict[Expr, frozenset[Function]] = {}  # which of the functions each node holds
        self._summands: dict[Expr, dict[Function, list[Expr]]] = {}
        wanted = set(functions)
        if not wanted:
            return
        for integral in form.integrals():
            for node in unique_post_traversal(integral.integrand()):
                own = frozenset([node] if isinstance(node, classes.Coefficient) and node in wanted else [])
                self._holds[node] = own.union(*(self._holds[operand] for operand in node.ufl_operands))

    def holding(self, function: Function) -> ufl.Form:
        """A form with the same derivative by the function."""
        integrals = (i for i in self.form.integrals() if function in self._holds[i.integrand()])
        return ufl.Form([i.reconstruct(self._pruned(i.integrand(), function)) for i in integrals])

    def _pruned(self, node: Expr, function: Function) -> Expr:
        """Without the terms of its sums that lack the function, wherever it is linear in those sums."""
        if isinstance(node, classes.Sum):
            terms = [self._pruned(term, function) for term in self._by_function(node)[function]]
            return sum(terms[1:], terms[0])
        operands = list(node.ufl_operands)
        places = [k for k, operand in enumerate(operands) if function in self._holds[operand]]
        if len(places) != 1:
            return node
        (k,) = places
        if isinstance(node, classes.Product) or (isinstance(node, LINEAR_IN_THE_FIRST) and k == 0):
            operands[k] = self._pruned(operands[k], function)
            return type(node)(*operands)
        return node

    def _by_function(self, node: Expr) -> dict[Function, list[Expr]]:
        """The terms of a sum, by the functions that they hold."""
        if node not in self._summands:
            found = self._summands.setdefault(node, {})
            stack = [node]
            while stack:
                term = stack.pop()
                if isinstance(term, classes.Sum):
                    stack += term.ufl_operands
                else:
                    for function in self._holds[term]:
                        found.setdefault(function, []).append(term)
        return self._summands[node]
