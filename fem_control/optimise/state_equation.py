"""The state equation alone, with the control held."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fem_control.kkt.protocols import Causal, Role
from fem_control.linalg.factorisation import Solver
from fem_control.linalg.newton import Limits, Map, Newton
from fem_control.optimise.metric import Iterate
from fem_control.optimise.steps import Workbench
from fem_control.reduced.forward import ForwardSolver

ACCURATE = 1e-11  # a relative correction after which the next would be lost in rounding errors
NEARLY = 1e-9  # a relative correction that is not worth new factors
STALLED = 1e-6  # a relative correction that may be rounding errors, if it does not shrink
ON_THE_WAY = 1e-3  # a relative error that will do at a part of the load
CHORD = 0.1  # old factors serve while each correction is at most this much of the last
SMALLEST_LOAD = 1e-3  # of the whole: a smaller increment means that the path has turned back
SHORTEST = 2.0**-7  # step length
TRUST = 5  # full steps that may fail the test
PSEUDO_STEPS = 150


class StateEquation:
    """Each method returns a solution, or ``None``. The forward solver is then set up at it, or near it."""

    def __init__(self, bench: Workbench) -> None:
        self.bench, self.metric, self.s = bench, bench.metric, bench.layout.where(Role.STATE)
        self.a = bench.layout.partner[self.s]
        self._noise = np.zeros(self.metric.groups)

    @property
    def forward(self) -> ForwardSolver:
        return ForwardSolver.of(self.bench.stage.jacobian, self.bench.prefix)

    def solve(self, point: Iterate) -> Iterate | None:
        """From afar: by Newton's method, or else in steps of the load, or else in pseudo-time."""
        return self.newton(point, 30) or self._by_load(point) or self._in_pseudo_time(point)

    def along(self, point: Iterate, p: np.ndarray, steps: int, chord: bool = False) -> Iterate | None:
        """By Newton's method from the end of a step."""
        return self.newton(self.bench.advance(point, p), steps, chord)

    def _step(self, values: np.ndarray) -> np.ndarray:
        p = np.zeros(self.bench.layout.size)
        p[self.s] = -values
        return p

    def _is_finite(self, residual: np.ndarray) -> bool:
        return math.isfinite(self.metric.dual_norm(self._step(residual)))

    def _inverse(self, residual: np.ndarray) -> np.ndarray:
        if not self._is_finite(residual):
            return self._step(np.full(len(self.s), np.nan))
        return self._step(-self.forward.solve(residual))

    def _scales(self, sizes: np.ndarray) -> np.ndarray:
        scales = sizes + self._noise / NEARLY * 10
        scales[scales == 0] = math.inf  # a field that has yet to move, such as an integral of the others' squares
        return scales

    def _linearise(self, z: np.ndarray) -> bool:
        jacobian = self.bench.stage.linearise(z)
        if not self.forward.set_up(True):
            return False
        if np.count_nonzero(self.metric.roles == Role.STATE) > 1:  # a field may be zero but for the others' rounding
            noise = self.forward.solve(self.metric.rounding_errors(jacobian, z)[self.a])
            self._noise = np.nan_to_num(self.metric.field_sizes(self._step(noise)))
        return True

    def newton(
        self, point: Iterate, steps: int, chord: bool = False, load: np.ndarray | float = 0.0, rtol: float = ACCURATE
    ) -> Iterate | None:
        """Newton's method for c(y) = ``load``. With ``chord`` it starts with the factors that there are.

        Full steps come first: a slender structure reaches its equilibrium through states that every test rejects.
        """
        if not self._is_finite(point.gradient[self.a]):
            return None
        last = point

        def at(z: np.ndarray) -> Iterate:
            nonlocal last
            if z is not last.z:
                last = replace(self.bench.evaluate(z), z=z)
            return last

        def residual(z: np.ndarray) -> np.ndarray:
            return at(z).gradient[self.a] - load

        def factor(z: np.ndarray) -> Map | None:
            return self._inverse if self._linearise(z) else None

        limits = Limits(steps, rtol, CHORD, SHORTEST, STALLED, NEARLY, TRUST)
        method = Newton(residual, factor, self.metric.field_sizes, self._scales, limits)
        root = method.solve(point.z, residual(point.z), self._inverse if chord else None)
        return None if root is None else at(root.y)

    def _by_load(self, point: Iterate) -> Iterate | None:
        """Follow c(y; t g) = (1 - t) c(y₀; 0) from t = 0 to 1, where g are the boundary values."""
        bench, system, done, increment = self.bench, self.bench.stage.system, 0.0, 0.25
        try:
            system.ramp(0.0)
            point = bench.evaluate(point.z)
            start = point.gradient[self.a]
            while increment >= SMALLEST_LOAD and math.isfinite(point.residual):
                # The tangent, by a difference: the boundary must not move far without the interior.
                t, h = min(done + increment, 1.0), 1e-6
                system.ramp(done)
                if not self._linearise(point.z):
                    return None
                system.ramp(done + h)
                tangent = self._step(
                    self.forward.solve((bench.evaluate(point.z).gradient - point.gradient)[self.a] / h + start)
                )
                system.ramp(t)
                guess = bench.advance(point, tangent, t - done)
                found = self.newton(guess, 8, load=(1 - t) * start, rtol=ON_THE_WAY)
                if found and t == 1:
                    return self.newton(found, 10)
                point, done, increment = (found, t, 1.5 * increment) if found else (point, done, increment / 3)
            return None
        finally:
            system.ramp(1.0)

    def _in_pseudo_time(self, point: Iterate) -> Iterate | None:
        """Steps of (A + M/Δt) p = -c, with Δt growing. M is a mass matrix, scaled to each field's diagonal of A."""
        bench, metric, dt, attempt = self.bench, self.metric, 1.0, 1.0
        solver, group = Solver(bench.prefix + "pseudo_time_", bench.traits.lu()), bench.layout.group[self.s]
        for _ in range(PSEUDO_STEPS):
            if not math.isfinite(point.residual):
                return None
            A, weights = bench.stage.linearise(point.z).block(self.a, self.s), metric.weights[self.s]
            diagonal = A.getDiagonal()
            rates = metric.comm.allreduce(np.bincount(group, diagonal.array_r, metric.groups)) / metric.volumes
            if not rates.any():  # a degenerate operator: the residual is the only scale
                rates[:] = metric.dual_norm(self._step(point.gradient[self.a]))
            diagonal.array[:] += rates[group] * weights / dt
            A.setDiagonal(diagonal)
            if not solver.update(A):
                return None
            p = self._step(solver(point.gradient[self.a]))
            trial = bench.advance(point, p)
            # What the linear model missed, beside the step itself.
            missed = self._step(solver(trial.gradient[self.a] + rates[group] * weights / dt * p[self.s]))
            error = metric.sizes(missed)[0] / (metric.sizes(p)[0] or 1.0)
            point, dt = (trial, dt * (4 if error < CHORD else 1.5)) if error < 0.5 else (point, dt / 4)
            if dt > 30 * attempt:
                attempt = dt
                if found := self.newton(point, 6):
                    return found
        return None


