r"""
# Discretise, then optimise? Or the reverse?

$$\min\ \frac12\|y-d\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad -\varepsilon\Delta y+w\cdot\nabla y=u+f.$$

The optimum meets the adjoint equation $-\varepsilon\Delta\lambda-w\cdot\nabla\lambda=d-y$, and $\beta u=\lambda$.
Discretise-then-optimise (DTO) stabilises the state equation and differentiates the result. Optimise-then-discretise
(OTD) stabilises each equation by itself. With local projection the two give one system. With SUPG they do not: DTO's
is symmetric, but its adjoint equation is not consistent, and OTD's is the reverse.

    mpiexec -n 2 python demos/dto_vs_otd.py [--cells 16 32 64 128] [--degree 1] [--stabilisation supg]
"""
import argparse

from firedrake import *

import fem_control as fc
from fem_control.equations import convection_diffusion

parser = argparse.ArgumentParser(description="The errors of DTO and OTD, with local projection or with SUPG.")
parser.add_argument("--cells", type=int, nargs="+", default=[16, 32, 64, 128], help="a side: multiples of 4")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--stabilisation", choices=["supg", "lps"], default="supg")
parser.add_argument("--plot", default="dto_vs_otd.png", metavar="FILE")
options = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc has read the command line too

# %%
# ## A known optimum
#
# The state has a layer at the outflow. The multiplier, which the wind carries backwards, has one at the inflow.
epsilon, beta, wind = Constant(1 / 500), Constant(1e-2), Constant((1.0, 0.0))
fine = dx(degree=10)  # for the layers


def layer(s):
    """Zero at both ends of [0, 1], and like s outside a layer of width ε at s = 1."""
    return s - (exp((s - 1) / epsilon) - exp(-1 / epsilon)) / (1 - exp(-1 / epsilon))


def exact(mesh):
    x = SpatialCoordinate(mesh)
    return {"state": layer(x[0]) * sin(pi * x[1]), "control": layer(1 - x[0]) * sin(pi * x[1])}


# %%
# The source and the target are made to fit.
def build(mesh):
    V, (exact_y, exact_u) = FunctionSpace(mesh, "CG", options.degree), exact(mesh).values()
    y, u = Function(V), Function(V)
    f = -epsilon * div(grad(exact_y)) + dot(wind, grad(exact_y)) - exact_u
    target = exact_y + beta * (-epsilon * div(grad(exact_u)) - dot(wind, grad(exact_u)))
    F = convection_diffusion(y, wind, epsilon, u + f, stabilisation=options.stabilisation, dx=fine)
    J = ((y - target) ** 2 + beta * u**2) / 2 * fine
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))


# %%
# ## The study
#
# `fc.convergence` solves on each mesh, in both ways. We measure the errors on the whole square, and in its middle, away
# from the layers.
def middle(mesh):
    return conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 0.25, 1, 0)


norms = {
    "state, middle": lambda error: middle(error.mesh) * error.state**2 * fine,
    "control, middle": lambda error: middle(error.mesh) * error.controls[0] ** 2 * fine,
}
study = fc.convergence(build, [UnitSquareMesh(n, n) for n in options.cells], exact, approach="both", norms=norms)
PETSc.Sys.Print(study)
study.plot(options.plot)

# %%
# ## The answer
#
# Away from the layers OTD converges at nearly second order and DTO more slowly, but on these meshes DTO's errors are
# the smaller. [Stabilisation](../docs/stabilisation.md#errors) has the table.
