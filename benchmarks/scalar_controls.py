"""The time to solve with n scalar controls, beside n plain solves of the state equation. Kernels are compiled first."""

import sys
import time

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import fem_control as fc


def seconds(task):
    task()
    start = time.process_time()
    task()
    return time.process_time() - start


def compare(count):
    mesh = fd.UnitIntervalMesh(256)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    y, source, v, wall = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    controls = [fd.Function(R) for _ in range(count)]
    modes = [fd.Function(V, val=np.sin((i + 1) * np.pi * mesh.coordinates.dat.data_ro)) for i in range(count)]
    J = (y - 1) ** 2 * dx + 1e-3 * sum(c**2 for c in controls) * dx
    F = inner(grad(y), grad(v)) * dx - sum(c * mode for c, mode in zip(controls, modes, strict=True)) * v * dx

    def optimise():
        for function in (y, *controls):
            function.zero()
        fc.solve(fc.ControlProblem(J, F, state=y, control=controls, bcs=wall), verbose=False)

    def one_by_one():
        for mode in modes:
            source.assign(mode)
            fd.solve(inner(grad(y), grad(v)) * dx - source * v * dx == 0, y.assign(0), bcs=wall)

    print(f"{count} controls: {seconds(optimise):.2f} s, and {seconds(one_by_one):.2f} s for the plain solves")


if __name__ == "__main__":
    for argument in sys.argv[1:] or (50, 100, 200):
        compare(int(argument))