class Marching(StateEquation):
    """The same for a system in time. All steps at once, Newton's method would have to predict the whole trajectory."""

    def __init__(self, bench: Workbench, causal: Causal) -> None:
        super().__init__(bench)
        self._causal, self._rtol = causal, max(ACCURATE, bench.rtol / 10)
        self._last: np.ndarray | None = None  # a solution at which the forward solver has yet to be set up

    @property
    def forward(self) -> ForwardSolver:
        if self._last is not None:
            self.bench.stage.linearise(self._last)
            self._last = None
        super().forward.set_up(True)
        return super().forward

    def solve(self, point: Iterate) -> Iterate | None:
        return self._march(point.z)

    def along(self, point: Iterate, p: np.ndarray, steps: int, chord: bool = False) -> Iterate | None:
        return self._march(self.bench.end(point, p))

    def newton(
        self, point: Iterate, steps: int, chord: bool = False, load: np.ndarray | float = 0.0, rtol: float = ACCURATE
    ) -> Iterate | None:
        return self._march(point.z)

    def _march(self, z: np.ndarray) -> Iterate | None:
        found = self._causal.march(z, self._rtol)
        if found is None:
            return None
        self._last = found
        return self.bench.evaluate(found)


def state_equation(bench: Workbench) -> StateEquation:
    causal = ForwardSolver.causal(bench.stage.jacobian, bench.prefix)
    return StateEquation(bench) if causal is None else Marching(bench, causal)
