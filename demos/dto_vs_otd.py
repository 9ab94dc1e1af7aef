"""Discretise then optimise (DTO), or optimise then discretise (OTD)?

    minimise ½‖y - target‖² + β/2 ‖u‖²   subject to   -εΔy + w·∇y = u + f,   y = 0 on the boundary.

The optimum meets the adjoint equation -εΔλ - w·∇λ = target - y, and βu = λ. DTO stabilises the state equation and
differentiates the result; OTD stabilises each equation by itself. With local projection the two give one system. With
SUPG they do not: DTO's is symmetric, but its adjoint equation is not consistent, and OTD's is the reverse.

The solution is manufactured. The state has a layer at the outflow, and the multiplier, which the wind carries
backwards, has one at the inflow. We measure the errors on the whole square, and in its middle, away from the layers.

    python demos/dto_vs_otd.py [--cells 16 32 64 128] [--degree 1] [--plot dto_vs_otd.png]
"""
import argparse
import math

from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc
from fem_control.equations import convection_diffusion

parser = argparse.ArgumentParser(description="The errors of DTO and OTD, with local projection and with SUPG.")
parser.add_argument("--cells", type=int, nargs="+", default=[16, 32, 64, 128], help="a side: multiples of 4")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--plot", default="dto_vs_otd.png", metavar="FILE")
options = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc has read the command line too

epsilon, beta, wind = Constant(1 / 500), Constant(1e-2), Constant((1.0, 0.0))
COLUMNS = ("state", "control", "state, middle", "control, middle")


def layer(s):
    """Zero at both ends of [0, 1], and like s outside a layer of width ε at s = 1."""
    return s - (exp((s - 1) / epsilon) - exp(-1 / epsilon)) / (1 - exp(-1 / epsilon))


def study(cells, stabilisation):
    """The comparison on one mesh, and each approach's errors."""
    mesh = UnitSquareMesh(cells, cells)
    V, x = FunctionSpace(mesh, "CG", options.degree), SpatialCoordinate(mesh)
    y, u = Function(V), Function(V)

    exact_y, exact_u = layer(x[0]) * sin(pi * x[1]), layer(1 - x[0]) * sin(pi * x[1])
    f = -epsilon * div(grad(exact_y)) + dot(wind, grad(exact_y)) - exact_u
    target = exact_y + beta * (-epsilon * div(grad(exact_u)) - dot(wind, grad(exact_u)))

    fine = dx(degree=10)  # for the layers
    F = convection_diffusion(y, wind, epsilon, u + f, stabilisation=stabilisation, dx=fine)
    J = ((y - target) ** 2 + beta * u**2) / 2 * fine
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
    comparison = fc.compare_approaches(problem)

    middle = conditional(abs(x[0] - 0.5) < 0.25, 1, 0)
    return comparison, {
        approach: [assemble(weight * error**2 * fine) ** 0.5
                   for weight in (1, middle) for error in (result.state - exact_y, result.controls[0] - exact_u)]
        for approach, result in (("DTO", comparison.dto), ("OTD", comparison.otd))}


figure = Figure(figsize=(13, 3.6), layout="constrained")
axes = figure.subplots(1, len(COLUMNS))
for stabilisation, colour in (("lps", "C0"), ("supg", "C1")):
    comparisons, errors = zip(*(study(cells, stabilisation) for cells in options.cells), strict=True)
    for approach, style in (("DTO", "o-"), ("OTD", "x--")):
        name, table = f"{stabilisation.upper()}, {approach}", [each[approach] for each in errors]
        symmetric = all(comparison.symmetric[approach.lower()] for comparison in comparisons)
        PETSc.Sys.Print(f"\n{name}: {'symmetric' if symmetric else 'not symmetric'}. L² errors (and rates)")
        PETSc.Sys.Print("cells" + "".join(f"{column:>18}" for column in COLUMNS))
        for i, (cells, row) in enumerate(zip(options.cells, table, strict=True)):
            rates = [f"({math.log(before / now, cells / options.cells[i - 1]):4.1f})" if i else ""
                     for before, now in zip(table[i - 1], row, strict=True)]
            PETSc.Sys.Print(f"{cells:5}" + "".join(f"{e:11.2e} {rate:6}" for e, rate in zip(row, rates, strict=True)))
        for ax, column in zip(axes, zip(*table, strict=True), strict=True):
            ax.loglog(options.cells, column, style, color=colour, label=name)
    PETSc.Sys.Print(f"\n{stabilisation.upper()}: relative difference of the controls: "
                    + ", ".join(f"{comparison.control:.1e}" for comparison in comparisons))

for ax, column in zip(axes, COLUMNS, strict=True):
    ax.set(title=column, xlabel="cells a side")
    ax.set_xticks(options.cells, map(str, options.cells))
    ax.set_xticks([], minor=True)
axes[0].set_ylabel("L² error")
axes[0].legend()
if COMM_WORLD.rank == 0:
    figure.savefig(options.plot, dpi=120)
