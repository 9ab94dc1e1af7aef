"""Convex problems that are drawn at random, each with its least value by SciPy.

A problem is drawn in variables of size one, in which SciPy solves it. fem_control gets it in other units, from a guess
of another size, and with one more difficulty: an offset, a contrast, or data far from the limits. Each of these ranges
over sixteen orders of magnitude. Offsets and contrasts are not combined, since no digit would be left.
"""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, dx
from scipy.linalg import solve_triangular
from scipy.optimize import minimize, nnls

import fem_control as fc

TOLERANCE = 1e-6  # of the value, and of a restriction's terms
ROUNDING = 1e-13  # times an offset or a contrast: what it leaves of that tolerance at best
CELLS, DT = 6, 0.1
RESTRICTIONS = "bounds", "state_bounds", "constraint", "inequality", "nodal", "sparsity"
DIFFICULTIES = "state offset", "control offset", "cost offset", "conductivity", "weight", "control unit", "data"


@cache
def spaces():
    mesh = fd.UnitIntervalMesh(CELLS)
    return fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)


def order(space):
    """Of its nodes, from left to right."""
    return np.argsort(Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0]).dat.data_ro)


def function(space, values):
    f = Function(space)
    f.dat.data[order(space)] = values
    return f


def values(f):
    return f.dat.data_ro[order(f.function_space())]


def magnitude(random):
    return 10 ** random.uniform(-8, 8)


def least_squares(A, b, g, G, h):
    """The minimiser of ½|Ax - b|² + g·x with Gx ≤ h, as a least-distance problem (Lawson and Hanson, chapter 23)."""
    Q, R = np.linalg.qr(A)
    free = solve_triangular(R, Q.T @ b - solve_triangular(R, g, trans="T"))
    normals = solve_triangular(R, G.T, trans="T")
    lengths = np.linalg.norm(normals, axis=0)
    excess = (G @ free - h) / lengths
    if not (excess > 0).any():
        return free
    E = np.vstack([-normals / lengths, excess / excess.max()])
    E /= np.linalg.norm(E, axis=0)
    last = np.eye(len(E))[-1]
    r = E @ nnls(E, last, maxiter=100_000)[0] - last
    return free - excess.max() * solve_triangular(R, r[:-1] / r[-1])


