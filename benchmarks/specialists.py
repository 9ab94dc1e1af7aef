"""Beside the short loops that specialists write, on one core.

    scripts/run python benchmarks/specialists.py [initial matern variance cantilever two-loads] [--profile]

Each time is CPU time from the forms to the answer, the least of two in one process after a run that compiles. The
peers assemble with Firedrake, and factor with SciPy.
"""

import argparse
import cProfile
import pstats
import time

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from afterwards import subsurface
from firedrake import Constant, Function, FunctionSpace, TestFunction, TrialFunction, dot, ds, dx, grad, inner
from firedrake.assemble import get_assembler
from measure import header, row
from scipy.sparse.linalg import splu

import fem_control as fc
from fem_control.equations import helmholtz_filter


def matrix(form):
    A = fd.assemble(form).petscmat
    return sp.csr_array(A.getValuesCSR()[::-1], shape=A.size)


def factors(A):
    return splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})


def conjugate_gradients(times, R, inverse, r):
    """To a relative error of 1e-8 in the prior's norm. Keeping every direction saves most of the iterations."""
    x, z = np.zeros_like(r), inverse(r)
    near = 1e-16 * (r @ z)
    directions, images = np.empty((2, 1000, len(r)))
    k = 0
    while r @ z > near or r @ z > 1e-16 * (x @ R(x)):
        directions[k] = d = z - (images[:k] @ z) @ directions[:k]
        image = times(d)
        images[k] = image / (d @ image)
        alpha = (d @ r) / (d @ image)
        x, r = x + alpha * d, r - alpha * image
        z = inverse(r)
        k += 1
    return x, k


class InitialState:
    """A plume in a vortex, seen by 80 sensors in the last 30 of 40 steps. The mesh has 6,561 nodes."""

    STEPS, UNSEEN, DT, NOISE, LENGTH = 40, 10, 0.05, 0.01, 0.35

    def __init__(self, matern):
        self.matern = matern
        self.mesh = fd.UnitSquareMesh(80, 80)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        x, y = fd.SpatialCoordinate(self.mesh) * fd.pi
        self.wind = Function(fd.VectorFunctionSpace(self.mesh, "CG", 1))
        self.wind.interpolate(fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)]) / 2)
        random = np.random.default_rng(0)
        self.P = FunctionSpace(fd.VertexOnlyMesh(self.mesh, random.uniform(0.05, 0.95, (80, 2))), "DG", 0)
        self.set_up()
        truth = Function(self.V).interpolate(fd.exp(-4 * ((x - 1) ** 2 + (y - 2) ** 2)))
        self.data = self.forward(truth.dat.data_ro)
        self.data += self.NOISE * random.standard_normal(self.data.shape)

    def transport(self, y, v):
        return (Constant(0.005) * inner(grad(y), grad(v)) + dot(self.wind, grad(y)) * v) * dx

    def set_up(self):
        y, v = TrialFunction(self.V), TestFunction(self.V)
        self.M = matrix(y * v / Constant(self.DT) * dx)
        self.lu = factors(self.M + matrix(self.transport(y, v)))
        self.B = matrix(fd.interpolate(y, self.P))

    def forward(self, y):
        seen = np.zeros((self.STEPS, self.B.shape[0]))
        for n in range(self.STEPS):
            y = self.lu.solve(self.M @ y)
            seen[n] = self.B @ y
        return seen

    def backward(self, misfits):
        p = np.zeros(self.B.shape[1])
        for n in reversed(range(self.STEPS)):
            if n >= self.UNSEEN:
                p += self.B.T @ misfits[n] / self.NOISE**2
            p = self.M @ self.lu.solve(p, "T")
        return p

    def peer(self):
        """CG on the reduced Hessian, preconditioned by the prior, as in hIPPYlib."""
        self.set_up()
        m, v = TrialFunction(self.V), TestFunction(self.V)
        if self.matern:
            kappa = 8**0.5 / self.LENGTH
            gamma = Constant(1 / (kappa * (4 * np.pi) ** 0.5))
            A = matrix(gamma * ((inner(grad(m), grad(v)) + kappa**2 * m * v) * dx + kappa / 1.42 * m * v * ds))
            M = self.M * self.DT
            lu, mass = factors(A), factors(M)
            R, inverse = (lambda x: A @ mass.solve(A @ x)), (lambda r: lu.solve(M @ lu.solve(r)))
        else:
            A = matrix((inner(grad(m), grad(v)) + 8 * m * v) * dx)
            R, inverse = A.dot, factors(A).solve
        found, iterations = conjugate_gradients(
            lambda x: self.backward(self.forward(x)) + R(x), R, inverse, self.backward(self.data)
        )
        misfit = (self.forward(found) - self.data)[self.UNSEEN :] / self.NOISE
        return (np.sum(misfit**2) + found @ R(found)) / 2, iterations

    def ours(self):
        y, m, v, data = Function(self.V), Function(self.V), TestFunction(self.V), Function(self.P)
        t, weight = Constant(0.0), Constant(0.0)

        def update(time):
            n = round(time / self.DT) - 1
            data.dat.data[:] = self.data[n]
            weight.assign((n >= self.UNSEEN) / self.NOISE**2 / self.DT)

        J = weight * (fd.interpolate(y, self.P) - data) ** 2 / 2 * dx(self.P.mesh())
        F = fc.Dt(y) * v * dx + self.transport(y, v)
        if not self.matern:
            J += (inner(grad(m), grad(m)) + 8 * m**2) / (2 * self.STEPS * self.DT) * dx
        problem = fc.ControlProblem(J, F, state=y, control=m)
        horizon = fc.Horizon(
            problem, t, self.DT, self.STEPS * self.DT, initial=m, static=m, update=update, scheme="euler"
        )
        if self.matern:
            horizon = fc.MaternPrior(m, variance=1, length=self.LENGTH).added_to(horizon)
        result = fc.solve(horizon, verbose=False)
        return result.objective, sum(result.krylov_iterations)


