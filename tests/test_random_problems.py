"""Problems drawn from a grammar: our residual, gradient and Hessian are those of plain Firedrake.

``FEM_CONTROL_DRAWS=0:300`` runs those seeds in place of the usual few.
"""

import os
import random

import firedrake as fd
import numpy as np
import pytest
from common import optimality_system
from firedrake import DirichletBC, Function, FunctionSpace, assemble, derivative, dS, ds, dx, grad, inner
from ufl.algorithms import expand_derivatives

import fem_control as fc
from fem_control.kkt.protocols import Role

SEEDS = range(*map(int, os.environ.get("FEM_CONTROL_DRAWS", "0:2").split(":")))
MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(6),
    "triangle": lambda: fd.UnitSquareMesh(3, 2),
    "quadrilateral": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitCubeMesh(3, 1, 1),
}
TENSOR = [fd.sym, fd.skew, fd.dev, fd.det, fd.tr, fd.cofac, fd.transpose, lambda A: fd.inv(A / 50 + fd.Identity(2))]
POLYNOMIAL = [lambda s: s, lambda s: s**2, lambda s: s * (1 - s)]
OTHER = [fd.sin, lambda s: fd.exp(s / 9), lambda s: 1 / (2 + s**2), lambda s: fd.conditional(s > 0.4, s**2, -s)]


class Draw:
    def __init__(self, seed):
        pick = self.pick = random.Random(seed).choice
        self.cell = pick([*MESHES, "triangle"])
        self.mesh = mesh = self.marked(MESHES[self.cell](), pick([False, False, True]))
        self.degree, self.smooth = pick([None, 3]), pick([POLYNOMIAL, POLYNOMIAL + OTHER])
        spaces = [self.space(pick(["CG", "CG", "vector", "DG", "RT"])) for _ in range(pick([1, 1, 2]))]
        W = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        self.state, tests = Function(W), fd.TestFunctions(W)
        kind = pick(["same", "DG", "R", "vector"])
        self.control = Function(spaces[0].collapse() if kind == "same" else self.space(kind))
        self.unknowns = [*fd.split(self.state), self.control]
        # Two markers that overlap may not share a form with a measure that has none.
        (first, second), x = pick([(7, 8), (8, 7), (7, 7)]), fd.SpatialCoordinate(mesh)[0]
        self.J = inner(self.control, self.control) * self.measure(dx) + self.term(self.scalar(), first)
        self.F = self.term(self.scalar(self.control) * self.part(tests[0]), second)
        for y, v in zip(self.unknowns, tests, strict=False):
            self.F += inner(y, v) * self.measure(dx) + self.term(self.scalar() * self.part(v), second)
        V, self.bcs = W.sub(0) if len(spaces) > 1 else W, []
        if spaces[0].ufl_element().sobolev_space != fd.L2:
            values = [None, 1 + x, *[self.control] * 2 * (kind == "same"), self.part(self.control, False) * (1 + x)]
            if (value := pick(values)) is not None:
                value = value if value.ufl_shape == V.value_shape else fd.as_vector([value] * V.value_size)
                self.bcs = [DirichletBC(V, value, pick([1, (1, 2), "on_boundary"]))]

    def marked(self, mesh, bent):
        x = fd.SpatialCoordinate(mesh)[0]
        cuts = [Function(FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < a, 1, 0)) for a in (0.67, 0.33)]
        points = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
        points[:, -1] *= 1 + bent * points[:, 0]
        self.affine = not (bent and self.cell == "quadrilateral")
        return fd.RelabeledMesh(mesh, cuts, [7, 8])

    def space(self, kind):
        flux = {"triangle": "RT", "tetrahedron": "RT", "quadrilateral": "RTCF"}
        if kind == "R" or (kind == "RT" and self.cell in flux):
            return FunctionSpace(self.mesh, *(("R", 0) if kind == "R" else (flux[self.cell], 1)))
        if kind == "vector":
            return fd.VectorFunctionSpace(self.mesh, "CG", 1, dim=2)
        return FunctionSpace(self.mesh, *(("DG", self.pick([0, 1])) if kind == "DG" else ("CG", self.pick([1, 2]))))

    def part(self, f, slopes=True):
        f = f[self.pick(range(f.ufl_shape[0]))] if f.ufl_shape else f
        return f.dx(0) + f if slopes and self.pick([False, False, True]) else f

    def scalar(self, f=None):
        f = self.pick(self.unknowns) if f is None else f
        if f.ufl_shape == (2,) == (self.mesh.geometric_dimension,) and self.pick([True, True, False]):
            T = self.pick(TENSOR if OTHER[0] in self.smooth else TENSOR[:-1])(grad(f))
            return inner(T, T) / 9 + f[0]
        return self.pick(self.smooth)(self.part(f)) * self.pick([1, self.part(self.pick(self.unknowns), False)])

    def measure(self, kind, marker="everywhere"):
        return kind(marker, domain=self.mesh, degree=self.degree)

    def term(self, e, marker):
        m = self.measure
        return self.pick(
            [
                lambda: e * m(dx),
                lambda: e * m(dx, marker),
                lambda: e * m(dx) - e * m(dx, marker),
                lambda: e * m(ds),
                lambda: e * m(ds, (1, 2)),
                lambda: e * m(ds) - e * m(ds, 1),
                lambda: fd.avg(e) * m(dS),
            ]
        )()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", SEEDS)
