"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes", from their published starts.

    scripts/run python benchmarks/hock_schittkowski.py [NUMBER ...]

The variables are the controls, on one cell, and the state copies them. No option is set. A point with another value
than the published one counts as a local minimum only if SciPy's SLSQP comes back to it from many points around it.
"""

import sys
from dataclasses import dataclass
from math import pi, sqrt

import firedrake as fd
import numpy as np
from firedrake import cos, dx, exp, ln, sin
from scipy.optimize import minimize

import fem_control as fc

AGREEMENT = 1e-6  # of the value, or of one: the book has seven figures or more
FREE = (None, None)
POSITIVE = (0, None)
R2, R3 = sqrt(2), sqrt(3)


def none(*x):
    return []


@dataclass
class Example:
    """The least ``objective`` is ``value``, where each of ``zero`` vanishes and none of ``positive`` is negative."""

    objective: object
    start: tuple
    value: float
    bounds: list | None = None
    zero: object = none
    positive: object = none


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def wood(a, b, c, d):
    valleys = rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def box(a, b, c, *others):
    return -a * b * c


def spheres(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


# fmt: off
EXAMPLES = {
    1: Example(rosenbrock, (-2, 1), 0, [FREE, (-1.5, None)]),
    2: Example(rosenbrock, (-2, 1), 0.0504261879, [FREE, (1.5, None)]),
    3: Example(lambda a, b: b + 1e-5 * (b - a)**2, (10, 1), 0, [FREE, POSITIVE]),
    4: Example(lambda a, b: (a + 1)**3 / 3 + b, (1.125, 0.125), 8 / 3, [(1, None), POSITIVE]),
    5: Example(lambda a, b: sin(a + b) + (a - b)**2 - 1.5 * a + 2.5 * b + 1, (0, 0), -R3 / 2 - pi / 3,
               [(-1.5, 4), (-3, 3)]),
    6: Example(lambda a, b: (1 - a)**2, (-1.2, 1), 0, zero=lambda a, b: [10 * (b - a**2)]),
    7: Example(lambda a, b: ln(1 + a**2) - b, (2, 2), -R3, zero=lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    9: Example(lambda a, b: sin(pi * a / 12) * cos(pi * b / 16), (0, 0), -0.5, zero=lambda a, b: [4 * a - 3 * b]),
    10: Example(lambda a, b: a - b, (-10, 10), -1, positive=lambda a, b: [1 - 3 * a**2 + 2 * a * b - b**2]),
    11: Example(lambda a, b: (a - 5)**2 + b**2 - 25, (4.9, 0.1), -8.498464223, positive=lambda a, b: [b - a**2]),
    12: Example(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, (0, 0), -30,
                positive=lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Example(lambda a, b: (a - 2)**2 + (b - 1)**2, (2, 2), 9 - 2.875 * sqrt(7),
                zero=lambda a, b: [a - 2 * b + 1], positive=lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Example(rosenbrock, (-2, 1), 306.5, [(None, 0.5), FREE], positive=lambda a, b: [a * b - 1, a + b**2]),
    16: Example(rosenbrock, (-2, 1), 0.25, [(-0.5, 0.5), (None, 1)], positive=lambda a, b: [a + b**2, a**2 + b]),
    17: Example(rosenbrock, (-2, 1), 1, [(-0.5, 0.5), (None, 1)], positive=lambda a, b: [b**2 - a, a**2 - b]),
    18: Example(lambda a, b: a**2 / 100 + b**2, (2, 2), 5, [(2, 50), (0, 50)],
                positive=lambda a, b: [a * b - 25, a**2 + b**2 - 25]),
    19: Example(lambda a, b: (a - 10)**3 + (b - 20)**3, (20.1, 5.84), -6961.81381, [(13, 100), (0, 100)],
                positive=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100, 82.81 - (b - 5)**2 - (a - 6)**2]),
    20: Example(rosenbrock, (-2, 1), 81.5 - 25 * R3, [(-0.5, 0.5), FREE],
                positive=lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1]),
    21: Example(lambda a, b: a**2 / 100 + b**2 - 100, (-1, -1), -99.96, [(2, 50), (-50, 50)],
                positive=lambda a, b: [10 * a - b - 10]),
    22: Example(lambda a, b: (a - 2)**2 + (b - 1)**2, (2, 2), 1, positive=lambda a, b: [2 - a - b, b - a**2]),
    23: Example(lambda a, b: a**2 + b**2, (3, 1), 2, [(-50, 50)] * 2,
                positive=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
    24: Example(lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * R3), (1, 0.5), -1, [POSITIVE] * 2,
                positive=lambda a, b: [a / R3 - b, a + R3 * b, 6 - a - R3 * b]),
    26: Example(lambda a, b, c: (a - b)**2 + (b - c)**4, (-2.6, 2, 2), 0,
                zero=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Example(lambda a, b, c: (a - 1)**2 / 100 + (b - a**2)**2, (2, 2, 2), 0.04, zero=lambda a, b, c: [a + c**2 + 1]),
    28: Example(lambda a, b, c: (a + b)**2 + (b + c)**2, (-4, 1, 1), 0, zero=lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Example(box, (1, 1, 1), -16 * R2, positive=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Example(lambda a, b, c: a**2 + b**2 + c**2, (1, 1, 1), 1, [(1, 10), (-10, 10), (-10, 10)],
                positive=lambda a, b, c: [a**2 + b**2 - 1]),
    31: Example(lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2, (1, 1, 1), 6, [(-10, 10), (1, 10), (-10, 1)],
                positive=lambda a, b, c: [a * b - 1]),
    32: Example(lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2, (0.1, 0.7, 0.2), 1, [POSITIVE] * 3,
                zero=lambda a, b, c: [1 - a - b - c], positive=lambda a, b, c: [6 * b + 4 * c - a**3 - 3]),
    33: Example(lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, (0, 0, 3), R2 - 6, [POSITIVE, POSITIVE, (0, 5)],
                positive=lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]),
    34: Example(lambda a, b, c: -a, (0, 1.05, 2.9), -ln(ln(10)), [(0, 100), (0, 100), (0, 10)],
                positive=lambda a, b, c: [b - exp(a), c - exp(b)]),
    35: Example(lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
                (0.5, 0.5, 0.5), 1 / 9, [POSITIVE] * 3, positive=lambda a, b, c: [3 - a - b - 2 * c]),
    36: Example(box, (10, 10, 10), -3300, [(0, 20), (0, 11), (0, 42)],
                positive=lambda a, b, c: [72 - a - 2 * b - 2 * c]),
    37: Example(box, (10, 10, 10), -3456, [(0, 42)] * 3,
                positive=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]),
    38: Example(wood, (-3, -1, -3, -1), 0, [(-10, 10)] * 4),
    39: Example(lambda a, b, c, d: -a, (2, 2, 2, 2), -1, zero=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Example(lambda a, b, c, d: -a * b * c * d, (0.8,) * 4, -0.25,
                zero=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Example(lambda a, b, c, d: 2 - a * b * c, (2, 2, 2, 2), 52 / 27, [(0, 1)] * 3 + [(0, 2)],
                zero=lambda a, b, c, d: [a + 2 * b + 2 * c - d]),
    42: Example(lambda a, b, c, d: (a - 1)**2 + (b - 2)**2 + (c - 3)**2 + (d - 4)**2, (1, 1, 1, 1), 28 - 10 * R2,
                zero=lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    43: Example(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, (0, 0, 0, 0), -44,
                positive=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                             10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                             5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    44: Example(lambda a, b, c, d: a - b - c - a * c + a * d + b * c - b * d, (0, 0, 0, 0), -15, [POSITIVE] * 4,
                positive=lambda a, b, c, d: [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b,
                                             8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d]),
    45: Example(lambda a, b, c, d, e: 2 - a * b * c * d * e / 120, (2,) * 5, 1, [(0, k) for k in range(1, 6)]),
    46: Example(lambda a, b, c, d, e: (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6, (R2 / 2, 1.75, 0.5, 2, 2), 0,
                zero=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    48: Example(lambda a, b, c, d, e: (a - 1)**2 + (b - c)**2 + (d - e)**2, (3, 5, -3, 2, -2), 0,
                zero=lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    56: Example(box, (1, 1, 1, *[np.arcsin(sqrt(1 / 4.2))] * 3, np.arcsin(sqrt(5 / 7.2))), -3.456,
                zero=lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2, c - 4.2 * sin(f)**2,
                                                  a + 2 * b + 2 * c - 7.2 * sin(g)**2]),
    60: Example(lambda a, b, c: (a - 1)**2 + (a - b)**2 + (b - c)**4, (2, 2, 2), 0.03256820025, [(-10, 10)] * 3,
                zero=lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2]),
    61: Example(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, (0, 0, 0), -143.6461422,
                zero=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    63: Example(lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, (2, 2, 2), 961.7151721, [POSITIVE] * 3,
                zero=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25]),
    64: Example(lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, (1, 1, 1), 6299.842428,
                [(1e-5, None)] * 3, positive=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c]),
    65: Example(lambda a, b, c: (a - b)**2 + (a + b - 10)**2 / 9 + (c - 5)**2, (-5, 5, 0), 0.9535288567,
                [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)], positive=lambda a, b, c: [48 - a**2 - b**2 - c**2]),
    71: Example(lambda a, b, c, d: a * d * (a + b + c) + c, (1, 5, 5, 1), 17.0140173, [(1, 5)] * 4,
                zero=lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
                positive=lambda a, b, c, d: [a * b * c * d - 25]),
    77: Example(lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6, (2,) * 5,
                0.24150513,
                zero=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    78: Example(lambda a, b, c, d, e: a * b * c * d * e, (-2, 1.5, 2, -1, -1), -2.91970041, zero=spheres),
    80: Example(lambda a, b, c, d, e: exp(a * b * c * d * e), (-2, 2, 2, -1, -1), 0.0539498478,
                [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, zero=spheres),
    106: Example(lambda a, b, c, d, e, f, g, h: a + b + c, (5000, 5000, 5000, 200, 350, 150, 225, 425), 7049.330923,
                 [(100, 10000), (1000, 10000), (1000, 10000)] + [(10, 1000)] * 5,
                 positive=lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                     a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d,
                     c * h - 1250000 - c * e + 2500 * e]),
}
# fmt: on


def problem(example):
    mesh = fd.UnitIntervalMesh(1)
    V = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(example.start))
    y = fd.Function(V).assign(fd.Constant(example.start))
    v = fd.TestFunction(V)
    controls = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(value) for value in example.start]
    return fc.ControlProblem(
        example.objective(*y) * dx,
        sum((y[k] - u) * v[k] for k, u in enumerate(controls)) * dx,
        state=y,
        control=controls,
        bounds=example.bounds,
        constraints=[c * dx for c in example.zero(*y)],
        inequalities=[-c * dx for c in example.positive(*y)],
    )


def is_local_minimum(example, x, value):
    """Whether SLSQP finds the same value in a small box around ``x``, from 20 points of that box."""
    reach = 1e-2 * (1 + np.abs(x))
    given = np.array(example.bounds or [FREE] * len(x), dtype=float)
    lower = np.fmax(given[:, 0], x - reach)
    upper = np.fmin(given[:, 1], x + reach)
    constraints = [
        {"type": "eq", "fun": lambda x: example.zero(*x)},
        {"type": "ineq", "fun": lambda x: example.positive(*x)},
    ]
    keywords = {"method": "SLSQP", "bounds": np.c_[lower, upper], "constraints": constraints, "tol": 1e-10}
    starts = np.random.default_rng(0).uniform(lower, upper, (20, len(x)))
    runs = [minimize(lambda x: example.objective(*x), start, **keywords) for start in starts]
    return agree(min((run.fun for run in runs if run.success), default=np.inf), value)


def agree(value, reference):
    return abs(value - reference) <= AGREEMENT * max(abs(reference), 1)


def verdict(example, result):
    if agree(result.objective, example.value):
        return "published"
    x = np.array([u.dat.data_ro[0] for u in result.controls])
    return "local minimum" if is_local_minimum(example, x, result.objective) else "WRONG"


def main():
    verdicts = []
    print("number  steps             value         published")
    for number in [int(word) for word in sys.argv[1:]] or EXAMPLES:
        example = EXAMPLES[number]
        try:
            result = fc.solve(problem(example), verbose=False)
            verdicts.append(verdict(example, result))
        except fc.ConvergenceError as error:
            result = error.result
            verdicts.append(f"FAILED: {error}")
        figures = f"{result.newton_iterations:5}  {result.objective:16.10g}  {example.value:16.10g}"
        print(f"{number:6}  {figures}  {verdicts[-1]}", flush=True)
    published, local = verdicts.count("published"), verdicts.count("local minimum")
    print(f"Of {len(verdicts)}, {published} reach the published value and {local} another local minimum.")
    return published + local < len(verdicts)


if __name__ == "__main__":
    sys.exit(main())
