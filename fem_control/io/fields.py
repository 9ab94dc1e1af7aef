"""A result's functions as named Lagrange fields, which is what ParaView and the plots can show."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from firedrake import (
    H1,
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TestFunction,
    assemble,
    dS,
    ds,
    dx,
    inner,
)
from ufl.core.expr import Expr

from fem_control.problem.functions import is_real

UNNAMED = re.compile(r"(function_\d+(\[\d+\])*)?")  # Firedrake's default


class Solution(Protocol):
    """What the files and the plots show of a ``Result``."""

    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None
    method: str
    converged: bool
    history: list[dict[str, Any]]


def named_fields(result: Solution) -> dict[str, dict[str, Function]]:
    """The fields of the state, the control and, if there is one, the adjoint, each by its name."""
    fields = {"state": _named("state", [result.state]), "control": _named("control", result.controls)}
    if result.adjoint is not None:
        names = [
            "adjoint" + name[5:] if re.fullmatch(r"state(_\d+)?", name) else f"adjoint_{name}"
            for name in fields["state"]
        ]
        fields["adjoint"] = dict(zip(distinct(names), result.adjoint.subfunctions, strict=True))
    return fields


def distinct(names: Sequence[str]) -> list[str]:
    """A name that has occurred before gets its place in the list as a suffix, until no other is the same."""
    taken, found = set(names), list[str]()
    for number, name in enumerate(names):
        if name in found:
            while name in taken:
                name = f"{name}_{number}"
            taken.add(name)
        found.append(name)
    return found


def _named(role: str, functions: Sequence[Function]) -> dict[str, Function]:
    fields = [pair for f in functions for pair in _fields(f)]
    names = []
    for number, (name, _) in enumerate(fields):
        default = role if len(fields) == 1 else f"{role}_{number}"
        names.append(default if UNNAMED.fullmatch(name) else name)
    return {name: field for name, (_, field) in zip(distinct(names), fields, strict=True)}


def _fields(f: Function) -> Iterator[tuple[str, Function]]:
    """A field of a mixed function takes the name of its space, unless it has been given one."""
    if len(f.subfunctions) == 1:  # that has another name
        yield str(f.name()), f
        return
    for i, (field, space) in enumerate(zip(f.subfunctions, f.function_space(), strict=True)):
        yield space.name if space.name and field.name() == f"{f.name()}[{i}]" else field.name(), field


def mesh_of(field: Function) -> MeshGeometry:
    return field.function_space().mesh()


def lagrange_space(mesh: MeshGeometry, family: str, degree: int, shape: tuple[int, ...]) -> FunctionSpace:
    return TensorFunctionSpace(mesh, family, degree, shape=shape) if shape else FunctionSpace(mesh, family, degree)


def lagrange_fields(name: str, field: Function) -> Iterator[tuple[str, Function]]:
    """Yield a Lagrange copy of a scalar or of a vector in the mesh's space, and of anything else its components."""
    if field.ufl_shape in [(), (mesh_of(field).geometric_dimension,)]:
        yield name, _lagrange(field, field)
    else:
        for index in np.ndindex(field.ufl_shape):
            yield "_".join(map(str, [name, *index])), _lagrange(field[index], field)


def _lagrange(part: Expr, field: Function) -> Function:
    mesh, element = mesh_of(field), field.ufl_element()
    if element.family() not in ("Quadrature", "HDiv Trace"):
        degree = int(np.max(element.embedded_superdegree))
        family = "CG" if degree and element in H1 else "DG"
        if is_real(field) and mesh.topological_dimension:
            family, degree = "CG", 1  # DG0 would make all the fields of its file discontinuous
        return Function(lagrange_space(mesh, family, degree, part.ufl_shape)).interpolate(part)

    # These have values only at their own points, or on facets. Show the mean of each cell.
    def integral(values: Expr, space: FunctionSpace) -> np.ndarray:
        product = inner(values, TestFunction(space))
        if element.family() == "Quadrature":
            return assemble(product * dx(degree=element.degree(), scheme=element.quadrature_scheme())).dat.data_ro
        return assemble(product * ds + (product("+") + product("-")) * dS).dat.data_ro

    means = Function(lagrange_space(mesh, "DG", 0, part.ufl_shape))
    space = means.function_space()
    means.dat.data_wo[:] = integral(part, space) / integral(Function(space).assign(1), space)
    return means
