"""Irksome's Dt. It must be imported before any form is compiled, so it gets a process of its own."""

import subprocess
import sys

import pytest

HEAT = """
from firedrake import *
import fem_control as fc
import irksome

for Dt in (irksome.Dt, fc.Dt):
    for whole in (True, False):
        V, t = FunctionSpace(UnitSquareMesh(20, 20), "CG", 1), Constant(0.0)
        y, u, d, v, x = Function(V), Function(V), Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
        target = exp(-20*((x[0] - 0.5 - cos(2*pi*t)/4)**2 + (x[1] - 0.5 - sin(2*pi*t)/4)**2))
        F = (Dt(y)*v + inner(grad(y), grad(v)) - u*v)*dx
        J = 0.5*(y - d)**2*dx + 1e-5/2*u**2*dx
        problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
        keywords = {"scheme": "euler", "update": lambda time: d.interpolate(target)}
        if whole:
            print(fc.solve(fc.Horizon(problem, t, 0.1, 1.0, **keywords), verbose=False).objective)
        else:
            print(fc.TimeStepper(problem, t, 0.1, verbose=False, **keywords).run(1.0).objective)
"""


def test_irksomes_derivative_means_the_same():
    done = subprocess.run([sys.executable, "-"], input=HEAT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    whole, greedy, *ours = map(float, done.stdout.split()[:4])
    assert whole == pytest.approx(1.52084088e-3, rel=1e-8)  # from the space-time system in SciPy
    assert [whole, greedy] == pytest.approx(ours, rel=1e-10)
