"""What tells one problem from another: the structure of its forms, and the data in them.

The structure does not depend on the number of ranks, on the names and counters that Firedrake hands out, or on the
values of the unknowns. A checkpoint holds its digest, so to change how any node is labelled is to change the format.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key
from numbers import Number
from typing import Any

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    Interpolate,
    MixedVectorSpaceBasis,
    VectorFunctionSpace,
    VectorSpaceBasis,
    parameters,
)
from pyadjoint import stop_annotating
from pyop2 import op2
from ufl import classes

from fem_control.errors import ProblemError
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.values import Field, Geometry, Marks
from fem_control.problem.control_problem import ControlProblem, boundary_value
from fem_control.problem.functions import view_path
from fem_control.problem.integrals import Integral

Datum = Field | Geometry | Marks


def terms(problem: ControlProblem, optimising: bool) -> dict[str, Any]:
    """All that a problem is, by the words for a refusal.

    A term is a form, an expression, a number, a string, ``None``, or a list of these. One that holds nothing but
    ``None`` is left out, so a new keyword of ``ControlProblem`` does not disown the files written without it.
    """
    return {
        "whether it is a simulation": not optimising,
        "the mesh": problem.mesh,
        "the spaces": [f.function_space() for f in (problem.state, *problem.controls)],
        "the objective": problem.J,
        "the equation": problem.F,
        "the boundary conditions": [_condition(problem, bc) for bc in problem.conditions()],
        "the constraints": problem.constraints,
        "the bounds": problem.bounds,
        "the inequalities": problem.inequalities,
        "the state bounds": problem.state_bounds,
        "the sparsity": problem.sparsity,
        "the null space": _null_space(problem.nullspace),
    }


@dataclass
class _Nodes:
    """Those on which a condition holds."""

    condition: Any


def _condition(problem: ControlProblem, bc: Any) -> list[Any]:
    subject = [f is problem.subject(bc) for f in (problem.state, *problem.controls)].index(True)
    path, space = [], bc.function_space()
    while space is not None:
        path.append(f"{space.index} {space.component}")
        space = space.parent
    value = boundary_value(bc) if isinstance(bc, DirichletBC) else bc.f
    return [str(subject), path, _Nodes(bc), value]


def _null_space(basis: Any) -> Any:
    """Its dimensions only, as its vectors are orthonormalised in place."""
    if isinstance(basis, VectorSpaceBasis):
        space = basis.nullspace()
        return str(space.hasConstant() + len(space.getVecs()))
    return [_null_space(part) for part in basis] if isinstance(basis, MixedVectorSpaceBasis) else None


@dataclass
class Term:
    """``structure`` is a digest of all but the ``numbers`` and the ``data``, which are listed as it meets them."""

    structure: str
    numbers: list[float]
    data: list[Datum]


class Identity:
    """The terms of a problem with their present data. The ``unknowns`` stand for themselves, whatever their values."""

    @stop_annotating()
    def __init__(self, named_terms: Mapping[str, Any], unknowns: Mapping[str, Function]) -> None:
        self._cells: dict[Any, Cells] = {}
        graph = _Graph(unknowns, self.cells)
        self.terms = {name: _listed(graph.node(term)) for name, term in named_terms.items() if not _is_empty(term)}

    def cells(self, mesh: Any) -> Cells:
        if mesh not in self._cells:
            self._cells[mesh] = Cells(mesh)
        return self._cells[mesh]


def _is_empty(term: Any) -> bool:
    return all(map(_is_empty, term)) if isinstance(term, list | tuple) else term is None


@dataclass(eq=False)
class _Node:
    """``shape`` is the same for nodes that differ only in their leaves' values. ``age`` orders such leaves."""

    label: str
    children: Sequence[_Node] = ()
    age: tuple[Any, ...] = ()
    numbers: list[float] = field(default_factory=list)
    data: list[Datum] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.shape: str = _digest([self.label, *(child.shape for child in self.children)])


