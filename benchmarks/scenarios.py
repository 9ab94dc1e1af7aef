"""A study of many scenarios: against Newton-CG by hand, and as the scenarios, the loads and the members grow.

python benchmarks/scenarios.py [tomography|compiling|growth|loads|members]...
"""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import header, measure, row, serve, timed

TOLERANCE = 1e-8  # of the first gradient, where Newton-CG by hand stops


def tomography(cells, count, weight, comm=None, **keywords):
    """The log of a conductivity, from the voltages that some currents cause on the boundary."""
    import firedrake as fd

    import fem_control as fc

    mesh = fd.UnitSquareMesh(cells, cells, comm=comm or fd.COMM_WORLD)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x = fd.SpatialCoordinate(mesh)
    y, m, current, voltage = (fd.Function(V) for _ in range(4))
    v = fd.TestFunction(V)
    F = fd.exp(m) * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx(degree=2) - current * v * fd.ds
    nullspace = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    problem = fc.ControlProblem((y - voltage) ** 2 / 2 * fd.ds, F, state=y, control=m, nullspace=nullspace)
    prior = fd.Constant(weight) / 2 * (fd.inner(fd.grad(m), fd.grad(m)) + m**2) * fd.dx

    waves, phase = fd.Constant(0.0), fd.Constant(0.0)
    pattern = fd.cos(waves * fd.atan2(x[1] - 0.5, x[0] - 0.5) + phase)
    lengths = fd.assemble(v * fd.ds).dat.data_ro
    currents = []
    for k in range(count):
        waves.assign(k // 2 % 8 + 1)
        phase.assign(k % 2 * fd.pi / 2 + k // 16)
        currents.append(fd.Function(V).interpolate(pattern))
        currents[-1].dat.data[:] -= mesh.comm.allreduce(lengths @ currents[-1].dat.data_ro) / 4

    m.interpolate(
        fd.exp(-30 * ((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2)) - fd.exp(-40 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2))
    )
    truth = fc.simulate(fc.Scenarios(problem, {current: currents}, **keywords), verbose=False)
    m.assign(0)
    own = truth.chains.own_chains
    voltages = [truth.scenarios[k].state if k in own else None for k in range(count)]
    return problem, {current: currents, voltage: voltages}, prior


def by_hand(problem, values, prior):
    """Inexact Newton-CG as in hIPPYlib. One factorisation a step solves for all the experiments at once."""
    import firedrake as fd
    import numpy as np
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    y, (m,) = problem.state, problem.controls
    V = y.function_space()
    adjoint = fd.Function(V)

    def matrix(form):
        indptr, indices, data = fd.assemble(form).petscmat.getValuesCSR()
        return sp.csr_array((data, indices, indptr))

    def factored(A):
        return splu(sp.csc_array(A), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(lu, loads):
        """With one value pinned. The loads and the solutions have no part along the constants."""
        found = np.zeros_like(loads)
        found[1:] = lu.solve((loads - loads.mean(axis=0))[1:])
        return found - found.mean(axis=0)

    constraint = fd.action(problem.F, adjoint)
    stiffness = fd.derivative(problem.F, y)
    coupling = fd.derivative(problem.F, m)
    curvature = fd.derivative(fd.derivative(constraint, m), m)
    M = matrix(fd.TrialFunction(V) * fd.TestFunction(V) * fd.ds)
    R = matrix(fd.derivative(fd.derivative(prior, m), m))
    riesz = factored(R)
    currents, voltages = (np.column_stack([f.dat.data_ro for f in each]) for each in values.values())
    loads = M @ currents

    def simulate(control):
        m.dat.data[:] = control
        lu = factored(matrix(stiffness)[1:, 1:])
        Y = solve(lu, loads)
        return lu, Y, (np.sum((Y - voltages) * (M @ (Y - voltages))) + control @ (R @ control)) / 2

    def couplings(states):
        """∂F/∂m at each. F is symmetric in the state and the test function, so an adjoint gives ∂²L/∂y∂m."""
        found = []
        for column in states.T:
            y.dat.data[:] = column
            found.append(matrix(coupling))
        return sp.vstack(found, format="csr")

    control = np.zeros(V.dim())
    lu, Y, J = simulate(control)
    first = None
    iterations = []
    while True:
        P = -solve(lu, M @ (Y - voltages))
        B = couplings(Y)
        gradient = R @ control + B.T @ P.ravel(order="F")
        size = np.sqrt(gradient @ riesz.solve(gradient))
        first = first or size
        if size <= TOLERANCE * first:
            return J, iterations
        exact = size < 1e-2 * first  # Gauss-Newton until then
        H = R
        if exact:
            W = couplings(P)
            for state, multiplier in zip(Y.T, P.T, strict=True):
                y.dat.data[:], adjoint.dat.data[:] = state, multiplier
                H = H + matrix(curvature)

        step = np.zeros_like(control)
        residual = -gradient
        direction = riesz.solve(residual)
        product = residual @ direction
        wanted = min(0.25, size / first) * product
        iterations.append(0)
        while product > wanted:
            iterations[-1] += 1
            dY = -solve(lu, (B @ direction).reshape(Y.shape, order="F"))
            force = M @ dY + ((W @ direction).reshape(Y.shape, order="F") if exact else 0)
            image = H @ direction - B.T @ solve(lu, force).ravel(order="F")
            if exact:
                image += W.T @ dY.ravel(order="F")
            if direction @ image <= 0:
                step = step if step.any() else direction
                break
            alpha = product / (direction @ image)
            step += alpha * direction
            residual = residual - alpha * image
            preconditioned = riesz.solve(residual)
            product, before = residual @ preconditioned, product
            direction = preconditioned + product / before * direction

        length = 1.0
        while (trial := simulate(control + length * step))[2] > J + 1e-4 * length * (gradient @ step) + 1e-14 * J:
            length /= 2
        control = control + length * step
        lu, Y, J = trial


def cantilever(count):
    """The stiffest plate of 80 by 40 cells for the sum of some loads; with none, the plain problem of one."""
    import firedrake as fd

    import fem_control as fc
    from fem_control.equations import helmholtz_filter

    mesh = fd.RectangleMesh(80, 40, 2, 1, quadrilateral=True)
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    z, rho = fd.Function(Z), fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.4)
    (d, filtered), (w, s) = fd.split(z), fd.TestFunctions(Z)
    strain = fd.sym(fd.grad(d))
    stress = (1e-4 + filtered**3) * (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2))
    load = fd.Constant((0.0, -1.0))
    traction = fd.conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 0.05, 1, 0) * load
    F = fd.inner(stress, fd.grad(w)) * fd.dx(degree=3) - fd.dot(traction, w) * fd.ds(2)
    F += helmholtz_filter(filtered, rho, s, 0.025)
    limits = {"bounds": (0, 1), "inequalities": (rho - 0.4) * fd.dx, "bcs": fd.DirichletBC(Z.sub(0), 0, 1)}
    problem = fc.ControlProblem(fd.dot(traction, d) * fd.ds(2), F, state=z, control=rho, **limits)
    return fc.Scenarios(problem, {load: [(0, -1), (1, 0.2)][:count]}) if count else problem


