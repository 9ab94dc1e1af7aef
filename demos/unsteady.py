"""Turning a vortex round: control of an unsteady flow, one time step after another.

A fluid in the unit square obeys the Navier-Stokes equations

    ∂v/∂t - Δv/Re + v·∇v + ∇p = f,   div v = 0,   v = 0 on the walls,

and starts as a clockwise vortex. The force f is to make it follow an anticlockwise one that grows with time.
To optimise over the whole interval at once would couple all the steps. Following Yang and Cai, "Parallel fully
implicit two-grid methods for distributed control of unsteady incompressible flows", each step instead minimises

    ½ ‖v - target‖² + γ/2 ‖f‖²

subject to that step's equations. The demo writes a time series for ParaView, and a picture of the last step, to
the folder unsteady-output.
"""
from firedrake import *

import fem_control as fc

mesh = UnitSquareMesh(12, 12, quadrilateral=True)
V = VectorFunctionSpace(mesh, "CG", 2, name="velocity")
Z = V * FunctionSpace(mesh, "CG", 1, name="pressure")
state, f = Function(Z, name="state"), Function(V, name="force")
(v, p), (w, q) = split(state), TestFunctions(Z)
Re, gamma = Constant(100), Constant(0.01)

# Time is a Constant, which the stepper advances. Targets and boundary values may depend on it.
t = Constant(0.0)
x, y = SpatialCoordinate(mesh)
vortex = curl(sin(pi * x) ** 2 * sin(pi * y) ** 2) / pi
target = t * vortex

# The state's value is the initial condition.
state.subfunctions[0].interpolate(-vortex)

# Dt marks the time derivative. The pressure has none.
dx = dx(degree=5)
F = (inner(fc.Dt(v) + dot(grad(v), v) - f, w) + inner(grad(v), grad(w)) / Re - p * div(w) - q * div(v)) * dx
tracking = inner(v - target, v - target) * dx
J = 0.5 * tracking + gamma / 2 * inner(f, f) * dx

pressure_constant = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
problem = fc.ControlProblem(J, F, state=state, control=f, bcs=DirichletBC(Z.sub(0), 0, "on_boundary"),
                            nullspace=pressure_constant)

# With checkpoint="vortex.h5" as well, a run that was killed would carry on from its last step.
stepper = fc.TimeStepper(problem, t, dt=0.1, quantities={"tracking": tracking}, output="unsteady-output")
trajectory = stepper.run(end_time=1.0)
fc.plot(trajectory, "unsteady-output/result.png")

for time, distance in zip(trajectory.times, trajectory.quantities["tracking"], strict=True):
    PETSc.Sys.Print(f"t = {time:.1f}   ‖v - target‖² = {distance:.4f}")
