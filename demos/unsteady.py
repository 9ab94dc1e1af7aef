r"""
# Turning a vortex round

A fluid in the unit square starts as a clockwise vortex. A force $f$ is to make it follow an anticlockwise one, $w$,
that grows with time. Following Yang and Cai, *Parallel fully implicit two-grid methods for distributed control of
unsteady incompressible flows*, each time step solves a control problem of its own:

$$\min\ \frac12\|v-w\|^2+\frac\gamma2\|f\|^2 \quad\text{subject to}\quad
\partial_tv-\frac{\Delta v}{\mathrm{Re}}+v\cdot\nabla v+\nabla p=f,\quad \nabla\cdot v=0.$$

    mpiexec -n 2 python demos/unsteady.py
"""
from firedrake import *

import fem_control as fc

# %%
# ## The fields
#
# The fields of a mixed state take the names of their spaces, in plots and in ParaView.
mesh = UnitSquareMesh(12, 12, quadrilateral=True)
V = VectorFunctionSpace(mesh, "CG", 2, name="velocity")
Z = V * FunctionSpace(mesh, "CG", 1, name="pressure")
state, f = Function(Z, name="state"), Function(V, name="force")
(v, p), (w, q) = split(state), TestFunctions(Z)
Re, gamma = Constant(100), Constant(0.01)

# %%
# Time is a `Constant`, which the stepper advances. Targets and boundary values may depend on it. The state's value is
# the initial condition.
t = Constant(0.0)
x, y = SpatialCoordinate(mesh)
vortex = curl(sin(pi * x) ** 2 * sin(pi * y) ** 2) / pi
target = t * vortex

state.subfunctions[0].interpolate(-vortex)

# %%
# ## The problem
#
# `fc.Dt` marks the time derivative. The pressure has none, and is known only up to a constant.
dx = dx(degree=5)
F = (inner(fc.Dt(v) + dot(grad(v), v) - f, w) + inner(grad(v), grad(w)) / Re - p * div(w) - q * div(v)) * dx
tracking = inner(v - target, v - target) * dx
J = 0.5 * tracking + gamma / 2 * inner(f, f) * dx

pressure_constant = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
problem = fc.ControlProblem(J, F, state=state, control=f, bcs=DirichletBC(Z.sub(0), 0, "on_boundary"),
                            nullspace=pressure_constant)

# %%
# ## The steps
#
# The folder `unsteady-output` gets a series for ParaView, and a picture of the last step. With `checkpoint="vortex.h5"`
# as well, a run that was killed would carry on from its last step.
stepper = fc.TimeStepper(problem, t, dt=0.1, quantities={"tracking": tracking}, output="unsteady-output")
trajectory = stepper.run(end_time=1.0)
fc.plot(trajectory, "unsteady-output/result.png")

for time, distance in zip(trajectory.times, trajectory.quantities["tracking"], strict=True):
    PETSc.Sys.Print(f"t = {time:.1f}   ‖v - target‖² = {distance:.4f}")

# %%
# ## The answer
#
# Within a few steps the vortex has turned. The steps are greedy, so the flow stays a little behind its target. A
# [horizon](../docs/horizon.md) takes the same problem, and looks ahead.