def work(case, cells=64, count=16, weight=1e-3, steps=None, members=1):
    from firedrake import COMM_WORLD, Ensemble

    import fem_control as fc

    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // members)
    if case != "loads":
        problem, values, prior = tomography(cells, count, weight, ensemble.comm, ensemble=ensemble)
    numbers = {}
    begin = time.process_time()
    with timed(numbers):
        if case == "by hand":
            objective, iterations = by_hand(problem, values, prior)
        else:
            study = (
                cantilever(count) if case == "loads" else fc.Scenarios(problem, values, once=prior, ensemble=ensemble)
            )
            try:
                result = fc.solve(
                    study,
                    "feasible" if steps else "auto",
                    verbose=False,
                    solver_parameters=steps and {"snes_max_it": steps},
                )
            except fc.ConvergenceError as error:
                if not steps:
                    raise
                result = error.result
            objective, iterations = result.objective, result.krylov_iterations
    return numbers | {
        "CPU": time.process_time() - begin,
        "J": objective,
        "steps": len(iterations),
        "CG": sum(iterations),
    }


def warm(**case):
    measure(__file__, case | {"cells": 4, "count": 2})


def against_the_peer():
    header("tomography", "weight", "seconds", "Newton steps", "CG iterations", "J")
    for case in ("ours", "by hand"):
        warm(case=case)
        for weight in (1e-3, 1e-6):
            run = measure(__file__, {"case": case, "weight": weight})
            row(case, weight, run["CPU"], run["steps"], run["CG"], f"{run['J']:.8e}")


def compiling():
    header("experiments", "shared objects from an empty cache")
    for count in (1, 16):
        with TemporaryDirectory() as folder:
            os.environ["FIREDRAKE_CACHE_DIR"] = folder
            measure(__file__, {"case": "ours", "cells": 8, "count": count})
            row(count, len(list(Path(folder).rglob("*.so"))))
    del os.environ["FIREDRAKE_CACHE_DIR"]


def growth():
    header("scenarios", "seconds", "Newton steps", "CG iterations", "ms a scenario and step", "GB")
    warm(case="ours")
    for count in (10, 100, 1000):
        run = measure(__file__, {"case": "ours", "cells": 16, "count": count})
        row(count, run["CPU"], run["steps"], run["CG"], 1e3 * run["CPU"] / count / run["steps"], run["gigabytes"])


def loads():
    header("loads", "seconds", "Newton steps", "CG iterations", "seconds a step")
    for count, name in enumerate(("one, with no study", "one", "two")):
        measure(__file__, {"case": "loads", "count": count, "steps": 1})
        run = measure(__file__, {"case": "loads", "count": count, "steps": 30})
        row(name, run["CPU"], run["steps"], run["CG"], run["CPU"] / run["steps"])


def members():
    header("members", "seconds", "Newton steps", "CG iterations", "GB on each")
    warm(case="ours")
    for count in (1, 2):
        run = measure(__file__, {"case": "ours", "count": 32, "members": count}, ranks=count)
        row(count, run["seconds"], run["steps"], run["CG"], max(run["by rank"]))


if __name__ == "__main__":
    serve(work)
    tables = {
        "tomography": against_the_peer,
        "compiling": compiling,
        "growth": growth,
        "loads": loads,
        "members": members,
    }
    for name in sys.argv[1:] or tables:
        tables[name]()
