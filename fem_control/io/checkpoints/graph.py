"""A term of a problem as a graph, and its digest.

The structure does not depend on the number of ranks, on the names and counters that Firedrake hands out, or on the
values of the unknowns. A checkpoint holds its digest, so to change how any node is labelled is to change the format.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key
from numbers import Number

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, Interpolate, VectorFunctionSpace, parameters
from ufl import classes

from fem_control.errors import ProblemError
from fem_control.io.checkpoints import words
from fem_control.io.checkpoints.arrays import Arrays, Record
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.marks import Marks
from fem_control.io.checkpoints.values import Field, Geometry, Source, parts_of
from fem_control.problem.aliases import Condition, Mesh, Space
from fem_control.problem.functions import view_path
from fem_control.problem.integrals import Integral

Datum = Field | Geometry | Marks
Parts = tuple[str, Sequence[object]]  # the label of a node, and its children


@dataclass
class Nodes:
    """Those on which a condition holds."""

    condition: Condition


@dataclass
class Term:
    """``structure`` is a digest of all but the ``numbers`` and the ``data``, which are listed as it meets them."""

    structure: str
    numbers: list[float]
    data: list[Datum]
    sources: list[Source]  # what the user may assign to

    def store(self, arrays: Arrays) -> Record:
        return {
            "structure": self.structure,
            "numbers": self.numbers,
            "data": [each.store(arrays) for each in self.data],
        }

    def outline(self) -> Record:
        """With sums in place of its data, so that it needs no arrays."""
        return {"structure": self.structure, "numbers": self.numbers, "sums": [datum.sums() for datum in self.data]}


@dataclass(eq=False)
class _Node:
    """``shape`` is the same for nodes that differ only in their leaves' values. ``age`` orders such leaves."""

    label: str
    children: Sequence[_Node] = ()
    age: tuple[float, ...] = ()
    numbers: list[float] = field(default_factory=list)
    data: list[Datum] = field(default_factory=list)
    source: Source | None = None

    def __post_init__(self) -> None:
        self.shape: str = _digest([self.label, *(child.shape for child in self.children)])