def test_derivatives_agree_with_firedrake(seed):
    draw = Draw(seed)
    J, F, y, u = draw.J, draw.F, draw.state, draw.control
    system = optimality_system(fc.ControlProblem(J, F, state=y, control=u, bcs=draw.bcs))
    model, layout, comm = system.model, system.layout, draw.mesh.comm
    generator = np.random.default_rng([seed, comm.rank])
    of_walls = layout.gather({wall: np.ones(wall.size) for wall in model.walls()}) > 0
    z, a, b = (generator.uniform(0, 1, layout.size) * ~of_walls for _ in range(3))

    def functions(z):
        system.load(z)
        return [*(model.export(f, Function(f.function_space())) for f in (y, u)), model.adjoint()]

    def move(z):
        for f, value in zip((y, u, adjoint), functions(z), strict=True):
            value.dat.copy(f.dat)

    def lagrangian(z):
        move(z)
        with assemble(F).dat.vec_ro as residual, adjoint.dat.vec_ro as weights:
            return assemble(J) + residual.dot(weights)

    def slope(form, direction):
        steps = [p.assign(p - q) for p, q in zip(functions(direction), functions(0 * z), strict=True)]
        return sum(derivative(form, f, step) for f, step in zip((y, u, adjoint), steps, strict=True))

    def dot(p, q):
        return pytest.approx(comm.allreduce(p @ q), abs=tolerance * comm.allreduce(np.abs(p) @ np.abs(q)))

    adjoint, point, hessian = Function(y.function_space()), system.evaluate(z), system.linearise(z)
    multipliers, tolerance = z * (layout.role == Role.ADJOINT), 1e-10
    assert lagrangian(z) - assemble(J) == dot(point.gradient, multipliers)
    assert point.objective == pytest.approx(assemble(J), rel=1e-10)
    if draw.degree or (draw.affine and draw.smooth is POLYNOMIAL):
        firsts = [slope(form, a) for form in (J, fd.action(F, adjoint))]  # apart, since their markers may overlap
        assert sum(assemble(first) for first in firsts) == dot(point.gradient, a)
        assert sum(assemble(slope(expand_derivatives(first), b)) for first in firsts) == dot(hessian.apply(b), a)
    else:  # Firedrake would give each derivative another quadrature
        h, tolerance = 1e-6, 1e-6
        assert (lagrangian(z + h * a) - lagrangian(z - h * a)) / (2 * h) == dot(point.gradient, a)
        change = (system.evaluate(z + h * b).gradient - system.evaluate(z - h * b).gradient) / (2 * h)
        assert comm.allreduce(change @ a) == dot(hessian.apply(b), a)

    # Where Firedrake's conditions hold, so do ours.
    move(z)
    for bc in draw.bcs:
        bc.apply(y)
    given = {state: dat.data_ro.reshape(-1).copy() for state, dat in zip(model.states, y.dat, strict=True)}
    z = layout.gather(system.values(z) | given)
    assert system.evaluate(z).gradient[of_walls] == pytest.approx(0, abs=1e-12)
    assert all(state.values == pytest.approx(values) for state, values in given.items())