class Variance:
    """The unit is the 50 eigenpairs of the same posterior, on 64 by 64 cells."""

    def __init__(self):
        problem, self.prior = subsurface(64)
        self.solver = fc.ControlSolver(problem, verbose=False)
        self.solver.solve()
        self.posteriors = []

    def peer(self):
        self.posteriors.append(self.solver.posterior(self.prior, rank=50))
        return "–", self.posteriors[-1].solves

    def ours(self):
        posterior = self.posteriors.pop()
        before = posterior.solves
        return fd.assemble(posterior.variance[0] * dx), posterior.solves - before


class Cantilever:
    """The gallery's, on 80 by 40 cells. Two loads act one at a time, at the two free corners."""

    VOLUME, RADIUS, VOID = 0.4, 0.025, 1e-4

    def __init__(self, heights):
        self.heights = heights
        self.mesh = fc.mesh_hierarchy(fd.RectangleMesh(40, 20, 2, 1, quadrilateral=True), 1)[-1]
        self.V = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        self.S = FunctionSpace(self.mesh, "CG", 1)
        self.D = FunctionSpace(self.mesh, "DG", 0)
        self.height = Constant(heights[0])

    def energy(self, filtered, d, w):
        strain = fd.sym(grad(d))
        stress = (0.7 * strain + 0.3 * fd.tr(strain) * fd.Identity(2)) / 0.91
        return 2e11 * (self.VOID + filtered**3) * inner(stress, grad(w)) * dx(degree=3)

    def work(self, w):
        y = fd.SpatialCoordinate(self.mesh)[1]
        return fd.conditional(abs(y - self.height) < 0.05, -1e7, 0) * w[1] * ds(2)

    def peer(self):
        """200 steps of optimality criteria, with a move limit of 0.2."""
        d, filtered, rho = Function(self.V), Function(self.S), np.full(self.D.dim(), self.VOLUME)
        w, s, f = TestFunction(self.V), TestFunction(self.S), TrialFunction(self.S)
        smooth = factors(matrix((self.RADIUS**2 * inner(grad(f), grad(s)) + f * s) * dx))
        T = matrix(TrialFunction(self.D) * s * dx)
        bc = fd.DirichletBC(self.V, 0, 1)
        loads = []
        for height in self.heights:
            self.height.assign(height)
            loads.append(fd.assemble(self.work(w), bcs=bc).dat.data_ro.ravel().copy())
        stiffness = fd.assemble(self.energy(filtered, TrialFunction(self.V), w), bcs=bc)
        assembler = get_assembler(stiffness.a, bcs=bc)
        slope = get_assembler(fd.derivative(self.energy(filtered, d, d), filtered))
        ksp = fd.PETSc.KSP().create()
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")
        ksp.setOperators(stiffness.petscmat)
        x, b = stiffness.petscmat.createVecs()
        for _ in range(200):
            filtered.dat.data[:] = smooth.solve(T @ rho)
            assembler.assemble(tensor=stiffness)
            compliance, gain = 0.0, 0.0
            for load in loads:
                b.array[:] = load
                ksp.solve(b, x)
                d.dat.data[:] = x.array_r.reshape(-1, 2)
                compliance += load @ x.array_r / len(loads)
                gain = gain + slope.assemble().dat.data_ro
            gain = np.maximum(T.T @ smooth.solve(gain), 0)
            low, high = 0.0, 1e3 * gain.max()
            while high - low > 1e-6 * high:
                price = (low + high) / 2
                new = np.clip(rho * np.sqrt(gain / price), np.maximum(rho - 0.2, 0), np.minimum(rho + 0.2, 1))
                low, high = (price, high) if new.mean() > self.VOLUME else (low, price)
            rho = new
        return compliance, 200

    def ours(self):
        z, rho = Function(self.V * self.S), Function(self.D).assign(self.VOLUME)
        (d, filtered), (w, s) = fd.split(z), fd.TestFunctions(z.function_space())
        problem = fc.ControlProblem(
            self.work(d),
            self.energy(filtered, d, w) - self.work(w) + helmholtz_filter(filtered, rho, s, self.RADIUS),
            state=z,
            control=rho,
            bcs=fd.DirichletBC(z.function_space().sub(0), 0, 1),
            bounds=(0, 1),
            inequalities=(rho - self.VOLUME) * dx,
        )
        if len(self.heights) > 1:
            problem = fc.Scenarios(problem, {self.height: self.heights}, weights=[0.5, 0.5])
        result = fc.solve(problem, verbose=False)
        return result.objective, result.newton_iterations


CASES = {
    "initial": lambda: InitialState(matern=False),
    "matern": lambda: InitialState(matern=True),
    "variance": Variance,
    "cantilever": lambda: Cantilever([0.5]),
    "two-loads": lambda: Cantilever([0.05, 0.95]),
}


def timed(work):
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--profile", action="store_true", help="show where our time goes")
    arguments = parser.parse_args()
    header("problem", "ours: answer", "iterations", "seconds", "peer: answer", "iterations", "seconds", "ratio")
    for name in arguments.names:
        case = CASES[name]()
        runs = [(timed(case.peer), timed(case.ours)) for _ in range(1 + arguments.rounds)]
        (theirs, their_answer), (ours, our_answer) = map(min, zip(*(runs[1:] or runs), strict=True))
        answers = [[f"{a:.6g}" if isinstance(a, float) else a for a in each] for each in (our_answer, their_answer)]
        row(name, *answers[0], ours, *answers[1], theirs, ours / theirs)
        if arguments.profile:
            case.peer()
            with cProfile.Profile() as profile:
                case.ours()
            pstats.Stats(profile).sort_stats("cumtime").print_stats("fem_control", 70)