class Tracking:
    """½ ∫ w (y - d)² + β u², with y' - (k yₓ)ₓ = rate y + u and y = 0 on the left. It is steady without ``steps``."""

    def __init__(self, random, steps=0):
        self.steps, self.difficulty = steps, random.choice(DIFFICULTIES)
        self.kinds = {str(kind) for kind in random.choice(RESTRICTIONS, random.integers(1, 4))}
        self.size = size = magnitude(random)
        contrast = np.where(random.permutation(CELLS) < CELLS / 2, size, 1.0)
        self.k = (contrast / contrast.min() if self.difficulty == "conductivity" else 1) * random.uniform(0.1, 1, CELLS)
        self.w = (contrast / contrast.max() if self.difficulty == "weight" else 1) * random.uniform(0.5, 1, CELLS)
        self.d = (size if self.difficulty == "data" else 1) * random.normal(size=CELLS + 1)
        self.beta = 10 ** random.uniform(-4, 0)
        self.gamma = self.beta * random.uniform(0.1, 2) * ("sparsity" in self.kinds)
        self.rate = random.uniform(-5, 6) if steps else -random.uniform(0, 5)
        self._discretise()
        self._restrict(random)
        self.state_unit, self.cost_unit, self.equation_unit = (magnitude(random) for _ in range(3))
        self.control_unit = magnitude(random) * (contrast if self.difficulty == "control unit" else np.ones(CELLS))
        self.offsets = {name: size * (self.difficulty == f"{name} offset") for name in ("state", "control", "cost")}
        self.offsets["control"] *= not self.gamma
        self.guess = magnitude(random) * random.choice([0, 1, 1, 1]) * random.normal(size=CELLS)
        self.guess *= self.control_unit if random.random() < 0.5 else 1

    def __str__(self):
        return f"{self.steps} steps, rate {self.rate:.1f}, {sorted(self.kinds)}, {self.difficulty} {self.size:.0e}"

    def _discretise(self):
        """The states at the free nodes of all steps are S u."""
        h, count = 1 / CELLS, max(self.steps, 1)
        left, right = np.eye(CELLS, CELLS + 1), np.eye(CELLS, CELLS + 1, 1)
        mean, slope = (left + right) / 2, (right - left) / h
        gauss = np.vstack([mean + sign * slope * h / np.sqrt(12) for sign in (-1, 1)])
        M = (gauss.T @ gauss * h / 2)[1:, 1:]
        K = (slope.T * self.k @ slope * h)[1:, 1:] - self.rate * M
        rate = (np.eye(count) - np.eye(count, k=-1)) / DT * bool(self.steps)
        self.each = each = lambda block: np.kron(np.eye(count), block)
        self.S = np.linalg.solve(np.kron(rate, M) + each(K), each(h * mean[:, 1:].T))
        self.cell_means = each(mean[:, 1:]) @ self.S
        self.volume = h * (DT if self.steps else 1)
        misfit = np.sqrt(np.tile(self.w, 2) * self.volume / 2)[:, None] * gauss
        self.A, self.b = each(misfit[:, 1:]) @ self.S, np.tile(misfit @ self.d, count)

    def _restrict(self, random):
        """Each is G u ≤ h, and the control zero meets it."""
        identity, means = np.eye(len(self.S)), self.each(np.full((1, CELLS), 1 / CELLS))
        count = len(means)
        self.lower, self.upper = -random.uniform(0.1, 3, CELLS), random.uniform(0.1, 3, CELLS)
        self.sides = random.choice(["both", "lower", "upper"])
        if self.kinds == {"bounds"} and random.random() < 0.5:
            self.lower[:] = 0
        self.ceiling, self.mean, self.mixed = random.uniform(0.01, 0.3, 3)
        self.weights = random.normal(size=CELLS)
        balance = self.each(self.weights[None] / CELLS)
        rows = {
            "bounds": [(-identity, -np.tile(self.lower, count))] * (self.sides != "upper")
            + [(identity, np.tile(self.upper, count))] * (self.sides != "lower"),
            "state_bounds": [(self.S, self.ceiling)],
            "constraint": [(balance, 0), (-balance, 0)],
            "inequality": [(means @ self.cell_means, self.mean)],
            "nodal": [(identity + 2 * self.cell_means, self.mixed)],
        }
        rows = [row for kind in sorted(self.kinds) for row in rows.get(kind, [])] or [(identity, 1e30)]
        self.G = np.vstack([G for G, _ in rows])
        self.h = np.concatenate([np.full(len(G), h) for G, h in rows])

    def problem(self):
        V, Q = spaces()
        Y, C, E = map(Constant, (self.state_unit, self.cost_unit, self.equation_unit))
        y0, U = self.offsets["state"] * self.state_unit, function(Q, self.control_unit)
        u0 = self.offsets["control"] * self.control_unit
        state, control, v = Function(V).assign(y0), function(Q, self.guess), fd.TestFunction(V)
        y, u = (state - Constant(y0)) / Y, (control - function(Q, u0)) / U
        F = function(Q, self.k) * y.dx(0) * v.dx(0) - (Constant(self.rate) * y + u) * v
        F += fc.Dt(state) / Y * v if self.steps else 0
        J = (function(Q, self.w) * (y - function(V, self.d)) ** 2 + Constant(self.beta) * u**2) / 2
        keywords = {"inequalities": []}
        if "bounds" in self.kinds:
            lower, upper = (function(Q, u0 + self.control_unit * side) for side in (self.lower, self.upper))
            keywords["bounds"] = (None if self.sides == "upper" else lower, None if self.sides == "lower" else upper)
        if "state_bounds" in self.kinds:
            keywords["state_bounds"] = (None, y0 + self.state_unit * self.ceiling)
        if "constraint" in self.kinds:
            keywords["constraints"] = E * function(Q, self.weights) * u * dx
        if "inequality" in self.kinds:
            keywords["inequalities"].append(Y * (y - Constant(self.mean)) * dx)
        if "nodal" in self.kinds:
            keywords["inequalities"].append(fd.le(u + 2 * y, Constant(self.mixed)))
        if self.gamma:
            keywords["sparsity"] = function(Q, self.cost_unit * self.gamma / self.control_unit)
        J = C * (J + Constant(self.offsets["cost"])) * dx
        bc = fd.DirichletBC(V, Constant(y0), 1)
        problem = fc.ControlProblem(J, E * F * dx, state=state, control=control, bcs=bc, **keywords)
        return fc.Horizon(problem, Constant(0.0), DT, self.steps * DT, scheme="euler") if self.steps else problem

    def value(self, u):
        """Less the value at zero."""
        y = self.A @ u
        return y @ (y / 2 - self.b) + self.volume * (self.beta / 2 * u @ u + self.gamma * np.abs(u).sum())

    def minimiser(self):
        """With sparsity the control is split, as u = p - q with p, q ≥ 0."""
        n = len(self.S)
        split = np.hstack([np.eye(n), -np.eye(n)]) if self.gamma else np.eye(n)
        m = split.shape[1]
        A = np.vstack([self.A @ split, np.sqrt(self.beta * self.volume) * np.eye(m)])
        G, h = self.G @ split, self.h
        if self.gamma:
            G, h = np.vstack([G, -np.eye(m)]), np.append(h, np.zeros(m))
        return split @ least_squares(A, np.append(self.b, np.zeros(m)), np.full(m, self.gamma * self.volume), G, h)

    def errors(self, result):
        """The excess over SciPy's value, and the worst violation, each as a share of what is allowed."""
        moments = [result.at(time) for time in result.times] if self.steps else [result]
        u = np.concatenate([values(moment.controls[0]) / self.control_unit for moment in moments])
        u -= self.offsets["control"]
        best = min(self.minimiser(), 0 * u, key=self.value)  # NNLS finds a sparse zero only to rounding errors
        spread = max(self.size, 1 / self.size) if self.difficulty == "conductivity" else 0
        allowed = TOLERANCE + 100 * ROUNDING * max(self.offsets["state"], self.offsets["control"], spread)
        scale = min(abs(self.value(best)), self.value(best) + self.b @ self.b / 2) + 1e-3 * self.b @ self.b
        terms = np.abs(self.G).sum(axis=1) * max(np.abs(best).max(), 1e-3 * np.abs(self.d).max()) + np.abs(self.h)
        excess = (self.value(u) - self.value(best)) / scale
        return abs(excess) / allowed, ((self.G @ u - self.h) / terms).max() / allowed