def _digest(lines: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def _compare(a: _Node, b: _Node) -> int:
    """An order for the operands of a sum or a product. UFL's own depends on names such as constant_9."""
    if a.shape != b.shape:
        return -1 if a.shape < b.shape else 1
    while pair := next(((x, y) for x, y in zip(a.children, b.children, strict=True) if x is not y), None):
        a, b = pair
    return (a.age > b.age) - (a.age < b.age)


def _listed(root: _Node) -> Term:
    """Each node once, after its children. It does not recurse, as a sum of many terms is a deep tree."""
    term, lines, places, stack = Term("", [], []), list[str](), dict[_Node, int](), [root]

    def add(node: _Node) -> int:
        children = [add(child) if child.numbers else places[child] for child in node.children]
        lines.append(f"{node.label} {children}")
        term.numbers += node.numbers
        term.data += node.data
        return len(lines) - 1

    while stack:
        # A number is listed wherever it is used, so it does not matter which happen to be equal.
        waiting = [child for child in stack[-1].children if child not in places and not child.numbers]
        if waiting:
            stack += reversed(waiting)
        elif (node := stack.pop()) not in places:
            places[node] = add(node)
    term.structure = _digest(lines)
    return term


class _Graph:
    """Makes one node of all the objects that mean the same, however UFL happens to share them."""

    def __init__(self, unknowns: Mapping[str, Function], cells: Callable[[Any], Cells]) -> None:
        self._unknowns, self._cells = unknowns, cells
        self._done: dict[int, tuple[Any, _Node]] = {}  # holds each object, so that no other gets its id
        self._unique: dict[Any, _Node] = {}

    def node(self, root: Any) -> _Node:
        stack: list[tuple[Any, Any]] = [(root, None)]
        while stack:
            item, parts = stack.pop()
            if id(item) in self._done:
                continue
            if parts is None and (parts := self._parts(item)):
                stack += [(item, parts), *((child, None) for child in parts[1])]
            else:
                self._done[id(item)] = item, self._branch(item, *parts) if parts else self._leaf(item)
        return self._done[id(root)][1]

    def _once(self, key: Any, make: Callable[[], _Node]) -> _Node:
        if key not in self._unique:
            self._unique[key] = make()
        return self._unique[key]

    def _branch(self, item: Any, label: str, parts: Sequence[Any]) -> _Node:
        children = [self._done[id(part)][1] for part in parts]
        if isinstance(item, classes.Sum | classes.Product | classes.Inner | classes.Form):
            children.sort(key=cmp_to_key(_compare))
        if isinstance(item, classes.Conj):  # in real arithmetic it only shows that UFL has swapped two operands
            return children[0]
        return self._once((label, *children), lambda: _Node(label, children))

    def _parts(self, item: Any) -> tuple[str, Sequence[Any]] | None:
        """A label and the children, or ``None`` for a leaf."""
        name = type(item).__name__
        if isinstance(item, list | tuple):
            return "list", item
        if isinstance(item, classes.Form):
            return "Form", item.integrals()
        if isinstance(item, ufl.Integral):
            return self._integral(item)
        if isinstance(item, classes.FormSum):
            return "FormSum", [item.components(), item.weights()]
        if isinstance(item, Interpolate):
            options = item.options
            subset = None if options.subset is None else self._subset(item.target_space.mesh(), options.subset)
            label = f"Interpolate {options.access and options.access.name} {options.allow_missing_dofs}"
            return label, [*item.argument_slots(), subset, options.default_missing_val]
        if isinstance(item, classes.BaseFormOperator):
            return f"{name} {item.derivatives}", [*item.ufl_operands, *item.argument_slots()]
        if isinstance(item, Integral):  # its value follows from the unknowns'
            return "the value of", [item.form]
        if isinstance(item, Function | Cofunction):
            return None
        if isinstance(item, classes.Argument | classes.Coargument):
            return f"{name} {item.number()} {item.part()}", [item.ufl_function_space()]
        if isinstance(item, ufl.functionspace.BaseFunctionSpace):
            spaces = [(repr(V.ufl_element()), sorted(map(str, V.boundary_set)), V.mesh()) for V in item]
            return "space", spaces
        if isinstance(item, classes.MultiIndex):
            return name, item.indices()
        if isinstance(item, classes.GeometricQuantity):
            return name, [ufl.domain.extract_unique_domain(item)]
        if isinstance(item, classes.Terminal):
            return None
        if isinstance(item, classes.Operator | classes.BaseForm):
            return name, item.ufl_operands
        return None

    def _integral(self, integral: ufl.Integral) -> tuple[str, Sequence[Any]]:
        mesh, kind, markers = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        defaults = parameters["form_compiler"]
        rule = {key: defaults.get(key, "auto") for key in ("quadrature_degree", "quadrature_rule")}
        metadata = sorted((key, repr(value)) for key, value in (rule | dict(integral.metadata())).items())
        facets = kind != "cell" and not kind.endswith(("top", "bottom", "horiz"))
        places = [self._marker(mesh, marker, facets) for marker in (markers if type(markers) is tuple else [markers])]
        if isinstance(integral.subdomain_data(), op2.Subset):
            places.append(self._subset(mesh, integral.subdomain_data()))
        return f"{kind} {metadata}", [integral.integrand(), mesh, places]

    def _marker(self, mesh: Any, marker: Any, facets: bool) -> Any:
        if isinstance(marker, str) or not mesh.topological_dimension:
            return str(marker)
        return self._once(
            (mesh, int(marker), facets),
            lambda: _Node(f"marker {marker}", data=[Marks.of_marker(self._cells(mesh), marker, facets)]),
        )

    def _subset(self, mesh: Any, subset: op2.Subset) -> _Node:
        return _Node("subset", data=[Marks.of_columns(self._cells(mesh), subset.indices)])

    def _leaf(self, item: Any) -> _Node:
        name = type(item).__name__
        if isinstance(item, _Node):
            return item
        if isinstance(item, Function | Cofunction):
            return self._function(item)
        if isinstance(item, Constant):
            try:
                values = item.dat.data_ro.ravel().tolist()
            except ProblemError:  # the mark of a time derivative has no value
                return self._symbol(str(item))
            return self._numbers(values, item.ufl_shape, item.count())
        if isinstance(item, classes.Zero) and item.ufl_free_indices:
            return self._symbol(f"zero {item.ufl_shape} {sorted(item.ufl_index_dimensions)}")
        if isinstance(item, classes.Zero):
            return self._numbers([0.0] * int(np.prod(item.ufl_shape)), item.ufl_shape)
        if isinstance(item, Number | classes.ScalarValue | np.ndarray) and not isinstance(item, bool):
            values = np.array(item if isinstance(item, np.ndarray) else float(item), dtype=float)  # type: ignore
            return self._numbers(values.ravel().tolist(), values.shape)
        if isinstance(item, classes.Index | classes.Label):
            return self._once((name, item.count()), lambda: _Node(name, age=(item.count(),)))
        if isinstance(item, ufl.Mesh):
            return self._once(item, lambda: self._mesh(item))
        if isinstance(item, _Nodes):
            space = item.condition.function_space()
            nodes = np.asarray(item.condition.nodes, dtype=int)
            return _Node("nodes", data=[Marks.of_nodes(self._cells(space.mesh()), space.collapse(), nodes)])
        if isinstance(item, classes.Terminal):
            return self._symbol(f"{name} {item.ufl_shape}")
        if isinstance(item, str | bool | classes.FixedIndex | None):
            return self._symbol(f"{name} {item}")
        raise ProblemError(f"A checkpoint cannot recognise a problem that holds a {name}. Solve it without one.")

    def _symbol(self, label: str) -> _Node:
        return self._once(label, lambda: _Node(label))

    def _numbers(self, values: list[float], shape: tuple[int, ...], count: int = -1) -> _Node:
        age = count, *values
        return self._once((shape, age), lambda: _Node(f"number {tuple(map(int, shape))}", age=age, numbers=values))

    def _mesh(self, mesh: Any) -> _Node:
        cells = self._cells(mesh)
        node = _Node("mesh", age=(mesh.ufl_id(),), data=[Geometry(cells)])
        if 0 < mesh.topological_dimension == mesh.geometric_dimension - 1 and _is_oriented(mesh):
            normals = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(ufl.CellNormal(mesh))
            node = _Node("oriented mesh", [node], data=[Field(cells, normals.function_space(), normals.dat)])
        return node

    def _function(self, function: Any) -> _Node:
        for name, unknown in self._unknowns.items() if isinstance(function, Function) else ():
            if (path := view_path(function, unknown)) is not None:
                return self._symbol(f"{name} {path}")

        def make() -> _Node:
            dual = isinstance(function, Cofunction)
            whole = function.function_space().dual() if dual else function.function_space()
            numbers, data = list[float](), list[Datum]()
            for space, dat in zip(whole, function.dat, strict=True):
                if space.ufl_element().family() == "Real":
                    numbers += dat.data_ro.ravel().tolist()
                else:
                    data.append(Field(self._cells(space.mesh()), space.collapse(), dat, dual))
            leaf = _Node("values", age=(function.count(),), numbers=numbers)
            return _Node("Cofunction" if dual else "Function", [leaf, self.node(whole)], data=data)

        return self._once((type(function), function.count()), make)


def _is_oriented(mesh: Any) -> bool:
    try:
        mesh.cell_orientations()
    except RuntimeError:
        return False
    return True
