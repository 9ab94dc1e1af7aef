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


TABLEAUX = """
from firedrake import *
import fem_control as fc
import irksome

V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
y, u, v, (x,), t = Function(V), Function(V), TestFunction(V), SpatialCoordinate(V.mesh()), Constant(0.0)
F = ((irksome.Dt(y) + y**3 - u - cos(3*t)*x)*v + y.dx(0)*v.dx(0))*dx
problem = fc.ControlProblem(u**2*dx, F, state=y, control=u)
for tableau in (irksome.RadauIIA(2), irksome.GaussLegendre(2)):
    t.assign(0), y.assign(1)
    ours = fc.simulate(fc.Horizon(problem, t, 0.25, 0.5, scheme=tableau), verbose=False).state
    t.assign(0), y.assign(1)
    stepper = irksome.TimeStepper(F, tableau, t, Constant(0.25), y, solver_parameters={"snes_rtol": 1e-12})
    for time in (0.25, 0.5):
        stepper.advance()
        t.assign(time)
    assert abs(ours.dat.data_ro - y.dat.data_ro).max() < 1e-8 and abs(y.dat.data_ro - 1).min() > 0.1

wave = fc.ControlProblem(u**2*dx, (irksome.Dt(y, 2) + y - u)*v*dx, state=y, control=u)
assert fc.Horizon(wave, t, 0.25, 1).scheme == "midpoint"
try:
    fc.Horizon(wave, t, 0.25, 1, scheme=irksome.SSPButcherTableau(2, 2))
except fc.ProblemError as error:
    print(error)
"""


@pytest.mark.slow
def test_irksomes_tableaux_take_the_steps_that_irksome_takes():
    done = subprocess.run([sys.executable, "-"], input=TABLEAUX, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "is explicit" in done.stdout