class Bar:
    """The cross-sections A of a hanging bar, with -(A y')' = f. It is convex in log A.

    The volume is least: with a price on the stress y', a limit on its norm or on the displacement, or a given mean
    displacement. Or else the displacement is fitted to that of some sections.
    """

    def __init__(self, random):
        self.kind = random.choice(["price", "norm", "state bound", "constraint", "fit"])
        self.power = int(random.choice([2, 8])) if self.kind in ("price", "norm") else 1
        self.unit, self.cost_unit = magnitude(random), magnitude(random)
        self.contrast = 10 ** random.uniform(0, 8) if random.random() < 0.5 else 1.0
        self.load = random.uniform(0.5, 2, CELLS) * np.where(np.arange(CELLS) < CELLS / 2, self.contrast, 1)
        self.force = (np.cumsum(self.load[::-1])[::-1] - self.load / 2) / CELLS
        self.price = 1 / self.force * random.uniform(0.5, 2, CELLS)
        self.lower = self.force.min() * 10 ** random.uniform(-8, 0.5)
        self.upper = random.choice([np.inf, self.force.max() * 10 ** random.uniform(1, 8)])
        self.guess = np.clip(magnitude(random) * random.choice([0, 1, 1, 1]), self.lower, self.upper)

    def __str__(self):
        limits = f"{self.guess:.0e} in [{self.lower:.0e}, {self.upper:.0e}]"
        return f"bar, {self.kind}, power {self.power}, contrast {self.contrast:.0e}, from {limits}"

    def problem(self):
        V, Q = spaces()
        y, v, section = Function(V), fd.TestFunction(V), Function(Q).assign(self.guess * self.unit)
        A = section / Constant(self.unit)
        J, keywords = function(Q, self.price) * A, {}
        if self.kind == "price":
            J += y.dx(0) ** self.power
        elif self.kind == "norm":
            keywords["inequalities"] = (y.dx(0) ** self.power - 1) * dx
        elif self.kind == "state bound":
            keywords["state_bounds"] = (None, 1)
        elif self.kind == "constraint":
            keywords["constraints"] = (y.dx(0) - 1) * dx
        else:
            J = (y - fd.SpatialCoordinate(V.mesh())[0]) ** 2
        F = (A * y.dx(0) * v.dx(0) - function(Q, self.load) * v) * dx
        bounds = self.lower * self.unit, None if self.upper == np.inf else self.upper * self.unit
        J, bc = Constant(self.cost_unit) * J * dx, fd.DirichletBC(V, 0, 1)
        return fc.ControlProblem(J, F, state=y, control=section, bcs=bc, bounds=bounds, **keywords)

    def value(self, stress):
        if self.kind == "fit":
            right = np.cumsum(stress - 1) / CELLS
            left = np.append(0, right[:-1])
            return np.mean(left**2 + left * right + right**2) / 3
        return np.mean(self.price * self.force / stress + (self.kind == "price") * stress**self.power)

    def slack(self, stress):
        return 1.0 if self.kind in ("price", "fit") else 1 - np.mean(stress**self.power)

    def errors(self, result):
        stress = self.force / values(result.controls[0]) * self.unit
        bounds = np.c_[np.maximum(self.force / self.upper, 1e-3), np.minimum(self.force / self.lower, 1e3)]
        limit = {"type": "eq" if self.kind == "constraint" else "ineq", "fun": self.slack}
        start = np.minimum(0.9, bounds[:, 1])
        best = minimize(self.value, start, method="SLSQP", jac="3-point", bounds=bounds, constraints=limit, tol=1e-15)
        excess = (self.value(stress) - best.fun) / (best.fun + 1e-6)
        return abs(excess) / TOLERANCE, -self.slack(stress) / TOLERANCE


def draw(seed):
    random = np.random.default_rng(seed)
    return [lambda: Tracking(random), lambda: Tracking(random, int(random.integers(3, 13))), lambda: Bar(random)][
        seed % 3
    ]()
