"""An initial state is recovered over many steps, with the states recomputed and with all of them held.

    python benchmarks/long_runs.py [--problem heat|burgers] [--cells 32] [--steps 10000]

Each solve has a process of its own. Its memory is the growth of that process, at its peak, beyond what the same
problem takes over ten steps: so Firedrake, the kernels and the matrices of one step do not count.
"""

import argparse
import gc
import json
import resource
import subprocess
import sys
import time

MEGABYTE = 2**20


def horizon(name, cells, steps):
    """Advection and diffusion in the square, or Burgers' equation, with readings of the whole state at four times."""
    import firedrake as fd
    from firedrake import dx, grad, inner, pi, sin

    import fem_control as fc

    mesh = fd.UnitSquareMesh(cells, cells)
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    wind = fd.as_vector([0.5 - x[1], x[0] - 0.5]) if name == "heat" else fd.as_vector([y / 4, y / 8])
    F = (fc.Dt(y) * v + inner(grad(y), grad(v)) / 20 + inner(wind, grad(y)) * v) * dx
    problem = fc.ControlProblem(0, F, state=y, control=u, bcs=fd.DirichletBC(V, 0, "on_boundary"))
    shape = sin(pi * x[0]) * sin(pi * x[1]) * (1 + x[0])
    data = {end: fd.Function(V).interpolate((1 - end / 2) * shape) for end in (0.2, 0.5, 0.8, 1.0)}
    readings = {end: (y - reading) ** 2 / 2 * dx for end, reading in data.items()}
    prior = fd.Constant(1e-2) / 2 * u**2 * dx
    return fc.Horizon(problem, fd.Constant(0.0), 1 / steps, 1.0, static=u, initial=u, at=readings, final=prior)


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(name, cells, steps, method):
    import fem_control as fc

    fc.solve(horizon(name, cells, 10), method, verbose=False)
    gc.collect()
    before = peak()
    start = time.process_time()
    result = fc.solve(horizon(name, cells, steps), method, verbose=False)
    figures = {"seconds": time.process_time() - start, "megabytes": (peak() - before) / MEGABYTE}
    return figures | {"objective": result.objective, "iterations": result.krylov_iterations}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problem", choices=["heat", "burgers"], default="heat")
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--only", choices=["recompute", "reduced"], help="one solve, in this process")
    given = parser.parse_args()
    if given.only:
        print(json.dumps(measure(given.problem, given.cells, given.steps, given.only)))
        return

    trajectory = 8 * (given.cells + 1) ** 2 * given.steps / MEGABYTE
    print(f"One trajectory of the state: {trajectory:.1f} MB")
    seconds = []
    for method in ("recompute", "reduced"):
        run = subprocess.run([sys.executable, *sys.argv, "--only", method], stdout=subprocess.PIPE, check=True)
        found = json.loads(run.stdout.splitlines()[0])  # PETSc may list the flags as unused options
        seconds.append(found["seconds"])
        print(
            f"{method:10} {found['seconds']:6.1f} s {found['megabytes']:7.1f} MB = "
            f"{found['megabytes'] / trajectory:.3f} trajectories, J = {found['objective']:.10g}, "
            f"CG {found['iterations']}",
            flush=True,
        )
    print(f"Recomputing takes {seconds[0] / seconds[1]:.2f} times as long.")


if __name__ == "__main__":
    main()