def _digest(lines: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def _compare(a: _Node, b: _Node) -> int:
    """An order for the operands of a sum or a product. UFL's own depends on names such as constant_9."""
    if a.shape != b.shape:
        return -1 if a.shape < b.shape else 1
    while True:  # down to the first leaves that differ
        differing = [(x, y) for x, y in zip(a.children, b.children, strict=True) if x is not y]
        if not differing:
            return (a.age > b.age) - (a.age < b.age)
        a, b = differing[0]


def listed(root: _Node) -> Term:
    """Each node once, after its children. It does not recurse, as a sum of many terms is a deep tree."""
    term = Term("", [], [], [])
    lines: list[str] = []
    places: dict[_Node, int] = {}  # among the lines

    def add(node: _Node) -> int:
        children = [add(child) if child.numbers else places[child] for child in node.children]
        lines.append(f"{node.label} {children}")
        term.numbers += node.numbers
        term.data += node.data
        if node.source is not None:
            term.sources.append(node.source)
        return len(lines) - 1

    stack = [root]
    while stack:
        # A number is listed wherever it is used, so it does not matter which happen to be equal.
        waiting = [child for child in stack[-1].children if child not in places and not child.numbers]
        if waiting:
            stack += reversed(waiting)
            continue
        node = stack.pop()
        if node not in places:
            places[node] = add(node)
    term.structure = _digest(lines)
    return term


class Graph:
    """Makes one node of all the objects that mean the same, however UFL happens to share them."""

    def __init__(self, unknowns: Mapping[str, Function], cells: Callable[[Mesh], Cells], printed: bool = False) -> None:
        self.prints_otherwise = False  # whether a label differs from what UFL prints
        self._unknowns = unknowns
        self._cells = cells
        self._printed = printed
        self._done: dict[int, tuple[object, _Node]] = {}  # holds each object, so that no other gets its id
        self._unique: dict[Hashable, _Node] = {}

    def node(self, root: object) -> _Node:
        stack: list[tuple[object, Parts | None]] = [(root, None)]  # with its parts, once those are on the stack
        while stack:
            item, parts = stack.pop()
            if id(item) in self._done:
                continue
            if parts is not None:
                self._done[id(item)] = item, self._branch(item, *parts)
                continue
            parts = self._parts(item)
            if parts is None:
                self._done[id(item)] = item, self._leaf(item)
            else:
                stack.append((item, parts))
                stack += [(child, None) for child in parts[1]]
        return self._done[id(root)][1]

    def _label(self, own: str, printed: str) -> str:
        self.prints_otherwise |= own != printed
        return printed if self._printed else own

    def _element(self, space: Space) -> str:
        return self._label(words.of_element(space), repr(space.ufl_element()))

    def _once(self, key: Hashable, make: Callable[[], _Node]) -> _Node:
        if key not in self._unique:
            self._unique[key] = make()
        return self._unique[key]

    def _branch(self, item: object, label: str, parts: Sequence[object]) -> _Node:
        children = [self._done[id(part)][1] for part in parts]
        if isinstance(item, classes.Sum | classes.Product | classes.Inner | classes.Form):
            children.sort(key=cmp_to_key(_compare))
        if isinstance(item, classes.Conj):  # in real arithmetic it only shows that UFL has swapped two operands
            return children[0]
        return self._once((label, *children), lambda: _Node(label, children))

    def _parts(self, item: object) -> Parts | None:
        """A label and the children, or ``None`` for a leaf."""
        name = words.of_node(item)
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
            subset = None if options.subset is None else self._subset(item.target_space.mesh(), options.subset.indices)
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
            spaces = [(self._element(V), sorted(map(str, V.boundary_set)), V.mesh()) for V in item]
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

    def _integral(self, integral: ufl.Integral) -> Parts:
        mesh = integral.ufl_domain()
        kind = integral.integral_type()
        markers = integral.subdomain_id()
        defaults = parameters["form_compiler"]
        rule = {key: defaults.get(key, "auto") for key in ("quadrature_degree", "quadrature_rule")}
        given = rule | dict(integral.metadata())
        metadata = sorted((key, self._label(words.of_value(value), repr(value))) for key, value in given.items())
        facets = kind != "cell" and not kind.endswith(("top", "bottom", "horiz"))
        places = [self._marker(mesh, marker, facets) for marker in (markers if type(markers) is tuple else [markers])]
        if integral.subdomain_data() is not None:
            places.append(self._subset(mesh, integral.subdomain_data().indices))
        return f"{kind} {metadata}", [integral.integrand(), mesh, places]

    def _marker(self, mesh: Mesh, marker: int | str, facets: bool) -> _Node | str:
        if isinstance(marker, str) or not mesh.topological_dimension:
            return str(marker)
        return self._once(
            (mesh, int(marker), facets),
            lambda: _Node(f"marker {marker}", data=[Marks.of_marker(self._cells(mesh), marker, facets)]),
        )

    def _subset(self, mesh: Mesh, columns: np.ndarray) -> _Node:
        return _Node("subset", data=[Marks.of_columns(self._cells(mesh), columns)])

    def _leaf(self, item: object) -> _Node:
        name = words.of_node(item)
        if isinstance(item, _Node):
            return item
        if isinstance(item, Function | Cofunction):
            return self._function(item)
        if isinstance(item, Constant):
            try:
                values = item.dat.data_ro.ravel().tolist()
            except ProblemError:  # the mark of a time derivative has no value
                return self._symbol(str(item))
            return self._numbers(values, item.ufl_shape, item)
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
        if isinstance(item, Nodes):
            space = item.condition.function_space()
            nodes = np.asarray(item.condition.nodes, dtype=int)
            return _Node("nodes", data=[Marks.of_nodes(self._cells(space.mesh()), space.collapse(), nodes)])
        if isinstance(item, classes.Terminal):
            return self._symbol(f"{name} {item.ufl_shape}")
        if isinstance(item, classes.FixedIndex):
            return self._symbol(f"{name} {int(item)}")
        if isinstance(item, str | bool | None):
            return self._symbol(f"{name} {item}")
        raise ProblemError(f"A checkpoint cannot recognise a problem that holds a {name}. Solve it without one.")

    def _symbol(self, label: str) -> _Node:
        return self._once(label, lambda: _Node(label))

    def _numbers(self, values: list[float], shape: tuple[int, ...], source: Constant | None = None) -> _Node:
        age = (-1 if source is None else source.count(), *values)
        label = f"number {tuple(map(int, shape))}"
        return self._once((shape, age), lambda: _Node(label, age=age, numbers=values, source=source))

    def _mesh(self, mesh: Mesh) -> _Node:
        cells = self._cells(mesh)
        moving = mesh.coordinates if mesh.topological_dimension else None
        node = _Node("mesh", age=(mesh.ufl_id(),), data=[Geometry(cells)], source=moving)
        if 0 < mesh.topological_dimension == mesh.geometric_dimension - 1 and _is_oriented(mesh):
            normals = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(ufl.CellNormal(mesh))
            node = _Node("oriented mesh", [node], data=[Field(cells, normals.function_space(), normals.dat)])
        return node

    def _function(self, function: Function | Cofunction) -> _Node:
        for name, unknown in self._unknowns.items():
            path = view_path(function, unknown) if isinstance(function, Function) else None
            if path is not None:
                return self._symbol(f"{name} {path}")

        def make() -> _Node:
            dual = isinstance(function, Cofunction)
            whole = function.function_space().dual() if dual else function.function_space()
            numbers: list[float] = []
            data: list[Datum] = []
            for space, dat, _ in parts_of(function):
                if space is None:
                    numbers += dat.data_ro.ravel().tolist()
                else:
                    data.append(Field(self._cells(space.mesh()), space, dat, dual))
            leaf = _Node("values", age=(function.count(),), numbers=numbers)
            return _Node("Cofunction" if dual else "Function", [leaf, self.node(whole)], data=data, source=function)

        return self._once((type(function).__name__, function.count()), make)


def _is_oriented(mesh: Mesh) -> bool:
    try:
        mesh.cell_orientations()
    except RuntimeError:
        return False
    return True
