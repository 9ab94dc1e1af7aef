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

from fem_control.problem.aliases import Expr, Space
from fem_control.problem.chains import Chains
from fem_control.problem.functions import is_real

UNNAMED = re.compile(r"(function_\d+(\[\d+\])*)?")  # Firedrake's default

History = list[dict[str, Any]]  # a row for each iteration


class Solution(Protocol):
    """What the files and the plots show of a ``Result``."""

    objective: float
    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None
    method: str
    converged: bool
    history: History


def chains_of(result: Solution) -> Chains:
    """They say whether the members of an ensemble share a result."""
    return getattr(result, "chains", None) or Chains(1)


def scenarios_of(result: Solution) -> list[Solution]:
    """None, unless it is a study's."""
    return getattr(result, "scenarios", [])


def series(result: Solution) -> Iterator[tuple[Solution, float]]:
    """A study's scenarios with their numbers, or a horizon's steps with their times. All the members must take each."""
    if hasattr(result, "fetch"):
        labels = list(range(len(scenarios_of(result)))) or getattr(result, "times", [])
        for label in labels:
            yield result.fetch(label), float(label)


def named_fields(result: Solution) -> dict[str, dict[str, Function]]:
    """The fields of the state, the control and, if there is one, the adjoint, each by its name."""
    fields = {"state": _named("state", [result.state]), "control": _named("control", result.controls)}
    if result.adjoint is not None:
        names = [_adjoint_name(name) for name in fields["state"]]
        fields["adjoint"] = dict(zip(distinct(names), result.adjoint.subfunctions, strict=True))
    return fields


def _adjoint_name(name: str) -> str:
    if re.fullmatch(r"state(_\d+)?", name):
        return "adjoint" + name.removeprefix("state")
    return f"adjoint_{name}"


def distinct(names: Sequence[str]) -> list[str]:
    """A name that has occurred before gets its place in the list as a suffix, until no other is the same."""
    taken = set(names)
    found: list[str] = []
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
        is_unnamed = field.name() == f"{f.name()}[{i}]"
        name = space.name if space.name and is_unnamed else field.name()
        yield name, field


def mesh_of(field: Function) -> MeshGeometry:
    return field.function_space().mesh()


def lagrange_space(mesh: MeshGeometry, family: str, degree: int, shape: tuple[int, ...]) -> Space:
    if shape:
        return TensorFunctionSpace(mesh, family, degree, shape=shape)
    return FunctionSpace(mesh, family, degree)


def lagrange_fields(name: str, field: Function) -> Iterator[tuple[str, Function]]:
    """Yield a Lagrange copy of a scalar or of a vector in the mesh's space, and of anything else its components."""
    if field.ufl_shape in [(), (mesh_of(field).geometric_dimension,)]:
        yield name, _lagrange(field, field)
    else:
        for index in np.ndindex(field.ufl_shape):
            yield "_".join(map(str, [name, *index])), _lagrange(field[index], field)


def _lagrange(part: Expr, field: Function) -> Function:
    """A ``part`` of a field, in a Lagrange space."""
    mesh = mesh_of(field)
    element = field.ufl_element()
    if element.family() in ("Quadrature", "HDiv Trace"):
        return _cell_means(part, field)
    if is_real(field) and mesh.topological_dimension:
        family = "CG"  # DG0 would make all the fields of its file discontinuous
        degree = 1
    else:
        degree = int(np.max(element.embedded_superdegree))
        family = "CG" if degree and element in H1 else "DG"
    return Function(lagrange_space(mesh, family, degree, part.ufl_shape)).interpolate(part)


def _cell_means(part: Expr, field: Function) -> Function:
    """For a field that has values only at its quadrature points, or on facets."""
    element = field.ufl_element()

    def integral(values: Expr, space: Space) -> np.ndarray:
        product = inner(values, TestFunction(space))
        if element.family() == "Quadrature":
            form = product * dx(degree=element.degree(), scheme=element.quadrature_scheme())
        else:
            form = product * ds + (product("+") + product("-")) * dS
        return assemble(form).dat.data_ro

    means = Function(lagrange_space(mesh_of(field), "DG", 0, part.ufl_shape))
    space = means.function_space()
    means.dat.data_wo[:] = integral(part, space) / integral(Function(space).assign(1), space)
    return means
