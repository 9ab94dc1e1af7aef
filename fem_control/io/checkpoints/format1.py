"""The numbers by which a file of format 1 knows its problem. They are only read now, and must never change.

They are the integrals of the problem's terms, one by one, with fixed smooth functions in place of the unknowns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from math import pi

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, assemble
from pyadjoint import stop_annotating
from ufl.algorithms.analysis import extract_base_form_operators

from fem_control.io.checkpoints.arrays import Record
from fem_control.linalg.parallel import largest
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Mesh, Value
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, is_real, parts

RTOL = 1e-6  # data that come from an iterative solve differ a little with the number of ranks
LARGE = 1e5  # a control of this size shows a regularisation that is lost in the sum for one of size 1

# Those of ``identity.terms`` and of the drivers that a problem could have then. One with any other is another problem.
TERMS = {
    *("the kind of run", "the scheme", "the start time", "the time step", "the initial condition"),
    *("whether it is a simulation", "the mesh", "the spaces", "the objective", "the equation"),
    *("the boundary conditions", "the constraints", "the bounds", "the null space"),
}


def describe(problem: ControlProblem, optimising: bool) -> Record:
    """The keys are the words for a refusal. In a simulation the control is data."""
    if not isinstance(problem.F, ufl.Form):  # it holds a Cofunction, which none could then
        return {}
    controls = problem.controls if optimising else ()
    spaces = [V for f in (problem.state, *problem.controls) for V in f.function_space()]
    with stop_annotating():
        probe = _Probe(problem.mesh)
        conditions = [bc.f for bc in problem.conditions() if not isinstance(bc, DirichletBC)]
        terms = {
            "the objective": [problem.J],
            "the equation": [problem.F],
            "the boundary conditions": conditions,
            "the constraints": list(problem.constraints),
        }
        values: dict[str, list[float]] = {name: [] for name in terms}
        for size in (1.0, LARGE):
            with probe.in_place_of([problem.state], 1.0), probe.in_place_of(controls, size):
                for name, group in terms.items():
                    values[name] += [value for form in group for value in probe.integrals(form)]
                if size == 1:
                    values["the boundary conditions"] += [
                        probe.change(bc, problem.subject(bc))
                        for bc in problem.conditions()
                        if isinstance(bc, DirichletBC)
                    ]
        return {
            "whether it is a simulation": not optimising,
            "the mesh": probe.cells(),
            "the spaces": [f"{V.ufl_element().family()} {V.value_shape} {V.dim()}" for V in spaces],
            **values,
            "the bounds": [probe.bound(bound) for pair in problem.bounds for bound in pair],
        }


def differences(stored: Record, present: Record) -> list[str]:
    """The names of the entries that differ."""
    if "the mesh" not in present:
        return ["the equation"]
    return [name for name in stored | present if not _same(stored.get(name), present.get(name))]


def _same(a: object, b: object) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=RTOL, atol=0, equal_nan=True))
    return bool(a == b)


def _assign(field: Function, components: Sequence[Expr]) -> None:
    """Give a function that is not mixed the value with these components."""
    value = components[0]
    if field.ufl_shape:
        array = np.empty(len(components), dtype=object)
        for i, component in enumerate(components):
            array[i] = component
        value = ufl.as_tensor(array.reshape(field.ufl_shape).tolist())
    try:
        field.interpolate(value)
    except NotImplementedError:  # an element without a dual basis
        field.project(value, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14})


class _Probe:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        low = np.array([-largest(-axis, mesh.comm, -np.inf) for axis in x.T])
        high = np.array([largest(axis, mesh.comm, -np.inf) for axis in x.T])
        self._low = Constant(low)
        self._scale = Constant(1 / np.where(high > low, high - low, 1))

    def _position(self, mesh: Mesh) -> list[Expr]:
        """The coordinates, from 0 to 1 across the mesh."""
        return [(x - self._low[i]) * self._scale[i] for i, x in enumerate(ufl.SpatialCoordinate(mesh))]

    def _fill(self, function: Function, phases: Iterator[int], size: float = 1.0) -> Function:
        """The waves are periodic, since the mesh may be."""
        for field in parts(function):
            shifts = [next(phases) for _ in forms.components(field)]
            if is_real(field):
                field.dat.data.flat[:] = size * (0.5 + 0.1 * np.sin(shifts))
                continue
            x = self._position(self.mesh)
            _assign(
                field,
                [
                    Constant(size)
                    * (0.5 + 0.1 * sum(ufl.sin(2 * pi * c + (i + 1) * Constant(shift)) for i, c in enumerate(x)))
                    for shift in shifts
                ],
            )
        return function

    @contextmanager
    def in_place_of(self, functions: Sequence[Function], size: float) -> Iterator[None]:
        saved = [Function(f) for f in functions]
        phases = count(1)
        try:
            for function in functions:
                self._fill(function, phases, size)
            yield
        finally:
            for copy, function in zip(saved, functions, strict=True):
                copy_values(copy, function)

    def integrals(self, form: ufl.Form) -> list[float]:
        """∫ (|g| + g/2) w for each integrand g. It cannot cancel, yet sees a sign, and w tells left from right."""
        tests = {test: self._fill(Function(test.function_space()), count(100)) for test in form.arguments()}
        images = {}
        for operator in extract_base_form_operators(form):  # UFL cannot replace a test function inside these
            image = Function(operator.argument_slots()[0].function_space().dual())
            images[operator] = image.interpolate(ufl.replace(operator.ufl_operands[0], tests))
        integrals = ufl.replace(form, tests | images).integrals()
        # The rules of degree 2 are symmetric, so the numbering of a cell's vertices does not matter.
        has_own_rule = any(f.ufl_element().family().endswith("Quadrature") for f in form.coefficients())
        rule = None if has_own_rule else {"quadrature_degree": 2}
        switches = [Constant(0.0) for _ in integrals]
        weighted = []
        for switch, integral in zip(switches, integrals, strict=True):  # one form for all, to compile it once
            g = integral.integrand()
            x = self._position(integral.ufl_domain())
            w = 1 + sum(c / (i + 1) for i, c in enumerate(x))
            weighted.append(integral.reconstruct(switch * (abs(g) + g / 2) * w, metadata=rule))
        whole = ufl.Form(weighted)
        values = []
        for switch in switches:
            switch.assign(1.0)
            values.append(float(assemble(whole)))
            switch.assign(0.0)
        return values

    def change(self, bc: DirichletBC, function: Function) -> float:
        """How much the condition changes the function."""
        changed = Function(function)
        bc.apply(changed)
        return self.integrals(ufl.inner(changed - function, changed - function) * ufl.dx)[0]

    def cells(self) -> list[float]:
        """The volume, and an integral that no mesh resolves, which therefore depends on where the cells are."""
        wave = ufl.sin(sum(1000 * (i + 1) ** 0.5 * c for i, c in enumerate(self._position(self.mesh))))
        return self.integrals(1 * ufl.dx(self.mesh) + wave * ufl.dx(self.mesh))

    def bound(self, bound: Value | None) -> float | None:
        if not isinstance(bound, ufl.core.expr.Expr):
            return None if bound is None else float(bound)
        return self.integrals(sum(forms.components(bound), ufl.as_ufl(pi)) * ufl.dx(self.mesh))[0]
